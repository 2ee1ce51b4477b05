# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Topics, broadcasts and mailboxes, from a named participant."""

import contextlib
import ctypes
import weakref
from collections.abc import Iterator
from typing import Self, TypeVar, Unpack

from . import _abi, _lib
from ._channel import Channel, ChannelOptions, Publisher, channel_opts
from ._handle import Handle
from ._subscriber import Subscriber, SubscriberOptions, subscriber_opts

H = TypeVar("H", bound=Handle)

_PR_SET_NAME, _PR_GET_NAME = 15, 16


class Broadcast(Subscriber):
    """A member of a group. It receives what all members publish, its own messages too."""

    publisher: Publisher

    def publish(self, data: _lib.Bytes) -> None:
        self.publisher.publish(data)

    def close(self) -> None:
        super().close()
        if hasattr(self, "publisher"):
            self.publisher.close()


class Node:
    """A participant. Its name addresses its mailboxes, and shows as the creator of its channels.

    With a namespace, every channel's name begins with that and a slash. Closing the node
    closes all that it has handed out. Each `options` is for the channel, if it is new.
    """

    def __init__(self, name: str, namespace: str | None = None) -> None:
        self.name = self._checked(name)
        self.namespace = namespace
        self._made: weakref.WeakSet[Handle] | None = weakref.WeakSet()

    @staticmethod
    def _checked(name: str) -> str:
        if not _lib.c_string(name) or "/" in name:
            raise ValueError(f"a node's name is not empty and has no slash, unlike {name!r}")
        return name

    def _full(self, name: str) -> bytes:
        if self._made is None:
            raise ValueError("the Node is closed")
        return _lib.c_string(f"{self.namespace}/{name}" if self.namespace else name)

    @contextlib.contextmanager
    def _under_its_name(self) -> Iterator[None]:
        """The module records the calling thread's name, of which the kernel keeps 15 bytes."""
        before = ctypes.create_string_buffer(16)
        _lib.libc.prctl(_PR_GET_NAME, before)
        _lib.libc.prctl(_PR_SET_NAME, _lib.c_string(self.name))
        try:
            yield
        finally:
            _lib.libc.prctl(_PR_SET_NAME, before)

    def _open(self, name: str, pattern: int, options: ChannelOptions | None) -> Channel:
        opts = channel_opts(options or {}, True, pattern)
        return Channel._adopt(_lib.open_channel(self._full(name), opts))

    def _keep(self, handle: H) -> H:
        if (made := self._made) is not None:
            made.add(handle)
        if self._made is None:
            handle.close()
        return handle

    def advertise(self, topic: str, options: ChannelOptions | None = None) -> Publisher:
        """Publish on a topic, which is created if need be."""
        with self._under_its_name(), self._open(topic, _abi.PATTERN_TOPIC, options) as channel:
            return self._keep(channel.publisher())

    def subscribe(self, topic: str, options: ChannelOptions | None = None,
                  **how: Unpack[SubscriberOptions]) -> Subscriber:
        """Subscribe to a topic, which is created if need be."""
        with self._under_its_name(), self._open(topic, _abi.PATTERN_TOPIC, options) as channel:
            return self._keep(channel.subscribe(**how))

    def join(self, group: str, options: ChannelOptions | None = None,
             **how: Unpack[SubscriberOptions]) -> Broadcast:
        """Send and receive in a broadcast group, which is created if need be."""
        opts = subscriber_opts(how)
        with self._under_its_name(), self._open(group, _abi.PATTERN_BROADCAST, options) as channel:
            with contextlib.ExitStack() as on_error:
                publisher = on_error.enter_context(channel.publisher())
                member = Broadcast(channel._make("subscriber__new", opts), how)
                member.publisher = publisher
                on_error.pop_all()
            return self._keep(member)

    def mailbox(self, tag: str = "inbox", options: ChannelOptions | None = None,
                **how: Unpack[SubscriberOptions]) -> Subscriber:
        """Receive from this node's mailbox, the channel NAME/TAG. The mode says who may send."""
        with self._under_its_name():
            pointer = _lib.make("mailbox__own", self._full(f"{self.name}/{tag}"),
                                channel_opts(options or {}, True), subscriber_opts(how))
        return self._keep(Subscriber(pointer, how))

    def connect(self, node: str, tag: str = "inbox", *, wait: float | None = 0) -> Publisher:
        """Send to a node's mailbox, waiting up to that many seconds for it to appear."""
        name = self._full(f"{self._checked(node)}/{tag}")
        opts = channel_opts({}, False, _abi.PATTERN_MAILBOX)
        with Channel._adopt(_lib.open_channel(name, opts, wait)) as channel:
            return self._keep(channel.publisher())

    def close(self) -> None:
        made, self._made = self._made, None
        for handle in list(made or ()):
            handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
