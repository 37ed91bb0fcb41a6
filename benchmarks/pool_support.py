"""What the benchmarks of the pool have in common."""

import contextlib
import tempfile
from pathlib import Path

import psutil

from tests.support import Project


@contextlib.contextmanager
def scratch_project(files):
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder).resolve() / "project")
        project.write(files)
        try:
            yield project
        finally:
            with contextlib.redirect_stdout(None):  # It would print the servers' logs.
                project.close()


def family(server):
    main = psutil.Process(server.process.pid)
    return [main, *main.children(recursive=True)]


def total_pss(server):
    """In MB. A page that several processes share is counted once."""
    total = 0
    for process in family(server):
        with contextlib.suppress(psutil.NoSuchProcess):  # as the go-between of a checkpoint soon is
            total += process.memory_full_info().pss
    return total / 1e6
