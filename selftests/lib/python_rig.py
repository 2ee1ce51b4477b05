# SPDX-License-Identifier: GPL-2.0
"""What the cases of python_test.sh share."""

import contextlib
import struct
import threading
from collections.abc import Callable, Iterator

MIB = 1 << 20
# For what must come. No case waits this long unless it fails.
PATIENCE = 60


@contextlib.contextmanager
def raises(expected: type[BaseException] | int, words: str = "") -> Iterator[None]:
    """The block must raise that exception, or an OSError with that errno."""
    try:
        yield
    except BaseException as error:
        if isinstance(expected, int):
            assert isinstance(error, OSError) and error.errno == expected, repr(error)
        else:
            assert isinstance(error, expected), repr(error)
        assert words in str(error), repr(error)
    else:
        raise AssertionError(f"no {expected}")


@contextlib.contextmanager
def soon(action: Callable[[], object]) -> Iterator[None]:
    """Do that in another thread, once the block has had time to fall asleep."""
    timer = threading.Timer(0.1, action)
    timer.start()
    yield
    timer.join()


def event_btf(first_field: str = "pid") -> bytes:
    """struct event { int pid; enum op { RUN = 1 } op; struct pair { int a[2]; } in; char s[]; }"""
    names = ["", "int", "char", "op", "RUN", "pair", "a", "event", first_field, "in", "s"]
    at = {name: len("\0".join(names[:i] + [""])) for i, name in enumerate(names)}
    integer, array, record, enum, signed = 1 << 24, 3 << 24, 4 << 24, 6 << 24, 1 << 24
    words = [at["event"], record | 4, 16, at[first_field], 2, 0, at["op"], 4, 32,
             at["in"], 6, 64, at["s"], 7, 128,
             at["int"], integer, 4, signed | 32,
             at["char"], integer, 1, signed | 8,
             at["op"], enum | 1, 4, at["RUN"], 1,
             0, array, 0, 2, 2, 2,
             at["pair"], record | 1, 8, at["a"], 5, 0,
             0, array, 0, 3, 2, 0]
    types, strings = struct.pack(f"{len(words)}I", *words), "\0".join(names + [""]).encode()
    return struct.pack("HBB5I", 0xeb9f, 1, 0, 24, 0, len(types), len(types),
                       len(strings)) + types + strings
