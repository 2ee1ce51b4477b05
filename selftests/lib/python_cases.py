# SPDX-License-Identifier: GPL-2.0
"""The cases of python_test.sh. Each test_*() is one; "-t NAME" runs only that."""

import asyncio
import contextlib
import copy
import errno
import gc
import io
import os
import runpy
import signal
import struct
import sys
import threading
import time
import traceback
from collections.abc import Callable

import karena
import python_signal_cases
from python_rig import MIB, PATIENCE, event_btf, raises, soon


def small(name: str = "py") -> karena.Channel:
    return karena.Channel(name, create=True, capacity=8, max_size=8192)


def test_the_manuals_example_prints_what_it_says() -> None:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path("lib/tour.py")
    assert output.getvalue() == "0 b'disk full'\nb'hello'\n{22: 1, 443: 2}\n"


def test_messages_arrive_whole_and_in_order() -> None:
    with small() as channel, channel.publisher() as out, channel.subscribe() as subscriber:
        sent = [b"", b"a\0b", bytes(range(256)) * 32]
        out.publish(sent[0])
        out.publish(bytearray(sent[1]))
        out.publish(memoryview(sent[2]))
        got = list(subscriber.iterate(0))
        assert [bytes(m) for m in got] == sent
        assert [(m.seq, m.lost, m.publisher) for m in got] == [(i, 0, out.id) for i in range(3)]
        assert subscriber.position == karena.Position(3, 3, 0, 0, 0)
        assert channel.subscribe(history=1).receive(0).seq == 2
        assert channel.subscribe(resume=1).receive(0).data == sent[1]
        assert channel.stats()["published"] == 3 and channel.config()["max_size"] == 8192
        assert karena.Channel.from_fd(channel.fileno()).handle == channel.handle
        assert channel.info() in karena.objects() and channel.info().pid == os.getpid()


def test_every_loss_is_reported() -> None:
    losses: list[karena.Loss] = []
    with small() as channel, channel.publisher() as out:
        subscriber = channel.subscribe(on_loss=losses.append)
        failing = channel.subscribe(on_loss=lambda loss: 1 / 0)
        for _ in range(11):
            out.publish(b"x")
        with raises(errno.EMSGSIZE, "cannot publish"):
            out.publish(bytes(8193))
        assert [m.lost for m in subscriber.iterate(0)] == [3] + [0] * 7
        assert losses == [(3, 0), (0, 1)] and channel.stats()["dropped_too_large"] == 1
        with raises(ZeroDivisionError):
            failing.receive(0)
        assert failing.receive(0).seq == 3


def test_a_wait_ends_at_a_message_a_timeout_a_signal_or_close() -> None:
    with small() as channel, channel.publisher() as out, channel.subscribe() as subscriber:
        began = time.monotonic()
        with raises(TimeoutError):
            subscriber.receive(0.05)
        assert time.monotonic() - began >= 0.05
        with soon(lambda: out.publish(b"late")):
            assert subscriber.receive().data == b"late"
        with raises(KeyboardInterrupt):
            main = threading.get_ident()
            signal.signal(signal.SIGINT, signal.default_int_handler)
            with soon(lambda: signal.pthread_kill(main, signal.SIGINT)):
                subscriber.receive()
        with soon(subscriber.close):
            assert not list(subscriber)
        with raises(ValueError, "closed"):
            subscriber.receive()


def test_asyncio_waits_cancels_and_takes_turns() -> None:
    async def collect(subscriber: karena.Subscriber) -> list[bytes]:
        return [message.data async for message in subscriber]

    async def run(out: karena.Publisher, subscriber: karena.Subscriber) -> None:
        with raises(TimeoutError):
            await subscriber.receive_async(0.01)
        cancelled = asyncio.create_task(subscriber.receive_async())
        await asyncio.sleep(0.01)
        out.publish(b"kept")
        cancelled.cancel()
        collector = asyncio.create_task(collect(subscriber))
        await asyncio.sleep(0.01)
        out.publish(b"woken")
        while subscriber.position.lag:
            await asyncio.sleep(0.01)
        subscriber.close()
        assert await collector == [b"kept", b"woken"]

    async def flood(out: karena.Publisher, subscriber: karena.Subscriber) -> None:
        other = asyncio.create_task(asyncio.sleep(0))
        for _ in range(200):
            out.publish(b"")
            await subscriber.receive_async()
        assert other.done()

    with small() as channel, channel.publisher() as out:
        asyncio.run(run(out, channel.subscribe()))
        asyncio.run(flood(out, channel.subscribe()))


def test_errors_name_their_cause() -> None:
    with raises(FileNotFoundError, "no\\x1bne"):
        karena.Channel("no\033ne", wait=0.01)
    with small():
        with raises(errno.EINVAL, "max_size"):
            karena.Channel("py", create=True, max_size=64)
        with raises(FileExistsError):
            karena.Channel("py", exclusive=True)
    with raises(ValueError, "capacity"):
        karena.Channel("py", create=True, capacity=(1 << 32) + 8)
    with raises(ValueError, "NUL"):
        karena.Channel("a\0b", create=True)
    with raises(TypeError, "capcity"):
        karena.Channel("py", create=True, capcity=8)  # type: ignore[call-arg]
    with raises(ValueError, "no group"):
        karena.Channel("py", create=True, group="no such")
    with small() as channel, channel.publisher() as out, channel.subscribe() as subscriber:
        with raises(TypeError):
            out.publish(5)  # type: ignore[arg-type]
        with raises(ValueError, "timeout"):
            subscriber.receive(-1)
        with raises(TypeError, "copied"):
            copy.copy(channel)
    karena.Channel("py", create=True, size=MIB, max_size=64, persist=True, mode=0o640, group=7,
                   bpf_only=True).close()
    with karena.Channel("py") as channel:
        karena.Channel.unlink("py")
        info = channel.info()
        assert (info.mode, info.gid) == (0o640, 7) and info.bytes <= MIB + MIB // 4
        with raises(errno.EROFS):
            channel.publisher()


def test_lanes_are_merged_by_time_or_split() -> None:
    with karena.Channel("py", create=True, lanes=True, times=True, size=MIB, max_size=64,
                        max_publishers=2) as channel:
        publishers = [channel.publisher(), channel.publisher()]
        merged = channel.subscribe(merge=0.02)
        halves = [channel.subscribe(share=(i, 2)) for i in range(2)]
        for i in range(6):
            publishers[i % 2].publish(bytes([i]))
        got = [merged.receive(PATIENCE) for _ in range(6)]
        assert b"".join(m.data for m in got) == bytes(range(6))
        assert 0 < got[0].time_ns < got[5].time_ns and got[0].lane != got[1].lane
        assert {b"".join(m.data for m in half.iterate(0)) for half in halves} == {b"\0\2\4",
                                                                                  b"\1\3\5"}


def test_a_merge_gives_up_its_messages_at_a_flush_or_an_unlink() -> None:
    with karena.Channel("py", create=True, lanes=True, times=True, size=MIB) as channel:
        publisher, merged = channel.publisher(), channel.subscribe(merge=60, report_unlink=True)
        publisher.publish(b"held")
        assert [m.data for m in merged.flush()] == [b"held"] and not list(merged.flush())
        publisher.publish(b"last")
        karena.Channel.unlink("py")
        assert merged.receive(PATIENCE).data == b"last"
        with raises(errno.ESTALE):
            merged.receive(PATIENCE)


def test_typed_messages_are_mappings() -> None:
    with small() as channel, channel.publisher() as out, channel.subscribe() as subscriber:
        out.publish(struct.pack("4i", -7, 1, 2, 3) + b"/a\xff")
        early = subscriber.receive(0)
        with raises(errno.ENODATA):
            early.value
        channel.set_type(karena.Type.from_btf(event_btf(), "event"))
        assert early.value == {"pid": -7, "op": "RUN", "in": {"a": [2, 3]}, "s": "/a\udcff"}
        assert dict(early) == early.value and "pid" in early
        assert channel.type().name == "event" and "int pid;" in channel.type().to_c()
        with open("/tmp/event.btf", "wb") as file:
            file.write(event_btf("tgid"))
        with raises(errno.EPROTO, "tgid"):
            channel.check_type(karena.Type.from_file(file.name, "event"))
        os.unlink(file.name)
        out.publish(struct.pack("4i", 0, 9, 0, 0))
        out.publish(b"short")
        unnamed, short = subscriber.iterate(0)
    assert unnamed["op"] == 9
    with raises(errno.EMSGSIZE, "5 bytes"):
        short.value
    with raises(errno.EINVAL):
        karena.Type.from_btf(event_btf()[:-9], "event")


def test_nodes_meet_in_topics_broadcasts_and_mailboxes() -> None:
    tiny: karena.ChannelOptions = {"capacity": 8, "max_size": 64}
    with open("/proc/self/comm") as comm:
        before = comm.read()
    with karena.Node("left", "py") as left, karena.Node("right", "py") as right:
        news = right.subscribe("news", tiny)
        left.advertise("news").publish(b"1")
        assert news.receive(0).data == b"1"

        members = [left.join("all", tiny), right.join("all")]
        members[0].publish(b"2")
        assert [m.receive(0).publisher for m in members] == [members[0].publisher.id] * 2

        with raises(FileNotFoundError):
            right.connect("left", "replies")
        replies = left.mailbox("replies", tiny)
        right.connect("left", "replies").publish(b"3")
        assert replies.receive(0).data == b"3"
        with raises(errno.EUSERS):
            left.mailbox("replies")
        with raises(errno.EINVAL, "pattern"):
            left.advertise("all")
        assert {o.name: o.creator for o in karena.objects()} == {
            "py/news": "right", "py/all": "left", "py/left/replies": "left"}
    assert news.closed and members[1].publisher.closed and not karena.objects()
    with open("/proc/self/comm") as comm:
        assert comm.read() == before


def test_a_queue_has_one_consumer() -> None:
    with karena.Heap("py", size=MIB) as heap:
        queue = heap.queue("queue")
        consumer = queue.consumer()
        with raises(errno.EBUSY):
            queue.consumer()
        queue.push(1, 2 ** 64 - 1)
        karena.Heap("py").queue("queue", create=False).push_bytes(b"")
        assert (len(queue), queue.search(1), queue.search(2)) == (2, 2 ** 64 - 1, None)
        items = queue.items()
        assert consumer.peek() == items[0] and list(consumer.iterate(0)) == items
        assert items[0].pair == (1, 2 ** 64 - 1) and items[1] == b""
        with soon(lambda: queue.push_bytes(b"woken")):
            assert consumer.receive() == b"woken"
        with soon(lambda: queue.push(3, 4)):
            assert asyncio.run(consumer.receive_async()).pair == (3, 4)
        with raises(ValueError):
            queue.push(-1, 0)
        assert queue.stats()["popped"] == 4
        limited = heap.queue("limited", max_bytes=64 << 10)
        with raises(errno.ENOMEM):
            for _ in range(16):
                limited.push_bytes(bytes(8000))
        with soon(heap.close):
            assert not list(consumer)
        with raises(ValueError, "closed"):
            queue.push(1, 2)


def check_tree(tree: karena.Tree, top: int) -> None:
    model = {key * (top // 299): key for key in range(299)} | {top: 7}
    tree.update(model)
    keys = sorted(model)
    assert list(tree) == keys and tree == model and len(tree) == 300
    assert list(tree.range(keys[1], keys[3])) == [(keys[1], 1), (keys[2], 2)]
    assert not list(tree.range(5, 5)) and list(tree.range(top)) == [(top, 7)]
    assert (tree.floor(1), tree.ceil(1)) == ((0, 0), (keys[1], 1))
    assert (tree.min(), tree.max()) == ((0, 0), (top, 7))
    assert 1 not in tree and -1 not in tree and top + 1 not in tree and 7 in tree.values()
    assert tree.insert(1, 5) and not tree.insert(1, 6) and tree.setdefault(1, 6) == 5
    assert (tree.add(1, -2), tree.add(2), tree[1], tree[2]) == (5, 0, 3, 1)
    assert not tree.compare_exchange(1, 4, 9) and tree.compare_exchange(1, 3, 9)
    assert not tree.delete_if(1, 3) and tree.delete_if(1, 9)
    assert (tree.pop(2), tree.pop(2, None), tree.pop_max()) == (1, None, (top, 7))
    assert tree.pop_below(keys[2]) == [(0, 0), (keys[1], 1)]
    with raises(KeyError):
        del tree[0]
    with raises(ValueError):
        tree[top + 1] = 0
    tree.verify()
    tree.clear()
    assert not tree and tree.pop_min() is None


def test_trees_of_each_form_are_ordered_mappings() -> None:
    with karena.Heap("py", size=4 * MIB) as heap:
        check_tree(heap.tree("fast"), 2 ** 64 - 1)
        check_tree(heap.tree("classic", classic=True), 2 ** 64 - 1)
        check_tree(heap.tree("wide", key_bits=128), 2 ** 128 - 1)
        with raises(errno.EINVAL):
            heap.queue("fast")
        with raises(FileNotFoundError, "absent"):
            heap.tree("absent", create=False)
        removed = heap.tree("fast")
        removed.remove()
        with raises(FileNotFoundError):
            removed[1] = 1


def test_an_intern_store_maps_ids_to_bytes() -> None:
    with karena.Heap("py", size=MIB) as heap:
        store = heap.intern_store("paths")
        number, first = store.intern(b"a\0b")
        assert first and store.intern(b"a\0b") == (number, False)
        assert (store.find(b"a\0b"), store.find(b"a")) == (number, None)
        assert dict(store) == {number: b"a\0b"} and store.stats()["hits"] == len(store) == 1
        with raises(errno.EMSGSIZE):
            store.intern(bytes(8193))
        store.reset()
        assert number not in store and not store


def test_a_section_holds_back_what_is_retired() -> None:
    with karena.Heap("py", size=MIB, stall_threshold=2) as heap:
        block = heap.alloc(8)
        heap.write(block, b"contents")
        with heap.section() as section:
            assert section.protect() or section.protect()
            heap.retire(block)
            assert sum(heap.poll() for _ in range(5)) == 0
            assert heap.read(block, 8) == b"contents" and heap.stats()["pending"] == 1
            assert [stall.pid for stall in heap.stalls()] == [os.getpid()]
            with raises(errno.EBUSY):
                heap.close()
        heap.trim()
        assert heap.stats()["pending"] == 0
        with raises(ValueError):
            section.protect()
        with raises(errno.EFAULT):
            heap.read(block, 2 * MIB)
        with raises(errno.EINVAL):
            heap.free(block)
        os.close(heap.arena_fd())


def test_a_forked_child_reads_on_and_can_consume() -> None:
    with small() as channel, channel.subscribe() as subscriber, karena.Heap("py", size=MIB) as heap:
        consumer = heap.queue("queue").consumer()
        channel.publisher().publish(b"both")
        child = os.fork()
        if not child:
            try:
                heap.queue("queue").push(1, 2)
                assert consumer.receive(PATIENCE).pair == (1, 2)
                os._exit(subscriber.receive(0).data != b"both")
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0 and subscriber.receive(0).data == b"both"


def test_what_is_dropped_is_closed_even_in_a_cycle() -> None:
    heap = karena.Heap("py", size=MIB)
    heap.queue("queue").consumer()
    cycle: list[object] = [heap, heap.queue("queue").consumer(), small("other").subscribe()]
    cycle.append(cycle)
    del heap, cycle
    gc.collect()
    assert not karena.objects()


def run_case(case: Callable[[], None]) -> bool:
    """It must also leave no file descriptor open."""
    before = os.listdir("/proc/self/fd")
    try:
        signal.alarm(4 * PATIENCE)
        case()
        if os.listdir("/proc/self/fd") != before:
            gc.collect()
        assert os.listdir("/proc/self/fd") == before
    except Exception:
        print("# " + traceback.format_exc().strip().replace("\n", "\n# "))
        gc.collect()
        return False
    return True


def main() -> int:
    names = globals() | vars(python_signal_cases)
    cases = {name[5:]: case for name, case in names.items() if name.startswith("test_")}
    if sys.argv[1:2] == ["-t"]:
        cases = {sys.argv[2]: cases[sys.argv[2]]}
    print(f"TAP version 13\n1..{len(cases)}")
    failed = 0
    for number, (name, case) in enumerate(cases.items(), 1):
        passed = run_case(case)
        failed += not passed
        print(f"{'ok' if passed else 'not ok'} {number} {name}", flush=True)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
