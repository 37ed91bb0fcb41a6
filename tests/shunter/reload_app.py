"""The application that the tests of reloading serve, and its edits."""

import contextlib
import os

MAIN = """
    import asyncio, os, time
    from contextlib import asynccontextmanager
    from starlette.applications import Starlette
    from starlette.background import BackgroundTask
    from starlette.responses import HTMLResponse, PlainTextResponse, StreamingResponse
    from starlette.routing import Route, WebSocketRoute
    import word

    def say(text):
        print(text, flush=True)

    @asynccontextmanager
    async def lifespan(app):
        say(f"startup {word.WORD}")
        yield {"word": word.WORD}
        say(f"shutdown {word.WORD}")

    async def home(request):
        return PlainTextResponse(word.WORD)

    async def page(request):
        return HTMLResponse(f"<!doctype html><html><body><h1>{word.WORD}</h1></body></html>")

    async def state(request):
        return PlainTextResponse(request.state.word)

    async def pid(request):
        return PlainTextResponse(str(os.getpid()))

    async def slow(request):
        before = word.WORD
        say("slow has begun")
        await request.body()
        from word import WORD
        return PlainTextResponse(f"{before} {WORD}")

    async def block(request):
        say(f"blocking in {os.getpid()}")
        with open(request.query_params["pipe"]) as pipe:
            return PlainTextResponse(word.WORD + pipe.read())

    async def afterwards(request):
        async def block_the_loop():
            with open(request.query_params["pipe"]) as pipe:
                pipe.read()
        return PlainTextResponse("sent", background=BackgroundTask(block_the_loop))

    async def crash(request):
        os._exit(3)

    async def fail(request):
        raise ValueError("on purpose")

    async def stop(request):
        breakpoint()
        return PlainTextResponse(word.WORD)

    async def echo(request):
        return PlainTextResponse(await request.body())

    async def leave(request):
        say("waiting for the client to leave")
        while (await request.receive())["type"] != "http.disconnect":
            pass
        say("the client has left")
        return PlainTextResponse("")

    async def events(request):
        async def ticks():
            yield f"data: {word.WORD}\\n\\n"
            await asyncio.Event().wait()
        return StreamingResponse(ticks(), media_type="text/event-stream")

    async def flood(request):
        async def chunks():
            for number in range(2000):
                app.state.flooded = number
                yield bytes([number % 256]) * 65536
        return StreamingResponse(chunks())

    async def flooded(request):
        return PlainTextResponse(str(app.state.flooded))

    async def socket(websocket):
        await websocket.accept()
        async for text in websocket.iter_text():
            await websocket.send_text(f"{word.WORD} {text}")
        await asyncio.sleep(0.2 if "slowly" in websocket.query_params else 0)
        say("the socket was closed")

    handlers = [page, state, pid, slow, block, afterwards, crash, fail, stop, echo, leave, events,
                flood, flooded]
    routes = [Route(f"/{it.__name__}", it, methods=["GET", "POST"]) for it in handlers]
    app = Starlette(
        routes=[Route("/", home), WebSocketRoute("/socket", socket), *routes], lifespan=lifespan
    )
"""
# Unloading cannot undo this.
MARK = "import os\nos.environ['MARKED'] = '1'\n"


def word(version, above=""):
    return {"word.py": f"{above}WORD = '{version}'\n"}


def serve(project, *arguments, above="", **options):
    project.write({"main.py": MAIN, **word("v0", above)})
    server = project.serve("--reload", *arguments, **options)
    assert server.get().text == "v0"
    return server


@contextlib.contextmanager
def slow_request(server):
    """A request that is in its handler. Call what is yielded to let it end and get its answer."""
    with contextlib.closing(server.connect()) as connection:
        connection.request("POST", "/slow", headers={"Content-Length": "1"})
        server.wait_for_log("slow has begun")

        def finish():
            connection.send(b".")
            return connection.getresponse().read().decode()

        yield finish


def named_pipe(project):
    path = project.root.with_name("pipe")
    os.mkfifo(path)
    return path
