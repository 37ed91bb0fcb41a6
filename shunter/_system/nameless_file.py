import io
import os
import tempfile


def nameless_file(label: str) -> io.FileIO:
    """One that processes share by its descriptor, and that ends with the last of them."""
    if hasattr(os, "memfd_create"):  # a container may have no folder to write in
        return io.FileIO(os.memfd_create(label), "r+")
    return tempfile.TemporaryFile(buffering=0)
