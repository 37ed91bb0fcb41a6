import os
import pathlib
import pty
import subprocess
import sys

from ractor_core import Ractor


def test_breakpoint_works_in_a_ractor_started_from_a_repl():
    controller, terminal = pty.openpty()
    environment = {**os.environ, "PYTHON_BASIC_REPL": "1", "TERM": "dumb"}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    seen = b""

    def answer(prompt, typed):
        nonlocal seen
        while prompt not in seen:
            seen += os.read(controller, 4096)
        seen = seen.partition(prompt)[2]
        os.write(controller, typed + b"\n")

    repl = subprocess.Popen([sys.executable, "-q"], env=environment, **streams)
    try:
        answer(b">>> ", b"from ractor_core import Ractor")
        answer(b">>> ", b"def double(n): breakpoint(); return n * 2\n")
        answer(b">>> ", b"Ractor(double, 2100).value() + 1")
        answer(b"(Pdb) ", b"p n + 5")
        answer(b"2105", b"c")
        answer(b"4201", b"exit()")
        assert repl.wait() == 0
    finally:
        repl.kill()
        os.close(controller)
        os.close(terminal)


def test_a_ractor_sees_its_creators_current_path_folder_and_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("GONE", "soon")
    Ractor(int).join()
    (tmp_path / "made_just_now.py").write_text("ANSWER = 42")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FLAVOUR", "mint")
    monkeypatch.delenv("GONE")

    def look():
        import made_just_now

        return made_just_now.ANSWER, pathlib.Path.cwd(), os.getenv("FLAVOUR"), os.getenv("GONE")

    assert Ractor(look).value() == (42, tmp_path.resolve(), "mint", None)
