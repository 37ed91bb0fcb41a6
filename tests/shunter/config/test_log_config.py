"""The reading of --log-config."""

import os

import pytest

from shunter._config.log_config import fault_of_ini, parse_ini, read_log_config


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {})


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
