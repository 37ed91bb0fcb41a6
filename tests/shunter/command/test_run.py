"""shunter.run() in a script."""

from tests.shunter.pool_support import APP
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
