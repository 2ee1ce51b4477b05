# SPDX-License-Identifier: GPL-2.0
#
# For each commit in RELEASED, in build/compat/RELEASE: its module, and its commands, its
# selftests and peer.c in these forms, a directory each:
#   static      as they were built then, holding that commit's library
#   dynamic     the same objects, linked with that commit's libkarena.so; they run with today's
#   own-libbpf  the same, but with libbpf linked in; no selftests
#   rebuilt     the same sources, compiled and linked with today's headers and library
# T chooses the selftests, as elsewhere.

include ../../scripts/common.mk

OUTPUT := $(O)/compat
releases := $(shell cut -c1-7 $(top)/RELEASED)
kdir := $(shell $(top)/scripts/kernel-release --dir stable)
SHELL := bash

.PHONY: all
all: $(foreach release,$(releases),$(addprefix $(OUTPUT)/$(release)/,then now module/karena.ko))
	$(Q)for release in $(releases); do ln -sf $(CURDIR)/*_test.sh $(top)/selftests/lib \
		$(KSELFTEST)/kselftest/ktap_helpers.sh $(OUTPUT)/$$release; done

# The build root's user is root, whoever owns the checkout.
$(OUTPUT)/%/source/Makefile:
	$(Q)mkdir -p $(@D)
	$(Q)git -c safe.directory=$(top) -C $(top) archive -o $(@D).tar $* || { echo \
		"Commit $* of RELEASED is not in this clone: git fetch --unshallow" >&2; exit 1; }
	$(Q)tar -C $(@D) -xmf $(@D).tar && rm $(@D).tar

$(OUTPUT)/%/source/peer/peer.c: $(wildcard peer*.c) $(OUTPUT)/%/source/Makefile
	$(Q)mkdir -p $(@D) && cp $(filter peer%,$^) $(@D)

$(OUTPUT)/%/module/karena.ko: $(OUTPUT)/%/source/Makefile $(kdir)/Module.symvers
	+$(Q)$(top)/scripts/build-module $(kdir) $@ $(addprefix $(<D)/,Kbuild kmod core include) -- -s

# That commit's own rules compile it. Debugging information would only take time.
old_make = $(Q)$(MAKE) -s -C $(OUTPUT)/$*/source -f scripts/goals.mk -f $(CURDIR)/release.mk \
	O=$@ KERNEL= WERROR= CFLAGS=-O1 VMLINUX_BTF=$(VMLINUX_BTF)

$(OUTPUT)/%/then: $(OUTPUT)/%/source/peer/peer.c FORCE
	+$(old_make) static dynamic own-libbpf

$(OUTPUT)/%/now: $(OUTPUT)/%/source/peer/peer.c FORCE
	+$(old_make) rebuilt TODAYS_LIBRARY=$(LIBKARENA) \
		INCLUDES='-I$(OUTPUT)/$*/source $(addprefix -I$(top)/,include/uapi tools/lib/include bpf)'

.PHONY: FORCE
FORCE:
