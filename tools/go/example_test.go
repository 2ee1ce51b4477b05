// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log"
	"os/exec"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"karena"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	spec, err := ebpf.LoadCollectionSpec("example.bpf.o")
	check(err)

	// Make the channel and the heap, and hand over their handles, before the load.
	channel, err := karena.OpenOrCreateChannel("execs", &karena.ChannelOptions{Bytes: 16 << 20, MaxSize: 256})
	check(err)
	defer channel.Close()
	var load ebpf.CollectionOptions
	heap, err := karena.OpenHeapFor(spec, &load, "execs", nil)
	check(err)
	defer heap.Close()
	counts, err := heap.Tree("counts", nil)
	check(err)
	check(spec.RewriteConstants(map[string]any{"execs": channel.Handle(), "counts": counts}))
	collection, err := ebpf.NewCollectionWithOptions(spec, load)
	check(err)
	defer collection.Close()

	reader, err := karena.NewReader(channel, nil)
	check(err)
	defer reader.Close()
	hook, err := link.AttachRawTracepoint(link.RawTracepointOptions{
		Name: "sched_process_exec", Program: collection.Programs["on_exec"],
	})
	check(err)
	defer hook.Close()

	var rec karena.Record
	for _, command := range []string{"true", "uname"} {
		check(exec.Command(command).Run())
		check(reader.ReadInto(&rec))
		fmt.Printf("%s, after %d earlier and %d lost\n", bytes.TrimRight(rec.RawSample[8:], "\x00"),
			binary.NativeEndian.Uint64(rec.RawSample), rec.Lost)
	}
	// Output:
	// true, after 0 earlier and 0 lost
	// uname, after 1 earlier and 0 lost
}
