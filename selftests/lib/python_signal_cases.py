# SPDX-License-Identifier: GPL-2.0
"""The cases of python_test.sh about signals, batches and copies."""

import contextlib
import copy
import errno
import itertools
import json
import logging
import os
import pickle
import select
import signal
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import karena
from python_rig import MIB, PATIENCE, event_btf, raises, soon

EVENT = {"pid": 5, "op": "RUN", "in": {"a": [2, 3]}, "s": "/a"}


def typed_channel(messages: int) -> karena.Channel:
    channel = karena.Channel("py", create=True, capacity=1024, max_size=64)
    channel.set_type(karena.Type.from_btf(event_btf(), "event"))
    with channel.publisher() as out:
        for _ in range(messages):
            out.publish(struct.pack("4i", 5, 1, 2, 3) + b"/a")
    return channel


@contextlib.contextmanager
def handler_at(step: int, handler: Callable[[], object]) -> Iterator[list[bool]]:
    """Call it where Python would a signal's, at that step. The list says whether it has run."""
    steps, ran = itertools.count(), [False]

    def profile(frame: Any, event: str, _: object) -> None:
        code = frame.f_code
        # Python itself lets no exception out of a finalizer.
        if (event in ("call", "c_return") and "karena" in code.co_filename
                and code.co_name != "__del__" and not code.co_flags & 0x20 and next(steps) == step):
            ran[0] = True
            handler()

    sys.setprofile(profile)
    try:
        yield ran
    finally:
        sys.setprofile(None)


def interrupt() -> None:
    raise KeyboardInterrupt


def close_at_each_step(make: Callable[[], Any], use: Callable[[Any], object]) -> None:
    """python_test.sh has freed memory overwritten, so that using it does not go unnoticed."""
    for step in itertools.count():
        with make() as victim, handler_at(step, victim.close) as ran:
            try:
                use(victim)
            except ValueError as error:
                assert "closed" in str(error)
        if not ran[0]:
            assert step > 2
            return


def test_a_handler_can_close_anything_at_any_step() -> None:
    def work(heap: karena.Heap) -> None:
        queue = heap.queue("queue")
        queue.push(1, 2)
        assert queue.items()
        assert queue.consumer().receive(0).pair == (1, 2)
        assert heap.read(block, 8) == b"contents"

    def read(subscriber: karena.Subscriber) -> None:
        assert all(message.seq < 2 for message in subscriber.iterate(0.001))

    with typed_channel(2) as channel, karena.Heap("py", size=MIB) as heap:
        heap.write(block := heap.alloc(8), b"contents")
        close_at_each_step(lambda: channel.subscribe(history=2), read)
        close_at_each_step(lambda: karena.Channel("py"), karena.Channel.stats)
        close_at_each_step(channel.type, karena.Type.to_c)
        close_at_each_step(channel.publisher, lambda out: out.publish(b""))
        close_at_each_step(lambda: karena.Heap("py"), work)


def test_an_interrupt_is_never_swallowed_and_costs_one_message_at_most() -> None:
    with typed_channel(3) as channel:
        for step in itertools.count():
            values: list[dict[str, Any]] = []
            with channel.subscribe(history=3) as subscriber:
                subscriber._typing.known()
                try:
                    with handler_at(step, interrupt) as ran:
                        for message in subscriber.iterate(0):
                            values.append(message.value)
                    assert not ran[0] and step > 20
                    return
                except KeyboardInterrupt:
                    values += [message.value for message in subscriber.iterate(0)]
            assert values in ([EVENT] * 2, [EVENT] * 3), step


def test_a_flush_after_an_interrupt_gives_what_has_come_since() -> None:
    with typed_channel(0) as channel, channel.publisher() as out:
        for step in itertools.count():
            with channel.subscribe() as subscriber:
                with contextlib.suppress(KeyboardInterrupt), handler_at(step, interrupt) as ran:
                    list(subscriber.flush())
                out.publish(b"")
                assert len(list(subscriber.flush())) == 1, step
            if not ran[0]:
                return


def test_a_handlers_timeout_error_is_not_the_end_of_a_loop() -> None:
    def expire(*_: object) -> None:
        raise TimeoutError("the handler's")

    signal.signal(signal.SIGUSR1, expire)
    with typed_channel(0) as channel, raises(TimeoutError, "handler's"):
        with soon(lambda: os.kill(os.getpid(), signal.SIGUSR1)):
            list(channel.subscribe())


def test_a_batch_that_one_thread_takes_wakes_the_others() -> None:
    def take_one_of_two() -> None:
        while not subscriber._sleepers:
            time.sleep(0.01)
        with subscriber._lock:
            out.publish(b"first")
            out.publish(b"second")
            subscriber.receive(0)

    with typed_channel(0) as channel, channel.publisher() as out:
        with channel.subscribe(report_unlink=True) as subscriber, soon(take_one_of_two):
            assert subscriber.receive().data == b"second"


def test_a_handler_can_read_on_at_any_step() -> None:
    with typed_channel(3) as channel:
        for step in itertools.count():
            got: list[karena.Message] = []
            with channel.subscribe(history=3) as subscriber:
                with handler_at(step, lambda: got.extend(subscriber.flush())) as ran:
                    for message in subscriber.iterate(0):
                        got.append(message)
            assert sorted(message.seq for message in got) == [0, 1, 2], step
            if not ran[0]:
                return


def test_a_wait_for_a_channel_runs_handlers_and_goes_on() -> None:
    made: list[karena.Channel] = []
    signal.signal(signal.SIGUSR1, lambda *_: made.append(karena.Channel("py", create=True)))
    with soon(lambda: os.kill(os.getpid(), signal.SIGUSR1)):
        assert karena.Channel("py", wait=None).handle == made.pop().handle


def test_a_message_is_a_plain_value() -> None:
    with typed_channel(1) as channel:
        message = channel.subscribe(history=1).receive(0)
        assert channel.stats()["subscribers"] == 0
    for twin in pickle.loads(pickle.dumps(message)), copy.deepcopy(message):
        assert (twin["pid"], twin.value, twin.data) == (5, EVENT, message.data)
    with karena.Channel("py", create=True) as channel, channel.subscribe() as subscriber:
        channel.publisher().publish(b"untyped")
        with raises(errno.ENODATA):
            pickle.loads(pickle.dumps(subscriber.receive(0))).value


def test_a_batch_shows_in_neither_the_position_nor_the_file() -> None:
    with typed_channel(300) as channel, channel.subscribe(history=300) as subscriber:
        assert next(iter(subscriber)).seq == 0
        assert subscriber.position == karena.Position(1, 1, 0, 299, 0)
    with typed_channel(3) as channel, channel.subscribe(history=3) as subscriber:
        seen = [subscriber.receive(0).seq]
        for _ in range(2):
            while select.select([subscriber], [], [], 0)[0]:
                seen.append(subscriber.receive(0).seq)
            channel.publisher().publish(b"")
        assert seen == [0, 1, 2, 3]


def test_a_subscriber_says_that_its_channel_has_lost_its_name() -> None:
    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            said.append(record.getMessage())
            if made:
                subscriber.close()
            made.append(karena.Channel("py", create=True))

    said: list[str] = []
    made: list[karena.Channel] = []
    logging.getLogger("karena").addHandler(listener := Listener())
    with typed_channel(0) as channel, channel.subscribe() as subscriber:
        karena.Channel.unlink("py")
        assert not list(subscriber.iterate(PATIENCE))
    logging.getLogger("karena").removeHandler(listener)
    assert "'py' has lost its name" in said[0] and "'py' is now another" in said[1]
    made.clear()


def test_messages_of_each_length_decode_as_the_command_has_them() -> None:
    def as_json(value: Any, theirs: Any) -> Any:
        """JSON has 128 bits and odd reals as strings, and cannot keep bytes that are no UTF-8."""
        if isinstance(value, dict):
            return {name: as_json(inner, theirs.get(name)) for name, inner in value.items()}
        if isinstance(value, list):
            return list(itertools.starmap(as_json, itertools.zip_longest(value, theirs)))
        if isinstance(value, int) and isinstance(theirs, str):
            return f"{value % 2 ** 128:#034x}"
        return value

    with open("/tmp/types.o", "wb") as file:
        subprocess.run(["./typed", "object"], stdout=file, check=True)
    for name in "everything", "packet", "either":
        with karena.Channel("py", create=True, max_size=256) as channel, channel.publisher() as out:
            channel.set_type(karena.Type.from_file(file.name, name))
            for size in range(200):
                out.publish(bytes((7 * size + i * i) % 128 * (size % 16 > 0) for i in range(size)))
            lines = subprocess.check_output("karena sub py --json --history 200 --count 200",
                                            shell=True).splitlines()
            for message, line in zip(channel.subscribe(history=200).flush(), lines, strict=True):
                theirs = json.loads(line)
                with contextlib.nullcontext() if theirs["fits"] else raises(errno.EMSGSIZE):
                    alone = {field: message[field] for field in theirs["value"]}
                    assert message.value == alone
                    assert as_json(alone, theirs["value"]) == theirs["value"], line
    packet = karena.Type.from_file(file.name, "packet").decode(b"\1\xbb\xbb\1" + b"\xff" * 45)
    assert (packet["port"], packet["little"], packet["delta"]) == (443, 443, -1)
    os.unlink(file.name)
