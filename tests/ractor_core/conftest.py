import subprocess
import sys
import textwrap

import pytest

from ractor_core import Ractor, Template


@pytest.fixture
def script(tmp_path):
    """Runs a script, which has the package's names imported, and returns the finished process."""

    def run(source, *flags, check=True):
        path = tmp_path / "script.py"
        path.write_text(f"from ractor_core import *\n{textwrap.dedent(source)}")
        done = subprocess.run(
            [sys.executable, *flags, path], cwd=tmp_path, capture_output=True, text=True, timeout=50
        )
        assert not check or (done.returncode, done.stderr) == (0, ""), done.stderr
        return done

    return run


@pytest.fixture
def start():
    """Like Ractor(...), for those that may not end by themselves."""
    started = []

    def start_one(*arguments, **options):
        started.append(Ractor(*arguments, **options))
        return started[-1]

    yield start_one
    for ractor in started:
        ractor.kill()


@pytest.fixture
def template():
    with Template() as made:
        yield made
