"""Options are checked, and their files read, before any process starts."""

import codecs
import inspect
import os

import pytest
import uvicorn
from click.testing import CliRunner
from uvicorn.main import main as uvicorn_command

import shunter
from shunter._command.cli import main
from shunter._command.options import make_settings
from shunter._config.env_file import load_env_file, read_env_file
from shunter._config.log_config import fault_of_ini, parse_ini, read_log_config
from shunter._errors import StartupError

ENV_FILE = '# Greetings\nGREETING=grüß dich\nexport TWO_LINES="a\nb"\nLOUD=${GREETING}!\n'
ENV_VALUES = {"GREETING": "grüß dich", "TWO_LINES": "a\nb", "LOUD": "grüß dich!"}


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


def test_run_refuses_what_workers_could_not_import_and_unknown_keywords():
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


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-be"])
def test_an_env_file_reads_alike_however_it_was_saved(tmp_path, encoding, newline):
    mark = codecs.BOM_UTF16_BE if encoding == "utf-16-be" else b""
    (tmp_path / ".env").write_bytes(mark + ENV_FILE.replace("\n", newline).encode(encoding))
    assert read_env_file(tmp_path / ".env") == ENV_VALUES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ENV_FILE.encode("cp1252"), "line 2 is not valid UTF-8"),
        (b"A\0=\0b\0", "UTF-16 without a byte-order mark"),
        (b"A=1\n\nB='secret\n", "line 3 is not NAME=value"),
    ],
)
def test_an_env_file_that_would_be_misread_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / ".env").write_bytes(content)
    with pytest.raises(StartupError, match=cause) as refusal:
        read_env_file(tmp_path / ".env")
    assert "secret" not in str(refusal.value)


def test_loading_an_env_file_again_follows_its_edits_and_spares_the_real_environment(tmp_path):
    os.environ["REAL"] = "outside"
    (tmp_path / ".env").write_text("REAL=file\nEDITED=1\nREMOVED=1")
    load_env_file(tmp_path / ".env")
    (tmp_path / ".env").write_text("REAL=file\nEDITED=2")
    load_env_file(tmp_path / ".env")
    assert [os.environ.get(name) for name in ("REAL", "EDITED", "REMOVED")] == [
        "outside",
        "2",
        None,
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("LOG.JSON", '{"root": {"name": "é"}}'),
        ("log.yaml", "root:\r\n  name: é\r\n"),
        ("log.ini", "[root]\r\nname = é\r\n"),
    ],
)
def test_a_log_config_reads_alike_however_it_was_saved(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert read_log_config(tmp_path / name)["root"]["name"] == "é"


LOG_INI = """
[loggers]
keys=root,app
[handlers]
keys=console
[formatters]
keys=plain
[logger_root]
handlers=console
[logger_app]
handlers=
qualname=app
[handler_console]
class=StreamHandler
formatter=plain
[formatter_plain]
"""


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("keys=root,app", "keys=app", "the keys of [loggers] must include root"),
        ("[formatters]", "[formats]", "it needs a section [formatters] with a line keys="),
        ("[logger_app]", "[app]", "[loggers] lists 'app', but there is no section [logger_app]"),
        ("qualname=app", "", "[logger_app] needs a line qualname="),
        ("class=StreamHandler", "", "[handler_console] needs a line class="),
        ("handlers=console", "handlers=file", "[logger_root] names the handler 'file'"),
        ("formatter=plain", "formatter=rich", "[handler_console] names the formatter 'rich'"),
    ],
)
def test_the_fault_of_an_ini_is_named(right, wrong, cause):
    assert fault_of_ini(parse_ini(LOG_INI, "log.ini")) is None
    assert cause in fault_of_ini(parse_ini(LOG_INI.replace(right, wrong), "log.ini"))


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("keys=root,app", "keys=app", "the keys of [loggers] must include root"),
        ("class=StreamHandler", "class=absent.Handler", "No module named 'absent'"),
    ],
)
def test_an_ini_that_logging_cannot_use_stops_the_start(project, right, wrong, cause):
    project.write({"log.ini": LOG_INI.replace(right, wrong)})
    server = project.start("shunter", "main:app", "--log-config", "log.ini")
    assert server.process.wait(30) == 3
    assert server.log.startswith("Cannot use --log-config log.ini: ")
    assert cause in server.log
