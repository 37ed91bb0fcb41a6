"""Ten workers test numbers for primality. Each answer says which worker is free again."""

import math

from ractor_core import Port, Ractor

WORKERS = 10
LIMIT = 1000


def is_prime(n):
    return n > 1 and all(n % divisor for divisor in range(2, math.isqrt(n) + 1))


def work():
    while True:
        n, answers = Ractor.receive()
        answers.send((n, is_prime(n), Ractor.current()))


answers = Port()
numbers = iter(range(1, LIMIT + 1))
for _ in range(WORKERS):
    Ractor(work).send((next(numbers), answers))

primes = []
for _ in range(LIMIT):
    n, prime, worker = answers.receive()
    if prime:
        primes.append(n)
    if following := next(numbers, None):
        worker.send((following, answers))

print(f"{len(primes)} primes up to {LIMIT}, the largest {max(primes)}")
