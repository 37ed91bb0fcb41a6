"""Copying ahead the pages that a fork is going to write to. Linux only.

A fork copies each page as it first touches it, a few microseconds at a time, and a lifespan and a
first request touch thousands. The worker that serves now has touched much the same ones.
"""

import contextlib
import mmap
import os
import re
import sys

_POPULATE_READ, _POPULATE_WRITE = 22, 23
_LARGEST_MAPPING = 1 << 30
# The last byte of a page's entry: present, and mapped by that process alone; or just present.
_OWN_PAGES = re.compile(rb"\x81+")
_PRESENT_PAGES = re.compile(rb"[\x80-\xff]+")


def prefault_pages(pid: int) -> None:
    """Copy the pages that process `pid` has written to, or all pages if `pid` is this process."""
    written = _PRESENT_PAGES if pid == os.getpid() else _OWN_PAGES
    if sys.platform != "linux":
        return
    with contextlib.suppress(OSError, ImportError), open(f"/proc/{pid}/pagemap", "rb", 0) as pages:
        import ctypes

        advise = ctypes.CDLL(None).madvise
        advise.argtypes = ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int
        with open("/proc/self/maps") as maps:
            mappings = [line.split()[:2] for line in maps]
        for addresses, rights in mappings:
            start, end = (int(it, 16) // mmap.PAGESIZE for it in addresses.split("-"))
            if rights[::3] != "rp" or (end - start) * mmap.PAGESIZE > _LARGEST_MAPPING:
                continue
            is_writable = rights[1] == "w"
            pages.seek(start * 8)
            states = pages.read((end - start) * 8)[7::8]
            for run in (written if is_writable else _PRESENT_PAGES).finditer(states):
                address, size = (start + run.start()) * mmap.PAGESIZE, len(run[0]) * mmap.PAGESIZE
                advise(address, size, _POPULATE_WRITE if is_writable else _POPULATE_READ)
