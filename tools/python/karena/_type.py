# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""The types of messages. The library checks them, since any user can make one."""

import ctypes
import os
from typing import Any, Self

from . import _abi, _lib
from ._handle import Handle
from ._layout import Field, layout_of


class Type(Handle):
    """A C struct, from its BTF. Use from_file(), from_btf() or Channel.type()."""

    _free = "type__free"

    def __init__(self, pointer: int) -> None:
        super().__init__(pointer)
        # Now, while nobody else can close what the entries point into.
        self._layout = layout_of(self.name, self._field(0), self._entry(0).least_bytes)

    def _entry(self, index: int) -> _abi.Field:
        entry = _abi.Field()
        _lib.checked(self._call("type__field", index, entry), "read the type")
        return entry

    def _field(self, index: int) -> Field:
        entry, within, inner = self._entry(index), [], index + 1
        while inner < index + entry.span:
            within.append(self._field(inner))
            inner += self._entry(inner).span
        constants = [entry.constants[i] for i in range(entry.nr_constants)]
        return Field((entry.name or b"").decode(), entry.kind, entry.flags, entry.offset,
                     entry.bytes, entry.bits, entry.count,
                     tuple((constant.value, constant.name.decode()) for constant in constants),
                     tuple(within))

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
        self._live()
        return self._layout.decode(_lib.as_bytes(data))
