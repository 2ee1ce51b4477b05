# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""What keeps Python from using a freed pointer, and the waiting that all readers share.

Invariant: a pointer goes to the library only under the lock that close() takes, and nobody sleeps
under that lock. So close() is safe from any thread, and ends any wait. A signal's handler runs in
the thread that may hold the lock, and _lib.Pointer makes it safe there too.
"""

import contextlib
import ctypes
import errno
import math
import os
import select
import threading
import time
import weakref
from collections.abc import AsyncIterator, Iterator
from typing import Any, Generic, Self, TypeVar

from . import _lib
from ._lib import ClosedError

T = TypeVar("T")

# Items that a task may receive before it lets other tasks run.
_TURN = 64
_LONGEST_SLEEP = 86400.0


class _Expired(TimeoutError):
    """The time-out of a receive, and not one that a signal's handler raises."""


class Handle:
    """Owns a pointer of the library's."""

    _free = ""  # the call that frees it
    _pointer = _lib.Pointer(0, "object")
    _pointer.take()
    _all: "weakref.WeakSet[Handle]" = weakref.WeakSet()

    def __init__(self, pointer: int) -> None:
        self._reset_threads()
        self._pointer = _lib.Pointer(pointer, type(self).__name__)
        Handle._all.add(self)

    def _reset_threads(self) -> None:
        self._lock = threading.RLock()

    def _live(self) -> _lib.Pointer:
        self._pointer.check()
        return self._pointer

    @contextlib.contextmanager
    def _unless_closed(self) -> Iterator[None]:
        """Whatever has failed since a signal's handler closed it, say that."""
        try:
            yield
        except (OSError, ctypes.ArgumentError):
            self._live()
            raise

    def _call(self, name: str, *args: Any) -> Any:
        with self._lock:
            return _lib.call(name, self._live(), *args)

    def _make(self, name: str, *args: Any) -> int:
        with self._lock:
            return _lib.make(name, self._live(), *args)

    @property
    def closed(self) -> bool:
        return not self._pointer.is_live

    def close(self) -> None:
        """Let go of it. This does nothing the second time."""
        with self._lock:
            if pointer := self._pointer.take():
                self._release(pointer)

    def _release(self, pointer: ctypes.c_void_p) -> None:
        _lib.call(self._free, pointer)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if self._pointer.is_live:
            self.close()

    def __reduce__(self) -> str:
        raise TypeError(f"a {type(self).__name__} cannot be copied or pickled")


def _after_fork() -> None:
    """The threads that held a lock or were waiting are not in the child."""
    for handle in list(Handle._all):
        handle._reset_threads()


os.register_at_fork(after_in_child=_after_fork)


class Source(Handle, Generic[T]):
    """Something to receive from: by a call, in a loop, or in asyncio."""

    _received = 0

    def _reset_threads(self) -> None:
        super()._reset_threads()
        self._sleepers: set[int] = set()  # an eventfd for each, which has it look again

    def _take(self) -> T | None:
        raise NotImplementedError

    def _fd(self) -> int:
        raise NotImplementedError

    def _look_around(self) -> float:
        """Before each sleep. Returns the seconds that it may last."""
        return _LONGEST_SLEEP

    def fileno(self) -> int:
        """A file descriptor for select() or epoll, readable when receive() is worth trying."""
        return self._fd()

    def close(self) -> None:
        """Let go of it. Loops over it end, and a waiting receive() raises ValueError."""
        with self._lock:
            # They look once they have the lock, and one may be this very thread.
            self._wake_sleepers()
            super().close()

    def _wake_sleepers(self) -> None:
        for sleeper in list(self._sleepers):
            os.eventfd_write(sleeper, 1)

    def _holds_items(self) -> bool:
        """Has it any that the file knows nothing of?"""
        return False

    @contextlib.contextmanager
    def _until_the_end(self) -> Iterator[None]:
        try:
            yield
        except _Expired:
            pass
        except ClosedError:
            if not self.closed:
                raise

    @contextlib.contextmanager
    def _watch(self) -> Iterator[tuple[int, int]]:
        """Two file descriptors to wait on, which stay open whatever is closed meanwhile."""
        with contextlib.ExitStack() as stack:
            stack.callback(os.close, closing := os.eventfd(0))
            stack.callback(self._forget, closing)
            with self._lock, self._unless_closed():
                self._sleepers.add(closing)
                stack.callback(os.close, source := os.dup(self._fd()))
                if self._holds_items():
                    os.eventfd_write(closing, 1)
            yield source, closing

    def _forget(self, sleeper: int) -> None:
        with self._lock:
            self._sleepers.discard(sleeper)

    @staticmethod
    def _deadline(timeout: float | None) -> float:
        if timeout is not None and not timeout >= 0:
            raise ValueError(f"a timeout is None, or 0 or more seconds, not {timeout}")
        return math.inf if timeout is None else time.monotonic() + timeout

    def _seconds_until(self, deadline: float) -> float:
        longest = self._look_around()
        left = deadline - time.monotonic()
        if left <= 0:
            raise _Expired(errno.ETIMEDOUT, "nothing was received in time")
        return min(left, longest)

    def receive(self, timeout: float | None = None) -> T:
        """The next one. TimeoutError if none comes within that many seconds."""
        deadline = self._deadline(timeout)
        while (item := self._take()) is None:
            seconds = self._seconds_until(deadline)
            with self._watch() as descriptors:
                poll = select.poll()
                for descriptor in descriptors:
                    poll.register(descriptor, select.POLLIN)
                poll.poll(seconds * 1000)
        return item

    async def receive_async(self, timeout: float | None = None) -> T:
        """The same in asyncio. Cancelling it loses nothing."""
        import asyncio  # slow to import, and most programs do without

        deadline = self._deadline(timeout)
        loop = asyncio.get_running_loop()
        self._received += 1
        if not self._received % _TURN:
            await asyncio.sleep(0)
        while (item := self._take()) is None:
            seconds = self._seconds_until(deadline)
            ready = asyncio.Event()
            with self._watch() as descriptors, contextlib.ExitStack() as stack:
                for descriptor in descriptors:
                    loop.add_reader(descriptor, ready.set)
                    stack.callback(loop.remove_reader, descriptor)
                stack.callback(loop.call_later(seconds, ready.set).cancel)
                await ready.wait()
        return item

    def iterate(self, timeout: float | None = None) -> Iterator[T]:
        """Each one, until this is closed or none has come for that many seconds."""
        with self._until_the_end():
            while True:
                yield self.receive(timeout)

    async def iterate_async(self, timeout: float | None = None) -> AsyncIterator[T]:
        """The same in asyncio."""
        with self._until_the_end():
            while True:
                yield await self.receive_async(timeout)

    def __iter__(self) -> Iterator[T]:
        return self.iterate()

    def __aiter__(self) -> AsyncIterator[T]:
        return self.iterate_async()
