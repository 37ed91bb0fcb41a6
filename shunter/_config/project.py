"""Where the code that is being worked on lies."""

import glob
import json
import os
import sys
import urllib.parse
from collections.abc import Iterator


def project_folders(app_dir: str) -> list[str]:
    """The working directory, the application's folder, and every editable install."""
    return list(dict.fromkeys([os.getcwd(), os.path.abspath(app_dir), *_editable_installs()]))


def _editable_installs() -> Iterator[str]:
    for entry in sys.path:
        for record in glob.glob(os.path.join(glob.escape(entry), "*.dist-info", "direct_url.json")):
            try:
                with open(record, "rb") as file:
                    origin = json.load(file)
                is_editable = origin["dir_info"]["editable"]
                folder = urllib.parse.unquote(urllib.parse.urlsplit(origin["url"]).path)
            except (OSError, ValueError, LookupError, TypeError):
                continue
            is_ours = os.path.basename(os.path.dirname(record)).startswith("shunter-")
            if is_editable and not is_ours and os.path.isdir(folder):
                yield folder
