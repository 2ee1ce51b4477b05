# SPDX-License-Identifier: GPL-2.0
#
# A directory for manual_test.sh, with the manual's examples and the program that is made of them.

pages := $(top)/README.md $(wildcard $(top)/Documentation/*.rst $(top)/Documentation/man/*.rst)
examples := $(O)/examples
example_programs := $(call objects,$(wildcard manual/*.bpf.c))

$(examples): $(pages) $(top)/scripts/extract-examples
	$(call step,GEN) rm -rf $@ && mkdir $@ && $(top)/scripts/extract-examples $@ $(pages) || \
		{ rm -rf $@; false; }
	$(Q)for file in $@/*.h $@/*.py; do \
		grep -qF $${file##*/} manual/*.c manual_test.sh || \
			{ echo "no test uses the example $${file##*/}" >&2; rm -rf $@; exit 1; }; \
	done

$(example_programs): BPF_CFLAGS += -iquote $(examples)
$(example_programs): $(examples)

$(call objects,manual/manual.c): USER_FLAGS += -iquote $(examples) -isystem $(KSELFTEST)
$(call objects,manual/manual.c): $(call skeletons,$(wildcard manual/*.bpf.c))

$(O)/obj/selftests/vm/manual/manual: $(call objects,manual/manual.c) $(LIBKARENA)
	$(link)

$(OUTPUT)/manual: $(O)/obj/selftests/vm/manual/manual $(call objects,manual/kinds.bpf.c) \
		$(call objects,$(top)/samples/minimal/minimal.bpf.c $(top)/samples/noloader/noloader.bpf.c)
	$(Q)mkdir -p $@ && cp $^ $(examples)/*.console $(examples)/*.py $@ && touch $@
