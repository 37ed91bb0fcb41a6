"""The branches for other systems. NOT_LINUX=1 forces them on for all the other tests too."""

import os
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _not_linux(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1] / "not_linux"), os.pathsep)


@pytest.mark.linux("tests the simulation")
def test_the_branches_are_forced_in_the_keeper_and_in_ractors(script):
    script("""
        import os, psutil

        def kinds(pid):
            folder = f"/proc/{pid}/fd"
            return " ".join(os.readlink(it) for it in os.scandir(folder) if os.path.exists(it))

        ractor = Ractor(lambda: [Port(), Ractor.yield_(os.getppid()), Ractor.receive()])
        template = ractor.take(30)
        assert "memfd" not in kinds(ractor.pid) and "eventfd" not in kinds(ractor.pid)
        os.kill(template, 9)
        while psutil.pid_exists(template):
            Ractor.count()
        assert psutil.Process(ractor.pid) not in psutil.Process().children(recursive=True)
        ractor.send("orphaned")
        assert ractor.value(30)[2] == "orphaned"
    """)


def test_a_closed_template_stays_to_report_how_its_ractors_end(script):
    done = script("""
        import os
        with Template() as template:
            ractor = Ractor(lambda: os._exit(Ractor.receive()), template=template)
            template.run(int)
        try:
            template.run(int)
        except RemoteError as error:
            print(error)
        ractor.send(9)
        try:
            ractor.join(30)
        except RemoteError as error:
            print(error.returncode)
    """)
    assert done.stdout == "the template was closed\n9\n"


def test_descriptors_in_flight_are_acknowledged_on_arrival(script):
    script("""
        import os, socket
        from ractor_core._transport.protocol import CONTROL_TYPE, Channel

        for kind in (CONTROL_TYPE, socket.SOCK_STREAM):
            sender, other = Channel.pair(kind)
            receiver = Channel(other.detach(), kind)
            assert sender.put("no descriptors") is None
            receiver.get(wait=True)
            for value, fds in (("small", [1]), (bytes(5000), [])):
                sender, other = Channel.pair(kind)
                receiver = Channel(other.detach(), kind)
                receipt = sender.put(value, fds)
                assert not receipt.wait(0)
                got, descriptors = receiver.get(wait=True)
                assert receipt.wait(0)
                assert (got, len(descriptors)) == (value, len(fds))
    """)
