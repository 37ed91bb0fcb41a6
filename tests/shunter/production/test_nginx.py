"""Two instances behind a real balancer, configured as the manual says."""

import shutil
import signal
import subprocess

import pytest

from tests.manual import examples
from tests.shunter.pool_support import APP, Load
from tests.support import Server, eventually, free_port

CONFIG = """
    daemon off;
    master_process off;
    pid nginx.pid;
    error_log stderr;
    events {{}}
    http {{
        access_log off;
        client_body_temp_path temp;
        proxy_temp_path temp;
        fastcgi_temp_path temp;
        uwsgi_temp_path temp;
        scgi_temp_path temp;
        {site}
    }}
"""


@pytest.fixture
def start_nginx(project):
    program = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if program is None:
        pytest.skip("nginx is not installed (Debian: apt install nginx-light)")
    started = []

    def start(first, second):
        port, log_file = free_port(), project.root / "nginx.log"
        [site] = examples("docs/deployment.md", "nginx")
        for address, local in {
            "10.0.0.11:8000": first,
            "10.0.0.12:8000": second,
            "80": port,
        }.items():
            assert f" {address};" in site
            site = site.replace(f" {address};", f" 127.0.0.1:{local};")
        project.write({"nginx.conf": CONFIG.format(site=site)})
        command = [program, "-p", project.root, "-c", "nginx.conf", "-e", "stderr"]
        with log_file.open("wb") as log:
            process = subprocess.Popen(command, stderr=log, start_new_session=True)
        started.append(Server(process, port, log_file))
        started[-1].wait_until_listening()
        return started[-1]

    yield start
    for server in started:
        server.stop()
        print(server.log)


def test_no_request_fails_while_an_instance_is_restarted_and_then_stopped(project, start_nginx):
    project.write({"main.py": APP, "word.py": "import os\nWORD = os.environ['INSTANCE']"})
    options = ("--no-access-log", "--readiness-path", "/ready", "--timeout-lame-duck", 1)
    first = project.serve(*options, "--workers", 2, env={"INSTANCE": "first"})
    second = project.serve(*options, env={"INSTANCE": "second"})
    nginx = start_nginx(first=first.port, second=second.port)

    # nginx would hide a lost GET by sending it again. It never does that with a POST.
    with Load(nginx, method="POST").losing_nothing() as load:
        eventually(lambda: set(load.bodies) == {b'"first"', b'"second"'})
        project.write({"word.py": "WORD = 'renewed'"})
        first.process.send_signal(signal.SIGHUP)
        first.wait_for_log("Restart complete")
        eventually(lambda: b'"renewed"' in load.bodies)

        first.process.terminate()
        assert first.process.wait(30) == 0
    assert load.bodies[-1] == b'"second"'
