"""benchmarks/replay.py, on a repository of a few commits."""

import re
import subprocess
import sys
from pathlib import Path

APP = """
import os

GREETING = {greeting}

def text(path):
    return str(os.getpid()) if path == "/pid" else GREETING + {ending!r}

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

    # /pid stands for an answer that is not a cold start's.
    arguments = "main:app", "/", "--folder=backend", "--pause=0.2", "--compare", "/pid"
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
    timed = r"^(\w+) .*\n +\d+ ms +uvicorn\n +\d+ ms  [\d.]+  shunter: Reloaded main.py"
    assert re.findall(timed, commits, re.M) == [body, constant]
    assert re.findall(r"(\w+) WRONG: (\S+)", commits) == [(body, "/pid"), (constant, "/pid")]
    assert "2 commits: median" in ours
    assert "only bodies (1): mean" in ours
    assert "the rest (1): mean" in ours
    assert "2 wrong or failed; 4 answers compared" in ours
    assert files() == before
