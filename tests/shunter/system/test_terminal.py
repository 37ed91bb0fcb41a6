"""A server in a real terminal, under a real shell."""

import contextlib
import os
import pty
import select
import signal
import subprocess
import sys
import termios
import time

import psutil
import pytest

from shunter._system import terminal as hang_ups
from tests.shunter.cold_start import MAIN, answering
from tests.support import Server, eventually, free_port, is_gone

TAKE_TERMINAL = (
    "import os; os.login_tty(0); os.execvp('bash', ['bash', '--norc', '--noediting', '-i'])"
)
both_modes = pytest.mark.parametrize("mode", ["--reload", "--workers=2"])


class Terminal:
    def __init__(self, project):
        self.project = project
        self.keyboard, screen = pty.openpty()
        self.shell = subprocess.Popen(
            [sys.executable, "-c", TAKE_TERMINAL],
            stdin=screen,
            cwd=project.root,
            env={**os.environ, "HISTFILE": os.devnull},
        )
        os.close(screen)
        self.main = None

    def type(self, text):
        os.write(self.keyboard, text.encode())

    def read_until(self, text):
        shown = b""
        while text not in shown:
            assert select.select([self.keyboard], [], [], 30)[0], shown
            shown += os.read(self.keyboard, 4096)

    def serve(self, line, value="os.getpid()"):
        """Type a command line, in which {} stands for the start of the server's command."""
        self.project.write({"main.py": MAIN, **answering(value, "import os, readline")})
        server = Server(self.shell, free_port(), self.project.root.with_name("log"))
        command = f"{sys.executable} -m shunter main:app --port {server.port} 2>{server.log_file}"
        self.type(line.format(command) + "\n")
        eventually(server.is_listening)
        server.wait_for_log("startup complete" if "--workers" in line else "Shunter running")
        (self.main,) = psutil.Process(self.shell.pid).children()
        return server

    def close(self):
        if self.keyboard is not None:
            os.close(self.keyboard)
            self.keyboard = None
        self.shell.wait(30)


@pytest.fixture
def terminal(project):
    made = Terminal(project)
    yield made
    if made.main is not None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(made.main.pid, signal.SIGKILL)
    made.close()


def sighup_brings_new_workers(terminal, server):
    before = int(server.get().text)
    terminal.main.send_signal(signal.SIGHUP)
    eventually(lambda: is_gone(before))
    assert server.get().status == 200


@both_modes
def test_kill_hup_renews_the_workers_and_closing_the_terminal_ends_the_server(terminal, mode):
    server = terminal.serve("{} " + mode)
    sighup_brings_new_workers(terminal, server)
    terminal.close()
    eventually(lambda: is_gone(terminal.main.pid))
    assert "Traceback" not in server.log


def test_the_server_ends_if_the_sighup_comes_before_the_terminal_is_gone(terminal):
    terminal.serve("{} --reload")
    terminal.shell.send_signal(signal.SIGHUP)
    eventually(lambda: is_gone(terminal.main.pid))


@pytest.mark.parametrize("line", ["nohup {} --reload &", "{} --reload >/dev/null & disown"])
def test_a_server_that_is_meant_to_outlive_its_terminal_still_obeys_kill_hup(terminal, line):
    server = terminal.serve(line)
    server.get()
    terminal.close()
    time.sleep(hang_ups._POLL_SECONDS + hang_ups._HANG_UP_SECONDS + 1)  # the rule is one of time
    sighup_brings_new_workers(terminal, server)


def test_the_terminal_echoes_again_after_ctrl_c_at_a_breakpoint(terminal):
    def echoes():
        return termios.tcgetattr(terminal.keyboard)[3] & termios.ECHO

    server = terminal.serve("{} --reload", value="breakpoint()")
    with contextlib.closing(server.connect()) as connection:
        connection.request("GET", "/")
        terminal.read_until(b"(Pdb)")
        eventually(lambda: not echoes())
        terminal.type("\x03")
        eventually(lambda: is_gone(terminal.main.pid))
    assert echoes()
