"""Ceasing to consume, and giving jobs back, in a way that keeps their order.

AMQP does both by itself. For Redis, kombu emulates them, and that takes some help.
"""

from typing import Any

from kombu.transport import virtual

# A wait for a message cannot be called off, so it has to end before the worker can.
_WAIT_SECONDS = 0.1


def shorten_waits(task_consumer: Any) -> None:
    if hasattr(task_consumer.channel, "brpop_timeout"):
        task_consumer.channel.brpop_timeout = _WAIT_SECONDS


def stop_consuming(task_consumer: Any) -> None:
    """Cancel the consumer. A message from a poll in progress still goes to its callback."""
    channel = task_consumer.channel
    callbacks = channel.connection._callbacks if isinstance(channel, virtual.Channel) else {}
    # Without its callback, kombu would send that message to the back of the queue.
    kept = dict(callbacks)
    task_consumer.cancel()
    callbacks.update(kept)


def is_waiting(task_consumer: Any) -> bool:
    return bool(getattr(task_consumer.channel, "_in_poll", False))


def give_back(messages: list[Any]) -> None:
    """Put the messages back at the front of their queues."""
    for message in reversed(messages):
        qos = getattr(message.channel, "qos", None)
        if qos is not None and hasattr(qos, "restore_by_tag"):
            qos.restore_by_tag(message.delivery_tag)
            # Forgotten here only. In Redis the tag may stand for another worker's delivery by now,
            # which an ack would lose, and the closing of our channel would restore a second time.
            virtual.QoS.ack(qos, message.delivery_tag)
        else:
            message.requeue()
