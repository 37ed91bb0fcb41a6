"""All that Shunter's servers use of this package beyond its public interface."""

from ._caller import Awaiting, Blocking, finish
from ._code.catching_up import catch_up, first_changed_line, outdated_sources
from ._code.comparing import HasRun, Unswappable
from ._code.compiling import compile_whole, first_line
from ._code.importing import Importer, Listener, Source
from ._code.restarting import suspensions
from ._code.running import Usage
from ._code.swapping import StepDiffers
from ._cpython import IS_TESTED, warn_if_untested
from ._files.caching import self_reloading_template
from ._files.notifications import watched_file_states
from ._files.observing import Observer, Use, observe, stop_observing
from ._files.roots import OUR_PACKAGES, Roots, is_installed
from ._files.settling import settle
from ._files.states import (
    DataSeen,
    FileSeen,
    FileStates,
    ListingSeen,
    NameSeen,
    Observation,
    WrittenByApp,
    digest_of,
    has_changed,
    see_again,
    see_data,
    see_file,
    see_listing,
    see_name,
    signature,
)
from ._files.watching import check_triggers
from ._hooks import (
    CallHook,
    Unobserved,
    giving_errors_to,
    is_unobserved,
    module_of,
    part_of_importlib,
    subscribe,
    unsubscribe,
)
from ._hosts.host import Host, is_hosted, is_keeping, may_keep, outlives_unload
from ._hosts.in_place import PatchingHost, UnloadingHost
from ._registry import ListHook, MonkeyPatch, patched
from ._unloading.plan import UnloadPlan

__all__ = [
    "IS_TESTED",
    "OUR_PACKAGES",
    "Awaiting",
    "Blocking",
    "CallHook",
    "DataSeen",
    "FileSeen",
    "FileStates",
    "HasRun",
    "Host",
    "Importer",
    "ListHook",
    "Listener",
    "ListingSeen",
    "MonkeyPatch",
    "NameSeen",
    "Observation",
    "Observer",
    "PatchingHost",
    "Roots",
    "Source",
    "StepDiffers",
    "UnloadPlan",
    "UnloadingHost",
    "Unobserved",
    "Unswappable",
    "Usage",
    "Use",
    "WrittenByApp",
    "catch_up",
    "check_triggers",
    "compile_whole",
    "digest_of",
    "finish",
    "first_changed_line",
    "first_line",
    "giving_errors_to",
    "has_changed",
    "is_hosted",
    "is_installed",
    "is_keeping",
    "is_unobserved",
    "may_keep",
    "module_of",
    "observe",
    "outdated_sources",
    "outlives_unload",
    "part_of_importlib",
    "patched",
    "see_again",
    "see_data",
    "see_file",
    "see_listing",
    "see_name",
    "self_reloading_template",
    "settle",
    "signature",
    "stop_observing",
    "subscribe",
    "suspensions",
    "unsubscribe",
    "warn_if_untested",
    "watched_file_states",
]  # fmt: skip
