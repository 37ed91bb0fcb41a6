"""A pipeline of three stages, built twice: by sending messages, then by yielding and taking."""

from ractor_core import Ractor

STEPS = ("washed", "peeled", "sliced")


def push(step, following):
    following.send(f"{Ractor.receive()}, {step}")


stage = Ractor.current()
for step in reversed(STEPS):
    stage = Ractor(push, step, stage)
stage.send("apple")
print(Ractor.receive())


def pull(step, preceding):
    Ractor.yield_(f"{preceding.take()}, {step}")


stage = Ractor(Ractor.yield_, "pear")
for step in STEPS:
    stage = Ractor(pull, step, stage)
print(stage.take())
