"""The writer of a locked SQLite file is found."""

import contextlib
import sqlite3

import aiosqlite
import pytest

from shunter._locks._waits import sqlite_files
from tests.shunter.locks.hangs import LIMIT


@pytest.mark.linux("reads /proc")
@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_the_writer_of_a_locked_sqlite_file_is_found(stage, tmp_path, journal):
    path = tmp_path / "shop.db"
    with contextlib.closing(sqlite3.connect(path)) as setup:
        setup.executescript(f"pragma journal_mode={journal}; create table sales(price)")
    assert sqlite_files.only_locked_file() is None

    def handler():
        db = sqlite3.connect(path, timeout=LIMIT)
        db.execute("insert into sales values (?)", (len(journal),))
        stage.hold()
        db.close()

    a, b = stage.queue_up(handler, handler, "locked")
    assert (b.waits_in, b.waits_for) == ("a locked SQLite file (shop.db)", (a.id,))
    stage.over.set()
    stage.until("idle")


@pytest.mark.linux("reads /proc")
def test_the_writer_is_found_through_aiosqlite(stage, tmp_path):
    async def handler():
        async with aiosqlite.connect(tmp_path / "shop.db", timeout=LIMIT) as db:
            await db.execute("begin immediate")
            await stage.ahold()

    a, b = stage.queue_up(handler, handler, "locked")
    assert b.waits_for == (a.id,)
    stage.over.set()
    stage.until("idle")
