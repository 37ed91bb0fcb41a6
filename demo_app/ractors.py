"""Spreading heavy work over ractors, while the worker goes on answering."""

import time

from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from ractor_core import Ractor

from . import primes

RACTORS = 4


async def count_primes(request: Request) -> Response:
    began = time.monotonic()
    ractors = [Ractor(primes.count_share, share, RACTORS) for share in range(RACTORS)]
    try:
        shares = [await ractor.avalue() for ractor in ractors]
    finally:
        for ractor in ractors:
            ractor.kill()  # it is still counting only if this request failed or was cancelled
    return JSONResponse({"shares": shares, "began": began, "ended": time.monotonic()})
