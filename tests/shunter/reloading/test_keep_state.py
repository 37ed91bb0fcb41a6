"""--keep-state, and ReloadingApp(keep_state=True)."""

# ruff: noqa: E501

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.shunter.cold_start import answering, last_reload, reloads, serve_logic

MAIN = """
    import asyncio, contextlib
    from starlette.applications import Starlette
    from starlette.responses import JSONResponse
    from starlette.routing import Route, WebSocketRoute

    def word():
        return 'v0'

    def at_startup():
        return 's0'

    CART = []

    @contextlib.asynccontextmanager
    async def lifespan(app):
        print('the lifespan', 'starts', flush=True)
        yield {'word': at_startup()}

    async def home(request):
        before = word()
        await asyncio.sleep(0.002)
        return JSONResponse([before, word()])

    async def cart(request):
        CART.append(request.state.word)
        return JSONResponse(CART)

    async def count(socket):
        await socket.accept()
        messages = 0
        async for _ in socket.iter_text():
            messages += 1
            await socket.send_json([messages, word()])

    async def ticks(socket):
        await socket.accept()
        while True:
            await socket.send_text(word())
            await asyncio.sleep(0.05)

    sockets = [WebSocketRoute('/count', count), WebSocketRoute('/ticks', ticks)]
    app = Starlette(routes=[Route('/', home), Route('/cart', cart), *sockets], lifespan=lifespan)
"""


@pytest.fixture(params=["shunter", "ReloadingApp"])
def server(request, project):
    dev = "import shunter\napp = shunter.ReloadingApp('main:app', keep_state=True)"
    project.write({"main.py": MAIN, "dev.py": dev})
    if request.param == "shunter":
        server = project.serve("--reload", "--keep-state", "--no-access-log")
    else:
        server = project.serve("--no-access-log", app="dev:app", program="uvicorn")
    assert server.get("/cart").json() == ["s0"]
    return server


def with_word(body, above=""):
    return {"main.py": MAIN.replace("return 'v0'", body).replace("CART = []", f"{above}CART = []")}


def test_ten_edits_under_load_leave_the_lifespan_the_state_and_a_socket(project, server):
    done = threading.Event()

    def client():
        with contextlib.closing(server.connect()) as connection:
            while not done.is_set():
                connection.request("GET", "/")
                response = connection.getresponse()
                before, after = response.read().strip(b"[]").split(b",")
                assert (response.status, before) == (200, after)

    with ThreadPoolExecutor(4) as pool, connect(f"ws://127.0.0.1:{server.port}/count") as socket:
        clients = [pool.submit(client) for _ in range(4)]
        try:
            for number in range(1, 11):
                # Each is a line longer, which moves the handler that the socket is in.
                project.write(with_word("pass\n        " * number + f"return 'v{number}'"))
                assert server.get().json() == [f"v{number}"] * 2
                socket.send("")
                assert socket.recv() == f'[{number},"v{number}"]'
        finally:
            done.set()
    for each in clients:
        each.result()
    assert server.get("/cart").json() == ["s0", "s0"]
    assert server.log.count("the lifespan starts") == 1
    assert [line.endswith(" ms: patched") for line in reloads(server)] == [True] * 10


def test_a_socket_that_only_sends_stays_open(project, server):
    with connect(f"ws://127.0.0.1:{server.port}/ticks") as socket:
        assert socket.recv() == "v0"
        project.write(with_word("return 'v1'"))
        assert server.get().json() == ["v1", "v1"]
        while socket.recv() != "v1":
            pass


def test_a_broken_save_is_shown_and_its_fix_is_patched_in(project, server):
    for broken, error in [
        (with_word("return ("), "SyntaxError"),
        (with_word("return loud(1)", "from nowhere import loud\n    "), "No module named"),
    ]:
        project.write(broken)
        reply = server.get()
        assert (reply.status, error in reply.text) == (500, True)
        assert f"Its state is kept for the fix. {reply.text}" in server.log
    added = "import json\n    def loud(text):\n        return json.dumps(text).upper()\n    "
    project.write(with_word("return loud('v1')", added))
    assert server.get().json() == ['"V1"'] * 2
    assert server.get("/cart").json() == ["s0", "s0"]


def test_a_function_that_ran_at_the_start_is_not_patched(project, server):
    project.write({"main.py": MAIN.replace("s0", "s1")})
    assert server.get("/cart").json() == ["s1"]
    assert last_reload(server) == (
        "unloaded. State was lost, as it could not be patched:"
        " in main.py, at_startup() was called as the application started"
    )
    project.write({"main.py": MAIN.replace("s0", "s1").replace("v0", "v1")})
    assert (server.get().json(), server.get("/cart").json()) == (["v1"] * 2, ["s1"] * 2)


def test_a_function_that_a_socket_is_in_is_not_patched(project, server):
    with connect(f"ws://127.0.0.1:{server.port}/count") as socket:
        socket.send("")
        socket.recv()
        project.write({"main.py": MAIN.replace("messages += 1", "messages += 2")})
        server.get()
        with pytest.raises(ConnectionClosed):
            socket.recv()
        assert socket.close_code == 1012
    assert "a task or generator is inside count()" in last_reload(server)


def test_what_cannot_be_unloaded_cleanly_is_resumed(project):
    marked = "import logging\n    logging.getLogger('x').addHandler(logging.NullHandler())\n    "
    project.write(with_word("return len(logging.getLogger('x').handlers)", marked))
    server = project.serve("--reload", "--keep-state")
    server.get()
    project.write(with_word("return len(logging.getLogger('x').handlers)", f"{marked}A = 1\n    "))
    assert server.get().json() == [1, 1]
    assert "could not unload, because main gave " in last_reload(server)
    assert "State was lost" in last_reload(server)


def util_and_logic(util, imports, value):
    return {"util.py": f"def old():\n    return 0\n{util}", **answering(value, imports)}


def test_a_function_can_be_added_and_imported_in_one_save_and_is_never_stale(project):
    server = serve_logic(project, util_and_logic("", "from util import old", 0), "--keep-state")
    for default, way in [(1, "patched"), (2, "unloaded")]:
        added = f"def new(a={default}):\n    return a"
        project.write(util_and_logic(added, "from util import old, new", "new()"))
        assert server.get().text == str(default)
        assert last_reload(server).startswith(way)


@pytest.mark.parametrize(
    ("imports", "save"),
    [
        ("from util import *", util_and_logic("def new():\n    return 1", "from util import *", "new()")),
        ("A = round(0)", answering("A", "def round(a):\n    return 1\nA = round(0)")),
        ("import util", {"util.py": "def old():\n    return 1", "new.py": "import util\nA = util.old()",
                         **answering("new.A", "import util, new")}),
    ],
    ids=["star import", "built-in", "added import calls an edited function"],
)  # fmt: skip
def test_an_addition_that_the_import_would_have_seen_is_not_patched(project, imports, save):
    server = serve_logic(project, util_and_logic("", imports, 0), "--keep-state")
    project.write(save)
    assert server.get().text == "1"


COUNTING = "COUNT.append(0) or len(COUNT)"


def test_an_import_may_be_saved_before_its_module_and_that_may_be_broken_at_first(project):
    server = serve_logic(project, answering(COUNTING, "COUNT = []"), "--keep-state")
    for save in (
        answering(f"({COUNTING}), h()", "from new import h\nCOUNT = []"),
        {"new.py": "1 / 0"},
    ):
        project.write(save)
        assert server.get().status == 500
    project.write({"new.py": "def h():\n    return 'h'"})
    assert server.get().text == "(2, 'h')"


def test_a_template_is_read_again_with_the_state_kept(project):
    above = "import jinja2\nCOUNT = []\nenv = jinja2.Environment(loader=jinja2.FileSystemLoader(['a', 'b']), auto_reload=False)"
    files = answering(f"({COUNTING}), env.get_template('t').render()", above)
    server = serve_logic(project, files | {"b/t": "0"}, "--keep-state")
    for count, name in enumerate(["b/t", "a/t", "a/t"], 2):
        project.write({name: str(count)})
        assert server.get().text == f"({count}, '{count}')"


def test_a_patch_empties_the_caches_that_lead_to_the_edited_function_and_no_others(project):
    above = """
import functools, work
@functools.cache
def far():
    return near()
def near():
    return work.number()
@functools.cache
def store():
    return []
"""
    files = answering("far(), store().append(0) or len(store())", above)
    server = serve_logic(
        project, files | {"work.py": "def number():\n    return 1"}, "--keep-state"
    )
    project.write({"work.py": "def number():\n    return 5"})
    assert (server.get().text, last_reload(server)) == ("(5, 2)", "patched")


UNPATCHABLE = {
    "listed folder": ("import os\nSEEN = os.listdir('posts')", "len(SEEN)", {"posts/b": ""}),
    "thread of the lifespan": (
        "from concurrent.futures import ThreadPoolExecutor\ndef start():\n    global SEEN\n"
        "    with ThreadPoolExecutor() as pool:\n        SEEN = pool.submit(work.number).result()",
        "SEEN", {"work.py": "def number():\n    return 2"},
    ),
    "process pool": (
        "from concurrent.futures import ProcessPoolExecutor\nPOOL = ProcessPoolExecutor(1)",
        "POOL.submit(work.number).result()", {"work.py": "def number():\n    return 2"},
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", UNPATCHABLE)
def test_a_change_that_a_patch_would_not_show_is_not_called_patched(project, case):
    above, value, save = UNPATCHABLE[case]
    files = {"posts/a": "", "work.py": "def number():\n    return 1"}
    server = serve_logic(project, files | answering(value, f"import work\n{above}"), "--keep-state")
    assert server.get().text == "1"
    project.write(save)
    assert server.get().text == "2"
    assert "State was lost" in last_reload(server)
