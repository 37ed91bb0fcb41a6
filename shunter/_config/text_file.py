"""Configuration files as editors and shells on any system save them."""

import codecs
import os
import re

from .._errors import StartupError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)


def read_text_file(path: str | os.PathLike[str], option: str = "") -> str:
    """Decode as the byte-order mark says, else as UTF-8. Every line ending becomes a newline."""
    subject = f"{option} {os.fspath(path)}".lstrip()
    try:
        with open(path, "rb") as file:
            data = file.read()
    except OSError as error:
        raise StartupError(f"Cannot read {subject}: {error.strerror}.") from None

    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "UTF-8")
    try:
        text = _normalize(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _normalize(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise StartupError(
            f"Cannot read {subject}: line {line} is not valid {encoding}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise StartupError(
            f"Cannot read {subject}: line {line} has a NUL byte, as UTF-16 without a byte-order"
            " mark does. Save the file as UTF-8."
        )
    return text


def _normalize(text: str) -> str:
    # Files that were joined together have a mark at the start of later lines too.
    return re.sub(r"(?m)^\ufeff+", "", re.sub(r"\r\n?", "\n", text))
