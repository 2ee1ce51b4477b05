# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Queues: BPF programs and threads push, and one consumer receives."""

import ctypes
import errno
import os
import struct
import threading

from . import _abi, _lib
from ._handle import Source
from ._structure import HeapHandle, Structure


class Item(bytes):
    """An item of a queue."""

    @property
    def pair(self) -> tuple[int, int]:
        """Its key and value. ValueError unless it has 16 bytes."""
        if len(self) != 16:
            raise ValueError(f"an item of {len(self)} bytes is no pair")
        key, value = struct.unpack("QQ", self)
        return key, value


class Consumer(Source[Item]):
    """From Queue.consumer(). It is closed with its Heap."""

    _free = "consumer__close"

    def __init__(self, heap: HeapHandle, pointer: int) -> None:
        self._heap = heap
        self._owner = os.getpid()
        self._buffer: ctypes.Array[ctypes.c_char] | None = None  # between calls
        super().__init__(pointer)
        heap._consumers.add(self)
        if heap.closed:
            self.close()

    # With a lock of its own, a signal's handler could wait for a thread that waits for it.
    @property
    def _lock(self) -> "threading.RLock":
        return self._heap._lock

    @_lock.setter
    def _lock(self, _: "threading.RLock") -> None:
        pass

    def _fd(self) -> int:
        return _lib.checked(self._call("consumer__fd"), "take the consumer's place")

    def _copy(self, name: str) -> Item | None:
        with self._lock:
            # A signal's handler that receives meanwhile must get another.
            buffer, self._buffer = self._buffer, None
            buffer = buffer or ctypes.create_string_buffer(_abi.ALLOC_MAX)
            result = self._call(name, buffer, len(buffer), self._heap._live())
            item = Item(ctypes.string_at(buffer, max(result, 0)))
            self._buffer = buffer
            # In a forked child, EBUSY says that the parent is still the consumer.
            if result == -errno.EBUSY and self._owner == os.getpid():
                return None
            if result != -errno.EBUSY:
                self._owner = os.getpid()
            if result == -errno.EAGAIN:
                return None
            _lib.checked(result, "receive")
            return item

    def _take(self) -> Item | None:
        return self._copy("consumer__pop_bytes")

    def peek(self) -> Item | None:
        """The oldest item, which stays there."""
        return self._copy("consumer__peek")


class Queue(Structure):
    """From Heap.queue()."""

    def push(self, key: int, value: int) -> None:
        """Add a pair of 64-bit numbers. OSError with ENOMEM if there is no room."""
        _lib.checked(self._call("push", _lib.unsigned(key), _lib.unsigned(value)), "push")

    def push_bytes(self, data: _lib.Bytes) -> None:
        data = _lib.as_bytes(data)
        _lib.checked(self._call("push_bytes", data, len(data)), "push")

    def search(self, key: int) -> int | None:
        """The value of the oldest pair with that key, which stays there."""
        value = ctypes.c_uint64()
        result = self._call("search", _lib.unsigned(key), value)
        if result == -errno.ENOENT:
            return None
        _lib.checked(result, "search")
        return value.value

    def items(self) -> list[Item]:
        """Copies of the items, oldest first. They stay there."""
        self._heap._live()
        items: list[Item] = []
        outcome: list[int | Exception] = []

        def visit(_: None, pointer: int, size: int) -> int:
            try:
                items.append(Item(ctypes.string_at(pointer, size)))
            except MemoryError:
                return -errno.ENOMEM
            return 0

        def walk() -> None:
            try:
                with self._heap._walking:
                    outcome.append(_lib.call("queue__each", self._pointer,
                                             _abi.QUEUE_VISITOR(visit), None, self._heap._live()))
            except Exception as error:
                outcome.append(error)

        # Not in the main thread: ctypes would swallow what a signal's handler raises in visit().
        # At exit that has ended, and no other can be started.
        if (main := threading.main_thread()) is threading.current_thread() and main.is_alive():
            walker = threading.Thread(target=walk)
            walker.start()
            walker.join()
        else:
            walk()
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        _lib.checked(outcome[0], "list")
        return items

    def consumer(self) -> Consumer:
        """Take the one consumer's place. OSError with EBUSY if it is taken."""
        with self._heap._lock:
            pointer = _lib.make("consumer__open", self._pointer, self._heap._live())
            return Consumer(self._heap, pointer)

    def __len__(self) -> int:
        return int(self._call("length"))
