"""Ten ractors compute at once, and each answer is printed as soon as it is ready."""

from ractor_core import Ractor


def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


pending = {Ractor(fibonacci, n): n for n in range(16, 26)}
while pending:
    finished, answer = Ractor.select(*pending)
    print(f"fibonacci({pending.pop(finished)}) = {answer}")
