# SPDX-License-Identifier: GPL-2.0
#
# The programs of the commit in RELEASED, and peer.c, each in three forms:
#   static    as they were built then, holding that commit's library
#   dynamic   the same objects, linked with that commit's libkarena.so; they run with today's
#   rebuilt   the same sources, compiled and linked with today's headers and library

include ../../scripts/common.mk

OUTPUT := $(O)/compat
old := $(OUTPUT)/source
forms := static dynamic rebuilt

# NAME:DIRECTORY, in that commit's tree
programs := karena:tools/karena karena-filemon:tools/filemon karena-minimal:tools/minimal \
	karena-counting:tools/counting peer:tools/peer
name = $(firstword $(subst :, ,$(1)))
directory = $(lastword $(subst :, ,$(1)))

.PHONY: all
all: $(foreach form,$(forms),$(foreach p,$(programs),$(OUTPUT)/$(form)/$(call name,$(p))))
	$(Q)ln -sf $(CURDIR)/compat_test.sh $(top)/selftests/lib \
		$(KSELFTEST)/kselftest/ktap_helpers.sh $(OUTPUT)

# The build root's user is root, whoever owns the checkout.
$(old)/Makefile: $(top)/RELEASED
	$(Q)rm -rf $(OUTPUT) && mkdir -p $(old)
	$(Q)git -c safe.directory=$(top) -C $(top) archive -o $(old).tar $(file <$<) || { echo \
		"The commit in RELEASED is not in this clone: git fetch --unshallow" >&2; exit 1; }
	$(Q)tar -C $(old) -xmf $(old).tar && rm $(old).tar

$(old)/tools/peer/peer.c: peer.c peer.bpf.c $(old)/Makefile
	$(Q)mkdir -p $(@D) && cp peer.bpf.c $(old)/bpf && cp peer.c $@

# $(call old_make,DIRECTORY): that commit's own rules, for all objects but the library's
old_make = $(Q)$(MAKE) -s -C $(old) -f scripts/goals.mk O=$(1) KERNEL= WERROR= \
	VMLINUX_BTF=$(VMLINUX_BTF) -f $(CURDIR)/objects.mk \
	DIRECTORIES='$(foreach p,$(programs),$(call directory,$(p)))' objects >/dev/null

$(OUTPUT)/then/done: $(old)/tools/peer/peer.c $(TOOLCHAIN)
	+$(call old_make,$(@D)) $(@D)/lib/libkarena.a $(@D)/lib/libkarena.so
	$(Q)touch $@

headers := include/uapi tools/lib/include bpf
$(OUTPUT)/now/done: $(old)/tools/peer/peer.c $(TOOLCHAIN) \
		$(shell find $(addprefix $(top)/,$(headers)) -name '*.h')
	+$(call old_make,$(@D)) INCLUDES='-I$(old) $(addprefix -I$(top)/,$(headers))'
	$(Q)touch $@

# $(call program,FORM,BUILD,LIBRARY,NAME:DIRECTORY)
define program
$(OUTPUT)/$(1)/$(call name,$(4)): $(OUTPUT)/$(2)/done $(filter $(LIBKARENA),$(3))
	$$(call step,LINK) $(CC) -o $$@ $(OUTPUT)/$(2)/obj/{$(call directory,$(4)),tools/common}/*.o \
		$(3) -Wl,--as-needed $(PKG_LIBS) -lm -pthread
endef

SHELL := bash
$(foreach p,$(programs), \
	$(eval $(call program,static,then,$(OUTPUT)/then/lib/libkarena.a,$(p))) \
	$(eval $(call program,dynamic,then,-L$(OUTPUT)/then/lib -lkarena,$(p))) \
	$(eval $(call program,rebuilt,now,$(LIBKARENA),$(p))))
