# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Trees, as ordered mappings."""

import ctypes
import errno
from collections.abc import ItemsView, Iterator, MutableMapping, ValuesView
from typing import Any

from . import _lib
from ._structure import Structure

Pair = tuple[int, int]

_BATCH = 256
_MISSING: Any = object()


class _Items(ItemsView[int, int]):
    """Its base class would look each key up again, and fail if it has gone meanwhile."""

    _mapping: "Tree"

    def __iter__(self) -> Iterator[Pair]:
        return self._mapping.range()


class _Values(ValuesView[int]):
    _mapping: "Tree"

    def __iter__(self) -> Iterator[int]:
        return (value for _, value in self._mapping.range())

    def __contains__(self, value: object) -> bool:
        return any(found == value for found in self)


class Tree(Structure, MutableMapping[int, int]):
    """From Heap.tree(): unsigned keys of 64 or 128 bits, in rising order, to 64-bit values.

    Each call on one key is atomic, against BPF programs too; `tree[key] += 1` is two calls,
    so use add(). Iteration is no snapshot: it has every key that was there throughout.
    """

    @property
    def key_bits(self) -> int:
        return 128 if self._prefix == "tree128" else 64

    def _is_key(self, key: object) -> bool:
        return isinstance(key, int) and not key >> self.key_bits

    def _key(self, key: int) -> Any:
        key = _lib.unsigned(key, self.key_bits)
        return key if self.key_bits == 64 else (ctypes.c_uint64 * 2)(*divmod(key, 1 << 64))

    def _room(self, count: int) -> Any:
        return (ctypes.c_uint64 * (count * (self.key_bits // 64 + 1)))()

    def _pairs(self, room: Any, count: int) -> list[Pair]:
        if self.key_bits == 64:
            return list(zip(room[0:2 * count:2], room[1:2 * count:2]))
        return [(room[i] << 64 | room[i + 1], room[i + 2]) for i in range(0, 3 * count, 3)]

    def _pair(self, name: str, *args: Any) -> Pair | None:
        room = self._room(1)
        result = self._call(name, *args, room)
        if result == -errno.ENOENT:
            return None
        _lib.checked(result, "search the tree")
        return self._pairs(room, 1)[0]

    def _value(self, name: str, key: int) -> int:
        value = ctypes.c_uint64()
        result = self._call(name, self._key(key), value) if self._is_key(key) else -errno.ENOENT
        if result == -errno.ENOENT:
            raise KeyError(key)
        _lib.checked(result, "search the tree")
        return value.value

    def __getitem__(self, key: int) -> int:
        return self._value("lookup", key)

    def __setitem__(self, key: int, value: int) -> None:
        _lib.checked(self._call("update", self._key(key), _lib.unsigned(value), 0), "set the key")

    def __delitem__(self, key: int) -> None:
        self._value("delete", key)

    def __len__(self) -> int:
        return int(self._call("count"))

    def __iter__(self) -> Iterator[int]:
        return (key for key, _ in self.range())

    def items(self) -> ItemsView[int, int]:
        return _Items(self)

    def values(self) -> ValuesView[int]:
        return _Values(self)

    def range(self, start: int = 0, stop: int | None = None) -> Iterator[Pair]:
        """The pairs with start <= key < stop."""
        limit = 1 << self.key_bits
        first, last = max(start, 0), (limit if stop is None else min(stop, limit)) - 1
        room = self._room(_BATCH)
        while first <= last:
            count = self._call("range", self._key(first), self._key(last), room, _BATCH)
            pairs = self._pairs(room, _lib.checked(count, "read the range"))
            yield from pairs
            if count < _BATCH:
                break
            first = pairs[-1][0] + 1

    def insert(self, key: int, value: int) -> bool:
        """Add the key, unless it is there. Returns whether it did."""
        result = self._call("insert", self._key(key), _lib.unsigned(value))
        return result != -errno.EEXIST and not _lib.checked(result, "insert")

    def setdefault(self, key: int, default: int = 0, /) -> int:
        while not self.insert(key, default):
            if (value := self.get(key)) is not None:
                return value
        return default

    def add(self, key: int, delta: int = 1) -> int:
        """Add to its value, modulo 2**64, or add the key. Returns the value before, or 0."""
        old = ctypes.c_uint64()
        _lib.checked(self._call("add", self._key(key), delta % (1 << 64), old), "add")
        return old.value

    def _if_expected(self, result: int, key: int) -> bool:
        if result == -errno.ENOENT:
            raise KeyError(key)
        return result != -errno.ESTALE and not _lib.checked(result, "change the key")

    def compare_exchange(self, key: int, expected: int, desired: int) -> bool:
        """Set the key's value if it is the expected one. Returns whether it did."""
        found = ctypes.c_uint64(_lib.unsigned(expected))
        return self._if_expected(
            self._call("compare_exchange", self._key(key), found, _lib.unsigned(desired)), key)

    def delete_if(self, key: int, expected: int) -> bool:
        """Remove the key if it has the expected value. Returns whether it did."""
        return self._if_expected(
            self._call("delete_if", self._key(key), _lib.unsigned(expected)), key)

    def pop(self, key: int, /, default: Any = _MISSING) -> Any:
        try:
            return self._value("delete", key)
        except KeyError:
            if default is _MISSING:
                raise
            return default

    def popitem(self) -> Pair:
        """Remove the pair with the least key."""
        if pair := self.pop_min():
            return pair
        raise KeyError("the tree is empty")

    def floor(self, key: int) -> Pair | None:
        """The pair with the greatest key that is at most this one."""
        return self._pair("floor", self._key(key))

    def ceil(self, key: int) -> Pair | None:
        """The pair with the least key that is at least this one."""
        return self._pair("ceil", self._key(key))

    def min(self) -> Pair | None:
        return self._pair("min")

    def max(self) -> Pair | None:
        return self._pair("max")

    def pop_min(self) -> Pair | None:
        return self._pair("pop_min")

    def pop_max(self) -> Pair | None:
        return self._pair("pop_max")

    def pop_below(self, bound: int, most: int = _BATCH) -> list[Pair]:
        """Remove up to that many of the least keys that are below the bound."""
        room = self._room(_lib.unsigned(most, 31))
        count = self._call("pop_below", self._key(bound), room, most)
        return self._pairs(room, _lib.checked(count, "remove the keys"))
