"""The deadlock that Rails' threading guide warns of, and its cure.

A request holds the running lock and joins a thread. The thread wants the load lock, which it gets
only when nobody else is running.
"""

import threading
import time

from starlette.requests import Request
from starlette.responses import JSONResponse, Response

import shunter

# The thread gives up after this long. Without a limit, both would wait for ever.
TIMEOUT_SECONDS = 6


def join_holding_the_lock(request: Request) -> Response:
    loader = Loader()
    loader.start()
    loader.join()
    return loader.report()


def join_permitting_loads(request: Request) -> Response:
    loader = Loader()
    loader.start()
    with shunter.interlock.permit_concurrent_loads():
        loader.join()
    return loader.report()


class Loader(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="loader")
        self._began = time.monotonic()
        self._has_loaded = False

    def run(self) -> None:
        try:
            # reloader.autoload() takes this lock to import a module that is not loaded yet.
            with shunter.executor.wrap(), shunter.interlock.loading(timeout=TIMEOUT_SECONDS):
                self._has_loaded = True
        except TimeoutError:
            self._has_loaded = False

    def report(self) -> Response:
        return JSONResponse({"loaded": self._has_loaded, "seconds": time.monotonic() - self._began})
