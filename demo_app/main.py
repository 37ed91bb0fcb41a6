from starlette.applications import Starlette
from starlette.routing import Route, WebSocketRoute

from . import deadlock, live, notes, page, ractors

app = Starlette(
    routes=[
        Route("/", page.show),
        Route("/page.css", page.style),
        Route("/page.js", page.script),
        Route("/notes", notes.add, methods=["POST"]),
        Route("/notes/{id:int}", notes.remove, methods=["DELETE"]),
        WebSocketRoute("/live", live.follow_board),
        Route("/primes", ractors.count_primes, methods=["POST"]),
        Route("/deadlock", deadlock.join_holding_the_lock, methods=["POST"]),
        Route("/permit", deadlock.join_permitting_loads, methods=["POST"]),
    ]
)
