"""The notes, in a SQLite file that every worker opens."""

import contextlib
import os
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import URL, create_engine, event, insert, inspect
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, sessionmaker

import shunter
from shunter.integrations.sqlalchemy import local_session

FILE = os.environ.get("DEMO_DATABASE") or str(Path(__file__).with_name("notes.sqlite3"))
TOPICS = ("Idea", "To do", "Question")
FIRST_NOTES = (
    ("Idea", "Put a syntax error in greeting.py, read the error page, then mend it."),
    ("To do", "Cause the deadlock, and see who blocks whom on /debug/locks."),
    ("Question", "Which worker answers? Refresh a few times and watch the pid."),
    ("To do", "Open this page in a second window, then pin a note in either."),
    ("Idea", "Edit page.css. The style changes, and the page stays as it is."),
    ("To do", "Change the headline in greeting.py and save."),
)


class Base(DeclarativeBase):
    pass


class Note(Base):
    __tablename__ = "notes"
    # No id is used twice, so the board has changed exactly when its set of ids has.
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: Mapped[int] = mapped_column(primary_key=True)
    topic: Mapped[str]
    text: Mapped[str]


engine = create_engine(URL.create("sqlite", database=FILE))


@contextlib.asynccontextmanager
async def with_first_notes(app: object) -> AsyncIterator[None]:
    """Create the table and the first notes. This is the app's lifespan.

    Connecting during the import instead would end the checkpoints, and make reloads slow.
    """
    with shunter.executor.wrap(), engine.begin() as connection:
        connection.exec_driver_sql("BEGIN IMMEDIATE")  # the workers start at the same moment
        if not inspect(connection).has_table(Note.__tablename__):
            Base.metadata.create_all(connection)
            rows = [{"topic": topic, "text": text} for topic, text in FIRST_NOTES]
            connection.execute(insert(Note), rows)
    yield


sessions = sessionmaker(engine)
# Each request gets its own from session.get(), and none has to close it.
session = local_session(sessions, query_cache=True)


@dataclass
class Tally:
    """How many statements an execution asked for, and how many the cache left to SQLite."""

    asked: int = 0
    sent: int = 0


tally = shunter.executor.local(Tally)


@event.listens_for(sessions, "do_orm_execute")
def count_asked(*_: object) -> None:
    tally.get().asked += 1


@event.listens_for(engine, "before_cursor_execute")
def count_sent(*_: object) -> None:
    tally.get().sent += 1
