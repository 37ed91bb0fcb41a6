"""A chain of ractors under a supervisor, which replaces whichever fails and carries on."""

import os
import signal

from ractor_core import Port, Ractor, RemoteError

LENGTH = 5


def stage(number):
    """Add this stage's number to each message, and pass the message on.

    Each message carries the rest of its route, so no stage needs to know when another stage has
    been replaced.
    """
    while True:
        text, (following, *route) = Ractor.receive()
        if number == 2 and text.startswith("bad"):
            raise ValueError("a bad message")
        if number == 4 and text.startswith("worse"):
            os.kill(os.getpid(), signal.SIGKILL)
        following.send((f"{text} {number}", route))


def start(number):
    return Ractor(stage, number, name=f"stage {number}")


results = Port()
chain = [start(number) for number in range(LENGTH)]
for text in ("good", "bad", "worse", "good again"):
    chain[0].send((text, [*chain[1:], results]))
    try:
        _, (result, _) = Ractor.select(results, *chain)
        print(result)
    except RemoteError as error:
        print(f"{error}; replacing it")
        number = chain.index(error.ractor)
        chain[number] = start(number)
