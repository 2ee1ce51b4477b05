// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"bytes"
	"math"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func newHeap(t *testing.T, bytes uint64) *Heap {
	heap := must(OpenOrCreateHeap(t.Name(), &HeapOptions{Bytes: bytes}))
	t.Cleanup(func() { heap.Close() })
	return heap
}

func newConsumer(t *testing.T, q *Queue) *Consumer {
	c := must(NewConsumer(q))
	c.SetDeadline(time.Now().Add(patience))
	t.Cleanup(func() { c.Close() })
	return c
}

type answer[T any] struct {
	value T
	ok    bool
}

func got[T any](value T, ok bool, err error) answer[T] { return answer[T]{must(value, err), ok} }
func yes[T any](value T) answer[T]                     { return answer[T]{value, true} }

func popped(c *Consumer) [2]uint64 {
	key, value, err := c.Pop()
	return must([2]uint64{key, value}, err)
}

// checkTree takes 600 keys in rising order, the last of which is the greatest that there is.
func checkTree[K Key](t *testing.T, tree *Tree[K], key func(int) K) {
	var all []Pair[K]
	for i := 0; i < 600; i++ {
		all = append(all, Pair[K]{key(i), uint64(i)})
		equal(t, must(tree.Insert(key(i), uint64(i))), true)
	}
	var seen []Pair[K]
	var p Pair[K]
	it := tree.Iterate()
	for it.Next(&p.Key, &p.Value) {
		seen = append(seen, p)
	}
	equal(t, it.Err() == nil && slices.Equal(seen, all), true)
	room := make([]Pair[K], 700)
	for _, r := range [][3]int{{0, 599, 700}, {88, 599, 700}, {1, 599, 256}, {1, 599, 300}, {5, 5, 1}, {6, 5, 9}, {0, 9, 0}} {
		n := must(tree.Range(key(r[0]), key(r[1]), room[:r[2]]))
		equal(t, slices.Equal(room[:n], all[r[0]:min(r[1]+1, r[0]+r[2])]), true)
	}

	equal(t, must(tree.Insert(key(7), 0)), false)
	equal(t, must(tree.Add(key(7), 3)), 7)
	equal(t, must(tree.CompareAndSwap(key(7), 7, 1)), false)
	equal(t, must(tree.CompareAndSwap(key(7), 10, 1)), true)
	equal(t, must(tree.CompareAndDelete(key(7), 10)), false)
	equal(t, must(tree.CompareAndDelete(key(7), 1)), true)
	equal(t, must(tree.Replace(key(7), 2)), false)
	equal(t, got(tree.Lookup(key(7))), answer[uint64]{})
	equal(t, got(tree.Floor(key(7))), yes(all[6]))
	equal(t, got(tree.Ceil(key(7))), yes(all[8]))
	equal(t, tree.Update(key(7), 2), nil)
	equal(t, must(tree.Replace(key(7), 7)), true)
	equal(t, got(tree.Lookup(key(7))), yes[uint64](7))
	equal(t, got(tree.Min()), yes(all[0]))
	equal(t, got(tree.Max()), yes(all[599]))
	equal(t, got(tree.PopMin()), yes(all[0]))
	equal(t, got(tree.PopMax()), yes(all[599]))
	equal(t, slices.Equal(room[:must(tree.PopBelow(key(598), room))], all[1:598]), true)
	equal(t, must(tree.Stats()), StructureStats{Items: 1})
	equal(t, got(tree.Delete(key(598))), yes[uint64](598))
	equal(t, got(tree.PopMin()), answer[Pair[K]]{})
}

func TestTreesOfEachFormAreOrderedMaps(t *testing.T) {
	heap := newHeap(t, 4<<20)
	narrow := func(i int) uint64 { return math.MaxUint64 - uint64(599-i)*1000 }
	checkTree(t, must(heap.OpenTree("fast", nil)), narrow)
	checkTree(t, must(heap.OpenTree("classic", &StructureOptions{Classic: true})), narrow)
	// A step of a range ends where the low half carries.
	checkTree(t, must(heap.OpenTree128("wide", nil)), func(i int) Key128 { return Key128{narrow(i), math.MaxUint64} })
}

func TestPushesAndAddsOfManyAllArrive(t *testing.T) {
	heap := newHeap(t, 1<<20)
	tree, queue := must(heap.OpenTree("tree", nil)), must(heap.OpenQueue("queue", nil))
	consumer := newConsumer(t, queue)
	const each = 3000
	var group sync.WaitGroup
	defer group.Wait()
	for writer := uint64(0); writer < 4; writer++ {
		group.Add(1)
		go func(writer uint64) {
			defer group.Done()
			if writer == 0 {
				run(driver().Push, uint64(queue.Handle()), writer, 0, each)
			}
			for i := uint64(0); writer != 0 && i < each; i++ {
				must(tree.Add(i%3, 1))
				must(0, queue.Push(writer, i))
			}
		}(writer)
	}
	var next [4]uint64
	for i := 0; i < 4*each; i++ {
		item := popped(consumer)
		equal(t, item[1], next[item[0]])
		next[item[0]]++
	}
	equal(t, got(tree.Lookup(2)), yes[uint64](each))
}

func TestAConsumerWaitsAndLeavesWhatItHasNotReturned(t *testing.T) {
	queue := must(newHeap(t, 1<<20).OpenQueue("queue", nil))
	first := newConsumer(t, queue)
	fails(t, errorOf(NewConsumer(queue)), unix.EBUSY, "has a consumer")
	pop := func() error { return errorOf(first.PopBytes(nil)) }
	done := blockedIn(t, &first.waiter, pop)
	must(0, queue.PushBytes(nil))
	equal(t, promptly(t, done), nil)
	done = blockedIn(t, &first.waiter, pop)
	first.SetDeadline(time.Now())
	equal(t, promptly(t, done), os.ErrDeadlineExceeded)

	longest := bytes.Repeat([]byte("ab"), 16368/2)
	for _, item := range [][]byte{[]byte("odd"), []byte("kept"), longest} {
		must(0, queue.PushBytes(item))
	}
	fails(t, queue.PushBytes(append(longest, longest...)), unix.EMSGSIZE, "too long")
	_, _, err := first.Pop()
	fails(t, err, unix.EMSGSIZE, "3 bytes is no pair")
	equal(t, string(must(first.PopBytes(nil))), "odd")
	equal(t, first.Close(), nil)
	equal(t, pop(), ErrClosed)
	equal(t, must(queue.Stats()), StructureStats{Items: 2, TooLarge: 1})

	second := newConsumer(t, queue)
	equal(t, string(must(second.PopBytes(nil))), "kept")
	equal(t, string(must(second.PopBytes(make([]byte, 3)))), string(longest))
	done = blockedIn(t, &second.waiter, func() error { return errorOf(second.PopBytes(nil)) })
	second.Close()
	equal(t, promptly(t, done), ErrClosed)
}

func TestAFullHeapCountsEachRefusalOnceAndHasRoomAfterPops(t *testing.T) {
	heap := newHeap(t, 256<<10)
	queue, tree := must(heap.OpenQueue("queue", nil)), must(heap.OpenTree("tree", nil))
	item, pushed := make([]byte, 1000), 0
	for queue.PushBytes(item) == nil {
		pushed++
	}
	fails(t, queue.PushBytes(item), unix.ENOMEM, "full")
	equal(t, must(queue.Stats()), StructureStats{Items: uint64(pushed), NoMemory: 2})
	consumer := newConsumer(t, queue)
	for ; pushed > 0; pushed-- {
		must(consumer.PopBytes(item))
	}
	// Only a sweep gives those chunks to another size.
	for key := uint64(0); key < 1000; key++ {
		must(0, tree.Update(key, 0))
	}
}

func TestAnInternStoreGivesOneIDForEachString(t *testing.T) {
	store := must(newHeap(t, 1<<20).OpenIntern("paths", nil))
	for _, text := range []string{"", "a\x00b", strings.Repeat("x", 8192)} {
		equal(t, got(store.Find([]byte(text))).ok, false)
		first := got(store.Intern([]byte(text)))
		equal(t, first.ok, true)
		equal(t, got(store.Intern([]byte(text))), answer[uint64]{first.value, false})
		equal(t, got(store.Find([]byte(text))), first)
		resolved := got(store.Resolve(first.value))
		equal(t, resolved.ok && string(resolved.value) == text, true)
		equal(t, store.Reset(), nil)
		equal(t, got(store.Resolve(first.value)).ok, false)
	}
	_, _, err := store.Intern(make([]byte, 8193))
	fails(t, err, unix.EMSGSIZE, "too long")
}

func TestARemovalIsNoMissingKey(t *testing.T) {
	heap := newHeap(t, 1<<20)
	tree, queue := must(heap.OpenTree("tree", nil)), must(heap.OpenQueue("queue", nil))
	consumer := newConsumer(t, queue)
	done := blockedIn(t, &consumer.waiter, func() error { return errorOf(consumer.PopBytes(nil)) })
	for _, name := range []string{"tree", "queue"} {
		must(0, exec.Command("karena", "heap", "drop", t.Name(), name).Run())
	}
	equal(t, promptly(t, done), ErrRemoved)
	must(heap.OpenTree("successor", nil))
	_, _, err := tree.Lookup(1)
	equal(t, err, ErrRemoved)
	it := tree.Iterate()
	equal(t, !it.Next(new(uint64), new(uint64)) && it.Err() == ErrRemoved, true)
	equal(t, consumer.Close(), nil)
	heap.Close()
	fails(t, tree.Update(1, 1), os.ErrClosed, "tree")
}

func TestAnOpenHeapNeedsTheDeviceNoMore(t *testing.T) {
	heap := newHeap(t, 1<<20)
	must(0, os.Rename(devicePath, devicePath+".away"))
	defer os.Rename(devicePath+".away", devicePath)
	equal(t, must(heap.OpenTree("tree", nil)).Update(1, 1), nil)
	equal(t, errorOf(heap.Arena()), nil)
}

func TestATreeAtItsLimitIsRepackedForAllWhoStore(t *testing.T) {
	tree := must(newHeap(t, 4<<20).OpenTree("tree", &StructureOptions{MaxBytes: 128 << 10}))
	full := uint64(0)
	for tree.Update(full, 0) == nil {
		full++
	}
	for key := uint64(0); key < full; key += 3 {
		equal(t, got(tree.Delete(key)).ok, true)
	}
	failures := make(chan error)
	for writer := uint64(1); writer <= 4; writer++ {
		go func(first uint64) {
			var err error
			for key := first; key < first+full/32 && err == nil; key++ {
				err = tree.Update(key, 0)
			}
			failures <- err
		}(writer << 32)
	}
	for range [4]int{} {
		equal(t, <-failures, nil)
	}
}
