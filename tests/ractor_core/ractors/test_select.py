import asyncio
import collections

import pytest

from ractor_core import ClosedError, Port, Ractor, RemoteError


def test_select_gives_a_ractors_value():
    ractor = Ractor(lambda: "r1")
    assert Ractor.select(ractor) == (ractor, "r1")


def test_select_gives_each_of_two_ractors_as_it_ends():
    slow, quick = Ractor(Ractor.receive), Ractor(lambda: "quick")
    assert Ractor.select(slow, quick) == (quick, "quick")
    slow.send("slow")
    assert asyncio.run(Ractor.aselect(slow)) == (slow, "slow")


def test_the_current_ractor_stands_for_its_own_messages(start):
    other = start(lambda main: [main.send("hello"), Ractor.receive()], Ractor.current())
    assert Ractor.select(other, Ractor.current()) == (Ractor.current(), "hello")


def test_a_ring_reports_its_failed_member_which_then_takes_no_messages(start):
    def member(following, number):
        while "e" not in (message := Ractor.receive()):
            following.send(f"{message}r{number}")
        raise ValueError(message)

    ring = [Ractor.current()]
    for number in (1, 2, 3):
        ring.append(start(member, ring[-1], number))
    ring[-1].send("r0")
    assert Ractor.select(*ring) == (ring[0], "r0r3r2r1")
    ring[-1].send("e0")
    with pytest.raises(RemoteError) as caught:
        Ractor.select(*ring)
    assert caught.value.ractor is ring[-1]
    with pytest.raises(ClosedError):
        ring[-1].send("r0")
    ring[-1] = start(member, ring[-2], 3)
    ring[-1].send("x0")
    assert Ractor.select(*ring) == (ring[0], "x0r3r2r1")


def test_busy_ports_take_turns():
    ports = [Port() for _ in range(3)]
    for port in ports * 30:
        port.send(None)
    chosen = collections.Counter(Ractor.select(*ports)[0] for _ in range(30))
    assert chosen == dict.fromkeys(ports, 10)


def test_an_end_comes_after_what_the_ractor_sent_but_a_flood_cannot_starve_it():
    port = Port()
    ractor = Ractor(lambda port: [port.send(number) for number in range(3)] and "end", port).join()
    seen = []
    for _ in range(4):
        seen.append(Ractor.select(ractor, port)[1])
        port.send("flood")
    assert seen == [0, 1, 2, "end"]


def test_select_takes_thousands_of_ports_whatever_the_soft_limit(script):
    script("""
        import resource
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
        ports = [Port() for _ in range(1500)]
        Ractor(lambda ports: [port.send(n) for n, port in enumerate(ports) if n % 100 == 99], ports)
        for _ in range(15):
            port, number = Ractor.select(*ports)
            assert port is ports[number]
    """)


def test_select_times_out_and_refuses_nothing_or_a_closed_port(start):
    port = Port()
    with pytest.raises(TimeoutError):
        Ractor.select(port, start(Ractor.receive), timeout=0.01)
    with pytest.raises(ValueError, match="at least one"):
        Ractor.select()
    port.close()
    with pytest.raises(ClosedError):
        Ractor.select(port)


def test_select_says_which_port_is_closed():
    with Port() as closed:
        pass
    with pytest.raises(ClosedError) as caught:
        Ractor.select(Port(), closed)
    assert caught.value.port is closed
    assert repr(closed) in str(caught.value)
