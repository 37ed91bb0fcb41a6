"""Stands in for the module through which urllib asks macOS for its proxies.

The real one starts threads, and may abort in an unsafe fork. sitecustomize.py aborts sooner.
"""

import os
import threading


def _ask(answer):
    (thread := threading.Thread(target=int)).start()
    thread.join()
    return answer


def _get_proxies():
    return _ask({"ftp": proxy} if (proxy := os.environ.get("FTP_IN_SYSTEM_SETTINGS")) else {})


def _get_proxy_settings():
    return _ask({"exclude_simple": False, "exceptions": ("*.local",)})
