// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

// Command bench prints the rows of bench.tsv that compare karena.Reader with ringbuf.Reader.
// It takes bench.bpf.o, and runs in a VM whose clock counts instructions.
package main

import (
	"encoding/binary"
	"fmt"
	"log"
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
func measure(send *ebpf.Program, to karena.Handle, drain func() uint64) float64 {
	var costs []float64
	runtime.GC()
	for round := 0; round < rounds; round++ {
		run(send, uint64(to), burst)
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
	return measure(send, channel.Handle(), func() (sum uint64) {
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
	return measure(send, 0, func() (sum uint64) {
		for i := 0; i < burst; i++ {
			if err := reader.ReadInto(&rec); err != nil {
				log.Fatal(err)
			}
			sum += binary.NativeEndian.Uint64(rec.RawSample[56:])
		}
		return sum
	})
}

func main() {
	collection := must(ebpf.LoadCollection(os.Args[1]))
	send := collection.Programs["send"]
	for _, row := range []struct {
		name  string
		lanes bool
	}{{"bpf/go-read", false}, {"bpf/go-read-lanes", true}} {
		if strings.Contains(row.name, os.Getenv("CASE")) {
			a, b := ours(send, &karena.ChannelOptions{Lanes: row.lanes}), peer(send, collection.Maps["ring"])
			fmt.Printf("%s\tinstructions\t%.2f\t%.2f\t%.3f\n", row.name, a, b, a/b)
		}
	}
}
