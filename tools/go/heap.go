// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Times that a name may come and go between the attempts to open and to create it.
const maxRaces = 16

// HeapOptions describe a heap. A zero field takes its default in a new heap, and accepts any
// value in one that exists.
type HeapOptions struct {
	CreateOptions
	// Bytes is its size, from 64 KiB to 4 GiB. The default is what the collection declares.
	Bytes uint64
	// MaxThreads is how many threads of C programs can use it at once; 256 by default.
	MaxThreads uint32
	// MaxStructures is 16 by default.
	MaxStructures uint32
}

// A Heap is an open heap. Its methods can be called from any goroutine.
type Heap struct {
	object
	geometry heapGeometry

	mu    sync.Mutex
	arena *ebpf.Map // once it has been asked for
}

// An arenaPlan is the arena that a new heap gets.
type arenaPlan struct {
	name         string
	flags        uint32
	defaultBytes uint64 // of the heap
	leastBytes   uint64 // of the heap and the free pages after it together
	takesAnySize bool   // of a heap that exists
}

// OpenHeap opens a heap that exists.
func OpenHeap(name string) (*Heap, error) {
	h, err := reopenHeap(name, &HeapOptions{})
	return h, failure(err, "open heap", name)
}

// OpenOrCreateHeap creates a heap, which takes CAP_BPF and opts.Bytes, or opens the one of
// that name if it agrees with opts.
func OpenOrCreateHeap(name string, opts *HeapOptions) (*Heap, error) {
	h, err := openOrCreateHeap(name, opts, arenaPlan{})
	return h, failure(err, "open or create heap", name)
}

func openOrCreateHeap(name string, opts *HeapOptions, plan arenaPlan) (h *Heap, err error) {
	if opts == nil {
		opts = &HeapOptions{}
	}
	attr, err := opts.attr(name)
	if err != nil {
		return nil, err
	}
	attr.flags |= flagExclusive
	limits := heapGeometry{bytes: heapMaxSize, maxThreads: heapMaxThreads, maxStructures: heapMaxStructures}
	if err := checkLimits(opts.beside(limits, flagPersist)...); err != nil {
		return nil, err
	}
	if opts.Exclusive {
		return createHeap(name, attr, opts, plan)
	}
	agreed := *opts
	if plan.takesAnySize {
		agreed.Bytes = 0
	}
	for race := 0; race < maxRaces; race++ {
		if h, err = reopenHeap(name, &agreed); !errors.Is(err, unix.ENOENT) {
			break
		}
		if h, err = createHeap(name, attr, opts, plan); !errors.Is(err, unix.EEXIST) {
			break
		}
	}
	return h, err
}

func wholePages(bytes uint64) uint64 {
	page := uint64(os.Getpagesize())
	return max(bytes, (bytes+page-1)/page*page)
}

func (o *HeapOptions) beside(other heapGeometry, flags uint32) []setting {
	return []setting{
		{"Bytes", wholePages(o.Bytes), other.bytes},
		{"MaxThreads", uint64(o.MaxThreads), uint64(other.maxThreads)},
		{"MaxStructures", uint64(o.MaxStructures), uint64(other.maxStructures)},
		flagSetting("Persist", o.Persist, flags, flagPersist),
	}
}

func openHeap(name string, arg *heapOpen) (*Heap, error) {
	file, err := openAs(iocHeapOpen, arg)
	if err != nil {
		return nil, err
	}
	h := &Heap{object: object{file: file, name: name}, geometry: arg.geometry}
	if err := h.describe(); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

func reopenHeap(name string, opts *HeapOptions) (h *Heap, err error) {
	var arg heapOpen
	if arg.attr.name, err = nameOf(name); err != nil {
		return nil, err
	}
	if h, err = openHeap(name, &arg); err != nil {
		return nil, err
	}
	if err := checkAgreement(opts.beside(h.geometry, h.info.flags)...); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

func createHeap(name string, attr objectAttr, opts *HeapOptions, plan arenaPlan) (*Heap, error) {
	bytes := opts.Bytes
	if bytes == 0 {
		bytes = plan.defaultBytes
	}
	if bytes < heapMinSize || bytes > heapMaxSize {
		return nil, explain(unix.EINVAL, "a new heap needs Bytes from %d to %d, not %d",
			heapMinSize, heapMaxSize, bytes)
	}
	mapping, err := mapNewArena(plan, wholePages(max(bytes, min(plan.leastBytes, heapMaxSize))))
	if err != nil {
		return nil, err
	}
	// The module fills the arena through this mapping, and then keeps the arena itself.
	defer unix.Munmap(mapping)
	return openHeap(name, &heapOpen{
		attr:     attr,
		geometry: heapGeometry{maxThreads: opts.MaxThreads, maxStructures: opts.MaxStructures},
		address:  uint64(uintptr(unsafe.Pointer(&mapping[0]))),
		bytes:    wholePages(bytes),
	})
}

func mapNewArena(plan arenaPlan, bytes uint64) ([]byte, error) {
	if err := require(featureArenas, unix.ENOTTY); err != nil {
		return nil, err
	}
	d, err := openDevice()
	if err != nil {
		return nil, err
	}
	defer d.Close()
	if _, err := d.ioctl(iocMakeRoom, nil); err != nil {
		return nil, err
	}

	if plan.name == "" {
		plan.name = setupMap
	}
	arena, err := ebpf.NewMap(&ebpf.MapSpec{
		Name:       plan.name,
		Type:       arenaMapType,
		Flags:      plan.flags | unix.BPF_F_MMAPABLE,
		MaxEntries: uint32(bytes / uint64(os.Getpagesize())),
	})
	if errors.Is(err, unix.EPERM) {
		return nil, explain(unix.EPERM, "creating its BPF arena takes CAP_BPF")
	}
	if err != nil {
		return nil, fmt.Errorf("create a BPF arena: %w", err)
	}
	defer arena.Close()
	return unix.Mmap(arena.FD(), 0, int(bytes), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

// Bytes returns the heap's size.
func (h *Heap) Bytes() uint64 { return h.geometry.bytes }

// Arena returns the heap's arena. The map belongs to the heap, and is closed with it.
func (h *Heap) Arena() (*ebpf.Map, error) {
	const what = "get the arena of heap"
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.arena != nil {
		return h.arena, nil
	}
	if err := h.file.require(featureArenas, unix.ENOTTY); err != nil {
		return nil, failure(err, what, h.name)
	}
	fd, err := call(h.file, iocHeapArena, &arenaInfo{flags: arenaFlagFD})
	if err != nil {
		err = causes{unix.EPERM: "it holds more than the heap, so that takes its owner or CAP_SYS_ADMIN"}.of(err)
		return nil, failure(err, what, h.name)
	}
	h.arena, err = ebpf.NewMapFromFD(fd)
	return h.arena, failure(err, what, h.name)
}

// Close drops this reference to the heap. BPF programs hold none, so a heap without Persist
// must stay open for as long as they run.
func (h *Heap) Close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.arena != nil {
		h.arena.Close()
		h.arena = nil
	}
	return h.file.Close()
}

// RemoveHeap removes a heap's name. Those who have it open can go on.
func RemoveHeap(name string) error {
	return failure(remove(kindHeap, name), "remove heap", name)
}
