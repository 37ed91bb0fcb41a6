import os

import pytest

from ractor_core._transport.mailbox import Mailbox, Reader


def record_for(payload):
    mailbox = Mailbox.create(7)
    mailbox.append(payload)
    return os.pread(mailbox.file.fd, 1 << 20, 0)


@pytest.mark.parametrize("size", [0, 40, 70_000])
def test_a_record_cut_short_at_any_byte_is_stepped_over(size):
    record = record_for(b"x" * size)
    for cut in {*range(1, min(len(record), 60)), *range(max(1, len(record) - 60), len(record))}:
        reader = Reader(Mailbox.create(7))
        reader.mailbox.append(b"before")
        os.write(reader.mailbox.file.fd, record[:cut])
        reader.read_all()
        assert list(reader.queue) == [b"before"]
        reader.mailbox.append(b"y" * size)
        reader.mailbox.append(b"after")
        reader.read_all()
        assert list(reader.queue) == [b"before", b"y" * size, b"after"], cut


def test_a_record_that_is_still_being_written_is_read_once_it_is_whole():
    record, reader = record_for(b"x" * 100), Reader(Mailbox.create(7))
    for byte in record:
        assert not reader.read()
        os.write(reader.mailbox.file.fd, bytes([byte]))
    assert reader.read()
    assert list(reader.queue) == [b"x" * 100]
