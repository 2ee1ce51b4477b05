# SPDX-License-Identifier: GPL-2.0
#
# For the Makefiles of the selftests and the benchmarks: a directory for each, with a Go
# program and the BPF objects that it loads.

go_sources := $(shell find $(top)/tools/go -name '*.go')
go = GOARCH=$(BPF_ARCH:x86=amd64) $(top)/scripts/go
bpf_objects = $(1:%=$(O)/obj/%.bpf.o)

$(O)/selftests/go: $(go_sources) \
		$(call bpf_objects,tools/go/testdata/driver tools/go/testdata/example selftests/vm/progs/upgrade1)
	$(call step,GO) $(go) test -c -vet=off -o $@/karena.test karena
	$(Q)cp $(filter %.o,$^) $@ && touch $@

$(O)/bench/go: $(go_sources) $(call bpf_objects,tools/go/bench/bench)
	$(call step,GO) $(go) build -o $@/bench karena/bench
	$(Q)cp $(filter %.o,$^) $@ && touch $@
