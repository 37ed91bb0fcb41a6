"""The reading of --env-file."""

import codecs
import os

import pytest

from shunter._config.env_file import load_env_file, read_env_file
from shunter._errors import StartupError

ENV_FILE = '# Greetings\nGREETING=grüß dich\nexport TWO_LINES="a\nb"\nLOUD=${GREETING}!\n'
ENV_VALUES = {"GREETING": "grüß dich", "TWO_LINES": "a\nb", "LOUD": "grüß dich!"}


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {})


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
