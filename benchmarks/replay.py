"""Replay a repository's last commits as saves, under Shunter and under the server it replaces.

python -m benchmarks.replay CHECKOUT PYTHON main:app /health [--folder backend]
python -m benchmarks.replay CHECKOUT PYTHON manage.py / --variant= --variant=--libraries-first

PYTHON belongs to a virtualenv that has the app's requirements and Shunter. The peer is
`uvicorn --reload`, or Django's own runserver for a manage.py. All servers run in a scratch copy of
the checkout and inherit this command's environment, so they use the database that it names.

The commits are the last ones that change a module that the app imports. Each is written as one
save, and is timed until the new code has answered a GET of the path. The commits in between are
written too, but not timed. A commit that does not start under the peer is left out, and its changes
become part of the next save. The exit status is 1 if an answer of Shunter's was wrong.
"""

import argparse
import math
import random
import re
import shutil
import signal
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.replay_copy import ScratchCopy
from benchmarks.replay_servers import App, NoAnswer

BODY_ONLY = "resumed at the end of the import"


@dataclass
class Save:
    """A commit that starts under the peer, with the peer's time and its answers by path."""

    before: str
    commit: str
    subject: str
    seconds: float
    answers: dict[str, bytes]


class Replay:
    def __init__(self, app, options):
        self.app, self.copy, self.options = app, app.copy, options
        self.path = options.path
        self.files = self._find_the_apps_files()

    def _find_the_apps_files(self):
        peer = self.app.start_peer()
        try:
            for path in [self.path, *(self.options.compare or [])]:
                peer.answer(path)
        except NoAnswer as error:
            sys.exit(f"{peer.server.log}\nThe last commit fails under {self.app.peer}: {error}")
        peer.server.stop()
        files = self.copy.imported_files()
        if not files:
            sys.exit("The app imported nothing from the scratch copy. Is --folder right?")
        return files

    def _pause(self):
        # Django polls once a second, so the saves must not keep step with it.
        time.sleep(self.options.pause * random.uniform(1, 1.5))

    def _rewind(self, commit):
        self.copy.move_to(commit)
        self.app.compile(self.files)

    def _prepare(self, server, commit):
        """Bring the server to the commit without timing it, and let it come to rest."""
        if self.copy.move_to(commit):
            self._pause()
        server.answer(self.path)
        self._pause()

    def measure_peer(self):
        """Replay the commits under the peer, and return those that start."""
        saves, peer, follows_failure = [], None, False
        for parent, commit, subject in self.copy.last_commits(self.options.commits, self.files):
            before = saves[-1].commit if saves and follows_failure else parent
            if peer is None:
                self._rewind(before)
                peer = self.app.start_peer()
            try:
                self._prepare(peer, before)
                seconds, body = peer.time_save(self.copy, commit, self.path)
                saves.append(Save(before, commit, subject, seconds, self._cold_answers(peer, body)))
                print(f"{commit[:8]} {seconds * 1000:6.0f} ms  {subject}")
                follows_failure = False
            except NoAnswer as error:
                whose = "it" if self.copy.commit == commit else "its parent"
                print(f"{commit[:8]} left out, as {whose} does not start ({error}): {subject}")
                peer.server.stop()
                peer, follows_failure = None, True
        if peer:
            peer.server.stop()
        return saves

    def _cold_answers(self, peer, body):
        if self.options.compare is None:
            return {}
        answers = {self.path: body} | {path: peer.answer(path) for path in self.options.compare}
        for path in list(answers):
            if peer.answer(path) != answers[path]:
                print(f"{path} is not compared, as {self.app.peer}'s own answers differ.")
                del answers[path]
        return answers

    def measure_shunter(self, saves, variant):
        """Replay the saves under Shunter, print the results, and return the number of faults."""
        self._rewind(saves[0].before)
        shunter, results, faults = self.app.start_shunter(variant), [], 0
        for save in saves:
            try:
                self._prepare(shunter, save.before)
                seconds, lines, wrong = self._time_and_compare(shunter, save)
            except NoAnswer as error:
                print(f"{save.commit[:8]} FAILED: {error}")
                self.copy.move_to(save.commit)
                faults += 1
                continue
            ratio = seconds / save.seconds
            results.append((ratio, bool(lines) and all(BODY_ONLY in line for line in lines)))
            said = " | ".join(lines) or "(no reload was logged before the answer)"
            print(f"{save.commit[:8]} {seconds * 1000:6.0f} ms  {ratio:.3f}  {said}")
            for path in wrong:
                print(f"{save.commit[:8]} WRONG: {path} differs from a cold start's answer")
            faults += len(wrong)
        shunter.server.stop()
        if results:
            print(summary(results))
        compared = sum(len(save.answers) for save in saves)
        print(f"{faults} wrong or failed; {compared} answers compared with a cold start's")
        return faults

    def _time_and_compare(self, shunter, save):
        logged = len(shunter.server.log)
        seconds, body = shunter.time_save(self.copy, save.commit, self.path)
        lines = re.findall(r"Reloaded .*", shunter.server.log[logged:])
        wrong = [
            path
            for path, cold in save.answers.items()
            if cold != (body if path == self.path else shunter.answer(path))
        ]
        return seconds, lines, wrong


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


def run(copy, options):
    """Measure the peer and then each variant, and return the number of Shunter's faults."""
    for name in options.copy:
        source, target = options.checkout / name, copy.root / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, target, dirs_exist_ok=True)
        else:
            shutil.copy(source, target)
    app = App(copy, options.python, options.app, options.folder, options.timeout)
    replay = Replay(app, options)
    print(app.peer)
    saves = replay.measure_peer()
    if not saves:
        sys.exit("There is no commit that changes the app's modules and starts.")
    faults = 0
    for variant in options.variant or [""]:
        print(f"\nshunter {variant}".rstrip())
        faults += replay.measure_shunter(saves, variant)
    return faults


def main():
    options = parse_arguments()
    sys.stdout.reconfigure(line_buffering=True)
    # The servers are in sessions of their own, so only this process can stop them.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="replay-") as folder:
        root = Path(folder).resolve() / "copy"
        copy = ScratchCopy(root, options.checkout, options.until, options.ignore)
        try:
            return 1 if run(copy, options) else 0
        finally:
            copy.stop_servers()
            if options.logs:
                options.logs.mkdir(parents=True, exist_ok=True)
                for log in root.parent.glob("*.log"):
                    shutil.copy(log, options.logs)


if __name__ == "__main__":
    sys.exit(main())
