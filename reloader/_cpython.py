"""All that this package assumes of one CPython version or another."""

import os
import sys
import sysconfig

_LATEST_TESTED = (3, 15)
# Whether the test suite has run on this interpreter. The variable lets a test force the fallback.
IS_TESTED = (
    sys.implementation.name == "cpython"
    and sys.version_info[:2] <= _LATEST_TESTED
    and not sysconfig.get_config_var("Py_GIL_DISABLED")
    and not os.environ.get("SHUNTER_UNTESTED_PYTHON")
)
