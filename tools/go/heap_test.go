// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

func TestAnUpgradeFindsItsHeapAndArena(t *testing.T) {
	defer RemoveHeap("go")
	for version := uint32(1); version <= 2; version++ {
		var load ebpf.CollectionOptions
		spec := driverSpec("count")
		spec.Maps[placeholderMap].MaxEntries *= version
		opts := HeapOptions{CreateOptions: CreateOptions{Persist: true}}
		if version == 2 {
			opts.Bytes = 4 << 20
		}
		heap := must(OpenHeapFor(spec, &load, "go", &opts))
		equal(t, heap.Bytes(), 1<<20)
		collection := must(ebpf.NewCollectionWithOptions(spec, load))
		tree := must(heap.Tree("tree", nil))
		equal(t, heap.Close(), nil)
		equal(t, run(collection.Programs["count"], uint64(heap.Handle()), uint64(tree)), version)
		collection.Close()
	}
}

func TestAnObjectWithASetUpProgramLoads(t *testing.T) {
	var load ebpf.CollectionOptions
	spec := must(ebpf.LoadCollectionSpec("upgrade1.bpf.o"))
	heap := must(OpenHeapFor(spec, &load, "go", nil))
	defer heap.Close()
	equal(t, heap.Bytes(), 4<<20)
	var objects struct {
		Setup *ebpf.Program `ebpf:"karena_heap_setup"`
		Arena *ebpf.Map     `ebpf:"karena_arena"`
	}
	equal(t, spec.LoadAndAssign(&objects, &load), nil)
	defer objects.Setup.Close()
	defer objects.Arena.Close()
	var shown struct {
		ID ebpf.MapID `json:"arena_id"`
	}
	command(&shown, "heap", "show", "go")
	id, _ := must(objects.Arena.Info()).ID()
	equal(t, id, shown.ID)
}

func TestStructuresAreThoseOfTheCommand(t *testing.T) {
	must(0, exec.Command("karena", "heap", "create", "go", "--size", "1M", "--queue", "made").Run())
	defer RemoveHeap("go")
	heap := must(OpenHeap("go"))
	defer heap.Close()
	ours := fmt.Sprint([]any{
		"queue", must(heap.Queue("made", nil)),
		"tree", must(heap.Tree("fast", nil)),
		"tree", must(heap.Tree("classic", &StructureOptions{Classic: true})),
		"tree", must(heap.Tree128("wide", nil)),
		"intern", must(heap.Intern("store", &StructureOptions{MaxBytes: 128 << 10})),
	})
	var shown struct {
		Structures []struct {
			Kind   string
			Handle Handle
		}
	}
	var theirs []any
	command(&shown, "heap", "show", "go")
	for _, s := range shown.Structures {
		theirs = append(theirs, s.Kind, s.Handle)
	}
	equal(t, ours, fmt.Sprint(theirs))

	fails(t, errorOf(heap.Queue("made", &StructureOptions{Exclusive: true})), fs.ErrExist, "taken")
	fails(t, errorOf(heap.Tree("made", nil)), unix.EINVAL, "another kind")
	fails(t, errorOf(heap.Tree("wide", nil)), unix.EINVAL, "another width")
	fails(t, errorOf(heap.Tree128("classic", nil)), unix.EINVAL, "another width")
	fails(t, errorOf(heap.Tree("fast", &StructureOptions{Classic: true})), unix.EINVAL, "without Classic")
	fails(t, errorOf(heap.Queue("q", &StructureOptions{Classic: true})), unix.EINVAL, "for trees")
}

func TestMistakesWithHeapsAreExplained(t *testing.T) {
	fails(t, errorOf(OpenHeap("go")), fs.ErrNotExist, "none of that name")
	fails(t, errorOf(OpenOrCreateHeap("go", nil)), unix.EINVAL, "needs Bytes")
	fails(t, errorOf(OpenOrCreateHeap("go", &HeapOptions{Bytes: 1<<64 - 1})), unix.EINVAL, "Bytes can be at most")
	opts := HeapOptions{Bytes: 64<<10 + 1}
	heap, other := must(OpenOrCreateHeap("go", &opts)), must(OpenOrCreateHeap("other", &opts))
	defer other.Close()
	equal(t, heap.Bytes(), uint64(64<<10+os.Getpagesize()))
	fails(t, errorOf(OpenOrCreateHeap("go", &HeapOptions{MaxStructures: 3})), unix.EINVAL, "MaxStructures 16, not 3")
	opts.Exclusive = true
	fails(t, errorOf(OpenOrCreateHeap("go", &opts)), fs.ErrExist, "taken")

	var load ebpf.CollectionOptions
	spec := driverSpec("count")
	fails(t, errorOf(ebpf.NewMap(spec.Maps[placeholderMap])), unix.EINVAL, "map create")
	fails(t, heap.ShareArena(spec, nil), unix.EINVAL, "CollectionOptions")
	equal(t, heap.ShareArena(spec, &load), nil)
	fails(t, other.ShareArena(spec, &load), unix.EXDEV, "another")
	heap.Close()
	fails(t, errorOf(heap.Arena()), os.ErrClosed, "arena")
}
