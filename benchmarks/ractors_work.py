"""What the other processes of `benchmarks.ractors` run."""

import contextlib

from ractor_core import Ractor


def echo_ractor(replies):
    while True:
        replies.send(Ractor.receive())


def echo_queue(there, back):
    while True:
        back.put(there.get())


def echo_pipe(connection):
    with contextlib.suppress(EOFError):
        while True:
            connection.send(connection.recv())


def last_byte_ractor(replies):
    while True:
        buffer = Ractor.receive()
        replies.send(buffer.view[-1])
        del buffer


def last_byte_queue(there, back):
    while True:
        content = there.get()
        back.put(content[-1])
        del content


def count_to(limit):
    total = 0
    for number in range(limit):
        total ^= number
    return total
