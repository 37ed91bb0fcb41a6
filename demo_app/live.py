"""Live updates.

Workers share no memory, so a socket learns of changes from the database. A reload closes it with
code 1012, and the page connects again, to the new code.
"""

import asyncio
import contextlib
import os

from starlette.concurrency import run_in_threadpool
from starlette.websockets import WebSocket, WebSocketDisconnect

import shunter

from .notes import read_board

_POLL_SECONDS = 0.2


async def follow_board(socket: WebSocket) -> None:
    await socket.accept()
    sender = {"worker": os.getpid(), "generation": shunter.reloader.generation}
    known = None
    with contextlib.suppress(WebSocketDisconnect):
        while True:
            # Each poll gets its own execution, and so its own session and query cache.
            async with shunter.executor.wrap(fresh=True, label="reading the board"):
                board = await run_in_threadpool(read_board, known)
            if board is not None:
                known = [note["id"] for note in board["notes"]]
                await socket.send_json(board | sender)
            # While it waits here, the socket holds no lock and no connection.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    if (await socket.receive())["type"] == "websocket.disconnect":
                        return
