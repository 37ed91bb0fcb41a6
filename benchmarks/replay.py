"""Replay a repository's last commits as saves, under Shunter and under the server it replaces.

python -m benchmarks.replay CHECKOUT PYTHON main:app /health [--folder backend]
python -m benchmarks.replay CHECKOUT PYTHON manage.py / --variant= --variant=--libraries-first

PYTHON belongs to a virtualenv that has the app's requirements and Shunter. The peer is
`uvicorn --reload`, or Django's own runserver for a manage.py. Each server runs in its own scratch
copy of the checkout, and inherits this command's environment, so all use the database that it
names. They run side by side and take turns at each commit, because a machine's speed drifts.

The commits are the last ones that change a module that the app imports. Each is written as one
save, and is timed until the new code has answered a GET of the path. The commits in between are
written too, but not timed. A commit that does not start under the peer is left out, and its changes
become part of the next save. A save counts as "only bodies" if it changes nothing else in the app's
modules. The exit status is 1 if an answer of Shunter's was wrong, in a part that is the same after
two cold starts.
"""

import argparse
import contextlib
import math
import random
import re
import shutil
import signal
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.replay_comparing import differ_only_in_bodies, first_difference
from benchmarks.replay_copy import ScratchCopy
from benchmarks.replay_servers import App, NoAnswer, Reloading


@dataclass
class Save:
    """A commit that starts under the peer, with the peer's time and its answers by path."""

    before: str
    commit: str
    seconds: float
    answers: dict[str, bytes]
    is_body_only: bool


@dataclass
class Variant:
    """One way of running Shunter, with its server and its results so far."""

    flags: str
    app: App
    server: Reloading | None = None
    # For each save: its ratio to the peer's time, and whether it changed only function bodies.
    results: list[tuple[float, bool]] = field(default_factory=list)
    faults: int = 0

    @property
    def name(self):
        return f"shunter {self.flags}".rstrip()


class Replay:
    def __init__(self, app, variants, options):
        self.app, self.variants, self.options = app, variants, options
        self.path = options.path
        # A first run leaves caches and data behind, so every copy has the same one.
        apps = [app, *(variant.app for variant in variants)]
        for number, each in enumerate(apps, 1):
            print(f"Warming copy {number} of {len(apps)} under {app.peer}")
            self._start_cold(each, [self.path, *(options.compare or [])])
        self.files = app.copy.imported_files()
        if not self.files:
            sys.exit("The app imported nothing from the scratch copy. Is --folder right?")

    def _start_cold(self, app, paths):
        """Start the peer only to return its answers, by path."""
        peer = app.start_peer()
        try:
            return {path: peer.answer(path) for path in paths}
        except NoAnswer as error:
            sys.exit(f"{peer.server.log}\n{app.copy.commit[:8]} fails under {app.peer}: {error}")
        finally:
            peer.server.stop()

    def _pause(self):
        # Django polls once a second, so the saves must not keep step with it.
        time.sleep(self.options.pause * random.uniform(1, 1.5))

    def _rewind(self, app, commit):
        app.copy.move_to(commit)
        app.compile(self.files)

    def _prepare(self, app, server, commit):
        """Bring the server to the commit without timing it, and let the machine come to rest."""
        if app.copy.move_to(commit):
            self._pause()
        server.answer(self.path)
        self._pause()

    def run(self):
        """Replay each commit under the peer and then under each variant. Return the saves."""
        saves = []
        for save in self._saves_under_the_peer():
            saves.append(save)
            for variant in self.variants:
                self._save_under_shunter(save, variant)
        return saves

    def _saves_under_the_peer(self):
        """Save each commit under the peer, and yield those that start."""
        app, copy = self.app, self.app.copy
        peer, last_started, follows_failure = None, None, False
        commits = copy.last_commits(self.options.commits, self.files)
        for number, (parent, commit, subject) in enumerate(commits, 1):
            before = last_started if last_started and follows_failure else parent
            versions = copy.versions(before, commit, self.files)
            is_body_only = all(differ_only_in_bodies(old, new) for old, new in versions)
            kind = " (only bodies)" if is_body_only else ""
            print(f"\n[{number}/{len(commits)}] {commit[:8]} {subject}{kind}")
            if peer is None:
                self._rewind(app, before)
                peer = app.start_peer()
            try:
                self._prepare(app, peer, before)
                seconds, body = peer.time_save(copy, commit, self.path)
                save = Save(before, commit, seconds, self._cold_answers(peer, body), is_body_only)
            except NoAnswer as error:
                whose = "it" if copy.commit == commit else "its parent"
                print(f"{commit[:8]} left out, as {whose} does not start ({error})")
                peer.server.stop()
                peer, follows_failure = None, True
                continue
            print(f"{seconds * 1000:8.0f} ms         {app.peer}")
            last_started, follows_failure = commit, False
            yield save

    def _cold_answers(self, peer, body):
        if self.options.compare is None:
            return {}
        return {self.path: body} | {path: peer.answer(path) for path in self.options.compare}

    def _save_under_shunter(self, save, variant):
        """Time one save under a variant, and print and record the result."""
        if variant.server is None:
            self._rewind(variant.app, save.before)
            variant.server = variant.app.start_shunter(variant.flags)
        try:
            self._prepare(variant.app, variant.server, save.before)
            seconds, lines, answers = self._time_and_ask(variant, save)
        except NoAnswer as error:
            print(f"{save.commit[:8]} FAILED under {variant.name}: {error}")
            variant.app.copy.move_to(save.commit)
            variant.faults += 1
            return
        ratio = seconds / save.seconds
        variant.results.append((ratio, save.is_body_only))
        said = " | ".join(lines) or "(no reload was logged before the answer)"
        print(f"{seconds * 1000:8.0f} ms  {ratio:.3f}  {variant.name}: {said}")
        variant.faults += self._count_wrong(save, answers)

    def _count_wrong(self, save, answers):
        """Print how each wrong answer differs from a cold start's, and return their number."""
        if answers == save.answers:
            return 0
        # Shunter's answers lie between the two cold starts, so a clock differs in these too.
        again, wrong = self._start_cold(self.app, save.answers), 0
        for path, cold in save.answers.items():
            if difference := first_difference(cold, again[path], answers[path]):
                print(f"{save.commit[:8]} WRONG: {path} differs from a cold start's answer")
                print(difference)
                wrong += 1
            elif answers[path] != cold:
                print(f"{path} differs only where two cold starts differ too.")
        return wrong

    def _time_and_ask(self, variant, save):
        shunter = variant.server
        logged = len(shunter.server.log)
        seconds, body = shunter.time_save(variant.app.copy, save.commit, self.path)
        lines = re.findall(r"Reloaded .*", shunter.server.log[logged:])
        answers = {
            path: body if path == self.path else shunter.answer(path) for path in save.answers
        }
        return seconds, lines, answers


def summary(results):
    """Describe pairs of a ratio and whether that save changed only function bodies."""
    ratios = sorted(ratio for ratio, _ in results)
    text = (
        f"{len(ratios)} commits: median {statistics.median(ratios):.3f},"
        f" mean {statistics.mean(ratios):.3f},"
        f" 90th percentile {ratios[math.ceil(len(ratios) * 0.9) - 1]:.3f}, max {ratios[-1]:.3f}"
    )
    for label, wanted in {"only bodies": True, "the rest": False}.items():
        if group := [ratio for ratio, is_body_only in results if is_body_only == wanted]:
            text += f"\n{label} ({len(group)}): mean {statistics.mean(group):.3f}"
    return text


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("checkout", type=Path, help="the top folder of a git checkout, which is only read")
    add("python", help="the Python of the app's virtualenv")
    add("app", help="module:attribute, or manage.py")
    add("path", help="the URL path to time, such as /health")
    add("--folder", default=".", help="the subfolder in which the servers run")
    add("-n", "--commits", type=int, default=20, help="how many commits to replay (20)")
    add("--until", default="HEAD", metavar="COMMIT", help="the last commit (HEAD)")
    add(
        "--variant",
        action="append",
        metavar="FLAGS",
        help="measure Shunter with these flags, which NAME=value words may precede."
        " Repeat it for several runs; an empty one is Shunter's default",
    )
    add(
        "--compare",
        nargs="*",
        metavar="PATH",
        help="check Shunter's answers against the peer's, for the timed path and for these",
    )
    repeated = {"action": "append", "default": [], "metavar": "PATH"}
    add("--copy", **repeated, help="a file or folder that git lacks and the app needs, as .env")
    add("--ignore", **repeated, help="files that no save is to write, as a git pathspec")
    add("--pause", type=float, default=2, help="the least seconds between saves (2)")
    add("--timeout", type=float, default=120, help="the most seconds to wait for an answer (120)")
    add("--logs", type=Path, metavar="FOLDER", help="keep the servers' logs in this folder")
    options = parser.parse_args()
    if not (python := shutil.which(options.python)):
        parser.error(f"{options.python} is not a program")
    # Following its symbolic link would leave the virtualenv.
    options.python = Path(python).absolute()
    if not options.python.with_name("shunter").exists():
        parser.error(f"Shunter is not installed in the virtualenv of {python}")
    if options.commits < 1:
        parser.error("--commits must be at least 1")
    for name in options.copy:
        if Path(name).is_absolute() or ".." in Path(name).parts:
            parser.error(f"--copy {name}: name it from the top of the checkout")
        if not (options.checkout / name).exists():
            parser.error(f"--copy {name}: the checkout has no such file")
    return options


@contextlib.contextmanager
def scratch_app(root, options):
    """Make a scratch copy at `root`. Afterwards, stop the servers that were started in it."""
    copy = ScratchCopy(root, options.checkout, options.until, options.ignore)
    try:
        for name in options.copy:
            source, target = options.checkout / name, copy.root / name
            target.parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                shutil.copytree(source, target, dirs_exist_ok=True)
            else:
                shutil.copy(source, target)
        yield App(copy, options.python, options.app, options.folder, options.timeout)
    finally:
        copy.stop_servers()
        if options.logs:
            options.logs.mkdir(parents=True, exist_ok=True)
            for log in root.parent.glob(f"{root.name}-*.log"):
                shutil.copy(log, options.logs)


def main():
    options = parse_arguments()
    sys.stdout.reconfigure(line_buffering=True)
    # The servers are in sessions of their own, so only this process can stop them.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="replay-"))).resolve()
        peer = stack.enter_context(scratch_app(folder / "peer", options))
        variants = [
            Variant(flags, stack.enter_context(scratch_app(folder / f"shunter{number}", options)))
            for number, flags in enumerate(options.variant or [""], 1)
        ]
        saves = Replay(peer, variants, options).run()
    if not saves:
        sys.exit("There is no commit that changes the app's modules and starts.")
    compared = sum(len(save.answers) for save in saves)
    for variant in variants:
        print(f"\n{variant.name}")
        if variant.results:
            print(summary(variant.results))
        print(f"{variant.faults} wrong or failed; {compared} answers compared with a cold start's")
    return 1 if any(variant.faults for variant in variants) else 0


if __name__ == "__main__":
    sys.exit(main())
