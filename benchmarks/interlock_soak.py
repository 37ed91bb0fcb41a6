"""Explores every interleaving of many more trios than the tests do. Argument: seconds to spend."""

import random
import sys
import time
from itertools import combinations_with_replacement

from tests.interlock.model import BASIC, LOCKING, NESTED, explore


def main(seconds):
    trios = list(combinations_with_replacement(BASIC + NESTED + LOCKING, 3))
    random.Random(0).shuffle(trios)
    deadline = time.monotonic() + seconds
    states = explored = 0
    while explored < len(trios) and time.monotonic() < deadline:
        states += explore(trios[explored], faults=1)[0]
        explored += 1
    print(f"{explored:,} of {len(trios):,} trios, {states:,} states: no rule was broken")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 60)
