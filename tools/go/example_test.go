// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena_test

import (
	"log"

	"github.com/cilium/ebpf"

	"karena"
)

func ExamplePrepare() {
	var objects struct{}
	var load ebpf.CollectionOptions

	spec, err := ebpf.LoadCollectionSpec("agent.bpf.o")
	if err != nil {
		log.Fatal(err)
	}
	if err := karena.Prepare(spec); err != nil {
		log.Printf("using the ring buffer: %v", err)
	} else {
		// Open the channel and the heap, and set their handles.
	}
	err = spec.LoadAndAssign(&objects, &load)
	if err != nil {
		log.Fatal(err)
	}
}
