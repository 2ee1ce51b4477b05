# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Messages, as values that hold nothing open."""

import errno
import weakref
from collections.abc import Callable
from typing import Any

from . import _abi, _lib
from ._layout import ABSENT, Layout

NO_TYPE = "the channel had no usable type while it was open"


class Typing:
    """What a subscriber's messages share. A channel can get its type after they were received."""

    def __init__(self, find: Callable[[], Layout]) -> None:
        self.layout: Layout | None = None
        self._find: weakref.WeakMethod[Callable[[], Layout]] | None = weakref.WeakMethod(find)

    def known(self) -> Layout:
        if not self.layout:
            if not (find := self._find and self._find()):
                raise _lib.own_error(errno.ENODATA, NO_TYPE)
            self.layout = find()
        return self.layout

    def __getstate__(self) -> dict[str, Any]:
        with _lib.ignoring_own_errors():
            self.known()
        return {"layout": self.layout, "_find": None}


class Message:
    """A copy of a message. On a typed channel, message["pid"] is a field of its value."""

    def __init__(self, data: bytes, seq: int, lost: int, publisher: int, lane: int, flags: int,
                 time_ns: int, typing: Typing) -> None:
        self.data = data
        self.seq = seq
        self.lost = lost  # messages just before it that this subscriber missed
        self.publisher = publisher  # the sender's id; 0 for a BPF program
        self.lane = lane
        self.time_ns = time_ns  # 0 unless the channel has times
        self.late = flags & _abi.MESSAGE_F_LATE != 0  # a younger one was merged before it
        self._typing = typing
        self._value: dict[str, Any] | None = None

    @property
    def value(self) -> dict[str, Any]:
        """Its fields, as Type.decode() gives them. OSError with ENODATA if it has no type."""
        if self._value is None:
            self._value = self._typing.known().decode(self.data)
        return self._value

    @value.setter
    def value(self, value: dict[str, Any]) -> None:
        self._value = value

    def __getitem__(self, field: str) -> Any:
        layout = self._typing.layout
        if layout and self._value is None and len(self.data) in layout.lengths:
            read = layout.leaves.get(field)
            if read and (value := read(self.data, 0)) is not ABSENT:
                return value
        return self.value[field]

    def __contains__(self, field: str) -> bool:
        return field in self.value

    def keys(self) -> list[str]:
        return list(self.value)

    def __bytes__(self) -> bytes:
        return self.data

    def __repr__(self) -> str:
        return f"Message(data={self.data!r}, seq={self.seq}, lost={self.lost})"
