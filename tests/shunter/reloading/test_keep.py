"""Objects of `reloader.keep` outlive a save, by a checkpoint or by unloading."""

import signal

import pytest

from tests.shunter.cold_start import answering, last_reload, serve_logic

THE_END = "resumed at the end of the import"


KEEPING = """
import os, shunter
def make():
    open('downloaded', 'w').close()
    return {'id': os.urandom(8).hex()}
MODEL = shunter.reloader.keep('model', make)
"""


def test_an_object_that_a_checkpoint_has_kept_needs_no_unloading(project):
    server = serve_logic(project, answering("MODEL", KEEPING))
    first = server.get().text
    project.write(answering("MODEL ", KEEPING))
    assert (server.get().text, last_reload(server)) == (first, THE_END)
    project.write(answering("MODEL", f"EARLIER = 1{KEEPING}"))
    assert (server.get().text, last_reload(server)) == (first, "unloaded")
    server.process.send_signal(signal.SIGHUP)
    server.wait_for_log("replaced from a cold start because SIGHUP was received")
    assert server.get().text != first


@pytest.mark.parametrize(
    "kept", ["MODEL.setdefault('later', os.urandom(8))", "shunter.reloader.keep(1, make)"]
)
def test_what_a_request_has_kept_outlives_a_save(project, kept):
    server = serve_logic(project, answering(kept, KEEPING))
    first = server.get().text
    project.write(answering(f"{kept} ", KEEPING))
    assert (server.get().text, last_reload(server)) == (first, "unloaded")
