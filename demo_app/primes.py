"""Work for a processor. It imports little, so that a ractor starts on it quickly."""

import math
import os
import time

PRIMES_BELOW = 500_000


def count_share(share: int, shares: int) -> dict[str, float]:
    """Count the primes in one of several equal shares of the numbers below PRIMES_BELOW."""
    began, worked = time.monotonic(), time.process_time()
    # Runs of a thousand are dealt in turn, since larger numbers take longer.
    starts = range(share * 1000, PRIMES_BELOW, shares * 1000)
    found = sum(_is_prime(number) for start in starts for number in range(start, start + 1000))
    return {
        "pid": os.getpid(),
        "primes": found,
        "work": time.process_time() - worked,
        "began": began,
        "ended": time.monotonic(),
    }


def _is_prime(number: int) -> bool:
    if number < 4 or number % 2 == 0:
        return number in (2, 3)
    return all(number % divisor for divisor in range(3, math.isqrt(number) + 1, 2))
