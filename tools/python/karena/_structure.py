# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""What a heap's structures have in common, and the intern store."""

import ctypes
import errno
import os
import threading
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

from . import _abi, _lib
from ._handle import Handle


class HeapHandle(Handle):
    """A heap's pointer. Its consumers must be closed before it is."""

    _free = "heap__close"

    def __init__(self, pointer: int) -> None:
        self._consumers: weakref.WeakSet[Handle] = weakref.WeakSet()
        super().__init__(pointer)

    def _reset_threads(self) -> None:
        super()._reset_threads()
        self._walking = threading.Lock()  # held by a thread of Queue.items()

    def _release(self, pointer: ctypes.c_void_p) -> None:
        for consumer in list(self._consumers):
            consumer.close()
        with self._walking:
            super()._release(pointer)

    def _call_within(self, name: str, *args: Any) -> Any:
        """For a call that is given a pointer into the heap."""
        with self._lock:
            return _lib.call(name, *args, self._live())

    def _move(self, to: Any, source: Any, size: int) -> None:
        with self._lock:
            _lib.guarded(ctypes.memmove, to, source, size, self._live())


class Structure:
    """A queue, tree or intern store. It keeps its Heap alive, and is closed with it."""

    def __init__(self, heap: HeapHandle, prefix: str, pointer: int) -> None:
        self._heap, self._prefix, self._pointer = heap, prefix, pointer
        self._structure = self._call("structure")
        info = _abi.StructureInfo()
        heap._move(info, self._call_common("info"), ctypes.sizeof(info))
        self.name = os.fsdecode(info.name)
        self.kind = _abi.KINDS[info.kind]
        self.handle: int = info.handle  # the number by which BPF programs name it

    def _call(self, name: str, *args: Any) -> Any:
        return self._heap._call_within(f"{self._prefix}__{name}", self._pointer, *args)

    def _call_common(self, name: str, *args: Any) -> Any:
        return self._heap._call_within("structure__" + name, self._structure, *args)

    def stats(self) -> dict[str, int]:
        """Its counters, as in struct karena_stats."""
        stats = _abi.Stats()
        _lib.checked(self._call_common("stats", stats), "read the statistics")
        numbers = stats.numbers() | dict(zip(_abi.STATS_OF_KIND[self.kind], stats.of_kind))
        del numbers["kind"]
        return numbers

    def reset_stats(self) -> None:
        self._call_common("reset_stats")

    def verify(self) -> None:
        """Check all of it, while others use it. OSError with EUCLEAN if it is damaged."""
        _lib.checked(self._call_common("verify"), f"verify {self.name!r}")

    def remove(self) -> None:
        """Remove it from its heap. Those who still use it get FileNotFoundError."""
        _lib.explained(self._call_common("remove"))

    def __repr__(self) -> str:
        return f"<karena.{type(self).__name__} {self.name!r}>"


class InternStore(Structure, Mapping[int, bytes]):
    """From Heap.intern_store(): one id for each distinct string of bytes. It maps ids to them."""

    def intern(self, data: _lib.Bytes) -> tuple[int, bool]:
        """Their id, and whether this was their first sighting."""
        data, found = _lib.as_bytes(data), ctypes.c_uint64()
        first = _lib.checked(self._call("intern", data, len(data), found), "intern")
        return found.value, bool(first)

    def find(self, data: _lib.Bytes) -> int | None:
        """Their id, without storing them."""
        data, found = _lib.as_bytes(data), ctypes.c_uint64()
        result = self._call("find", data, len(data), found)
        if result == -errno.ENOENT:
            return None
        _lib.checked(result, "find")
        return found.value

    def reset(self) -> None:
        """Empty it, while others use it."""
        _lib.checked(self._call("reset"), "reset")

    def __getitem__(self, number: int) -> bytes:
        if not isinstance(number, int) or number >> 64:
            raise KeyError(number)
        buffer = ctypes.create_string_buffer(_abi.INTERN_MAX)
        result = self._call("read", number, buffer, len(buffer))
        if result == -errno.ENOENT:
            raise KeyError(number)
        return ctypes.string_at(buffer, _lib.checked(result, "read"))

    def __iter__(self) -> Iterator[int]:
        ids: list[int] = []
        # No Python code runs in this callback, and so no signal's handler.
        _lib.checked(self._call("each", _abi.ID_VISITOR(list.append), ids), "list")
        return iter(ids)

    def __len__(self) -> int:
        return self.stats()["items"]
