# SPDX-License-Identifier: GPL-2.0
"""Print the row of bench.tsv that compares a subscriber with a callback on libbpf's ring buffer.

It takes the bench.bpf.o of the Go benchmark, and runs in a VM whose clock counts instructions.
"""

import ctypes
import gc
import statistics
import struct
import sys
import time
from collections.abc import Callable
from ctypes import c_char_p, c_int, c_size_t, c_uint64, c_void_p
from typing import Any

import karena

BURST, ROUNDS = 4000, 5
LIBBPF = ctypes.CDLL("libbpf.so.1")


class Event(ctypes.Structure):
    _fields_ = [("others", c_uint64 * 7), ("number", c_uint64)]


def libbpf(name: str, result: Any, *args: Any) -> Any:
    function = LIBBPF[name]
    function.restype = result
    return function(*args)


def load(path: str) -> tuple[Callable[[int], None], int]:
    """A function that sends a burst to a channel, or for 0 to the ring buffer; and that."""
    bpf = c_void_p(libbpf("bpf_object__open", c_void_p, c_char_p(path.encode())))
    if not bpf or libbpf("bpf_object__load", c_int, bpf):
        sys.exit(f"cannot load {path}")
    program = c_void_p(libbpf("bpf_object__find_program_by_name", c_void_p, bpf, b"send"))

    def send(handle: int) -> None:
        arguments = (c_uint64 * 2)(handle, BURST)
        # A struct bpf_test_run_opts, as far as its ctx_size_in.
        layout = struct.Struct("NPPIIPPII")
        opts = ctypes.create_string_buffer(
            layout.pack(layout.size, 0, 0, 0, 0, ctypes.addressof(arguments), 0, 16, 0), 256)
        libbpf("bpf_prog_test_run_opts", c_int, libbpf("bpf_program__fd", c_int, program), opts)

    return send, libbpf("bpf_object__find_map_fd_by_name", c_int, bpf, b"ring")


def measure(send: Callable[[], None], drain: Callable[[], int]) -> float:
    costs = []
    gc.collect()
    for _ in range(ROUNDS):
        send()
        start = time.perf_counter_ns()
        total = drain()
        costs.append((time.perf_counter_ns() - start) / BURST)
        if total != BURST * (BURST - 1) // 2:
            sys.exit("the messages are not those that were sent")
    return statistics.median(costs)


def ours(path: str, send: Callable[[int], None]) -> float:
    def drain() -> int:
        total = 0
        for message in subscriber.iterate(0):
            total += message["number"]
        return total

    with karena.Channel("bench-python", create=True) as channel, channel.subscribe() as subscriber:
        channel.set_type(karena.Type.from_file(path, "event"))
        return measure(lambda: send(channel.handle), drain)


def peer(send: Callable[[int], None], ring: int) -> float:
    total = 0

    def on_event(_context: None, data: int, _size: int) -> int:
        nonlocal total
        total += ctypes.cast(data, ctypes.POINTER(Event)).contents.number
        return 0

    def drain() -> int:
        nonlocal total
        total = 0
        libbpf("ring_buffer__consume", c_int, reader)
        return total

    callback = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)(on_event)
    reader = c_void_p(libbpf("ring_buffer__new", c_void_p, ring, callback, None, None))
    return measure(lambda: send(0), drain)


def main(path: str) -> None:
    send, ring = load(path)
    a, b = ours(path, send), peer(send, ring)
    print(f"bpf/python-read\tinstructions\t{a:.2f}\t{b:.2f}\t{a / b:.3f}")


if __name__ == "__main__":
    main(sys.argv[1])
