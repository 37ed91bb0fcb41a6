"""Ractors beside multiprocessing with forkserver: `python -m benchmarks.ractors`.

Each figure is the best of several rounds, taken in turns with its peer's.
"""

import asyncio
import multiprocessing
import sys
import time

from benchmarks import ractors_work as work
from ractor_core import Buffer, Port, Ractor

ROUNDS = 7
TRIPS = 3000
STARTS = 40
MOVED_BYTES = 100 * 1000 * 1000
COUNT_TO = 10_000_000
forkserver = multiprocessing.get_context("forkserver")


def seconds_each(action, times=1):
    started = time.perf_counter()
    for _ in range(times):
        action()
    return (time.perf_counter() - started) / times


def best_in_turns(*measurements):
    rounds = [[measure() for measure in measurements] for _ in range(ROUNDS)]
    return [min(column) for column in zip(*rounds, strict=True)]


def round_trips():
    replies = Port()
    ractor = Ractor(work.echo_ractor, replies)
    there, back = forkserver.Queue(), forkserver.Queue()
    near, far = forkserver.Pipe()
    forkserver.Process(target=work.echo_queue, args=(there, back), daemon=True).start()
    forkserver.Process(target=work.echo_pipe, args=(far,), daemon=True).start()

    async def awaited():
        started = time.perf_counter()
        for _ in range(TRIPS):
            ractor.send(1)
            await replies.areceive()
        return (time.perf_counter() - started) / TRIPS

    return best_in_turns(
        lambda: seconds_each(lambda: (ractor.send(1), replies.receive()), TRIPS),
        lambda: seconds_each(lambda: (there.put(1), back.get()), TRIPS),
        lambda: seconds_each(lambda: (near.send(1), near.recv()), TRIPS),
        lambda: asyncio.run(awaited()),
    )


def starts():
    def process():
        started = forkserver.Process(target=int)
        started.start()
        started.join()

    return best_in_turns(
        lambda: seconds_each(lambda: Ractor(int).join(), STARTS),
        lambda: seconds_each(process, STARTS),
    )


def moves():
    """From the send until the receiver has read the last byte and said so."""
    replies = Port()
    ractor = Ractor(work.last_byte_ractor, replies)
    there, back = forkserver.Queue(), forkserver.Queue()
    forkserver.Process(target=work.last_byte_queue, args=(there, back), daemon=True).start()
    content = b"\1" * MOVED_BYTES

    def move():
        buffer = Buffer(MOVED_BYTES)
        buffer.view[:] = content
        return seconds_each(lambda: (ractor.send(buffer, move=True), replies.receive()))

    return best_in_turns(move, lambda: seconds_each(lambda: (there.put(content), back.get())))


def parallel_work():
    def shared_among(count):
        for ractor in [Ractor(work.count_to, COUNT_TO * 2 // count) for _ in range(count)]:
            ractor.join()

    return best_in_turns(
        lambda: seconds_each(lambda: shared_among(1)),
        lambda: seconds_each(lambda: shared_among(2)),
    )


def report(label, ours, peer, peers, target):
    print(
        f"{label}: {ours * 1000:.3f} ms, {peer} {peers * 1000:.3f} ms,"
        f" ratio {ours / peers:.3f} (target: at most {target})"
    )


def main():
    ours, queue, pipe, awaited = round_trips()
    report("round trip", ours, "Queue", queue, 0.6)
    print(f"  awaited under asyncio {awaited * 1000:.3f} ms; Pipe {pipe * 1000:.3f} ms")
    ours, process = starts()
    report("start and join", ours, "Process", process, 0.5)
    ours, queue = moves()
    report("moving 100 MB", ours, "Queue", queue, 0.02)
    one, two = parallel_work()
    print(
        f"CPU-bound work: {one:.2f} s on one ractor, {two:.2f} s on two,"
        f" {one / two:.2f} times as fast (target: at least 1.8)"
    )


if __name__ == "__main__":
    if "--default-peer" not in sys.argv:
        # By default each of its processes imports these again, which makes it an easier peer.
        forkserver.set_forkserver_preload(["asyncio", "benchmarks.ractors_work"])
    main()
