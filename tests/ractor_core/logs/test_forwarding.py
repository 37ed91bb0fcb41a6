import logging
import threading

from ractor_core import Pool, Ractor
from tests.support import eventually

log = logging.getLogger("shop.till")


def test_records_reach_the_creators_handlers_before_the_result(caplog):
    def sell():
        log.debug("not wanted")
        log.info("sold %s", "tea", extra={"basket": [1], "guard": threading.Lock()})
        Ractor(log.warning, "from a grandchild").join(30)
        try:
            raise KeyError("change")
        except KeyError:
            log.exception("failed")

    caplog.set_level(logging.INFO, "shop")
    ractor = Ractor(sell).join(30)
    assert caplog.messages == ["sold tea", "from a grandchild", "failed"]
    sold, _, failed = caplog.records
    assert (sold.funcName, sold.process, sold.basket) == ("sell", ractor.pid, [1])
    assert "lock" in sold.guard
    assert failed.exc_info[0] is KeyError
    assert 'raise KeyError("change")' in caplog.text
    with Pool(1) as pool:
        pool.submit(log.info, "from a pool").result(30)
        assert caplog.messages[-1] == "from a pool"


def test_records_arrive_while_nobody_waits_for_the_ractor(caplog, start):
    start(lambda: [log.error("still running"), Ractor.receive(30)])
    eventually(lambda: caplog.messages == ["still running"])


def test_a_handler_that_both_sides_set_up_prints_once(script, tmp_path):
    (tmp_path / "till.py").write_text(
        "import logging, sys\n"
        "log = logging.getLogger('till')\n"
        "log.addHandler(logging.StreamHandler(sys.stdout))\n"
        "def sell(): log.warning('sold')\n"
    )
    done = script("""
        import logging, sys, threading
        Ractor(int).join()
        assert threading.active_count() == 1  # With no handlers, there is nothing to forward to.
        import till
        logging.basicConfig(stream=sys.stdout, format="root: %(message)s", level="INFO")
        Ractor(till.sell).join()
        Ractor(lambda: logging.info("plain")).join()
    """)
    assert done.stdout.splitlines() == ["sold", "root: sold", "root: plain"]


def test_a_ractor_can_set_up_logging_of_its_own_beside_its_creators(tmp_path, caplog):
    def work(path):
        logging.basicConfig(filename=path)
        logging.warning("to both")

    Ractor(work, tmp_path / "own.log").join()
    assert "to both" in (tmp_path / "own.log").read_text()
    assert caplog.messages == ["to both"]
