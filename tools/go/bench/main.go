// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

// Command bench prints the rows of bench.tsv that compare this package with cilium/ebpf's own readers.
// It takes bench.bpf.o, and runs in a VM whose clock counts instructions.
package main

import (
	"encoding/binary"
	"fmt"
	"log"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"

	"karena"
)

const (
	burst  = 4000 // fits each ring
	rounds = 9
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// run runs a raw tracepoint's program once, on the caller's CPU.
func run(program *ebpf.Program, args ...uint64) uint32 {
	return must(program.Run(&ebpf.RunOptions{Context: args}))
}

// measure gives the median cost of a message. drain reads a burst, and adds up its numbers.
func measure(send func(), drain func() uint64) float64 {
	var costs []float64
	runtime.GC()
	for round := 0; round < rounds; round++ {
		send()
		start := time.Now()
		sum := drain()
		costs = append(costs, float64(time.Since(start))/burst)
		if sum != burst*(burst-1)/2 {
			log.Fatal("the messages are not those that were sent")
		}
	}
	slices.Sort(costs)
	return costs[rounds/2]
}

func ours(send *ebpf.Program, opts *karena.ChannelOptions) float64 {
	channel := must(karena.OpenOrCreateChannel("bench-go", opts))
	defer channel.Close()
	reader := must(karena.NewReader(channel, nil))
	defer reader.Close()
	var rec karena.Record
	return measure(func() { run(send, uint64(channel.Handle()), burst) }, func() (sum uint64) {
		for i := 0; i < burst; i++ {
			if err := reader.ReadInto(&rec); err != nil {
				log.Fatal(err)
			}
			sum += binary.NativeEndian.Uint64(rec.RawSample[56:])
		}
		return sum
	})
}

func peer(send *ebpf.Program, ring *ebpf.Map) float64 {
	reader := must(ringbuf.NewReader(ring))
	defer reader.Close()
	var rec ringbuf.Record
	return measure(func() { run(send, 0, burst) }, func() (sum uint64) {
		for i := 0; i < burst; i++ {
			if err := reader.ReadInto(&rec); err != nil {
				log.Fatal(err)
			}
			sum += binary.NativeEndian.Uint64(rec.RawSample[len(rec.RawSample)-8:])
		}
		return sum
	})
}

// pop pays for telling the module of the last items too: it ends with a pop that finds none.
func pop(push *ebpf.Program, heap *karena.Heap) float64 {
	queue := must(heap.OpenQueue("queue", nil))
	consumer := must(karena.NewConsumer(queue))
	defer consumer.Close()
	consumer.SetDeadline(time.Now())
	return measure(func() { run(push, uint64(queue.Handle()), burst) }, func() (sum uint64) {
		for {
			_, value, err := consumer.Pop()
			if err != nil {
				return sum
			}
			sum += value
		}
	})
}

func keyOf(i uint64) uint64 { return i * 0x9e3779b97f4a7c15 }

// maps gives a tree and a hash map with the same pairs.
func maps(heap *karena.Heap) (*karena.Tree[uint64], *ebpf.Map) {
	tree := must(heap.OpenTree("tree", nil))
	hash := must(ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Hash, KeySize: 8, ValueSize: 8, MaxEntries: burst}))
	for i := uint64(0); i < burst; i++ {
		must(0, tree.Update(keyOf(i), i))
		must(0, hash.Put(keyOf(i), i))
	}
	return tree, hash
}

func lookups(tree *karena.Tree[uint64], hash *ebpf.Map) (ours, peer float64) {
	ours = measure(func() {}, func() (sum uint64) {
		for i := uint64(0); i < burst; i++ {
			value, _, err := tree.Lookup(keyOf(i))
			sum += must(value, err)
		}
		return sum
	})
	var key, value uint64
	return ours, measure(func() {}, func() (sum uint64) {
		for i := uint64(0); i < burst; i++ {
			key = keyOf(i)
			must(0, hash.Lookup(&key, &value))
			sum += value
		}
		return sum
	})
}

func ranges(tree *karena.Tree[uint64], hash *ebpf.Map) (ours, peer float64) {
	pairs, keys, values := make([]karena.Pair[uint64], burst), make([]uint64, burst), make([]uint64, burst)
	ours = measure(func() {}, func() (sum uint64) {
		for _, pair := range pairs[:must(tree.Range(0, math.MaxUint64, pairs))] {
			sum += pair.Value
		}
		return sum
	})
	return ours, measure(func() {}, func() (sum uint64) {
		// Its error says that the map has ended.
		count, _ := hash.BatchLookup(new(ebpf.MapBatchCursor), keys, values, nil)
		for _, value := range values[:count] {
			sum += value
		}
		return sum
	})
}

func main() {
	collection := must(ebpf.LoadCollection(os.Args[1]))
	send, push, ring := collection.Programs["send"], collection.Programs["push"], collection.Maps["ring"]
	heap := must(karena.OpenOrCreateHeap("bench-go", &karena.HeapOptions{Bytes: 4 << 20}))
	tree, hash := maps(heap)
	for _, row := range []struct {
		name string
		run  func() (ours, peer float64)
	}{
		{"bpf/go-read", func() (float64, float64) { return ours(send, nil), peer(send, ring) }},
		{"bpf/go-read-lanes", func() (float64, float64) {
			return ours(send, &karena.ChannelOptions{Lanes: true}), peer(send, ring)
		}},
		{"bpf/go-pop", func() (float64, float64) { return pop(push, heap), peer(push, ring) }},
		{"bpf/go-lookup", func() (float64, float64) { return lookups(tree, hash) }},
		{"bpf/go-range", func() (float64, float64) { return ranges(tree, hash) }},
	} {
		if strings.Contains(row.name, os.Getenv("CASE")) {
			a, b := row.run()
			fmt.Printf("%s\tinstructions\t%.2f\t%.2f\t%.3f\n", row.name, a, b, a/b)
		}
	}
}
