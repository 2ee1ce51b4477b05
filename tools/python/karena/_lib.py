# SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
"""Calls into libkarena: their prototypes, their arguments and their errors."""

import contextlib
import ctypes
import errno
import functools
import grp
import math
import operator
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from . import _abi

Bytes = bytes | bytearray | memoryview

_LETTERS: dict[str, Any] = {
    "p": ctypes.c_void_p, "s": ctypes.c_char_p, "i": ctypes.c_int, "u": ctypes.c_uint32,
    "q": ctypes.c_uint64, "z": ctypes.c_size_t, "v": None, "o": ctypes.py_object,
}

# For each karena_PREFIX__NAME(): NAME:RESULT followed by the arguments, a letter each.
# "k" is a tree's key.
_TREE = """handle:qp structure:pp insert:ipkq update:ipkqu add:ipkqp compare_exchange:ipkpq
           delete:ipkp delete_if:ipkq lookup:ipkp floor:ipkp ceil:ipkp min:ipp max:ipp
           pop_min:ipp pop_max:ipp pop_below:ipkpz range:ipkkpz count:qp"""
_PROTOTYPES = {
    "object": "next:ip",
    "channel": """open:psp from_fd:pi close:vp unlink:isp fd:ip handle:qp info:ippp stats:ipp
                  type:pp claim_type:ipp check_type:ipp""",
    "publisher": "new:ppp free:vp publish:ippz id:up",
    "subscriber": "new:ppp free:vp receive_batch:ippzpui flush:ip position:ipp fd:ip",
    "mailbox": "own:pspp",
    "type": "from_file:pss from_btf:ppzs free:vp schema:vpp to_c:pp field:ipup",
    "heap": """open:ps open_or_create:psp close:vp unlink:is handle:qp info:ipp stats:ipp trim:ip
               arena_fd:ip alloc:ppz free:ipp address:qpp pointer:ppqz""",
    "epoch": "enter:ipp exit:vp protect:ip retire:ipp poll:ip stall:ipup",
    "structure": "info:pp stats:ipp reset_stats:vp verify:ip remove:ip",
    "queue": """open:ppsp structure:pp push:ipqq push_bytes:ippz length:qp search:ipqp
                each:ippp""",
    "consumer": "open:pp close:vp fd:ip pop_bytes:ippz peek:ippz",
    "intern": """open:ppsp structure:pp intern:ippzp find:ippzp read:ipqpz each:ippo reset:ip""",
    "tree": "open_v2:ppsp " + _TREE.replace(":ipkk", ":ipqq").replace(":ipk", ":ipq"),
    "tree128": "open:ppsp " + _TREE.replace(":ipkk", ":ippp").replace(":ipk", ":ipp"),
}

libc = ctypes.CDLL(None)

# The longest that the library may wait: Python runs no signal's handler meanwhile.
_WAIT_SECONDS = 0.1


class ClosedError(ValueError):
    pass


class Pointer:
    """A pointer of the library's, until it is taken back to be freed.

    ctypes reads it within the call, where no signal's handler can run. So a handler that closes
    something makes a call that is about to begin fail. As an extra, last argument, which C
    ignores, it guards the pointers that last only as long as it does.
    """

    def __init__(self, address: int, owner: str) -> None:
        self._as_parameter_ = ctypes.c_void_p(address)
        self.is_live = True
        self.owner = owner

    def take(self) -> ctypes.c_void_p | None:
        self.is_live = False
        return vars(self).pop("_as_parameter_", None)  # type: ignore[no-any-return]

    def check(self) -> None:
        if not self.is_live:
            raise ClosedError(f"the {self.owner} is closed") from None


@functools.cache
def _library() -> ctypes.CDLL:
    """Loaded at first use, so that the package can be imported where there is no karena."""
    name = os.environ.get("KARENA_LIBRARY") or "libkarena.so.0"
    try:
        library = ctypes.CDLL(name, use_errno=True)
    except OSError as error:
        raise OSError(f"{error}: install libkarena, or name it in KARENA_LIBRARY") from None
    library.karena_last_error.restype = ctypes.c_char_p
    return library


@functools.cache
def function(name: str) -> Callable[..., Any]:
    """karena_channel__open() for "channel__open"."""
    prefix, short_name = name.split("__")
    letters = dict(word.split(":") for word in _PROTOTYPES[prefix].split())[short_name]
    try:
        result = _library()["karena_" + name]
    except AttributeError:
        raise OSError(f"libkarena is too old: it has no karena_{name}()") from None
    result.restype = _LETTERS[letters[0]]
    result.argtypes = tuple(_LETTERS[letter] for letter in letters[1:])
    return result


def _by_reference(args: tuple[Any, ...]) -> list[Any]:
    return [ctypes.byref(arg) if isinstance(arg, (_abi.Struct, ctypes.c_uint64)) else arg
            for arg in args]


def _blame_closed(args: tuple[Any, ...]) -> None:
    for arg in args:
        if isinstance(arg, Pointer):
            arg.check()


def guarded(c_function: Callable[..., Any], *args: Any) -> Any:
    try:
        return c_function(*_by_reference(args))
    except ctypes.ArgumentError:
        _blame_closed(args)
        raise


def call(name: str, *args: Any) -> Any:
    return guarded(function(name), *args)


def own_error(number: int, text: str) -> OSError:
    error = OSError(number, text)
    vars(error)["_is_own"] = True
    return error


@contextlib.contextmanager
def ignoring_own_errors() -> Iterator[None]:
    """But not one that a signal's handler raises, such as a TimeoutError."""
    try:
        yield
    except OSError as error:
        if "_is_own" not in vars(error):
            raise


def _library_error(number: int, message: bytes) -> OSError:
    # Names in it come from any user, and a traceback goes to a terminal.
    text = message.decode(errors="backslashreplace")
    return own_error(number, "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text))


def make(name: str, *args: Any) -> int:
    """For a call that returns a pointer, or explains why not."""
    steps: list[Callable[[], Any]] = [functools.partial(function(name), *_by_reference(args)),
                                      ctypes.get_errno, _library().karena_last_error]
    try:
        # In one step, or a signal's handler could put its own failure in their place.
        pointer, number, message = map(operator.call, steps)
    except ctypes.ArgumentError:
        _blame_closed(args)
        raise
    if not pointer:
        raise _library_error(number, message)
    return int(pointer)


def explained(result: int) -> int:
    """For the result of a call that explains its failures."""
    if result < 0:
        raise _library_error(-result, _library().karena_last_error())
    return result


def checked(result: int, doing: str) -> int:
    """For the result of a call on the data path, which has only its errno."""
    if result < 0:
        raise own_error(-result, f"cannot {doing}: {os.strerror(-result)}")
    return result


def unsigned(number: int, bits: int = 64) -> int:
    number = operator.index(number)
    if number >> bits:
        raise ValueError(f"{number} is not from 0 to 2**{bits} - 1")
    return number


def c_string(text: str | os.PathLike[str]) -> bytes:
    encoded = os.fsencode(text)
    if b"\0" in encoded:
        raise ValueError(f"{text!r} has a NUL")
    return encoded


def as_bytes(data: Bytes) -> bytes:
    """Not bytes(data), which would take a number for that many zeros."""
    return data if isinstance(data, bytes) else memoryview(data).tobytes()


def creation(*, exclusive: bool, persist: bool, mode: int | None,
             group: int | str | None) -> dict[str, int]:
    """The fields that the options of a heap and of a channel have in common."""
    flags = _abi.F_EXCL * exclusive | _abi.F_PERSIST * persist | _abi.F_GID * (group is not None)
    if isinstance(group, str):
        try:
            group = grp.getgrnam(group).gr_gid
        except KeyError:
            raise ValueError(f"there is no group {group!r}") from None
    return {"flags": flags, "mode": 0 if mode is None else mode | _abi.MODE_EXACT,
            "gid": group or 0}


def refuse_unknown(options: Any, known: Any) -> None:
    for name in options.keys() - known.__annotations__.keys():
        raise TypeError(f"there is no option {name!r}")


def open_channel(name: bytes, opts: _abi.ChannelOpts, wait: float | None = 0) -> int:
    """Wait up to that many seconds for the name; for ever if that is None or negative."""
    deadline = math.inf if wait is None or wait < 0 else time.monotonic() + wait
    while True:
        left = max(deadline - time.monotonic(), 0)
        opts.wait_ms = math.ceil(min(left, _WAIT_SECONDS) * 1000)
        try:
            return make("channel__open", name, opts)
        except OSError as error:
            passing = (errno.EINTR, errno.ENOENT) if left else (errno.EINTR,)
            if "_is_own" not in vars(error) or error.errno not in passing:
                raise
