// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrRemoved says that a queue, tree or intern store has been removed from its heap.
var ErrRemoved = explain(unix.ENOENT, "karena: the structure has been removed")

// A structure is what a Queue, a Tree and an Intern have in common. The module works on it.
type structure struct {
	heap   *Heap
	name   string
	handle uint64
	index  uint32
}

// Handle returns the number by which BPF programs name it.
func (s *structure) Handle() Handle { return Handle(s.handle) }

func (s *structure) open(h *Heap, what, name string, kind, form uint32, opts *StructureOptions) error {
	if err := h.file.require(featureRun, unix.ENOTTY); err != nil {
		return failure(err, what, name)
	}
	info, err := h.structure(what, name, kind, form, opts)
	*s = structure{h, name, info.handle, info.index}
	return err
}

var runCauses = causes{
	unix.ENOMEM:   "the heap is full, or the structure is at its MaxBytes",
	unix.EMSGSIZE: "the item is too long",
	unix.EAGAIN:   "others kept changing it; try again",
	unix.EUCLEAN:  "something has written over it",
}

// run has the module do an operation. It returns the result if that is not an error, or is
// one of the answers.
func (s *structure) run(arg *runArg, answers ...unix.Errno) (int, error) {
	arg.handle, arg.index = s.handle, s.index
	_, err := call(s.heap.file, iocStructureRun, arg)
	if err == unix.ENOENT {
		return 0, ErrRemoved
	}
	if err == nil {
		if arg.result >= 0 {
			return int(arg.result), nil
		}
		for _, answer := range answers {
			if arg.result == -int32(answer) {
				return int(arg.result), nil
			}
		}
		err = runCauses.of(unix.Errno(-arg.result))
	}
	return 0, fmt.Errorf("karena: %q: %w", s.name, err)
}

// runOn is run for an operation that has a buffer.
func runOn[T any](s *structure, arg *runArg, buffer []T, answers ...unix.Errno) (int, error) {
	var element T
	// The address becomes a number, so the buffer must not be on a stack, which can move.
	var pinner runtime.Pinner
	defer pinner.Unpin()
	if len(buffer) > 0 {
		pinner.Pin(&buffer[0])
		arg.buffer = uint64(uintptr(unsafe.Pointer(&buffer[0])))
		arg.bufferSize = uint32(min(uintptr(len(buffer))*unsafe.Sizeof(element), 1<<32-1))
	}
	return s.run(arg, answers...)
}

// StructureStats are a structure's counts.
type StructureStats struct {
	// Items is how many it holds now.
	Items uint64
	// These count what BPF programs and processes have failed to store, by cause.
	NoMemory, TooLarge, Contended, Corrupt uint64
}

// Stats returns its counts.
func (s *structure) Stats() (StructureStats, error) {
	stats := make([]structureStats, 1)
	_, err := runOn(s, &runArg{op: opStats}, stats)
	dropped := stats[0].dropped
	return StructureStats{stats[0].items, dropped.noMemory, dropped.tooLarge, dropped.contended, dropped.corrupt}, err
}
