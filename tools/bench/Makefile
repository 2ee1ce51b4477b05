# SPDX-License-Identifier: GPL-2.0
#
# The benchmarks: one program for the host, two for the VM, and one for simulated CPUs.

include ../../scripts/common.mk
include ../go/rules.mk

native := $(call objects,$(filter-out many_cpus.c guest%.c simulated.c %.bpf.c,$(wildcard *.c *.cpp)))
guest := $(call objects,guest.c guest_tree.c bench.c)

.PHONY: all
all: $(O)/bench/native $(O)/bench/guest $(O)/bench/many_cpus $(O)/bench/simulated $(O)/bench/go

$(call objects,guest.c guest_tree.c): | $(call skeletons,cases.bpf.c)
$(call objects,capacity.c): | $(call skeletons,capacity.bpf.c)
$(call objects,timed.c): | $(call skeletons,ringbuf.bpf.c)
$(call objects,channel.c): CPPFLAGS += $(addprefix -isystem ,$(wildcard /usr/include/iceoryx/v*))
$(call objects,tree.cpp): CXXFLAGS += -DNDEBUG -I$(top)/selftests/include
# g++ defines this one itself.
$(call objects,$(wildcard *.cpp)): USER_FLAGS := -U_GNU_SOURCE $(USER_FLAGS)

# device.c stands in for the module.
$(O)/bench/native: LDFLAGS += -Wl,--wrap=open,--wrap=mmap,--wrap=ioctl
$(O)/bench/native: LDLIBS += -liceoryx_binding_c -lurcu-cds -lurcu-memb -lurcu-common -lck -lcds -lstdc++
$(O)/bench/native: $(native) $(CORE_OBJS) $(LIBKARENA)
	$(link)

$(O)/bench/guest: $(guest) $(LIBKARENA)
	$(link)

$(O)/bench/many_cpus: $(call objects,many_cpus.c bench.c) $(CORE_OBJS) $(LIBKARENA)
	$(link)

# It runs core/ under the native tests' scheduler, which comes before each shared access.
stepped := $(CURDIR)/simulated.c $(wildcard $(top)/core/channel/*.c) \
	$(addprefix $(top)/selftests/native/lib/,fiber.c lanes_rig.c sanitizers.c schedule.c)

$(O)/obj/stepped/%.o: $(top)/%.c $(TOOLCHAIN)
	$(call step,CC) $(CLANG) -std=gnu11 $(USER_FLAGS) $(CFLAGS) -DKARENA_TEST_HOOK \
		-I$(top)/selftests/native -I$(top)/selftests/include -c -o $@ $<

$(O)/bench/simulated: $(stepped:$(top)/%.c=$(O)/obj/stepped/%.o) $(call objects,bench.c) $(LIBKARENA)
	$(link)
