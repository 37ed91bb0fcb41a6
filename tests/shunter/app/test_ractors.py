"""The ractors that an application starts."""

import signal

import pytest

from tests.shunter.cold_start import MAIN, answering, serve_logic
from tests.support import eventually, is_gone

RACTOR = "from ractor_core import Ractor\n"


@pytest.mark.parametrize("workers", [1, 2])
def test_in_production_a_ractor_runs_the_code_of_its_worker(project, workers):
    files = {"work/__init__.py": "", "work/words.py": "WORD = 'deployed'"}
    files["work/jobs.py"] = "from . import words\ndef job():\n    return words.WORD"
    logic = answering("Ractor(jobs.job).value()", f"{RACTOR}from work import jobs")
    project.write({"main.py": MAIN, **files, **logic})
    server = project.serve("--workers", workers, "--limit-max-requests", 1)
    project.write({"work/jobs.py": "def job():\n    return 'pulled'", "work/words.py": None})
    assert server.get().text == "'deployed'"
    server.wait_for_log("Finished server process")  # its successor has started since the change
    assert {server.get().text for _ in range(4)} == {"'deployed'"}


@pytest.mark.parametrize("mode", [["--reload"], ["--reload", "--keep-state"], ["--workers=2"]])
def test_ractors_end_with_their_worker_but_after_its_lifespan(project, mode):
    main = MAIN.replace(
        'return await send({"type": "lifespan.shutdown.complete"})',
        'logic.stop()\n            return await send({"type": "lifespan.shutdown.complete"})',
    )
    above = f"""{RACTOR}
import functools
def echo():
    while True:
        Ractor.yield_(Ractor.receive())
lasting = functools.cache(lambda: Ractor(echo))
def ask(word):
    lasting().send(word)
    return lasting().take()
def stop():
    print(ask('still'), 'there', flush=True)
"""
    project.write({"main.py": main, **answering("ask(0) or lasting().pid", above)})
    server = project.serve(*mode)
    pid = server.get().text
    if "--reload" in mode:
        project.write(answering(0, f"{above}MORE = 1"))
    else:
        server.process.send_signal(signal.SIGHUP)
    eventually(lambda: is_gone(pid))
    assert "still there" in server.log


@pytest.mark.parametrize("flags", [[], ["--keep-state"]])
def test_a_save_to_a_module_that_only_a_ractor_imports_is_a_change(project, flags):
    above = f"""{RACTOR}
import functools
def words():
    import word
    while True:
        Ractor.yield_(word.word())
lasting = functools.cache(lambda: Ractor(words))
"""
    files = answering("lasting().take()", above) | {"word.py": "def word():\n    return 0"}
    server = serve_logic(project, files, *flags)
    for number in (1, 2):
        project.write({"word.py": f"def word():\n    return {number}"})
        assert server.get().text == str(number)
