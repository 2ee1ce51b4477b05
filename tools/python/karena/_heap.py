# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Heaps, their blocks, and the sections that protect those."""

import ctypes
import errno
import threading
from typing import NamedTuple, Self

from . import _abi, _lib
from ._objects import ObjectInfo, describe
from ._queue import Queue
from ._structure import HeapHandle, InternStore
from ._tree import Tree


class Stall(NamedTuple):
    """A reader that has stayed in its section for long."""

    pid: int
    tid: int
    bpf: bool  # it is a BPF program that runs in that thread
    epochs: int


class Section:
    """From Heap.section(). Within `with`, no block that was retired meanwhile is freed."""

    def __init__(self, heap: "Heap") -> None:
        self._heap = heap
        self._guard = _abi.Guard()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        thread, guard = threading.current_thread(), _abi.Guard()
        try:
            with self._heap._lock:
                if self._thread:
                    raise ValueError("the Section has been entered; to nest, make another")
                # First, so that no signal's handler can close the heap under the section.
                self._heap._sections += 1
                self._thread, self._guard = thread, guard
                _lib.checked(self._heap._call("epoch__enter", guard), "enter a section")
        except BaseException:
            if self._guard is guard:
                self.__exit__()
            raise
        return self

    def _own_guard(self) -> _abi.Guard:
        if self._thread is not threading.current_thread():
            raise ValueError("this thread is not in the Section")
        return self._guard

    def __exit__(self, *_: object) -> None:
        guard = self._own_guard()
        with self._heap._lock:
            try:
                if guard.reader:
                    _lib.call("epoch__exit", guard)
            finally:
                self._thread = None
                self._heap._sections -= 1

    def protect(self) -> bool:
        """May the addresses just read be followed? If not, start again from the root."""
        result = _lib.call("epoch__protect", self._own_guard())
        return bool(result != -errno.EAGAIN and not _lib.checked(result, "protect"))


class Heap(HeapHandle):
    """Open the heap of that name. With a size in bytes, create it if need be; that takes CAP_BPF.

    The other options are those of struct karena_heap_opts, for a new heap.
    """

    _sections = 0

    def __init__(self, name: str, *, size: int | None = None, exclusive: bool = False,
                 persist: bool = False, mode: int | None = None, group: int | str | None = None,
                 max_threads: int = 0, max_structures: int = 0, stall_threshold: int = 0) -> None:
        opts = _abi.HeapOpts(
            **_lib.creation(exclusive=exclusive, persist=persist, mode=mode, group=group),
            bytes=size or 0, max_threads=max_threads, max_structures=max_structures,
            stall_threshold=stall_threshold)
        if size is not None:
            super().__init__(_lib.make("heap__open_or_create", _lib.c_string(name), opts))
        elif bytes(opts) == bytes(_abi.HeapOpts()):
            super().__init__(_lib.make("heap__open", _lib.c_string(name)))
        else:
            raise ValueError("the options are for creating a heap, which needs a size")

    @staticmethod
    def unlink(name: str) -> None:
        """Remove the name. Those who have the heap open keep it."""
        _lib.explained(_lib.call("heap__unlink", _lib.c_string(name)))

    def close(self) -> None:
        """Let go of it, its structures and their consumers. EBUSY while a Section is entered."""
        with self._lock:
            if self._sections:
                raise OSError(errno.EBUSY, "cannot close the heap: a Section is still entered")
            super().close()

    @property
    def handle(self) -> int:
        """The number by which BPF programs name it."""
        return int(self._call("heap__handle"))

    def info(self) -> ObjectInfo:
        info = _abi.ObjectInfo()
        _lib.explained(self._call("heap__info", info))
        return describe(info)

    def stats(self) -> dict[str, int]:
        """Its memory and reclamation, as in struct karena_heap_stats."""
        stats = _abi.HeapStats()
        _lib.checked(self._call("heap__stats", stats), "read the statistics")
        return stats.numbers()

    def arena_fd(self) -> int:
        """A new file descriptor of its arena, for a BPF loader. The caller closes it."""
        return _lib.explained(self._call("heap__arena_fd"))

    def _open(self, call: str, name: str, create: bool, max_bytes: int, flags: int = 0) -> int:
        opts = _abi.StructureOpts(flags=flags | _abi.F_CREATE * create, max_bytes=max_bytes)
        return self._make(call, _lib.c_string(name), opts)

    def queue(self, name: str, *, create: bool = True, max_bytes: int = 0) -> Queue:
        """Find or create a queue. A new one may take max_bytes of the heap; 0 is no limit."""
        return Queue(self, "queue", self._open("queue__open", name, create, max_bytes))

    def tree(self, name: str, *, create: bool = True, max_bytes: int = 0, key_bits: int = 64,
             classic: bool = False) -> Tree:
        """Find or create a tree. One of the classic form can be shared with karena 0.1."""
        if key_bits not in (64, 128):
            raise ValueError(f"key_bits is 64 or 128, not {key_bits}")
        prefix, call = ("tree", "open_v2") if key_bits == 64 else ("tree128", "open")
        return Tree(self, prefix, self._open(f"{prefix}__{call}", name, create, max_bytes,
                                             _abi.F_CLASSIC * classic))

    def intern_store(self, name: str, *, create: bool = True, max_bytes: int = 0) -> InternStore:
        """Find or create an intern store."""
        return InternStore(self, "intern", self._open("intern__open", name, create, max_bytes))

    # Blocks, for structures of one's own. An address is what BPF programs use.

    def section(self) -> Section:
        return Section(self)

    def _locate(self, address: int, size: int) -> int:
        pointer = self._call("heap__pointer", _lib.unsigned(address), _lib.unsigned(size))
        if not pointer:
            raise OSError(errno.EFAULT, f"{size} bytes at {address:#x} are not in the heap")
        return int(pointer)

    def alloc(self, size: int) -> int:
        """The address of a new block. It is not cleared."""
        with self._lock:
            pointer = self._call("heap__alloc", _lib.unsigned(size))
            _lib.checked(0 if pointer else -ctypes.get_errno(), f"allocate {size} bytes")
            return int(self._call("heap__address", pointer))

    def read(self, address: int, size: int) -> bytes:
        source = self._locate(address, _lib.unsigned(size, 31))
        buffer = ctypes.create_string_buffer(size)
        self._move(buffer, source, size)
        return buffer.raw

    def write(self, address: int, data: _lib.Bytes) -> None:
        data = _lib.as_bytes(data)
        self._move(self._locate(address, len(data)), data, len(data))

    def free(self, address: int) -> None:
        """Free a block that nobody else can be using."""
        _lib.checked(self._call("heap__free", self._locate(address, 1)), "free the block")

    def retire(self, address: int) -> None:
        """Free a block once no section can hold it."""
        _lib.checked(self._call("epoch__retire", self._locate(address, 1)), "retire the block")

    def poll(self) -> int:
        """Free some of what this thread has retired. Returns how many blocks."""
        return _lib.checked(self._call("epoch__poll"), "poll")

    def trim(self) -> None:
        """Free all that can be freed, and merge free blocks."""
        _lib.checked(self._call("heap__trim"), "trim")

    def stalls(self) -> list[Stall]:
        stall, stalls, place = _abi.Stall(), [], 0
        while (place := self._call("epoch__stall", place, stall)) != -errno.ENOENT:
            _lib.checked(place, "look for stalls")
            stalls.append(Stall(stall.pid, stall.tid, bool(stall.flags & 1), stall.epochs))
        return stalls
