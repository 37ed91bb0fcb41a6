"""Where the code that is being worked on lies."""

import contextlib
import glob
import importlib.machinery
import json
import os
import subprocess
import sys
import urllib.parse
from collections.abc import Iterator

from .._libraries import reloader_internals


def project_folders(app_dir: str) -> list[str]:
    """Return the working directory, the application's folder, and every editable install."""
    return list(dict.fromkeys([os.getcwd(), os.path.abspath(app_dir), *_editable_installs()]))


def folder_of_module(name: str) -> str:
    """Return the folder on sys.path that has this module, as another server's --app-dir does. If
    only installed libraries have it, or none, return "" for the working directory."""
    for folder in map(os.path.abspath, sys.path):
        is_there = importlib.machinery.PathFinder.find_spec(name.partition(".")[0], [folder])
        if is_there and not reloader_internals.is_installed(folder):
            return folder
    return ""


def extend_path_from_pth_files() -> None:
    """Add to sys.path, which workers inherit, what a new interpreter would now have on it."""
    command = [sys.executable, "-P", "-c", "import json, sys; print(); print(json.dumps(sys.path))"]
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        printed = subprocess.check_output(command, stdin=subprocess.DEVNULL, timeout=10)
        sys.path += [it for it in json.loads(printed.splitlines()[-1]) if it not in sys.path]


def _path_of(file_url: str) -> str:
    url = urllib.parse.urlsplit(file_url)
    path = urllib.parse.unquote(url.path)
    if sys.platform == "win32":  # file:///C:/work, or file://server/share/work
        is_remote = url.netloc not in ("", "localhost")
        return os.path.normpath(f"//{url.netloc}{path}" if is_remote else path.removeprefix("/"))
    return path


def _editable_installs() -> Iterator[str]:
    for entry in sys.path:
        for record in glob.glob(os.path.join(glob.escape(entry), "*.dist-info", "direct_url.json")):
            try:
                with open(record, "rb") as file:
                    origin = json.load(file)
                is_editable = origin["dir_info"]["editable"]
                folder = _path_of(origin["url"])
            except (OSError, ValueError, LookupError, TypeError):
                continue
            is_ours = os.path.basename(os.path.dirname(record)).startswith("shunter-")
            if is_editable and not is_ours and os.path.isdir(folder):
                yield folder
