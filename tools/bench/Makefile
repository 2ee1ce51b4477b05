# SPDX-License-Identifier: GPL-2.0
#
# The benchmarks: one program for the host, and one for the VM.

include ../../scripts/common.mk

native := $(call objects,$(filter-out guest.c %.bpf.c,$(wildcard *.c *.cpp)))
guest := $(call objects,guest.c bench.c)

.PHONY: all
all: $(O)/bench/native $(O)/bench/guest

$(call objects,guest.c): | $(call skeletons,cases.bpf.c)
$(call objects,channel.c): CPPFLAGS += $(addprefix -isystem ,$(wildcard /usr/include/iceoryx/v*))
$(call objects,tree.cpp): CXXFLAGS += -DNDEBUG
# g++ defines this one itself.
$(call objects,$(wildcard *.cpp)): USER_FLAGS := -U_GNU_SOURCE $(USER_FLAGS)

# device.c stands in for the module.
$(O)/bench/native: LDFLAGS += -Wl,--wrap=open,--wrap=mmap,--wrap=ioctl
$(O)/bench/native: LDLIBS += -liceoryx_binding_c -lurcu-cds -lurcu-memb -lurcu-common -lck -lcds -lstdc++
$(O)/bench/native: $(native) $(CORE_OBJS) $(LIBKARENA)
	$(link)

$(O)/bench/guest: $(guest) $(LIBKARENA)
	$(link)
