# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Decoding messages by a layout that the library has checked. It is plain data, compiled once."""

import errno
import functools
import struct
import sys
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from . import _abi

# Gives the value of a field whose parent begins at that byte of a message, or else ABSENT.
Reader = Callable[[bytes, int], Any]
ABSENT: Any = object()

_INTEGERS = {1: "B", 2: "H", 4: "I", 8: "Q"}


class Field(NamedTuple):
    """As in struct karena_field."""

    name: str
    kind: int
    flags: int
    offset: int
    size: int
    bits: int
    length: int
    constants: tuple[tuple[int, str], ...]
    within: tuple["Field", ...]


def _byte_order(field: Field) -> Literal["little", "big"]:
    if field.flags & _abi.FIELD_F_BIG_ENDIAN:
        return "big"
    return "little" if field.flags & _abi.FIELD_F_LITTLE_ENDIAN else sys.byteorder


def _format(field: Field) -> str | None:
    """For the struct module, if that gives the field's value as it is."""
    order = "<" if _byte_order(field) == "little" else ">"
    if field.constants or field.offset % 8 or field.bits != 8 * field.size:
        return None
    if field.kind == _abi.VALUE_REAL:
        return order + ("f" if field.size == 4 else "d")
    if field.kind == _abi.VALUE_UNSIGNED:
        return order + _INTEGERS[field.size]
    return order + _INTEGERS[field.size].lower() if field.kind == _abi.VALUE_SIGNED else None


def _plain_reader(field: Field, form: str) -> Reader:
    unpack, start, end = struct.Struct(form).unpack_from, field.offset // 8, field.size
    end += start
    return lambda data, at: unpack(data, at + start)[0] if at + end <= len(data) else ABSENT


def _integer_reader(field: Field) -> Reader:
    start, end, order = field.offset // 8, -(-(field.offset + field.bits) // 8), _byte_order(field)
    shift = field.offset % 8 if order == "little" else -(field.offset + field.bits) % 8
    is_signed = field.kind == _abi.VALUE_SIGNED or field.flags & _abi.FIELD_F_SIGNED
    mask, sign = (1 << field.bits) - 1, 1 << field.bits - 1 if is_signed else 0
    names = dict(reversed(field.constants))

    def read(data: bytes, at: int) -> Any:
        if at + end > len(data):
            return ABSENT
        number = (int.from_bytes(data[at + start:at + end], order) >> shift & mask ^ sign) - sign
        if field.kind == _abi.VALUE_BOOL:
            return bool(number)
        return names.get(number % (1 << 64), number) if names else number

    return read


def _string_reader(field: Field) -> Reader:
    start = field.offset // 8
    end = 1 << 32 if field.flags & _abi.FIELD_F_OPEN else start + field.length

    def read(data: bytes, at: int) -> Any:
        if at + start > len(data):
            return ABSENT
        return data[at + start:at + end].partition(b"\0")[0].decode(errors="surrogateescape")

    return read


def _array_reader(field: Field, whole_size: int) -> Reader:
    read_element, step = _reader(field.within[0], whole_size), field.within[0].size or 1

    def read(data: bytes, at: int) -> Any:
        start, end = at + field.offset // 8, len(data)
        if start > end:
            return ABSENT
        if not field.flags & _abi.FIELD_F_OPEN:
            end = min(end, start + field.size)
        elif end == whole_size and not any(data[start:]):
            return []  # the struct's padding
        return [element for at in range(start, end, step)
                if (element := read_element(data, at)) is not ABSENT]

    return read


def _struct_reader(field: Field, whole_size: int) -> Reader:
    members = [(member.name, _reader(member, whole_size)) for member in field.within]

    def read(data: bytes, at: int) -> Any:
        at += field.offset // 8
        if at > len(data):
            return ABSENT
        return {name: value for name, read_member in members
                if (value := read_member(data, at)) is not ABSENT}

    return read


def _reader(field: Field, whole_size: int) -> Reader:
    if field.kind == _abi.VALUE_STRUCT:
        return _struct_reader(field, whole_size)
    if field.kind == _abi.VALUE_ARRAY:
        return _array_reader(field, whole_size)
    if field.kind == _abi.VALUE_STRING:
        return _string_reader(field)
    form = _format(field)
    return _plain_reader(field, form) if form else _integer_reader(field)


def _is_open(field: Field) -> bool:
    return bool(field.flags & _abi.FIELD_F_OPEN) or any(map(_is_open, field.within))


class Layout:
    """A type's fields. Use layout_of(), so that messages from another process share one."""

    def __init__(self, name: str, root: Field, least: int) -> None:
        self.name, self._root = name, root
        self.lengths = range(least, 1 << 32 if _is_open(root) else root.size + 1)
        self._read = _reader(root, root.size)
        # The message's own numbers and strings, which can be read without the others.
        self.leaves = {field.name: _reader(field, root.size) for field in root.within
                       if field.kind not in (_abi.VALUE_STRUCT, _abi.VALUE_ARRAY)}

    def decode(self, data: bytes) -> dict[str, Any]:
        if len(data) not in self.lengths:
            raise OSError(errno.EMSGSIZE, f"a message of {len(data)} bytes is no {self.name}")
        value: dict[str, Any] = self._read(data, 0)
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return layout_of, (self.name, self._root, self.lengths.start)


@functools.lru_cache(maxsize=64)
def layout_of(name: str, root: Field, least: int) -> Layout:
    return Layout(name, root, least)
