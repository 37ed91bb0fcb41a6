import pathlib
import subprocess
import sys

import pytest

EXAMPLES = pathlib.Path(__file__).parents[2] / "examples"
FIBONACCI = [987, 1597, 2584, 4181, 6765, 10946, 17711, 28657, 46368, 75025]
OUTPUT = {
    "ring.py": ["passed on 1000 times"],
    "fork_join.py": [f"fibonacci({n}) = {value}" for n, value in enumerate(FIBONACCI, 16)],
    "worker_pool.py": ["168 primes up to 1000, the largest 997"],
    "pipeline.py": ["apple, washed, peeled, sliced", "pear, washed, peeled, sliced"],
    "supervisor.py": [
        "good 0 1 2 3 4",
        "ractor 'stage 2' raised ValueError: a bad message; replacing it",
        "ractor 'stage 4' was killed by SIGKILL; replacing it",
        "good again 0 1 2 3 4",
    ],
}


@pytest.mark.parametrize("example", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_each_example_prints_what_it_should(example):
    done = subprocess.run([sys.executable, EXAMPLES / example], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(done.stdout.splitlines()) == sorted(OUTPUT[example])
