# SPDX-License-Identifier: GPL-2.0
#
# The rules behind the top Makefile's goals. They run in the checkout's top
# directory, where the tools are.

include scripts/common.mk
include scripts/module.mk

.PHONY: compat-tests test-compat test-host test-arm64 test-build
.PHONY: all tools selftests native-tests test test-native test-vm test-debug test-install
.PHONY: test-flows model-tests test-model mutants bench docs demo fuzz soak lint format

all: module tools

# The shared library. It outlasts dlclose(), since threads run its code as they exit.

$(O)/lib/libkarena.so.$(VERSION): $(LIB_OBJS) tools/lib/libkarena.map scripts/link-library
	$(call step,LINK) scripts/link-library shared $@ $(LIB_OBJS) -- $(CC) $(CFLAGS) $(LDFLAGS) \
		-Wl,-soname,$(SONAME),--version-script=tools/lib/libkarena.map,-z,defs,-z,nodelete \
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
	+$(Q)$(MAKE) -C selftests/vm

native-tests:
	+$(Q)$(MAKE) -C selftests/native

model-tests:
	+$(Q)$(MAKE) -C selftests/model

export T SAN ARGS V

# $(call build_for,KERNEL) GOAL...
build_for = $(Q)$(MAKE) -f scripts/goals.mk $(if $(filter 1,$(V)),,-s) KERNEL=$(1)

compat-tests: tools
	+$(Q)$(MAKE) -C selftests/compat

# Those that meet the verifier or a kernel interface that changes. All would take twice as long.
on_newest := arena channel_bpf channel_wake consumer context doctor epoch filemon_events fleet \
	heap hotplug intern isolation lanes manual module pressure process sleepers tree_forms upgrade

# Of each release's own, those that are quick and cover most calls.
released_tests := channel channel_wake heap

test:
	+$(call build_for,stable) selftests native-tests model-tests module test-module
	+$(call build_for,stable) compat-tests T='$(or $(T),$(released_tests))'
	+$(call build_for,newest) module test-module
	$(Q)ON_NEWEST='$(on_newest)' RELEASED_TESTS='$(released_tests)' scripts/run-tests stable \
		newest compat-mixed,static,dynamic,rebuilt,module native model host large-host

test-compat:
	+$(call build_for,stable) compat-tests module test-module
	$(Q)scripts/run-tests $(addprefix compat-,$(or $(PARTS),static dynamic rebuilt module mixed))

test-host:
	+$(call build_for,stable) all compat-tests T='$(released_tests)'
	$(Q)scripts/run-tests host

test-arm64:
	+$(call build_for,arm64) SAN=asan selftests native-tests module test-module
	+$(call build_for,arm64-16k) module test-module
	$(Q)scripts/run-tests $(or $(SUITES),arm64 arm64-16k arm64-native)

test-native: native-tests
	$(Q)scripts/run-tests native

test-model: model-tests
	$(Q)scripts/run-tests model

mutants: model-tests
	$(Q)scripts/mutants

test-vm: selftests module test-module
	$(Q)scripts/run-tests $(or $(KERNEL),$(release))

test-flows: selftests module
	$(Q)scripts/vm --no-build --cpus 2 --timeout 7200 env KARENA_FLOWS=1000000 \
		$(O)/selftests/flows_test

test-debug: selftests
	$(Q)scripts/debug-kernel
	+$(call build_for,debug) module test-module
	$(Q)scripts/run-tests debug

test-install: deb install-selftests
	$(Q)selftests/install/prepare
	$(Q)scripts/run-tests install

test-build: all docs
	+$(Q)$(MAKE) -C tools/bench
	+$(Q)$(MAKE) -C selftests/fuzz

bench: all
	+$(Q)$(MAKE) -C tools/bench
	$(Q)tools/bench/run

fuzz: selftests module
	+$(Q)$(MAKE) -C selftests/fuzz run
	$(Q)scripts/vm $(addprefix --kernel ,$(KERNEL)) --timeout 3600 \
		env KARENA_SEED=$(or $(SEED),$$$$) KARENA_SEED_SCALE=20 $(O)/selftests/ioctl_fuzz_test

soak: selftests
	$(Q)scripts/vm $(addprefix --kernel ,$(KERNEL)) $(VM_ARGS) \
		--timeout $$(($(or $(SECONDS),60) + 600)) $(O)/selftests/soak $(or $(SECONDS),60)

demo:
	$(Q)scripts/vm $(addprefix --kernel ,$(KERNEL)) scripts/demo

lint:
	+$(Q)scripts/lint $(CHECKS)

format:
	$(Q)scripts/lint --fix
