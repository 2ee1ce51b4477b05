# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Channels, their publishers and their subscribers."""

import contextlib
import ctypes
import errno
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypedDict, Unpack

from . import _abi, _lib
from ._handle import Handle, Source
from ._objects import ObjectInfo, describe
from ._type import Type


class ChannelOptions(TypedDict, total=False):
    """For a new channel. One that exists must agree with the sizes, limits and flags given."""

    exclusive: bool  # FileExistsError if it exists
    persist: bool  # it stays after its last user, until it is unlinked
    mode: int  # read bits allow subscribing, write bits publishing; 0o600 by default
    group: int | str
    size: int  # bytes in all, as for a ring buffer
    capacity: int  # messages
    max_size: int  # bytes in a message
    budget: int
    first_seq: int
    max_publishers: int
    max_subscribers: int
    max_writers: int
    bpf_only: bool
    lanes: bool  # each CPU and publisher has an order of its own
    times: bool  # with lanes: each message has its time_ns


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


def _refuse_unknown(options: Any, known: Any) -> None:
    for name in options.keys() - known.__annotations__.keys():
        raise TypeError(f"there is no option {name!r}")


def channel_opts(options: ChannelOptions, create: bool, pattern: int = 0,
                 wait: float | None = 0) -> _abi.ChannelOpts:
    _refuse_unknown(options, ChannelOptions)
    flags = (_abi.CHANNEL_F_BPF_ONLY * options.get("bpf_only", False)
             | _abi.CHANNEL_F_LANES * options.get("lanes", False)
             | _abi.CHANNEL_F_TIME * options.get("times", False))
    limits = {name: value for name, value in options.items() if hasattr(_abi.ChannelConfig, name)}
    config = _abi.ChannelConfig(**limits, bytes=options.get("size", 0), flags=flags,
                                pattern=pattern)
    common = _lib.creation(exclusive=options.get("exclusive", False), mode=options.get("mode"),
                           persist=options.get("persist", False), group=options.get("group"))
    common["flags"] |= _abi.F_CREATE * create
    return _abi.ChannelOpts(**common, config=config,
                            wait_ms=-1 if wait is None else math.ceil(wait * 1000))


def subscriber_opts(options: SubscriberOptions) -> _abi.SubscriberOpts:
    _refuse_unknown(options, SubscriberOptions)
    flags = (_abi.SUBSCRIBE_F_RESUME * ("resume" in options)
             | _abi.SUBSCRIBE_F_LOSSES * ("on_loss" in options)
             | _abi.SUBSCRIBE_F_MERGE * ("merge" in options)
             | _abi.SUBSCRIBE_F_UNLINKED * options.get("report_unlink", False))
    reader, readers = options.get("share", (0, 0))
    return _abi.SubscriberOpts(
        flags=flags, history=options.get("history", 0), seq=options.get("resume", 0),
        batch=options.get("batch", 0), max_delay_us=round(options.get("max_delay", 0) * 1e6),
        merge_delay_us=round(options.get("merge", 0) * 1e6), reader=reader, readers=readers)


class Message:
    """A copy of a message. On a typed channel, message["pid"] is a field of its value."""

    def __init__(self, data: bytes, header: _abi.Message, find_type: Callable[[], Type]) -> None:
        self.data = data
        self.seq: int = header.seq
        self.lost: int = header.lost  # messages just before it that this subscriber missed
        self.publisher: int = header.publisher  # the sender's id; 0 for a BPF program
        self.lane: int = header.lane
        self.time_ns: int = header.time_ns  # 0 unless the channel has times
        self.late = bool(header.flags & _abi.MESSAGE_F_LATE)  # a younger one was merged before it
        self._find_type = find_type

    @functools.cached_property
    def value(self) -> dict[str, Any]:
        """Its fields, as Type.decode() gives them. OSError with ENODATA if it has no type."""
        return self._find_type().decode(self.data)

    def __getitem__(self, field: str) -> Any:
        return self.value[field]

    def __contains__(self, field: str) -> bool:
        return field in self.value

    def keys(self) -> list[str]:
        return list(self.value)

    def __bytes__(self) -> bytes:
        return self.data

    def __repr__(self) -> str:
        return f"Message(data={self.data!r}, seq={self.seq}, lost={self.lost})"


class Publisher(Handle):
    """From Channel.publisher() or a Node. It keeps its channel alive."""

    _free = "publisher__free"

    @property
    def id(self) -> int:
        """What subscribers see as Message.publisher."""
        return int(self._call("publisher__id"))

    def publish(self, data: _lib.Bytes) -> None:
        """Publish a copy. It never waits; the channel counts a failure too."""
        data = _lib.as_bytes(data)
        _lib.checked(self._call("publisher__publish", data, len(data)), "publish")


class Subscriber(Source[Message]):
    """From Channel.subscribe() or a Node. It keeps its channel alive."""

    _free = "subscriber__free"

    def __init__(self, pointer: int, options: SubscriberOptions) -> None:
        super().__init__(pointer)
        self._on_loss = options.get("on_loss")
        self._buffer = ctypes.create_string_buffer(4096)
        self._type: Type | None = None
        self._has_received = False
        self._flushing = False
        self._held: Message | None = None  # while on_loss runs, which may raise

    def fileno(self) -> int:
        return _lib.checked(self._call("subscriber__fd"), "take a place in the channel")

    @property
    def position(self) -> Position:
        position = _abi.Position()
        _lib.checked(self._call("subscriber__position", position), "read the position")
        return Position(**position.numbers())

    def flush(self) -> Iterator[Message]:
        """Iterate over all that has been published so far, even if a merge is holding it back."""
        with self._lock:
            _lib.checked(self._call("subscriber__flush"), "flush")
            self._flushing = True
        return iter(lambda: self._take(flush_only=True), None)

    def _find_type(self) -> Type:
        """A channel can get its type after a subscriber has joined."""
        if not self._type:
            if self.closed:
                raise OSError(errno.ENODATA, "the channel had no usable type while it was open")
            with self._lock, Channel.from_fd(self.fileno()) as channel:
                self._type = channel.type()
        return self._type

    def _receive_now(self, flush_only: bool) -> Loss | None:
        """Put the next message, if any, in _held. Returns what was lost before it."""
        if flush_only and not self._flushing:
            return None
        header = _abi.Message()
        while (result := self._call("subscriber__receive", self._buffer, len(self._buffer),
                                    header, 0)) == -errno.EMSGSIZE:
            self._buffer = ctypes.create_string_buffer(header.len)
        if result in (-errno.ENODATA, -errno.EUCLEAN):
            self._flushing = False
        if result == -errno.ENODATA:
            return self._receive_now(flush_only)
        if result == -errno.EAGAIN:
            return None
        if result == -errno.EOVERFLOW:
            return Loss(header.lost, header.time_ns)
        _lib.checked(result, "receive")
        self._held = Message(ctypes.string_at(self._buffer, header.len), header, self._find_type)
        if not self._has_received:
            self._has_received = True
            # Now, so that messages can be decoded after close(). An error comes again then.
            with contextlib.suppress(OSError):
                self._find_type()
        return Loss(header.lost, 0) if header.lost else None

    def _take(self, flush_only: bool = False) -> Message | None:
        with self._lock:
            while not self._held and (loss := self._receive_now(flush_only)):
                if self._on_loss:
                    self._on_loss(loss)
            message, self._held = self._held, None
            return message


class Channel(Handle):
    """Open the channel of that name, or with create=True make it if need be.

    Without create, it waits up to `wait` seconds for the name to appear; None is for ever.
    """

    _free = "channel__close"

    def __init__(self, name: str, *, create: bool = False, wait: float | None = 0,
                 **options: Unpack[ChannelOptions]) -> None:
        opts = channel_opts(options, create or options.get("exclusive", False), wait=wait)
        super().__init__(_lib.make("channel__open", _lib.c_string(name), opts))

    @classmethod
    def _adopt(cls, pointer: int) -> Self:
        channel = cls.__new__(cls)
        Handle.__init__(channel, pointer)
        return channel

    @classmethod
    def from_fd(cls, fd: int) -> Self:
        """The channel of a file descriptor that was passed, with its rights. It is duplicated."""
        return cls._adopt(_lib.make("channel__from_fd", _lib.unsigned(fd, 31)))

    @staticmethod
    def unlink(name: str) -> None:
        """Remove the name. Those who have the channel open keep it."""
        _lib.explained(_lib.call("channel__unlink", _lib.c_string(name), None))

    def fileno(self) -> int:
        """A file descriptor to pass to another process."""
        return int(self._call("channel__fd"))

    @property
    def handle(self) -> int:
        """The number by which BPF programs name it."""
        return int(self._call("channel__handle"))

    def info(self) -> ObjectInfo:
        info = _abi.ObjectInfo()
        _lib.explained(self._call("channel__info", info, None))
        return describe(info)

    def config(self) -> dict[str, int]:
        """Its sizes and limits, as in struct karena_channel_config."""
        info = _abi.ChannelInfo()
        _lib.explained(self._call("channel__info", None, info))
        config: _abi.ChannelConfig = info.config
        return config.numbers()

    def stats(self) -> dict[str, int]:
        """Its counters, as in struct karena_channel_stats, with dropped_CAUSE for each cause."""
        stats = _abi.ChannelStats()
        _lib.explained(self._call("channel__stats", stats))
        return stats.numbers() | {"dropped_" + cause: count
                                  for cause, count in zip(_abi.DROP_CAUSES, stats.drops)}

    def type(self) -> Type:
        """The type of its messages. OSError with ENODATA if it has none."""
        return Type(self._make("channel__type"))

    def set_type(self, message_type: Type) -> None:
        """Give it a type, or check the one that it has. For its owner."""
        with message_type._lock:
            _lib.explained(self._call("channel__claim_type", message_type._live()))

    def check_type(self, expected: Type) -> None:
        """OSError with EPROTO, naming the first field that differs, unless it has this type."""
        with expected._lock:
            _lib.explained(self._call("channel__check_type", expected._live()))

    def publisher(self) -> Publisher:
        return Publisher(self._make("publisher__new", None))

    def subscribe(self, **options: Unpack[SubscriberOptions]) -> Subscriber:
        return Subscriber(self._make("subscriber__new", subscriber_opts(options)), options)
