"""Comparing a reloading server with a fresh interpreter."""

import subprocess
import sys

# No framework, so that a start takes little time. `logic.answer()` may be any value with a repr.
MAIN = """
    import logic

    async def app(scope, receive, send):
        if scope["type"] == "lifespan":
            await receive()
            if hasattr(logic, "start"):
                logic.start()
            await send({"type": "lifespan.startup.complete"})
            await receive()
            return await send({"type": "lifespan.shutdown.complete"})
        body = repr(logic.answer()).encode()
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": body})
"""
_COLD = "import main, logic; getattr(logic, 'start', int)(); print(repr(logic.answer()), end='')"


def cold_answer(project, env=None):
    """What a new process answers to its first request. None if it fails."""
    result = subprocess.run(
        [sys.executable, "-B", "-c", _COLD],
        cwd=project.root,
        env=env,
        capture_output=True,
        text=True,
    )
    return result.stdout if result.returncode == 0 else None


def reloads(server):
    return [line for line in server.log.splitlines() if "Reloaded " in line]


def last_reload(server):
    return reloads(server)[-1].partition(" ms: ")[2]


def answering(value, above=""):
    return {"logic.py": f"{above}\ndef answer():\n    return {value}\n"}


def serve_logic(project, files, *arguments, **options):
    project.write({"main.py": MAIN, **files})
    server = project.serve("--reload", *arguments, **options)
    server.get()
    return server
