"""runserver logs each request on Django's own logger."""

import pytest

from tests.shunter.integrations.django.support import SETTINGS, runserver
from tests.support import eventually

LOGGING = """
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(levelname)s %(status_code)d %(message)s"}},
    "filters": {"local": {"()": lambda: lambda it: it.request.getpeername()[0] == "127.0.0.1"}},
    "handlers": {
        "file": {"class": "logging.FileHandler", "filename": "requests.log", "formatter": "plain"}
    },
    "loggers": {
        "django.server": {"handlers": ["file"], "filters": ["local"], "propagate": False},
        "uvicorn.access": {"handlers": [], "propagate": False},
    },
}
"""


@pytest.mark.parametrize("flags", [[], ["--noreload"]])
def test_the_logging_setting_applies(project, flags):
    server = runserver(project, *flags, files={"settings.py": SETTINGS + LOGGING})
    log = project.root / "requests.log"
    assert server.get("/version?a=1").text == "one"
    eventually(lambda: log.read_text() == 'INFO 200 "GET /version?a=1 HTTP/1.1" 200 3\n')
    size = len(server.get("/nothing").body)
    eventually(lambda: f'WARNING 404 "GET /nothing HTTP/1.1" 404 {size}\n' in log.read_text())
    assert "GET /version" not in server.log
