import logging
import threading
import warnings

import pytest

from ractor_core import Port, Ractor, RemoteError
from ractor_core._internal_api import worker_template


class StaleWarning(UserWarning):
    pass


def test_a_ractor_and_its_own_have_the_creators_warning_filters():
    class VeryStaleWarning(StaleWarning):
        pass

    def warn(*warning):
        Ractor(warnings.warn, *warning).join(30)

    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "old .*bread", StaleWarning)
    Ractor(warn, "old cheese", StaleWarning).join(30)
    Ractor(warn, "old bread", UserWarning).join(30)
    with pytest.raises(RemoteError, match="VeryStaleWarning: Old rye bread"):
        Ractor(warn, "Old rye bread", VeryStaleWarning).join(30)


def test_a_servers_worker_has_none_of_it(caplog):
    def look(reply):
        errors = [each for each in warnings.filters if each[0] == "error"]
        reply.send((logging.root.handlers, logging.root.level, errors, threading.active_count()))

    caplog.set_level(logging.DEBUG)
    warnings.simplefilter("error", StaleWarning)
    with worker_template() as template:
        Ractor(look, reply := Port(), template=template)
        assert reply.receive(30) == ([], logging.WARNING, [], 1)
