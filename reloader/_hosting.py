"""All that Shunter's servers use of this package beyond its public interface."""

from ._caller import Blocking, finish
from ._hooks import find_caches
from ._host import Host
from ._library_log import Library, WronglyPreloaded
from ._plan import Plan
from ._roots import OUR_PACKAGES, Roots
from ._settling import settle
from ._source import compile_file, discard_stale_bytecode, was_compiled
from ._stamps import (
    Disowned,
    FileSeen,
    ListingSeen,
    NameSeen,
    Sighting,
    Stamps,
    see_file,
    see_listing,
    signature,
)
from ._watching import project_folders, prompts

__all__ = [
    "OUR_PACKAGES",
    "Blocking",
    "Disowned",
    "FileSeen",
    "Host",
    "Library",
    "ListingSeen",
    "NameSeen",
    "Plan",
    "Roots",
    "Sighting",
    "Stamps",
    "WronglyPreloaded",
    "compile_file",
    "discard_stale_bytecode",
    "find_caches",
    "finish",
    "project_folders",
    "prompts",
    "see_file",
    "see_listing",
    "settle",
    "signature",
    "was_compiled",
]
