# SPDX-License-Identifier: GPL-2.0
#
# The modules, for the kernel in KDIR; else for KERNEL, a name that
# scripts/kernel-release knows; else for the running kernel, or the stable one.

ifdef KDIR
kdir := $(abspath $(KDIR))
else ifdef KERNEL
kdir := $(or $(shell $(top)/scripts/kernel-release --dir $(KERNEL)),$(error bad KERNEL))
else ifeq ($(shell $(top)/scripts/can-build module 2>/dev/null && echo y),y)
kdir := /lib/modules/$(shell uname -r)/build
else
kdir := $(shell $(top)/scripts/kernel-release --dir stable 2>/dev/null)
endif

release := $(or $(shell cut -d'"' -f2 $(kdir)/include/generated/utsrelease.h 2>/dev/null),unknown)
MODULE := $(O)/module/$(release)/karena.ko
TEST_MODULE := $(if $(wildcard $(top)/selftests/vm/module/*.c), \
	$(O)/test-module/$(release)/karena_test.ko)

# A kfunc has no declaration. The compiler reports any other function that lacks one.
# sparse does not see guard() unlock; lockdep checks the locks instead.
sparse := --keep-going C=2 CF='-Wsparse-error -Wno-decl -Wno-context'

# With the directories among the prerequisites, a deleted file is noticed too.
module_inputs = $(shell find $(1)) $(wildcard $(kdir)/Module.symvers)
build_module = +$(Q)$(top)/scripts/build-module $(or $(kdir),/lib/modules/$$(uname -r)/build) \
	$@ $(1) -- $(if $(findstring s,$(firstword -$(MAKEFLAGS))),-s) \
	$(if $(filter 1,$(WERROR)),KCFLAGS=-Werror) $(if $(SPARSE),$(sparse))

module_sources := $(addprefix $(top)/,Kbuild kmod core include)
$(MODULE): $(call module_inputs,$(module_sources))
	$(call build_module,$(module_sources))

test_module_sources := $(wildcard $(top)/selftests/vm/module/*) $(top)/include
$(TEST_MODULE): $(call module_inputs,$(test_module_sources))
	$(call build_module,$(test_module_sources))

.PHONY: module test-module
module: $(MODULE)
test-module: $(TEST_MODULE)
