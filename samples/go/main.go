// SPDX-License-Identifier: GPL-2.0

// Command execs prints each exec until it is interrupted, and then their
// number for each user. Run it as root.
package main

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -type event bpf execs.bpf.c

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"karena"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	spec, err := loadBpf()
	check(err)

	// Make the channel and the heap, and hand over their handles.
	channel, err := karena.OpenOrCreateChannel("execs",
		&karena.ChannelOptions{Lanes: true, Bytes: 4 << 20, MaxSize: 64})
	check(err)
	defer channel.Close()
	check(channel.SetType(spec.Types, "event"))
	check(spec.Variables["channel"].Set(channel.Handle()))

	var load ebpf.CollectionOptions
	heap, err := karena.OpenHeapFor(spec, &load, "execs", nil)
	check(err)
	defer heap.Close()
	counts, err := heap.OpenTree("counts", nil)
	check(err)
	check(spec.Variables["counts"].Set(counts.Handle()))

	var objects bpfObjects
	check(spec.LoadAndAssign(&objects, &load))
	defer objects.Close()
	reader, err := karena.NewReader(channel, &karena.ReaderOptions{ReportLosses: true})
	check(err)
	defer reader.Close()
	hook, err := link.AttachRawTracepoint(link.RawTracepointOptions{
		Name: "sched_process_exec", Program: objects.OnExec,
	})
	check(err)

	stop := make(chan os.Signal, 1)
	signal.Notify(stop, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-stop
		hook.Close()
		reader.Flush()
	}()
	log.Print("ready")
	printEvents(reader)

	var user, count uint64
	users := counts.Iterate()
	for users.Next(&user, &count) {
		fmt.Printf("user %d: %d execs\n", user, count)
	}
	check(users.Err())
}

func printEvents(reader *karena.Reader) {
	var rec karena.Record
	var event bpfEvent
	for {
		err := reader.ReadInto(&rec)
		if errors.Is(err, karena.ErrFlushed) {
			return
		}
		if missed := rec.Lost + rec.Failed; missed > 0 {
			log.Printf("missed %d events", missed)
		}
		if errors.Is(err, karena.ErrLost) {
			continue
		}
		check(err)
		_, err = binary.Decode(rec.RawSample, binary.NativeEndian, &event)
		check(err)
		fmt.Println(event.Pid, text(event.Comm[:]))
	}
}

func text(chars []int8) string {
	var bytes []byte
	for _, c := range chars {
		if c == 0 {
			break
		}
		bytes = append(bytes, byte(c))
	}
	return fmt.Sprintf("%q", bytes)
}
