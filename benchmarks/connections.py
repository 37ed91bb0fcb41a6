"""Do failed requests, or reloads, leave PostgreSQL connections behind?

python -m benchmarks.connections
"""

import argparse
import sys
import time

from benchmarks.pool_support import scratch_project
from tests import postgres
from tests.shunter.integrations.sqlalchemy import database_load as load

DRIVERS = ("psycopg", "asyncpg")


def requests_leave_nothing(database, driver, count, options):
    with scratch_project({}) as project:
        server = load.serve(project, database, driver, *options)
        began = time.monotonic()
        answers = load.send_requests(server, count)
        seconds = time.monotonic() - began
        checked_out, states = load.leftovers(server, database)
    rows = dict(database.run("SELECT ending, count(*) FROM visits GROUP BY ending"))
    print(f"{' '.join([driver, *options])}: {count:,} requests in {seconds:.0f} s")
    for (ending, status), times in sorted(answers.items(), key=str):
        print(f"  {ending:<10} {status or '-':>4} {times:>6,}   rows kept: {rows.get(ending, 0):,}")
    busy = sum(state != "idle" for state in states)
    print(f"  checked out: {checked_out}; connections: {len(states)}, of which not idle: {busy}")
    is_right = rows == {"commits": answers["commits", 200]} and ("commits", 500) not in answers
    return is_right and checked_out == busy == 0 and len(states) <= load.POOL_SIZE


def reloads_stay_flat(database, driver, count, file):
    with scratch_project({}) as project:
        server = load.serve(project, database, driver, "--reload")
        counts = load.connections_after_reloads(project, server, database, file, count)
    print(f"{driver}: {count} edits of {file}: connections from {min(counts)} to {max(counts)}")
    return min(counts) == max(counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=10_000)
    parser.add_argument("--reloads", type=int, default=50)
    parser.add_argument("--reload", action="store_true", help="serve the requests with --reload")
    arguments = parser.parse_args()
    if not postgres.find_programs():
        sys.exit(postgres.NOT_INSTALLED)
    options = ["--reload"] if arguments.reload else []
    with postgres.cluster() as first:
        held = [
            requests_leave_nothing(first.create_another(), driver, arguments.requests, options)
            for driver in DRIVERS
        ]
        held += [
            reloads_stay_flat(first.create_another(), driver, arguments.reloads, file)
            for driver in DRIVERS
            for file in ("leaf.py", "database.py")
        ]
    sys.exit(0 if all(held) else "Something was left behind.")


if __name__ == "__main__":
    main()
