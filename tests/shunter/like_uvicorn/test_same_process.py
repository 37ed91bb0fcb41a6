"""What an app can tell about its process is what it could tell under uvicorn with the same flags.

What is patched has a test of its own, in tests/shunter/test_patches.py.
"""

import ast
import fnmatch

import pytest

from tests.shunter.cold_start import MAIN

LOGIC = """
    import asyncio, decimal, gc, logging, multiprocessing, os, signal, socket, sys, threading

    def look():
        main, loop = threading.main_thread(), asyncio._get_running_loop()
        found = {
            "loop": loop and type(loop).__module__,
            "is main thread": threading.current_thread() is main,
            "native id": main.native_id == threading.get_native_id(),
            "threads to wait for": [it.name for it in threading.enumerate() if not it.daemon],
            "may have children": not multiprocessing.current_process().daemon,
            "collector": (gc.isenabled(), gc.get_threshold()),
            "limits": (sys.getrecursionlimit(), sys.getswitchinterval()),
            "path": os.path.abspath(sys.path[0]),
            "arguments": [it for it in sys.argv[1:] if not it.isdigit()],
            "blocked": sorted(map(int, signal.pthread_sigmask(signal.SIG_BLOCK, []))),
            "defaults": (socket.getdefaulttimeout(), decimal.getcontext().prec),
            "encoding": sys.stdout.encoding,
            "tracing": (bool(sys.gettrace()), bool(sys.getprofile())),
            "hooks": [it.__module__ for it in (sys.excepthook, threading.excepthook)],
            "finders": len(sys.meta_path),
            "environment": dict(os.environ),
        }
        for name in ("", "uvicorn", "uvicorn.error", "uvicorn.access"):
            logger = logging.getLogger(name)
            found[f"logger {name}"] = logger.level, logger.propagate, len(logger.handlers)
        for number in signal.Signals:
            handler = signal.getsignal(number)
            found[number.name] = "handled" if callable(handler) else str(handler)
        return found

    SEEN = {"import": look()}

    def start():
        SEEN["startup"] = look()

    def answer():
        return SEEN | {"request": look() | {"start method": multiprocessing.get_start_method()}}
"""
# Each is "flags, moment, fact".
NEEDED_DIFFERENCES = (
    "--reload, import, loop",  # A running loop could not be forked.
    "*, import, SIG*",  # A stuck import can be stopped, and asked where it is.
    "*, *, SIGHUP",  # It reloads, or replaces the workers.
    "--workers=?, *, SIGUSR?",  # These are passed on to workers, and must not end them.
)


def facts(server):
    moments = ast.literal_eval(server.get().text)
    return {(moment, name): it for moment in moments for name, it in moments[moment].items()}


@pytest.mark.parametrize("flag", ["--workers=1", "--workers=2", "--reload"])
def test_the_process_looks_as_under_uvicorn(project, flag):
    project.write({"main.py": MAIN, "logic.py": LOGIC})
    ours, theirs = (project.serve(flag, program=it) for it in ("shunter", "uvicorn"))
    expected = facts(theirs)

    def differences():
        return {
            key: (value, expected[key])
            for key, value in facts(ours).items()
            if value != expected[key]
            and not any(fnmatch.fnmatch(", ".join([flag, *key]), it) for it in NEEDED_DIFFERENCES)
        }

    assert differences() == {}
    if flag == "--reload":
        theirs.stop()
        project.write({"logic.py": LOGIC + "\n    # saved"})
        assert differences() == {}
        assert "resumed" in ours.log
