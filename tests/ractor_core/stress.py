"""Kills ractors at random while they send, receive and pass messages on."""

import contextlib
import itertools
import random
import zlib

from ractor_core import ClosedError, Port, Ractor, RemoteError

# The largest spend long enough in the kernel for kills to land in the middle of them.
SIZES = (0, 10, 5000, 70_000, 3_000_000)


def produce(name, seed, results, relay):
    chance = random.Random(seed)
    bodies = [chance.randbytes(1000) * (size // 1000) + bytes(size % 1000) for size in SIZES]
    sums = [zlib.crc32(body) for body in bodies]
    for number in itertools.count():
        which = chance.randrange(len(SIZES))
        results.send(((name, "direct"), number, bodies[which], sums[which]))
        with contextlib.suppress(ClosedError):
            relay.send(((name, "relayed"), number, bodies[which % 3], sums[which % 3]))
        if number % 20 == 19:
            Ractor.receive()  # Until those are read, or the backlog would be gigabytes.


def pass_on(results):
    while True:
        results.send(Ractor.receive())


def run(seed, kills):
    """Returns how many messages arrived, each checked to be whole and the next of its sender."""
    chance, results, names = random.Random(seed), Port(), itertools.count()
    relay = Ractor(pass_on, results)
    producers, expected = {}, {}

    def check(message):
        stream, number, body, checksum = message
        assert zlib.crc32(body) == checksum, f"{stream} {number} is garbled"
        assert number == expected.get(stream, 0), f"{stream} {number} is out of turn"
        expected[stream] = number + 1
        if stream[1] == "direct" and number % 20 == 10 and stream[0] in producers:
            producers[stream[0]].send(None)

    def kill(ractor):
        ractor.kill()
        with contextlib.suppress(RemoteError):
            ractor.join(timeout=30)
            raise AssertionError(f"{ractor} returned")

    for _ in range(kills):
        while len(producers) < 3:
            name = next(names)
            producers[name] = Ractor(produce, name, chance.random(), results, relay)
        for _ in range(chance.randrange(1, 60)):
            check(results.receive(timeout=30))
        if chance.random() < 0.2:
            kill(relay)
            relay = Ractor(pass_on, results)
        else:
            kill(producers.pop(chance.choice(sorted(producers))))
    for ractor in (relay, *producers.values()):
        kill(ractor)
    producers.clear()
    results.close()
    with contextlib.suppress(ClosedError):
        while True:
            check(results.receive())
    return sum(expected.values())
