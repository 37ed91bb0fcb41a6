"""The reloader's callbacks under the server."""

import pytest

from tests.shunter.cold_start import answering, serve_logic


@pytest.mark.parametrize("flags", [["--keep-state"], []], ids=["unloaded", "replaced"])
def test_callbacks_run_in_order_and_go_with_their_module(project, flags):
    above = """
import functools, shunter
say = functools.partial(print, flush=True)
for name in 'before_class_unload after_class_unload to_prepare to_run to_complete'.split():
    _ = getattr(shunter.reloader, name)(functools.partial(say, '>', name, 'v0'))
"""
    files = answering("say('> request', shunter.reloader.generation)", above)
    server = serve_logic(project, files, *flags)
    project.write({"logic.py": (project.root / "logic.py").read_text().replace("v0", "v1")})
    server.get()
    server.wait_for_log("to_complete v1")
    server.get()
    assert [line[2:] for line in server.log.splitlines() if line.startswith("> ")] == [
        "to_prepare v0", "request 1", "before_class_unload v0", "after_class_unload v0",
        "to_prepare v1", "to_run v1", "request 2", "to_complete v1", "request 2",
    ]  # fmt: skip
    assert ("ms: unloaded" in server.log) == bool(flags)
