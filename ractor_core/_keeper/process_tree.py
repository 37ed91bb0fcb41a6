"""Who started whom, among the living ractors and templates."""

from __future__ import annotations

from .request import KeeperRequest


class ProcessTree:
    """The parent of each living ractor and template. An ended one's children pass to its parent."""

    def __init__(self) -> None:
        self._parents: dict[int, int] = {}
        self._children: dict[int, dict[int, None]] = {}  # Each in order of arrival.
        self._kills_descendants: set[int] = set()

    def on_end_descendants_with_me(self, request: KeeperRequest) -> None:
        self._kills_descendants.add(request.sender)

    def adopt(self, parent: int, child: int) -> None:
        self._detach(child)
        self._parents[child] = parent
        self._children.setdefault(parent, {})[child] = None

    def descendants(self, ancestor: int) -> list[int]:
        found = list(self._children.get(ancestor, ()))
        for each in found:
            found.extend(self._children.get(each, ()))
        return found

    def remove(self, ended: int) -> list[int]:
        """Remove a process that has ended, and return the descendants that must end with it."""
        to_kill = self.descendants(ended) if ended in self._kills_descendants else []
        self._kills_descendants.discard(ended)
        # One of them may have asked for a ractor that we have yet to hear of.
        self._kills_descendants.update(to_kill)
        parent = self._detach(ended)
        for child in self._children.pop(ended, ()):
            del self._parents[child]
            if parent is not None:
                self.adopt(parent, child)
        return to_kill

    def _detach(self, child: int) -> int | None:
        if (parent := self._parents.pop(child, None)) is not None:
            del self._children[parent][child]
        return parent
