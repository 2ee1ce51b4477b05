# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Channels and their publishers."""

from typing import Self, TypedDict, Unpack

from . import _abi, _lib
from ._handle import Handle
from ._objects import ObjectInfo, describe
from ._subscriber import Subscriber, SubscriberOptions, subscriber_opts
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


def channel_opts(options: ChannelOptions, create: bool, pattern: int = 0) -> _abi.ChannelOpts:
    _lib.refuse_unknown(options, ChannelOptions)
    flags = (_abi.CHANNEL_F_BPF_ONLY * options.get("bpf_only", False)
             | _abi.CHANNEL_F_LANES * options.get("lanes", False)
             | _abi.CHANNEL_F_TIME * options.get("times", False))
    limits = {name: value for name, value in options.items() if hasattr(_abi.ChannelConfig, name)}
    config = _abi.ChannelConfig(**limits, bytes=options.get("size", 0), flags=flags,
                                pattern=pattern)
    common = _lib.creation(exclusive=options.get("exclusive", False), mode=options.get("mode"),
                           persist=options.get("persist", False), group=options.get("group"))
    common["flags"] |= _abi.F_CREATE * create
    return _abi.ChannelOpts(**common, config=config)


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


class Channel(Handle):
    """Open the channel of that name, or with create=True make it if need be.

    Without create, it waits up to `wait` seconds for the name to appear; None is for ever.
    """

    _free = "channel__close"

    def __init__(self, name: str, *, create: bool = False, wait: float | None = 0,
                 **options: Unpack[ChannelOptions]) -> None:
        opts = channel_opts(options, create or options.get("exclusive", False))
        super().__init__(_lib.open_channel(_lib.c_string(name), opts, wait))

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
