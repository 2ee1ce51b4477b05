# SPDX-License-Identifier: GPL-2.0
#
# What every Makefile of userspace or BPF code includes: flags, libkarena, and
# rules that build any source of the checkout under $(O).
#
#   $(call objects,SOURCES)     the objects of .c and .cpp files
#   $(call skeletons,SOURCES)   DIR/NAME.bpf.c gives $(O)/skel/DIR/NAME.skel.h, struct NAME_bpf
#   $(LIBKARENA)                the static library; $(CORE_OBJS) is core/ alone
#   $(link)                     a recipe that links $^ with $(LDLIBS) and the library's needs
#
# Flags of one's own go in target-specific CPPFLAGS, CFLAGS, CXXFLAGS and LDLIBS.

top := $(abspath $(dir $(lastword $(MAKEFILE_LIST)))/..)

# The kernels arm64 and arm64-16k come with a userspace of their own.
ifneq ($(filter arm64%,$(KERNEL)),)
SYSROOT := $(shell $(top)/scripts/arm64-root --dir)
O ?= $(top)/build/arm64
# kselftest's lib.mk would set it again.
override CC := aarch64-linux-gnu-gcc --sysroot=$(SYSROOT)
CXX := aarch64-linux-gnu-g++ --sysroot=$(SYSROOT)
CLANG_TARGET := --target=aarch64-linux-gnu --sysroot=$(SYSROOT)
export OBJCOPY := aarch64-linux-gnu-objcopy
PKG_CONFIG := env PKG_CONFIG_SYSROOT_DIR=$(SYSROOT) \
	PKG_CONFIG_LIBDIR=$(SYSROOT)/usr/lib/aarch64-linux-gnu/pkgconfig pkg-config
VMLINUX_BTF ?= $(shell $(top)/scripts/kernel-release --dir arm64)/vmlinux
endif

O ?= $(top)/build
override O := $(abspath $(O))

VERSION := $(file <$(top)/VERSION)
SONAME := libkarena.so.$(firstword $(subst ., ,$(VERSION)))

MAKEFLAGS += --no-builtin-rules --no-print-directory
.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.NOTINTERMEDIATE:

CLANG ?= clang
BPFTOOL ?= $(or $(shell PATH=$$PATH:/usr/sbin command -v bpftool),bpftool)
PKG_CONFIG ?= pkg-config
KERNEL_TOOLS ?= /usr/local/share/kernel-tools
KSELFTEST ?= $(KERNEL_TOOLS)/tools/testing/selftests

# $(call step,TAG) begins a recipe's line: it makes the directory and says what is built.
ifeq ($(V),1)
Q :=
step = mkdir -p $(@D);
else ifneq ($(findstring s,$(firstword -$(MAKEFLAGS))),)
Q := @
step = @mkdir -p $(@D);
else
Q := @
step = @mkdir -p $(@D); printf '  %-8s%s\n' $(1) $(@:$(O)/%=%);
endif

CFLAGS ?= -O2 -g
CXXFLAGS ?= -O2 -g
WARNINGS := -Wall -Wextra -Wno-unused-parameter -Wno-sign-compare \
	-Wno-missing-field-initializers $(if $(filter 1,$(WERROR)),-Werror)
INCLUDES := $(addprefix -I$(top)/,. include/uapi tools/lib/include bpf)
BASE_FLAGS = $(WARNINGS) $(INCLUDES) -ffile-prefix-map=$(top)/= -MMD -MP
# core/ is kernel code too, and assumes what the kernel's flags promise.
USER_FLAGS = $(BASE_FLAGS) -D_GNU_SOURCE= -DKARENA_VERSION='"$(VERSION)"' -pthread \
	-fno-strict-aliasing -I$(O)/skel -I$(O)/skel/$(<D:$(top)/%=%) $(PKG_CFLAGS)
PKG_CFLAGS := $(shell $(PKG_CONFIG) --cflags libbpf json-c libxxhash 2>/dev/null)
PKG_LIBS := $(shell $(PKG_CONFIG) --libs libbpf json-c libxxhash 2>/dev/null)

objects = $(patsubst $(top)/%,$(O)/obj/%.o,$(basename $(abspath $(1))))
skeletons = $(patsubst $(top)/%.bpf.c,$(O)/skel/%.skel.h,$(abspath $(1)))
link = $(call step,LINK) $(CC) $(CFLAGS) $(LDFLAGS) -o $@ $(filter %.o,$^) $(filter %.a,$^) \
	-Wl,--as-needed $(LDLIBS) $(PKG_LIBS) -lm -pthread

# This host and the build root share build/, and neither can use what the other made.
TOOLCHAIN := $(O)/obj/toolchain-$(firstword $(shell cksum /etc/os-release 2>/dev/null))
$(TOOLCHAIN):
	$(Q)mkdir -p $(@D) && rm -f $(@D)/toolchain-* && touch $@

$(O)/obj/%.o: $(top)/%.c $(TOOLCHAIN)
	$(call step,CC) $(CC) -std=gnu11 $(USER_FLAGS) $(CPPFLAGS) $(CFLAGS) -c -o $@ $<

$(O)/obj/%.o: $(top)/%.cpp $(TOOLCHAIN)
	$(call step,CXX) $(CXX) $(USER_FLAGS) $(CPPFLAGS) $(CXXFLAGS) -c -o $@ $<

# BPF. The programs are relocated when loaded, so any supported kernel's types will do.

VMLINUX_BTF ?= $(firstword $(wildcard $(addsuffix /vmlinux,$(KDIR) \
	$(shell $(top)/scripts/kernel-release --dir stable 2>/dev/null) /sys/kernel/btf)))
machine := $(firstword $(subst -, ,$(shell $(CC) -dumpmachine)))
BPF_ARCH := $(patsubst aarch64,arm64,$(patsubst x86_64,x86,$(machine)))
BPF_CFLAGS = -target bpf -mcpu=v3 -std=gnu11 -O2 -g -D__TARGET_ARCH_$(BPF_ARCH) \
	$(BASE_FLAGS) $(PKG_CFLAGS) -isystem $(O)/include \
	-idirafter $(SYSROOT)/usr/include/$(shell $(CC) -print-multiarch)

$(O)/include/vmlinux.h:
	$(if $(VMLINUX_BTF),,$(error no kernel BTF found: set VMLINUX_BTF to a vmlinux that has it))
	$(call step,GEN) $(BPFTOOL) btf dump file $(VMLINUX_BTF) format c >$@

$(O)/obj/%.bpf.o: $(top)/%.bpf.c $(O)/include/vmlinux.h
	$(call step,BPF) $(CLANG) $(BPF_CFLAGS) -c -o $@ $<

$(O)/skel/%.skel.h: $(O)/obj/%.bpf.o
	$(call step,SKEL) $(BPFTOOL) gen skeleton $< >$@

EXAMPLE_SKELETONS := $(call skeletons,$(wildcard $(top)/samples/*/*.bpf.c))

# libkarena

CORE_OBJS := $(call objects,$(wildcard $(top)/core/*/*.c))
LIB_OBJS := $(call objects,$(wildcard $(top)/tools/lib/*.c $(top)/tools/lib/*/*.c)) $(CORE_OBJS)
LIBKARENA := $(O)/lib/libkarena.a

$(LIB_OBJS): USER_FLAGS += -fPIC -fvisibility=hidden -fno-semantic-interposition \
	-ftls-model=initial-exec -Wmissing-prototypes

$(LIBKARENA): $(LIB_OBJS) $(top)/scripts/link-library
	$(call step,AR) $(top)/scripts/link-library static $@ $(LIB_OBJS)

-include $(shell find $(O)/obj -name '*.d' 2>/dev/null)
