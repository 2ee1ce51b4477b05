# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Subscribers. They take messages from the library in batches, and hand them out one by one.

A signal's handler can raise, or use the subscriber, between any two calls in this file. So the
library's result is stored within the call that gets it, and a batch is moved on in statements that
call nothing.
"""

import collections
import contextlib
import ctypes
import errno
import itertools
import os
import select
import struct
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypedDict

from . import _abi, _lib
from ._handle import Handle, Source
from ._layout import Layout
from ._message import NO_TYPE, Message, Typing
from ._type import Type

_BATCH = 256
_BATCH_BYTES = 32 << 10
_HEADER = struct.Struct("PQQIIIHHQ")  # struct karena_message
# How often a subscriber that waits looks whether its channel has lost its name.
_LOOK_SECONDS = 2.0


class Loss(NamedTuple):
    """Messages that a subscriber will not get."""

    lost: int  # published, but overwritten before it read them
    failed: int  # never published


class SubscriberOptions(TypedDict, total=False):
    """Where a subscriber begins, and how it reads."""

    history: int  # begin with up to this many earlier messages
    resume: int  # or with this sequence number
    batch: int  # when asleep, wake only once this many messages wait...
    max_delay: float  # ...or one has waited this many seconds
    on_loss: Callable[[Loss], object]  # called from receive(), also if no message follows
    merge: float  # with lanes: in order of time, holding each back for up to this many seconds
    share: tuple[int, int]  # with lanes: (i, n) for the i-th of n subscribers that split them
    report_unlink: bool  # OSError with ESTALE, after the last message, once the name is gone


class Position(NamedTuple):
    """How far a subscriber has come."""

    next_seq: int
    received: int
    lost: int
    lag: int
    failed: int


def subscriber_opts(options: SubscriberOptions) -> _abi.SubscriberOpts:
    _lib.refuse_unknown(options, SubscriberOptions)
    flags = (_abi.SUBSCRIBE_F_RESUME * ("resume" in options)
             | _abi.SUBSCRIBE_F_LOSSES * ("on_loss" in options)
             | _abi.SUBSCRIBE_F_MERGE * ("merge" in options)
             | _abi.SUBSCRIBE_F_UNLINKED * options.get("report_unlink", False))
    reader, readers = options.get("share", (0, 0))
    return _abi.SubscriberOpts(
        flags=flags, history=options.get("history", 0), seq=options.get("resume", 0),
        batch=options.get("batch", 0), max_delay_us=round(options.get("max_delay", 0) * 1e6),
        merge_delay_us=round(options.get("merge", 0) * 1e6), reader=reader, readers=readers)


class _Channel(Handle):
    _free = "channel__close"


def _handle_named(name: bytes) -> int:
    """Or 0."""
    info = _abi.ObjectInfo()
    while (result := _lib.call("object__next", info)) != -errno.ENOENT:
        _lib.explained(result)
        if _abi.KINDS.get(info.kind) == "channel" and info.name == name:
            return int(info.handle)
    return 0


class Subscriber(Source[Message]):
    """From Channel.subscribe() or a Node. It keeps its channel alive."""

    _free = "subscriber__free"

    def __init__(self, pointer: int, options: SubscriberOptions) -> None:
        self._ready: collections.deque[Message] = collections.deque()
        # In place of that, for a batch that has something for on_loss.
        self._with_losses: collections.deque[Message | Loss] = collections.deque()
        self._bridge: tuple[select.epoll, int] | None = None  # see fileno()
        super().__init__(pointer)
        self._on_loss = options.get("on_loss")
        self._batch = _BATCH
        self._buffer = ctypes.create_string_buffer(_BATCH_BYTES)
        self._headers = ctypes.create_string_buffer(_BATCH * _HEADER.size)
        self._result: list[int] = []  # of the call that has filled those two, until it is used
        self._typing = Typing(self._find_layout)
        self._has_received = False
        self._flushing = False
        self._name, self._name_leads_to = b"", 0  # as of the last look; no name, no looks
        self._next_look = time.monotonic() + _LOOK_SECONDS
        if not options.get("report_unlink"):
            with _lib.ignoring_own_errors(), self._channel() as channel:
                info = _abi.ObjectInfo()
                _lib.explained(channel._call("channel__info", info, None))
                self._name, self._name_leads_to = info.name, info.handle

    def _fd(self) -> int:
        return _lib.checked(self._call("subscriber__fd"), "take a place in the channel")

    def _channel(self) -> Handle:
        with self._lock, self._unless_closed():
            return _Channel(_lib.make("channel__from_fd", self._fd()))

    def fileno(self) -> int:
        with self._lock, self._unless_closed():
            # The channel's file knows nothing of messages that wait here. So there will be no
            # more of those, and for any that there are, another file stands in for it.
            is_first, self._batch = self._batch > 1, 1
            if is_first and self._holds_items():
                self._bridge = select.epoll(), os.eventfd(1, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
                for descriptor in self._fd(), self._bridge[1]:
                    self._bridge[0].register(descriptor, select.EPOLLIN)
            return self._bridge[0].fileno() if self._bridge else self._fd()

    def close(self) -> None:
        with self._lock:
            super().close()
            self._ready.clear()
            self._with_losses.clear()
            self._drop_bridge()

    def _drop_bridge(self) -> None:
        bridge, self._bridge = self._bridge, None
        if bridge:
            bridge[0].close()
            os.close(bridge[1])

    def _reset_threads(self) -> None:
        super()._reset_threads()
        # A child has a file of its own to stand in for.
        if self._bridge:
            self._drop_bridge()
            self._batch = _BATCH

    def _holds_items(self) -> bool:
        return bool(self._ready or self._with_losses or self._result)

    @property
    def position(self) -> Position:
        position = _abi.Position()
        with self._lock:
            stored = None
            while self._result is not stored:
                if self._result and self._result[0] > 0:
                    self._use_result()
                stored = self._result
                _lib.checked(self._call("subscriber__position", position), "read the position")
                waiting = [item for item in [*self._ready, *self._with_losses]
                           if isinstance(item, Message)]
        lost = sum(message.lost for message in waiting)
        back = lost + len(waiting)
        return Position((position.next_seq - back) % (1 << 64), position.received - len(waiting),
                        position.lost - lost, position.lag + back, position.failed)

    def flush(self) -> Iterator[Message]:
        """Iterate over all that has been published so far, even if a merge is holding it back."""
        with self._lock:
            # An interrupted call may have left the end of an earlier one.
            self._use_result()
            _lib.checked(self._call("subscriber__flush"), "flush")
            self._flushing = True
        return iter(lambda: self._take(flush_only=True), None)

    def _find_layout(self) -> Layout:
        try:
            with self._channel() as channel, Type(channel._make("channel__type")) as found:
                return found._layout
        except _lib.ClosedError:
            raise _lib.own_error(errno.ENODATA, NO_TYPE) from None

    def _look_around(self) -> float:
        if self._name and time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _LOOK_SECONDS
            with _lib.ignoring_own_errors():
                if (handle := _handle_named(self._name)) != self._name_leads_to:
                    import logging  # slow to import, and most programs do without

                    self._name_leads_to = handle
                    logging.getLogger("karena").warning(
                        "channel %r %s; with report_unlink=True a subscriber can start anew",
                        os.fsdecode(self._name),
                        "is now another, which this subscriber does not see" if handle else
                        "has lost its name, so only its present publishers reach this subscriber")
        return _LOOK_SECONDS if self._name else super()._look_around()

    def _messages(self, count: int) -> list[Message]:
        headers = list(_HEADER.iter_unpack(memoryview(self._headers)[:count * _HEADER.size]))
        base, typing = ctypes.addressof(buffer := self._buffer), self._typing
        data = memoryview(buffer)[:headers[-1][0] + headers[-1][3] - base].tobytes()
        return [Message(data[at - base:at - base + size], seq, lost, sender, lane, flags, when,
                        typing)
                for at, seq, lost, size, sender, _, lane, flags, when in headers]

    def _use_result(self) -> int:
        """Turn what the library has given into messages and losses. Returns its result."""
        stored = self._result
        result = stored[0] if stored else 0
        messages: list[Message] = []
        with_losses: list[Message | Loss] = []
        _, _, lost, size, _, _, _, _, failed = _HEADER.unpack_from(self._headers)
        if result > 0:
            messages = self._messages(result)
            if self._on_loss and any(message.lost for message in messages):
                for message in messages:
                    with_losses += [Loss(message.lost, 0), message] if message.lost else [message]
                messages = []
        elif result == -errno.EOVERFLOW:
            with_losses = [Loss(lost, failed)]
        if self._result is not stored or not self._pointer.is_live:
            return 0
        self._result = []
        self._ready += messages
        self._with_losses += with_losses
        if result in (-errno.ENODATA, -errno.EUCLEAN):
            self._flushing = False
        if result > 1:
            self._wake_sleepers()
        if result == -errno.EMSGSIZE:
            self._buffer = ctypes.create_string_buffer(size)
        return result

    def _fill(self) -> bool:
        """Ask the library for more. False if it has nothing."""
        is_fresh = not self._result
        if is_fresh:
            buffer = self._buffer
            call = itertools.starmap(_lib.function("subscriber__receive_batch"), [
                (self._pointer, buffer, len(buffer), self._headers, self._batch, 0)])
            with self._unless_closed():
                if buffer is self._buffer and not (self._result or self._ready
                                                   or self._with_losses):
                    self._result += call
        result = self._use_result()
        if result > 0 and not self._has_received:
            # Now, so that messages can be decoded after close(). An error comes again then.
            with _lib.ignoring_own_errors():
                self._typing.known()
            self._has_received = True
        if result not in (-errno.EAGAIN, -errno.EMSGSIZE, -errno.ENODATA, -errno.EOVERFLOW):
            _lib.checked(result, "receive")
        return result != -errno.EAGAIN or not is_fresh

    def _take_waiting(self) -> Message | None:
        with contextlib.suppress(IndexError):
            return self._ready.popleft()
        while self._with_losses:
            try:
                item = self._with_losses.popleft()
            except IndexError:
                break
            if isinstance(item, Message):
                return item
            if self._on_loss:
                self._on_loss(item)
        return None

    def _take(self, flush_only: bool = False) -> Message | None:
        with self._lock:
            while self._live() and (self._flushing or not flush_only):
                message = self._take_waiting()
                if (bridge := self._bridge) and not self._holds_items():
                    with self._unless_closed(), contextlib.suppress(BlockingIOError):
                        os.eventfd_read(bridge[1])
                if message or not self._fill():
                    return message
            return None

    def iterate(self, timeout: float | None = None) -> Iterator[Message]:
        take = self._ready.popleft
        with self._until_the_end():
            while True:
                yield self.receive(timeout)
                while not self._bridge:
                    try:
                        message = take()
                    except IndexError:
                        break
                    yield message
