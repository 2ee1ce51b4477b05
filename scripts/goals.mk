# SPDX-License-Identifier: GPL-2.0
#
# The rules behind the top Makefile's goals. They run in the checkout's top
# directory, where the tools are.

include scripts/common.mk
include scripts/module.mk

.PHONY: all tools selftests native-tests test test-native test-vm test-debug test-install
.PHONY: model-tests test-model mutants bench docs demo fuzz soak lint format

all: module tools

# The shared library

$(O)/lib/libkarena.so.$(VERSION): $(LIB_OBJS) tools/lib/libkarena.map scripts/link-library
	$(call step,LINK) scripts/link-library shared $@ $(LIB_OBJS) -- $(CC) $(CFLAGS) $(LDFLAGS) \
		-Wl,-soname,$(SONAME),--version-script=tools/lib/libkarena.map,-z,defs \
		-Wl,-Bsymbolic-functions $(shell $(PKG_CONFIG) --libs libxxhash 2>/dev/null) -pthread

$(O)/lib/libkarena.so: $(O)/lib/libkarena.so.$(VERSION)
	$(Q)ln -sf $(<F) $(@D)/$(SONAME) && ln -sf $(SONAME) $@

tools: $(LIBKARENA) $(O)/lib/libkarena.so $(EXAMPLE_SKELETONS)

# The commands. They hold the library, so they run from wherever they are copied.

shared_objs := $(call objects,$(wildcard tools/common/*.c))

c_files = $(filter-out %.bpf.c,$(wildcard $(1)/*.c))

# $(call command,NAME,DIRECTORY)
define command
ifneq ($(call c_files,$(2)),)
COMMANDS += $(O)/bin/$(1)
$(call objects,$(call c_files,$(2))): | $(EXAMPLE_SKELETONS)
$(O)/bin/$(1): $(call objects,$(call c_files,$(2))) $(shared_objs) $(LIBKARENA)
	$$(link)
endif
endef

$(eval $(call command,karena,tools/karena))
$(foreach dir,$(patsubst %/,%,$(wildcard samples/*/)), \
	$(eval $(call command,karena-$(notdir $(dir)),$(dir))))

tools: $(COMMANDS)

include scripts/install.mk

# The manual. Sphinx passes on kernel-doc's warnings without counting them.

docs: $(MAN_PAGES)
	$(Q)$(KERNEL_TOOLS)/scripts/kernel-doc -none -Werror \
		$$(find bpf core include kmod samples tools -name '*.[ch]')
	$(Q)KERNEL_TOOLS=$(KERNEL_TOOLS) PYTHONDONTWRITEBYTECODE=1 \
		sphinx-build --quiet --fresh-env --fail-on-warning Documentation $(O)/docs
	@echo "The manual is in $(O)/docs/index.html"

# Tests

selftests: tools
	+$(Q)$(MAKE) -C selftests

native-tests:
	+$(Q)$(MAKE) -C selftests/native

model-tests:
	+$(Q)$(MAKE) -C selftests/model

export T SAN ARGS

test: selftests native-tests model-tests
	+$(Q)$(MAKE) -f scripts/goals.mk KERNEL=stable module test-module
	+$(Q)$(MAKE) -f scripts/goals.mk KERNEL=newest module test-module
	$(Q)scripts/run-tests stable newest native model

test-native: native-tests
	$(Q)scripts/run-tests native

test-model: model-tests
	$(Q)scripts/run-tests model

mutants: model-tests
	$(Q)scripts/mutants

test-vm: selftests module test-module
	$(Q)scripts/run-tests $(or $(KERNEL),$(release))

test-debug: selftests
	$(Q)scripts/debug-kernel
	+$(Q)$(MAKE) -f scripts/goals.mk KERNEL=debug module test-module
	$(Q)scripts/run-tests debug

test-install: deb install-selftests
	$(Q)selftests/install/prepare
	$(Q)scripts/run-tests install

bench: all
	+$(Q)$(MAKE) -C tools/bench
	$(Q)tools/bench/run

fuzz: selftests module
	+$(Q)$(MAKE) -C selftests/fuzz run
	$(Q)scripts/vm $(addprefix --kernel ,$(KERNEL)) --timeout 3600 \
		env KARENA_SEED=$(or $(SEED),$$$$) KARENA_SEED_SCALE=20 build/selftests/ioctl_fuzz_test

soak: selftests
	$(Q)scripts/vm $(addprefix --kernel ,$(KERNEL)) $(VM_ARGS) \
		--timeout $$(($(or $(SECONDS),60) + 600)) build/selftests/soak $(or $(SECONDS),60)

demo:
	$(Q)scripts/vm $(addprefix --kernel ,$(KERNEL)) scripts/demo

lint:
	+$(Q)scripts/lint $(CHECKS)

format:
	$(Q)scripts/lint --fix
