"""Options are checked before any process starts."""

import inspect
import os

import pytest
import uvicorn
from click.testing import CliRunner
from uvicorn.main import main as uvicorn_command

import shunter
from shunter._command.cli import main
from shunter._command.options import make_settings


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {})


def test_every_flag_and_keyword_of_uvicorn_is_accepted():
    def flags(command):
        return {flag for each in command.params for flag in each.opts + each.secondary_opts}

    assert flags(uvicorn_command) <= flags(main)
    keywords = dict(inspect.signature(uvicorn.run).parameters)
    del keywords["app"]
    keywords.pop("timeout_worker_healthcheck", None)
    defaults = {name: parameter.default for name, parameter in keywords.items()}
    settings = make_settings("main:app", defaults | {"reload": True})
    assert settings.uvicorn_options["backlog"] == defaults["backlog"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--refresh", "--refresh cannot apply without --reload"),
        ("--fast", "--fast cannot apply without --reload"),
        ("--reload --fast --no-preload", "--fast cannot apply together with --no-preload"),
        ("--reload-dir .", "--reload-dir cannot apply without --reload"),
        ("--reload --limit-max-memory 100", "--limit-max-memory cannot apply with --reload"),
        ("--reload --timeout-worker-healthcheck 9", "--timeout-worker-healthcheck cannot apply"),
        ("--debug-path /locks", "--debug-path cannot apply without --debug-token"),
        ("--debug-token=", "--debug-token must not be empty"),
        ("--workers 0", "--workers must be a number above 0"),
        ("--timeout-request nan", "--timeout-request must be a number above 0"),
        ("--timeout-keep-alive -1", "--timeout-keep-alive must be a number that is 0 or more"),
        ("--port 70000", "--port must be from 0 to 65535"),
        ("--uds socket --fd 3", "--uds cannot apply together with --fd"),
        ("--readiness-path ready", "--readiness-path must start with a slash"),
        ("--app-dir absent", "--app-dir absent is not a folder"),
        ("--ssl-certfile absent.pem", "--ssl-certfile absent.pem does not exist"),
        ("--http2", "--http2 cannot apply without --http zttp"),
    ],
)
def test_a_wrong_option_is_refused_by_name(arguments, message):
    result = CliRunner().invoke(main, ["main:app", *arguments.split()])
    assert result.exit_code == 2
    assert message in result.output


def test_run_refuses_what_is_no_app_and_unknown_keywords():
    with pytest.raises(ValueError, match="import string, such as 'main:app'"):
        shunter.run(object())
    with pytest.raises(ValueError, match="module:attribute"):
        shunter.run("main.py")
    with pytest.raises(TypeError, match="'wrokers'"):
        shunter.run("main:app", wrokers=2)


def test_workers_come_from_the_option_then_the_environment_then_the_env_file(tmp_path):
    (tmp_path / ".env").write_text("WEB_CONCURRENCY=4")
    options = {"env_file": tmp_path / ".env"}
    assert make_settings("main:app", {}).workers == 1
    assert make_settings("main:app", options).workers == 4
    assert "WEB_CONCURRENCY" not in os.environ
    os.environ["WEB_CONCURRENCY"] = "3"
    assert make_settings("main:app", options).workers == 3
    assert make_settings("main:app", options | {"workers": 2}).workers == 2
    os.environ["WEB_CONCURRENCY"] = "many"
    with pytest.raises(ValueError, match=r"WEB_CONCURRENCY .* not 'many'"):
        make_settings("main:app", {})


def test_a_readiness_path_brings_a_lame_duck_unless_one_is_given():
    def lame_duck(**options):
        return make_settings("main:app", options).uvicorn_options["timeout_lame_duck"]

    assert lame_duck() == 0
    assert lame_duck(readiness_path="/ready") == 5
    assert lame_duck(readiness_path="/ready", timeout_lame_duck=0) == 0
