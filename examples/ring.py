"""A message goes once round a ring of 1,000 ractors."""

from ractor_core import Ractor

SIZE = 1000


def pass_on(neighbour):
    neighbour.send(Ractor.receive() + 1)


first = Ractor.current()
for _ in range(SIZE):
    first = Ractor(pass_on, first)

first.send(0)
print(f"passed on {Ractor.receive()} times")
