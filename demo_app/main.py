from starlette.applications import Starlette
from starlette.routing import Route, WebSocketRoute

from .database import with_first_notes
from .deadlock import join_holding_the_lock, join_permitting_loads
from .live import follow_board
from .notes import add_note, remove_note
from .page import show_page, show_script, show_style
from .ractors import count_primes

app = Starlette(
    lifespan=with_first_notes,
    routes=[
        Route("/", show_page),
        Route("/page.css", show_style),
        Route("/page.js", show_script),
        Route("/notes", add_note, methods=["POST"]),
        Route("/notes/{id:int}", remove_note, methods=["DELETE"]),
        WebSocketRoute("/live", follow_board),
        Route("/primes", count_primes, methods=["POST"]),
        Route("/deadlock", join_holding_the_lock, methods=["POST"]),
        Route("/permit", join_permitting_loads, methods=["POST"]),
    ],
)
