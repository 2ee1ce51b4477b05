// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"
)

const (
	// Older versions of cilium/ebpf and x/sys have no names for these.
	arenaMapType       = ebpf.MapType(33)
	mapFlagSegvOnFault = 1 << 17
	mapFlagNoUserConv  = 1 << 18

	// What KARENA_ARENA() and KARENA_HEAP() declare, and the unit of the maps' MaxEntries.
	placeholderMap = "karena_heap_required"
	setupMap       = "karena_arena"
	setupProgram   = "karena_heap_setup"
	declaredUnit   = 4096
)

// arenaOf returns the spec's arena and its key, or nil.
func arenaOf(spec *ebpf.CollectionSpec) (string, *ebpf.MapSpec) {
	for key, m := range spec.Maps {
		if m.Type == arenaMapType {
			return key, m
		}
	}
	return "", nil
}

func planFor(spec *ebpf.CollectionSpec) (arenaPlan, error) {
	key, m := arenaOf(spec)
	if m == nil {
		return arenaPlan{}, nil
	}
	unit := uint64(os.Getpagesize())
	if key == placeholderMap || key == setupMap {
		unit = declaredUnit
	}
	bytes := uint64(m.MaxEntries) * unit
	if key == placeholderMap {
		return arenaPlan{defaultBytes: bytes}, nil
	}
	if m.Flags&mapFlagSegvOnFault != 0 {
		return arenaPlan{}, explain(unix.EINVAL, "an arena with BPF_F_SEGV_ON_FAULT cannot be filled")
	}
	return arenaPlan{name: m.Name, flags: m.Flags, defaultBytes: bytes, leastBytes: bytes}, nil
}

// OpenHeapFor creates or reopens a heap for a collection that is about to be loaded, and calls
// ShareArena. A new heap has by default the size that the source gives KARENA_ARENA(); one that
// exists keeps its own. opts may be nil.
func OpenHeapFor(spec *ebpf.CollectionSpec, load *ebpf.CollectionOptions, name string, opts *HeapOptions) (*Heap, error) {
	const what = "open or create heap"
	plan, err := planFor(spec)
	if err != nil {
		return nil, failure(err, what, name)
	}
	// A new version of a program must be able to start, whatever size it would like.
	plan.takesAnySize = true
	h, err := openOrCreateHeap(name, opts, plan)
	if err != nil {
		return nil, failure(err, what, name)
	}
	if err := h.ShareArena(spec, load); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// ShareArena adjusts spec, and adds the heap's arena to load.MapReplacements. Load spec with
// those options, before the heap is closed. A collection that has no arena needs none.
func (h *Heap) ShareArena(spec *ebpf.CollectionSpec, load *ebpf.CollectionOptions) error {
	key, m := arenaOf(spec)
	if m == nil {
		return nil
	}
	arena, err := h.Arena()
	if err != nil {
		return err
	}
	var globals *btf.Datasec
	switch {
	case load == nil:
		err = explain(unix.EINVAL, "there are no CollectionOptions to put it in")
	case load.MapReplacements[key] != nil && load.MapReplacements[key] != arena:
		err = explain(unix.EXDEV, "the collection has been given another")
	case (m.Flags^arena.Flags())&mapFlagNoUserConv != 0:
		err = explain(unix.EXDEV, "it differs from the collection's in BPF_F_NO_USER_CONV")
	case spec.Types != nil && spec.Types.TypeByName(".addr_space.1", &globals) == nil:
		err = explain(unix.EXDEV, "the collection has __arena globals, which need libbpf")
	}
	if err != nil {
		return failure(err, "share the arena of heap", h.name)
	}

	m.MaxEntries, m.Flags = arena.MaxEntries(), arena.Flags()
	if load.MapReplacements == nil {
		load.MapReplacements = map[string]*ebpf.Map{}
	}
	load.MapReplacements[key] = arena
	emptySetupProgram(spec)
	explainCasts(spec)
	return nil
}
