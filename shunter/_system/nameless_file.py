import io
import os
import tempfile


def nameless_file(label: str) -> io.FileIO:
    """Return a file without a path. Processes share its descriptor, and it ends with the last."""
    if hasattr(os, "memfd_create"):  # a container may have no folder to write in
        return io.FileIO(os.memfd_create(label), "r+")
    return tempfile.TemporaryFile(buffering=0)
