// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
)

// fleet_test.sh runs this without the module too.
func TestOptionalObjectsLoadWithAndWithoutTheModule(t *testing.T) {
	_, absent := os.Stat("/sys/module/karena")
	for _, file := range []string{"optional_arena.bpf.o", "optional_heap.bpf.o"} {
		var load ebpf.CollectionOptions
		spec, handles, want := must(ebpf.LoadCollectionSpec(file)), []uint64{0, 0}, int32(-1)
		if err := Prepare(spec); absent != nil {
			equal(t, errors.Is(err, ErrNoModule), true)
		} else {
			equal(t, err, nil)
			heap := must(OpenHeapFor(spec, &load, file, nil))
			defer heap.Close()
			handles, want = []uint64{uint64(heap.Handle()), uint64(must(heap.Tree("counts", nil)))}, 1
			delete(spec.Programs, "write_block")
		}
		collection := must(ebpf.NewCollectionWithOptions(spec, load))
		defer collection.Close()
		equal(t, int32(run(collection.Programs["count"], handles...)), want)
	}
}

// Either is right, so this goes on passing once cilium/ebpf keeps the casts.
func TestArenaPointersWorkOrTheLoadSaysWhyNot(t *testing.T) {
	var load ebpf.CollectionOptions
	spec := driverSpec("count_in_place")
	heap := must(OpenHeapFor(spec, &load, "go", nil))
	defer heap.Close()
	collection, err := ebpf.NewCollectionWithOptions(spec, load)
	if err != nil {
		if !strings.Contains(err.Error(), "or load with libbpf") {
			t.Fatal(err)
		}
		return
	}
	defer collection.Close()
	equal(t, run(collection.Programs["count_in_place"], uint64(heap.Handle()), uint64(must(heap.Tree("tree", nil)))), 1)
}
