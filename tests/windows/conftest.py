import contextlib
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support import Project

SIMULATION = Path(__file__).with_name("simulation")


class WindowsProject(Project):
    """Its processes run on Windows, or elsewhere under the simulation."""

    def start(self, program, *arguments, env=None, **options):
        if sys.platform == "win32":
            # uvicorn reloads by sending Ctrl-C to its whole console, which must not be pytest's.
            options["creationflags"] = subprocess.CREATE_NEW_CONSOLE
        env = {"PYTHONPATH": str(SIMULATION), **(env or {})}
        return super().start(program, *arguments, env=env, **options)

    def output_of(self, *command, status=0):
        run = self.start(*command)
        assert run.process.wait(50) == status, run.log
        return run.log

    def close(self):
        for server in self._servers:
            if server.process.poll() is None:
                parent = psutil.Process(server.process.pid)
                for process in [parent, *parent.children(recursive=True)]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
                server.process.wait()
            print(server.log)  # pytest shows this when the test has failed


@pytest.fixture
def project(tmp_path):
    made = WindowsProject(tmp_path.resolve() / "project")
    yield made
    made.close()
