"""benchmarks/replay.py, on a repository of a few commits."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.replay_comparing import differ_only_in_bodies, first_difference

APP = """
import os, sys

GREETING = {greeting}

def text(path):
    if path == "/server":
        return f"{{os.getpid()}} has Shunter: {{'shunter' in sys.modules}}"
    return f"{{os.getpid()}} says " + GREETING + {ending!r}

text("/")  # so that no edit to its body resumes at the end of the import

async def app(scope, receive, send):
    if scope["type"] == "http":
        await send({{"type": "http.response.start", "status": 200}})
        await send({{"type": "http.response.body", "body": text(scope["path"]).encode()}})
"""


def test_replay_times_the_commits_that_start_and_compares_their_answers(project):
    def git(*arguments):
        identity = "-c", "user.name=Test", "-c", "user.email=test@example.com"
        return subprocess.check_output(["git", *identity, *arguments], cwd=project.root, text=True)

    def commit(subject, files):
        project.write(files)
        git("add", ".")
        git("commit", "--no-gpg-sign", "-m", subject)
        return git("rev-parse", "HEAD")[:8]

    def main_py(greeting, ending):
        return {"backend/main.py": APP.format(greeting=greeting, ending=ending)}

    def files():
        return {path: path.stat().st_mtime_ns for path in project.root.rglob("*")}

    git("init")
    commit("Begin", main_py("'hello'", "."))
    body = commit("Change a body", main_py("'hello'", "!!"))
    # Each version has its own size, or the peer could take a .pyc of the same second for it.
    broken = commit("Break the import", main_py("undefined", "!!"))
    constant = commit("Change a constant", main_py("'good day'", "!!"))
    unrelated = commit("Add a module that is not imported", {"backend/unused.py": ""})
    before = files()

    # /server stands for an answer that is not a cold start's. The process id is no fault.
    arguments = "main:app", "/", "--folder=backend", "--pause=0.2", "--compare", "/server"
    result = subprocess.run(
        [sys.executable, "-m", "benchmarks.replay", project.root, sys.executable, *arguments],
        cwd=Path(__file__).parent.parent,
        capture_output=True,
        text=True,
    )

    assert (result.returncode, result.stderr) == (1, "")
    commits, ours = result.stdout.split("\nshunter\n")
    assert f"{broken} left out, as it does not start (NameError: name 'undefined'" in commits
    assert unrelated not in result.stdout
    timed = r"^\[(\d)/3] (\w+) (.*)\n +\d+ ms +uvicorn\n +\d+ ms  [\d.]+  shunter: Reloaded main.py"
    assert re.findall(timed, commits, re.M) == [
        ("1", body, "Change a body (only bodies)"),
        ("3", constant, "Change a constant"),
    ]
    wrong = r"(\w+) WRONG: (\S+) .*\n +cold start: .* False'\n +Shunter: .* True'"
    assert re.findall(wrong, commits) == [(body, "/server"), (constant, "/server")]
    assert commits.count("/ differs only where two cold starts differ too") == 2
    assert "resumed at the end" not in commits
    assert commits.startswith("Warming copy 1 of 2 under uvicorn\nWarming copy 2 of 2")
    assert "2 commits: median" in ours
    assert "only bodies (1): mean" in ours
    assert "the rest (1): mean" in ours
    assert "2 wrong or failed; 4 answers compared" in ours
    assert files() == before


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("# new\nclass A:\n  def f(x=1):\n    'Doc'\n    import os\n    return 2", True),
        ("class A:\n  def f(x=2):\n    'Doc'\n    return 1", False),
        ("class A:\n  def f(x=1):\n    'New'\n    return 1", False),
        ("class A(", False),
        (None, False),
    ],
)
def test_only_bodies_is_decided_from_the_source(new, expected):
    old = "class A:\n  def f(x=1):\n    'Doc'\n    return 1"
    assert differ_only_in_bodies(old, new) is expected


def test_a_part_that_varies_hides_no_difference_beside_it():
    colds = b'{"at": "12:00:01", "items": [1]}', b'{"at": "12:00:09", "items": [1]}'
    assert first_difference(*colds, b'{"at": "12:01:05", "items": [1]}') is None
    assert "[2]" in first_difference(*colds, b'{"at": "12:00:05", "items": [2]}')
    assert "[1, 2]" in first_difference(*colds, b'{"at": "12:00:05", "items": [1, 2]}')
