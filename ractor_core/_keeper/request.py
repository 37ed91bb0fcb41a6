"""One request that the keeper has read from the control socket."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

from .._transport.descriptors import Descriptor
from .._transport.protocol import Channel, Receipt


class KeeperRequest:
    def __init__(
        self,
        sender: int,
        descriptors: list[Descriptor],
        wants_answer: bool,
        keep: Callable[[Receipt], None],
    ) -> None:
        self._keep = keep
        self.sender = sender
        self._answer_channel = Channel(descriptors.pop().detach()) if wants_answer else None
        self.descriptors = descriptors

    def answer(self, value: object = None, fds: Sequence[int] = ()) -> None:
        """Send the answer, if one is wanted and none has been sent.

        This never blocks: each request brings a channel of its own, which has room for one answer.
        """
        if self._answer_channel is not None:
            channel, self._answer_channel = self._answer_channel, None
            with contextlib.suppress(ConnectionError):
                if receipt := channel.put(value, fds):
                    self._keep(receipt)
