# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""The types of messages. The library checks and decodes them, since any user can make one."""

import ctypes
import errno
import os
from typing import Any, Self

from . import _abi, _lib
from ._handle import Handle


def _scalar(value: _abi.Value) -> int | float | str:
    number: int = value.number
    if value.kind == _abi.VALUE_STRING:
        return ctypes.string_at(value.text, value.len).decode(errors="surrogateescape")
    if value.text:
        return ctypes.string_at(value.text).decode()
    if value.kind == _abi.VALUE_SIGNED:
        return ctypes.c_int64(number).value
    if value.kind == _abi.VALUE_BOOL:
        return bool(number)
    if value.kind == _abi.VALUE_WIDE:
        return int(value.high) << 64 | number
    if value.kind == _abi.VALUE_REAL:
        return float(value.real)
    return number


class Type(Handle):
    """A C struct, from its BTF. Use from_file(), from_btf() or Channel.type()."""

    _free = "type__free"

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], name: str) -> Self:
        """The struct of that name in a BPF object, or in a file of raw BTF."""
        return cls(_lib.make("type__from_file", _lib.c_string(path), _lib.c_string(name)))

    @classmethod
    def from_btf(cls, btf: _lib.Bytes, name: str) -> Self:
        """The struct of that name in raw BTF."""
        btf = _lib.as_bytes(btf)
        return cls(_lib.make("type__from_btf", btf, len(btf), _lib.c_string(name)))

    @property
    def name(self) -> str:
        schema = _abi.Schema()
        self._call("type__schema", schema)
        return os.fsdecode(schema.name)

    def to_c(self) -> str:
        """Its declaration."""
        text = ctypes.c_void_p(self._make("type__to_c"))
        try:
            return ctypes.string_at(text).decode()
        finally:
            _lib.libc.free(text)

    def decode(self, data: _lib.Bytes) -> dict[str, Any]:
        """A message's fields. Structs become dicts, arrays lists, and enums their names.

        An array of char becomes a str; bytes that are not UTF-8 stay in it as surrogates.
        OSError with EMSGSIZE if the message is too long or too short for the type.
        """
        data = _lib.as_bytes(data)
        top: list[dict[str, Any]] = []
        unfinished: list[Any] = [top]

        def visit(pointer: Any) -> None:
            value = pointer.contents
            if value.kind == _abi.VALUE_END:
                unfinished.pop()
                return
            parent = unfinished[-1]
            item: object
            if value.kind in (_abi.VALUE_STRUCT, _abi.VALUE_ARRAY):
                item = {} if value.kind == _abi.VALUE_STRUCT else []
                unfinished.append(item)
            else:
                item = _scalar(value)
            if isinstance(parent, list):
                parent.append(item)
            else:
                parent[value.name.decode()] = item

        result = _lib.visit_each(_abi.VALUE_VISITOR, visit, lambda visitor: self._call(
            "type__decode", data, len(data), visitor, None))
        if result == -errno.EMSGSIZE:
            raise OSError(-result, f"a message of {len(data)} bytes is no {self.name}")
        _lib.checked(result, "decode the message")
        return top[0]
