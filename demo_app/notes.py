"""Reading and changing the board."""

from dataclasses import asdict
from typing import Any

from sqlalchemy import delete, func, select
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from .database import TOPICS, Note, session, tally

LONGEST_NOTE = 280
_LARGEST_ID = 2**63 - 1


def read_board(known: list[int] | None) -> dict[str, Any] | None:
    """Return the notes, newest first, or None if they are still those with the `known` ids."""
    notes = session.get().scalars(select(Note).order_by(Note.id.desc())).all()
    if [note.id for note in notes] == known:
        return None
    return {"notes": [_describe(note) for note in notes], "queries": asdict(tally.get())}


def _describe(note: Note) -> dict[str, Any]:
    # A query for every note, on purpose. The query cache sends one for every topic.
    alike = session.get().scalar(select(func.count()).where(Note.topic == note.topic))
    return {"id": note.id, "topic": note.topic, "text": note.text, "alike": alike}


async def add_note(request: Request) -> Response:
    try:
        fields = await request.json()
        topic, text = fields["topic"], fields["text"].strip()
        text.encode()  # JSON can hold half a surrogate pair, which SQLite cannot
    except (ValueError, LookupError, TypeError, AttributeError):
        raise HTTPException(400, "Send JSON with a topic and a text.") from None
    if topic not in TOPICS:
        raise HTTPException(400, f"The topic must be one of: {', '.join(TOPICS)}.")
    if not 0 < len(text) <= LONGEST_NOTE:
        raise HTTPException(400, f"A note needs 1 to {LONGEST_NOTE} characters.")
    session.get().add(Note(topic=topic, text=text))
    await run_in_threadpool(session.get().commit)
    return Response(status_code=204)


def remove_note(request: Request) -> Response:
    if (number := request.path_params["id"]) <= _LARGEST_ID:
        session.get().execute(delete(Note).where(Note.id == number))
        session.get().commit()
    return Response(status_code=204)
