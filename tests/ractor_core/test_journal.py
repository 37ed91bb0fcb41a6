import os

import pytest

from ractor_core._journal import Journal, Reader


def record_for(payload):
    journal = Journal.create(7)
    journal.append(payload)
    return os.pread(journal.file.fd, 1 << 20, 0)


@pytest.mark.parametrize("size", [0, 40, 70_000])
def test_a_record_cut_short_at_any_byte_is_stepped_over(size):
    record = record_for(b"x" * size)
    for cut in {*range(1, min(len(record), 60)), *range(max(1, len(record) - 60), len(record))}:
        reader = Reader(Journal.create(7))
        reader.journal.append(b"before")
        os.write(reader.journal.file.fd, record[:cut])
        reader.read_all()
        assert list(reader.queue) == [b"before"]
        reader.journal.append(b"y" * size)
        reader.journal.append(b"after")
        reader.read_all()
        assert list(reader.queue) == [b"before", b"y" * size, b"after"], cut


def test_a_record_that_is_still_being_written_is_read_once_it_is_whole():
    record, reader = record_for(b"x" * 100), Reader(Journal.create(7))
    for byte in record:
        assert not reader.read()
        os.write(reader.journal.file.fd, bytes([byte]))
    assert reader.read()
    assert list(reader.queue) == [b"x" * 100]
