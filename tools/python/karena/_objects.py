# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""The list of named heaps and channels."""

import errno
import os
from typing import NamedTuple

from . import _abi, _lib


class ObjectInfo(NamedTuple):
    """What anyone may know of a heap or channel."""

    kind: str  # "heap" or "channel"
    name: str
    handle: int
    bytes: int
    created_ns: int
    persistent: bool
    mode: int
    uid: int
    gid: int
    pid: int  # the creator's
    creator: str  # its command name, or the name of its Node
    users: int


def describe(info: _abi.ObjectInfo) -> ObjectInfo:
    return ObjectInfo(_abi.KINDS.get(info.kind, "unknown"), os.fsdecode(info.name), info.handle,
                      info.bytes, info.created_ns, bool(info.flags & _abi.F_PERSIST), info.mode,
                      info.uid, info.gid, info.pid, os.fsdecode(info.comm), info.users)


def objects() -> list[ObjectInfo]:
    """All heaps and channels that have a name, oldest first."""
    info = _abi.ObjectInfo()
    found = []
    while (result := _lib.call("object__next", info)) != -errno.ENOENT:
        _lib.explained(result)
        found.append(describe(info))
    return found
