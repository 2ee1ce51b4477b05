# SPDX-License-Identifier: GPL-2.0
#
# For the Makefiles of the selftests and the benchmarks: a directory for each, with Go programs
# and the BPF objects that they load.

go_sources := $(shell find $(top)/tools/go -name '*.go')
go = GOARCH=$(BPF_ARCH:x86=amd64) $(top)/scripts/go
bpf_objects = $(1:%=$(O)/obj/%.bpf.o)
go_sample := $(top)/build/go/src/execs

$(O)/selftests/go: $(go_sources) $(wildcard $(top)/samples/go/*) $(call bpf_objects, \
		tools/go/testdata/driver $(addprefix selftests/vm/progs/,upgrade1 typed optional_arena \
		optional_heap))
	$(call step,GO) $(go) test -c -vet=off -o $@/karena.test karena
	$(Q)rm -rf $(go_sample) && cp -r $(top)/samples/go $(go_sample)
	$(Q)BPF2GO_CFLAGS='$(INCLUDES) -idirafter /usr/include/$(shell cc -print-multiarch)' \
		$(top)/scripts/go generate execs >/dev/null
	$(Q)$(go) vet execs && $(go) build -o $@/execs execs
	$(Q)cp $(filter %.o,$^) $@ && touch $@

$(O)/bench/go: $(go_sources) $(call bpf_objects,tools/go/bench/bench)
	$(call step,GO) $(go) build -o $@/bench karena/bench
	$(Q)cp $(filter %.o,$^) $@ && touch $@
