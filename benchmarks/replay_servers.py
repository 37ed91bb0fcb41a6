"""The servers that `benchmarks.replay` compares, and how it knows that one has the new code."""

import contextlib
import http.client
import os
import re
import select
import shlex
import subprocess
import time

import psutil

from tests.support import free_port, is_gone

# Each runserver gets such a module, so that the project's own settings need no change.
_SETTINGS = """\
from {module} import *
INSTALLED_APPS = {first} + [it for it in INSTALLED_APPS if it.split(".")[0] != "shunter"]
"""
# A peer that has not ended its old process by then has missed the save.
_SECONDS_TO_NOTICE = 10


class NoAnswer(Exception):
    """The server did not give a good answer. The message says why."""


class App:
    """How to start the application in a scratch copy, under the peer or under Shunter."""

    def __init__(self, copy, python, name, folder, timeout):
        self.copy, self.python, self.name, self.timeout = copy, python, name, timeout
        self.folder = copy.root / folder
        self.is_django = name.endswith(".py")
        self.peer = "runserver" if self.is_django else "uvicorn"
        # With one hash seed, sets have the same order in the answers of all servers.
        self._env = {"PYTHONHASHSEED": "0", "PYTHONPYCACHEPREFIX": "", "PYTHONUNBUFFERED": "1"}
        if not self.folder.is_dir():
            raise SystemExit(f"The repository has no folder {folder}.")
        if self.is_django:
            self._write_settings()

    def _write_settings(self):
        code = "from django.conf import settings; print('settings:', settings.SETTINGS_MODULE)"
        job = self._start(self.python, self.name, "shell", "-c", code)
        if job.process.wait():
            raise SystemExit(f"{self.name} could not load its settings:\n{job.log}")
        module = re.findall(r"^settings: (\S+)$", job.log, re.MULTILINE)[-1]
        for name, first in {"peer": [], "shunter": ["shunter.integrations.django"]}.items():
            file = (self.folder / self.name).with_name(f"replay_{name}_settings.py")
            file.write_text(_SETTINGS.format(module=module, first=first))

    def _start(self, *command, port=0, env=None):
        return self.copy.start(*command, port=port, env=self._env | (env or {}), cwd=self.folder)

    def compile(self, files):
        """Bring the bytecode caches up to date, as they are for someone who has run the app."""
        present = [file for file in files if (self.copy.root / file).exists()]
        command = [self.python, "-m", "compileall", "-qq", "-i", "-"]
        env = os.environ | self._env
        subprocess.run(command, input="\n".join(present), text=True, cwd=self.copy.root, env=env)

    def start_peer(self):
        return Peer(self._serve("uvicorn", "replay_peer_settings", []), self.timeout)

    def start_shunter(self, variant):
        """The variant is written as in a shell: any NAME=value words, and then flags."""
        words, env = shlex.split(variant), {}
        while words and re.match(r"\w+=", words[0]):
            name, _, value = words.pop(0).partition("=")
            env[name] = value
        return Reloading(
            self._serve("shunter", "replay_shunter_settings", words, env), self.timeout
        )

    def _serve(self, program, settings, flags, env=None):
        port = free_port()
        if self.is_django:
            command = self.python, self.name, "runserver", port, f"--settings={settings}"
        else:
            command = self.python.with_name(program), self.name, "--reload", "--port", port
        return self._start(*command, *flags, port=port, env=env)


class Reloading:
    """A server that holds each request until it has the saved code, as Shunter does."""

    def __init__(self, server, timeout):
        self.server, self._timeout = server, timeout

    def answer(self, path):
        """Wait for the server to answer a GET of the path, and return the body."""
        deadline = time.monotonic() + self._timeout
        while True:
            with contextlib.closing(self.server.connect(self._timeout)) as connection:
                try:
                    # The port differs between the servers, and an answer may quote this header.
                    connection.request("GET", path, headers={"Host": "localhost"})
                    while not select.select([connection.sock], [], [], 0.25)[0]:
                        self._check(deadline)
                    response = connection.getresponse()
                    if response.status >= 400:
                        raise NoAnswer(f"{path} has the status {response.status}")
                    return response.read()
                except (OSError, http.client.HTTPException):
                    self._check(deadline)
                    time.sleep(0.01)

    def _check(self, deadline):
        if self.server.process.poll() is not None or self._has_failed():
            raise NoAnswer(self.server.log.strip().rpartition("\n")[2] or "the server ended")
        if time.monotonic() > deadline:
            raise NoAnswer(f"no answer came within {self._timeout:g} s")

    def _has_failed(self):
        return False

    def time_save(self, copy, commit, path):
        """Save the commit, and return the seconds until the new code answered, and that answer."""
        changes = copy.changes_to(commit)
        began = time.perf_counter()
        copy.save(commit, changes)
        body = self.answer(path)
        return time.perf_counter() - began, body


class Peer(Reloading):
    """uvicorn's or Django's reloader, under which the old code answers until its process ends."""

    def _children(self):
        return psutil.Process(self.server.process.pid).children()

    def _has_failed(self):
        # Django's process lives on without its serving thread. uvicorn's ends, and is not reaped
        # until the next save, whereas one that uvicorn has itself stopped is reaped at once.
        ended = [child for child in self._children() if is_gone(child.pid)]
        if ended or "Exception in thread django-main-thread" in self.server.log:
            time.sleep(0.25)  # which also lets the traceback reach the log
            return not ended or any(child.is_running() for child in ended)
        return False

    def time_save(self, copy, commit, path):
        changes = copy.changes_to(commit)
        # Both reloaders miss a save that comes before they have begun to watch.
        for _ in range(3):
            old = self._children()
            began = time.perf_counter()
            copy.save(commit, changes)
            while time.perf_counter() - began < _SECONDS_TO_NOTICE:
                if any(is_gone(child.pid) for child in old):
                    body = self.answer(path)
                    return time.perf_counter() - began, body
                time.sleep(0.01)
            changes = {name: content for name, content in changes.items() if content is not None}
        raise NoAnswer("the save caused no restart")
