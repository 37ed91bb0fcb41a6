"""From a save to the new answer on applications that others wrote, beside `uvicorn --reload`.

python -m benchmarks.real_apps [NAME ...] [--saves 5] [--keep-state] [--python PATH]

Each gets a virtualenv under --cache, made with uv. A handler is made to answer with three marks,
and a save changes one: in the handler's body, in a statement at the end of the handler's module
(late), or in one at the end of a module that is imported near the start (early).
"""

import argparse
import contextlib
import re
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.pool_support import total_pss
from benchmarks.real_app_sources import APPS
from benchmarks.reload import wait_for_answer
from tests.support import Project, free_port

CHECKOUT = Path(__file__).parent.parent


class Installed(Project):
    def __init__(self, app, home, python):
        is_new = not (home / "complete").exists()
        if is_new:
            shutil.rmtree(home, ignore_errors=True)
        super().__init__(home / "project")
        self.app, self.bin = app, home / "venv" / "bin"
        if is_new:
            self._uv("venv", "--python", python, home / "venv")
            self._install("uvicorn[standard]", "jurigged", *app.requirements.split())
            self._set_up()
            (home / "complete").touch()
        self._install("--reinstall-package", "shunter", CHECKOUT)

    def _uv(self, *arguments):
        subprocess.run([sys.executable, "-m", "uv", "--quiet", *arguments], check=True)

    def _install(self, *arguments):
        options = "--python", self.bin / "python", "--compile-bytecode", "--link-mode=copy"
        self._uv("pip", "install", *options, *arguments)

    def _set_up(self):
        app = self.app
        if app.own_package:
            [package] = self.bin.parent.glob(f"lib/*/site-packages/{app.own_package}")
            shutil.move(package, self.root)
        for program, *arguments in map(str.split, app.commands):
            subprocess.run(
                [self.bin / program, *arguments], cwd=self.root, check=True, capture_output=True
            )
        self.write(app.files)
        for name, pattern, replacement in app.changes:
            text, count = re.subn(pattern, replacement, (self.root / name).read_text(), count=1)
            assert count, f"{name} has no {pattern!r}"
            (self.root / name).write_text(text)

    def measure(self, command, kinds, saves):
        """Seconds to start and for each kind of edit, memory, and stale or failed answers."""
        app, port = self.app, free_port()
        program, *flags = command.split()
        env = {name: value.format(root=self.root) for name, value in app.variables.items()}
        began = time.perf_counter()
        server = self.start(
            self.bin / program, *flags, *app.name.split(), "--port", port, port=port, env=env
        )
        with contextlib.ExitStack() as stack:
            stack.callback(server.stop)
            wait_for_answer(server, app.path, "body-0")
            figures = {"start": time.perf_counter() - began, "wrong": 0}
            for kind in kinds:
                file = self.root / (app.early_file if kind == "early" else app.handler_file)
                text, times = file.read_text(), []
                for number in range(1, saves + 1):
                    time.sleep(2)
                    if number == 1:
                        stack.callback(file.write_text, text)
                    file.write_text(text.replace(f"{kind}-0", f"{kind}-{number}"))
                    seconds, wrong = wait_for_answer(server, app.path, f"{kind}-{number}")
                    times.append(seconds)
                    figures["wrong"] += wrong
                figures[kind] = statistics.median(times)
            time.sleep(2)
            return figures | {"memory": total_pss(server)}


def report(name, label, ours, theirs):
    cells = []
    for figure, value in ours.items():
        peer = theirs.get(figure, theirs["body"])
        if figure == "memory":
            cells.append(f"memory {value:.0f} MB ({value / peer:.2f})")
        elif figure != "wrong":
            cells.append(f"{figure} {value * 1000:.0f} ms ({value / peer:.3f})")
    print(f"{name:15}{label:13}{', '.join(cells)}; {ours['wrong']} stale or failed", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(APPS))
    parser.add_argument("--saves", type=int, default=5)
    parser.add_argument("--keep-state", action="store_true", help="and jurigged, for body edits")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache/shunter-benchmarks")
    options = parser.parse_args()
    version = subprocess.check_output([options.python, "-V"], text=True).split()[1]
    for name in options.names:
        app = APPS[name]
        project = Installed(app, options.cache / f"{name}-{version}", options.python)
        project.measure("uvicorn", [], 0)  # writes the bytecode caches
        # It restarts whatever the edit is.
        theirs = project.measure("uvicorn --reload", ["body"], options.saves)
        report(name, "uvicorn", theirs, theirs)
        runs = {
            "shunter": ("shunter --reload", ["body", "late", "early"][: 3 if app.early_file else 1])
        }
        if options.keep_state:
            runs["--keep-state"] = "shunter --reload --keep-state", ["body"]
            runs["jurigged"] = "jurigged -m uvicorn", ["body"]
        for label, (command, kinds) in runs.items():
            try:
                report(name, label, project.measure(command, kinds, options.saves), theirs)
            except TimeoutError as error:
                print(f"{name:15}{label:13}{error}")


if __name__ == "__main__":
    main()
