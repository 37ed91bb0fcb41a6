"""shunter.run() in a script."""

import signal

import pytest

from tests.shunter.pool_support import APP, journal
from tests.support import free_port


def test_run_serves_from_a_script_with_the_same_options(project, mode):
    port = free_port()
    call = f"shunter.run('__main__:app', port={port}, reload={bool(mode)}, root_path='/api')"
    script = f"{APP}\n    if __name__ == '__main__':\n        {call}"
    project.write({"serve.py": script, "word.py": "WORD = 'v0'"})
    server = project.start("python", "serve.py", port=port)
    server.wait_until_listening()
    assert server.get("/about").json()["root_path"] == "/api"
    server.stop()
    assert server.process.returncode == 0


def test_run_outside_a_main_guard_is_explained(project):
    project.write({"main.py": "import shunter\nshunter.run('main:app', port=0)"})
    server = project.start("python", "main.py")
    assert server.process.wait(30) == 3
    assert 'if __name__ == "__main__":' in server.log


GIVEN_THE_APP = """
    import sys, shunter
    from main import app

    shunter.reloader.to_prepare(lambda: print("prepared", flush=True))
    shunter.run(app, port=int(sys.argv[1]), %s)
"""


def start_with_the_app_itself(project, options):
    project.write({"main.py": APP, "word.py": "WORD = 'v0'", "serve.py": GIVEN_THE_APP % options})
    return project.start("python", "serve.py", port := free_port(), port=port)


def test_the_app_itself_is_served_in_this_process_with_the_executor_and_the_locks_page(project):
    options = "debug_token='key', timeout_request=0.5, readiness_path='/up', preload_app=True"
    server = start_with_the_app_itself(project, options)
    server.wait_until_listening()
    about = server.get("/about").json()
    assert about["active"]
    assert about["pid"] == about["state"] == server.process.pid
    assert server.get("/up").status == 200
    assert server.get("/slow").status == 504
    assert server.get("/debug/locks").status == 404
    assert server.get("/debug/locks", {"Authorization": "Bearer key"}).status == 200
    assert server.log.count("uvicorn's own server, because run() was given the app itself") == 1
    assert "--preload-app has no effect" in server.log
    assert server.log.index("prepared") < server.log.index("Waiting for application startup")
    server.process.send_signal(signal.SIGINT)
    assert server.process.wait(30) == 0
    assert journal(project, "shutdown") == [server.process.pid]


@pytest.mark.parametrize("option", ["reload=True", "workers=2"])
def test_an_option_that_needs_workers_is_refused_with_the_app_itself(project, option):
    server = start_with_the_app_itself(project, option)
    assert server.process.wait(30) == 3
    assert f"{option} needs the app as an import string" in server.log
