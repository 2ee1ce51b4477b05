// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// For what must come. No test measures time.
const patience = time.Minute

// must ends the tests: it is for what they need, and not for what they check.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

// fails checks an error's kind, and some of its words.
func fails(t *testing.T, err, kind error, words string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got the error %v, want %v with %q", err, kind, words)
	}
}

func errorOf[T any](_ T, err error) error { return err }

// run runs a raw tracepoint's program once, on the caller's CPU.
func run(program *ebpf.Program, args ...uint64) uint32 {
	return must(program.Run(&ebpf.RunOptions{Context: args}))
}

// command runs the karena command, and decodes its JSON.
func command(result any, args ...string) {
	must(0, json.Unmarshal(must(exec.Command("karena", append(args, "--json")...).Output()), result))
}

// driverSpec has only that program, since each takes long to load on an emulated CPU.
func driverSpec(program string) *ebpf.CollectionSpec {
	spec := must(ebpf.LoadCollectionSpec("driver.bpf.o"))
	spec.Programs = map[string]*ebpf.ProgramSpec{program: spec.Programs[program]}
	return spec
}

var driver = sync.OnceValue(func() (objects struct {
	Publish *ebpf.Program `ebpf:"publish"`
	Push    *ebpf.Program `ebpf:"push"`
}) {
	must(0, must(ebpf.LoadCollectionSpec("driver.bpf.o")).LoadAndAssign(&objects, nil))
	return objects
})

// A burst is count messages, numbered from first, of words times 8 bytes or else of many lengths.
type burst struct{ cpu, first, count, words uint64 }

func (b burst) to(c *Channel) {
	var all, one unix.CPUSet
	program := driver().Publish
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	must(0, unix.SchedGetaffinity(0, &all))
	defer unix.SchedSetaffinity(0, &all)
	one.Set(int(b.cpu) % runtime.NumCPU())
	must(0, unix.SchedSetaffinity(0, &one))
	run(program, uint64(c.Handle()), b.cpu, b.first, b.count, b.words)
}

// numberOf checks that a burst's message is whole.
func numberOf(t *testing.T, rec *Record) uint64 {
	t.Helper()
	word := func(i int) uint64 { return binary.NativeEndian.Uint64(rec.RawSample[8*i:]) }
	last := len(rec.RawSample)/8 - 1
	if last < 0 || word(0) != word(last/2) || word(0) != word(last) {
		t.Fatalf("message %d of lane %d is torn", rec.Seq, rec.Lane)
	}
	return word(0)
}

// A form is a way to make a channel and to read it.
type form struct {
	name          string
	lanes, merged bool
}

var (
	ordered = form{"ordered", false, false}
	inTurn  = form{"lanes", true, false}
	merged  = form{"merged", true, true}
)

func eachForm(t *testing.T, test func(*testing.T, form)) {
	for _, f := range []form{ordered, inTurn, merged} {
		f := f
		t.Run(f.name, func(t *testing.T) { test(t, f) })
	}
}

// channel keeps about that many bytes of messages.
func (f form) channel(t *testing.T, bytes uint64) *Channel {
	opts := ChannelOptions{MaxSize: 4096, Lanes: f.lanes, Time: f.merged, MaxPublishers: 2}
	if f.lanes {
		opts.Bytes = bytes
	} else {
		opts.Budget, opts.Capacity = bytes, uint32(bytes/256)
	}
	c := must(OpenOrCreateChannel(t.Name(), &opts))
	t.Cleanup(func() { c.Close() })
	return c
}

func (f form) reader(t *testing.T, c *Channel, opts ReaderOptions) *Reader {
	opts.Merge = f.merged
	r := must(NewReader(c, &opts))
	r.SetDeadline(time.Now().Add(patience))
	t.Cleanup(func() { r.Close() })
	return r
}

// drain gives each record that is there to use.
func drain(t *testing.T, r *Reader, use func(*Record)) {
	t.Helper()
	var rec Record
	must(0, r.Flush())
	for {
		err := r.ReadInto(&rec)
		if err != nil {
			equal(t, err, ErrFlushed)
			return
		}
		use(&rec)
	}
}

// blockedRead starts a read, and returns once that waits.
func blockedRead(t *testing.T, r *Reader, rec *Record) <-chan error {
	t.Helper()
	return blockedIn(t, &r.waiter, func() error { return r.ReadInto(rec) })
}

func blockedIn(t *testing.T, w *waiter, call func() error) <-chan error {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- call() }()
	for blocked := false; !blocked; time.Sleep(5 * time.Millisecond) {
		equal(t, len(done), 0)
		w.control.Lock()
		blocked = w.blocked
		w.control.Unlock()
	}
	return done
}

// promptly is the result of a blocked read, which must come long before its deadline.
func promptly(t *testing.T, done <-chan error) error {
	t.Helper()
	select {
	case err := <-done:
		return err
	case <-time.After(patience / 2):
		t.Fatal("the read is still blocked")
		return nil
	}
}
