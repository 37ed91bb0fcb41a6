import contextlib
import ctypes
import os
import signal
import sys
import threading

import pytest

from ractor_core import ClosedError, Port, Ractor, RactorError, RemoteError
from tests.support import eventually


def drain(port):
    messages = []
    with contextlib.suppress(TimeoutError):
        while True:
            messages.append(port.receive(timeout=0))
    return messages


def test_any_ractor_can_send_to_a_port():
    port = Port()
    Ractor(lambda port: port.send(42), port)
    assert port.receive() == 42


def test_all_that_was_sent_arrives_even_if_the_sender_is_then_killed():
    def flood(port):
        for number in range(20_000):
            port.send((number, bytes(number % 700)))
        os.kill(os.getpid(), signal.SIGKILL)

    port = Port()
    with pytest.raises(RemoteError):
        Ractor(flood, port).join()
    assert drain(port) == [(number, bytes(number % 700)) for number in range(20_000)]


def test_send_does_not_wait_for_a_receiver_that_is_stopped(start):
    port = Port()
    ractor = start(lambda p: [p.send("ready"), sum(len(Ractor.receive()) for _ in range(50))], port)
    port.receive()
    os.kill(ractor.pid, signal.SIGSTOP)
    for _ in range(50):
        ractor.send(bytes(1_000_000))
    os.kill(ractor.pid, signal.SIGCONT)
    assert ractor.value() == [None, 50_000_000]


def test_messages_of_every_size_around_a_batch_arrive_whole():
    port = Port()
    messages = [os.urandom(size) for size in range(65_460, 65_560)]
    for message in messages:
        port.send(message)
    assert drain(port) == messages


def test_each_senders_messages_keep_their_order():
    def count(port, name):
        for number in range(2000):
            port.send((name, number))

    port = Port()
    threads = [threading.Thread(target=count, args=(port, name)) for name in "ab"]
    for name in "cd":
        Ractor(count, port, name)
    for thread in threads:
        thread.start()
    received = [port.receive() for _ in range(8000)]
    for name in "abcd":
        assert [number for sender, number in received if sender == name] == list(range(2000))


def test_a_message_sent_after_a_join_comes_after_the_joined_ractors():
    port = Port()
    Ractor(lambda port: [port.send(number) for number in range(100)], port).join()
    port.send("done")
    assert drain(port) == [*range(100), "done"]


@pytest.mark.parametrize("method", [Port.receive, Port.close, Ractor.select])
def test_only_the_creator_receives_or_closes(method):
    port = Port()
    with pytest.raises(RemoteError, match="only the ractor that created") as caught:
        Ractor(method, port).join()
    assert type(caught.value.__cause__) is RactorError
    assert not port.closed


def test_a_closed_port_gives_up_what_is_queued_and_takes_no_more():
    def send_twice(port, sent):
        port.send(1)
        sent.send(None)
        Ractor.receive()
        port.send(2)

    port, sent = Port(), Port()
    ractor = Ractor(send_twice, port, sent)
    sent.receive()
    port.close()
    port.close()
    ractor.send(None)
    for sender in (ractor, Ractor(Port.send, port, 3)):
        with pytest.raises(RemoteError, match="ClosedError"):
            sender.join()
    with pytest.raises(ClosedError):
        port.send(4)
    assert port.closed
    assert port.receive() == 1
    with pytest.raises(ClosedError):
        port.receive()


def test_closing_wakes_every_receiver():
    port, woken = Port(), []

    def receive():
        with pytest.raises(ClosedError):
            port.receive()
        woken.append(True)

    def is_asleep(thread):
        return sys._current_frames()[thread.ident].f_code.co_name == "_sleep"

    threads = [threading.Thread(target=receive) for _ in range(4)]
    for thread in threads:
        thread.start()
    eventually(lambda: all(map(is_asleep, threads)))
    port.close()
    for thread in threads:
        thread.join()
    assert len(woken) == 4


def test_a_ractors_ports_close_when_it_ends():
    ractor = Ractor(Port)
    for target in (ractor.value(), ractor):
        with pytest.raises(ClosedError):
            target.send(1)


def test_a_reply_to_a_port_that_its_creator_has_dropped_is_no_error():
    ractor = Ractor(lambda port: Ractor.receive() or port.send("too late"), Port())
    ractor.send(None)
    assert ractor.value() is None


def test_ports_and_ractors_travel_and_stay_equal_to_themselves():
    port, other = Port(), Ractor(int)
    back = Ractor(lambda *sent: (*sent, sent[0] == sent[1]), port, port, other).value()
    assert back == (port, port, other, True)
    assert {port: "p", other: "r"}[back[2]] == "r"
    port.send("here")
    assert back[0].receive() == "here"


def test_threads_that_share_a_port_get_each_message_once():
    port, received = Port(), []

    def receive():
        while (message := port.receive()) is not None:
            received.append(message)

    threads = [threading.Thread(target=receive) for _ in range(4)]
    for thread in threads:
        thread.start()
    Ractor(lambda port: [port.send(each) for each in [*range(5000), *[None] * 4]], port)
    for thread in threads:
        thread.join()
    assert sorted(received) == list(range(5000))


def test_a_signal_handler_can_send_while_a_send_is_under_way():
    def send_under_fire(port):
        signal.signal(signal.SIGALRM, lambda *_: port.send("alarm"))
        signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
        for number in range(20_000):
            port.send(number)
        signal.setitimer(signal.ITIMER_REAL, 0)

    port = Port()
    Ractor(send_under_fire, port).join()
    messages = drain(port)
    assert "alarm" in messages
    assert [each for each in messages if each != "alarm"] == list(range(20_000))


def test_what_is_sent_just_before_c_code_takes_the_gil_for_good_arrives(start):
    def send_and_stick(port):
        port.send(bytes(5_000_000))
        ctypes.PyDLL(None).sleep(60)

    port = Port()
    start(send_and_stick, port)
    assert len(port.receive(timeout=30)) == 5_000_000


def test_main_can_close_its_own_port_before_it_starts_a_ractor(script):
    done = script("Ractor.current().default_port.close()\nprint(Ractor(int).value(30))")
    assert done.stdout == "0\n"


def test_a_port_that_is_collected_after_its_bell_does_not_write_to_it(monkeypatch):
    errors = []
    monkeypatch.setattr(sys, "unraisablehook", errors.append)
    port = Port()
    port._mailbox.notifier.ends[-1].__del__()  # The collector finalizes a cycle in any order.
    del port
    assert errors == []
