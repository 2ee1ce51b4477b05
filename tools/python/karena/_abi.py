# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""The structures and constants of libkarena's headers, under their C names less the prefix."""

import ctypes
from ctypes import c_char, c_char_p, c_int32, c_void_p
from ctypes import c_uint32 as u32
from ctypes import c_uint64 as u64
from typing import Any

KINDS = {1: "heap", 2: "channel", 3: "queue", 4: "tree", 5: "intern"}
F_CREATE, F_EXCL, F_PERSIST, F_GID, F_CLASSIC = 1, 2, 4, 8, 1 << 8
MODE_EXACT = 1 << 16
CHANNEL_F_BPF_ONLY, CHANNEL_F_LANES, CHANNEL_F_TIME = 1, 2, 4
SUBSCRIBE_F_RESUME, SUBSCRIBE_F_LOSSES, SUBSCRIBE_F_MERGE, SUBSCRIBE_F_UNLINKED = 1, 2, 4, 16
MESSAGE_F_LATE = 1
PATTERN_TOPIC, PATTERN_BROADCAST, PATTERN_MAILBOX = 1, 2, 3
DROP_CAUSES = ("too_large", "no_block", "nesting", "contention", "damaged")
ALLOC_MAX, INTERN_MAX = 16368, 8192
TREE_EXIST = 1
(VALUE_UNSIGNED, VALUE_SIGNED, VALUE_BOOL, VALUE_WIDE, VALUE_REAL, VALUE_STRING, VALUE_STRUCT,
 VALUE_ARRAY) = range(1, 9)
FIELD_F_OPEN, FIELD_F_BIG_ENDIAN, FIELD_F_LITTLE_ENDIAN, FIELD_F_SIGNED = 1, 2, 4, 8


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Struct(ctypes.Structure):
    """It sets its size field, and refuses a number that ctypes would silently cut short."""

    def __init__(self, **values: Any) -> None:
        super().__init__()
        if self._fields_[0][0] == "size":
            self.size = ctypes.sizeof(self)
        for name, value in values.items():
            setattr(self, name, value)
            if isinstance(value, int) and getattr(self, name) != value:
                raise ValueError(f"{name} is out of range: {value}")

    def numbers(self) -> dict[str, int]:
        values = {field[0]: getattr(self, field[0]) for field in self._fields_}
        return {name: value for name, value in values.items()
                if isinstance(value, int) and name not in ("size", "reserved")}


class ObjectInfo(Struct):
    _fields_ = [*fields(u32, "size kind"), *fields(u64, "handle bytes created_ns"),
                *fields(u32, "flags mode uid gid pid users"), ("comm", c_char * 16),
                ("name", c_char * 128)]


class ChannelConfig(Struct):
    _fields_ = [*fields(u32, "capacity max_size"), *fields(u64, "budget first_seq"),
                *fields(u32, "max_publishers max_subscribers max_views pattern flags max_writers"),
                ("bytes", u64), ("reserved", u32 * 2)]


class ChannelOpts(Struct):
    _fields_ = [*fields(u32, "size flags mode gid"), ("prefix", c_char_p), ("schema", c_void_p),
                ("config", ChannelConfig), ("wait_ms", c_int32), ("reserved", u32)]


class ChannelInfo(Struct):
    _fields_ = [*fields(u32, "size version rights created"), ("config", ChannelConfig),
                ("rest_of_geometry", u64 * 40)]


class ChannelStats(Struct):
    _fields_ = [*fields(u32, "size publishers subscribers views"),
                *fields(u64, "next_seq published dropped"), ("drops", u64 * 8),
                *fields(u64, "wakeups repairs"),
                *fields(u32, "blocks blocks_free blocks_bpf blocks_publishers"), ("lost", u64)]


class SubscriberOpts(Struct):
    _fields_ = [*fields(u32, "size flags"), *fields(u64, "history seq"),
                *fields(u32, "views batch max_delay_us reserved"),
                *fields(u32, "reader readers merge_delay_us reserved2")]


class Position(Struct):
    _fields_ = [*fields(u32, "size reserved"), *fields(u64, "next_seq received lost lag failed")]


class Schema(Struct):
    _fields_ = [("fingerprints", c_char * 128), ("name", c_char * 128), ("rest", c_char * 256)]


class Constant(Struct):
    _fields_ = [("name", c_char_p), *fields(u64, "value index")]


class Field(Struct):
    _fields_ = [*fields(u32, "size kind flags span"), ("name", c_char_p), ("offset", u64),
                *fields(u32, "bytes bits count nr_constants"),
                ("constants", ctypes.POINTER(Constant)), ("least_bytes", u64)]


class HeapOpts(Struct):
    _fields_ = [*fields(u32, "size flags"), ("bytes", u64),
                *fields(u32, "mode gid max_threads max_structures retire_threshold poll_budget"),
                *fields(u32, "stall_threshold reserved")]


class HeapStats(Struct):
    _fields_ = [*fields(u32, "size reserved"),
                *fields(u64, "capacity in_use pending epoch alloc_failures guard_failures"),
                ("free_chunks", u64)]


class Guard(Struct):
    _fields_ = [("reader", c_void_p), ("bound", u64)]


class Stall(Struct):
    _fields_ = [*fields(u32, "pid tid flags reserved"), ("epochs", u64)]


class StructureOpts(Struct):
    _fields_ = [*fields(u32, "size flags"), ("max_bytes", u64)]


class StructureInfo(Struct):
    _fields_ = [*fields(u32, "size kind flags index"), *fields(u64, "handle max_bytes seed"),
                ("name", c_char * 128)]


class Stats(Struct):
    _fields_ = [*fields(u32, "size kind"),
                *fields(u64, "items no_memory too_large contended corrupt"),
                ("of_kind", u64 * 10), ("charged", u64)]


STATS_OF_KIND = {
    "queue": ("pushed", "popped", "repairs"),
    "tree": ("inserts", "deletes", "updates", "retries", "depth"),
    "intern": ("stores", "hits", "bytes_saved", "growths", "resets", "bytes", "payload"),
}

QUEUE_VISITOR = ctypes.CFUNCTYPE(ctypes.c_int, c_void_p, c_void_p, ctypes.c_size_t)
# The first two arguments of a karena_intern_visit_fn. It returns 0 for None.
ID_VISITOR = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.py_object, u64)
