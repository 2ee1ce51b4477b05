# SPDX-License-Identifier: GPL-2.0
#
# The entry points. This file only decides where a goal runs, on this host or
# in the build root; scripts/goals.mk has the rules.

define help
make [KDIR=DIR]        the module, libkarena and the commands, in build/
make module | tools    only the module; only the library and the commands
make demo              show file events flowing, in a VM
make test              test-native, -model, -compat, -host, -vm; part of -vm on KERNEL=newest
make test-native       the tests of core/        [T=NAME] [SAN=asan|tsan] [ARGS=...]
make test-model        core/ under weak memory   [T=NAME] [ARGS=...]
make mutants           check that those tests miss no barrier  [FILES=...] [T=NAME]
make test-vm           the kselftests, one boot  [T=NAME] [KERNEL=newest|rt|arm64] [ARGS=...]
make test-flows        a million flows through the flow table example, in a VM
make test-compat       each release's programs and selftests  [T=NAME] [PARTS=...]
make test-host         the scripts that build, install and guard the interfaces
make test-arm64        the kselftests on arm64 with 4 and 16 KiB pages; native tests too
make test-debug        the kselftests on a kernel with KASAN, lockdep and kmemleak
make fuzz | soak       random input; a long run in a VM  [SECONDS=N]
make test-install      install in a VM, from packages and from a clone, and use the result
make test-build        build the manual, the benchmarks and the fuzzers
make test-release      all that CI does not run, for hours; it resumes  [PARTS=...]
make bench             measure beside the peers   [CASE=PART_OF_A_NAME]
make install           [PREFIX=/usr/local] [DESTDIR=DIR]; also uninstall, and one part
                       alone: install-module, -dkms, -tools, -selftests
make deb               Debian packages, in build/deb
make wheel             the Python package, in build/wheel
make docs              the manual, in build/docs
make lint | format     check the code; lay it out
make clean

V=1 shows each command. WERROR=1 makes warnings errors.
endef

# The sets in scripts/packages/ that a goal needs beside "build".
sets-selftests := test
sets-test := test
sets-test-native := test
sets-test-model := test
sets-mutants := test
sets-test-vm := test
sets-test-flows := test
sets-test-compat := test
sets-test-host := test
sets-test-build := test bench docs
sets-test-arm64 := test cross arm64
sets-test-debug := test debug
sets-test-install := test install package
sets-install := install
sets-install-tools := install
sets-install-selftests := test package
sets-deb := install package
sets-wheel := package
sets-docs := docs
sets-fuzz := test
sets-soak := test
sets-lint := test cross
sets-format := test
sets-bench := bench
sets-kernel-rt := rt
sets-kernel-arm64 := cross arm64
sets-kernel-arm64-16k := cross arm64

goals := $(filter-out help clean test-release,$(or $(MAKECMDGOALS),all))
sets := $(sort $(foreach goal,$(goals),$(sets-$(goal))) $(sets-kernel-$(KERNEL)))

can_build = $(shell KDIR='$(KDIR)' DESTDIR='$(DESTDIR)' scripts/can-build $(1) 2>/dev/null && echo y)
installing := $(filter-out install-selftests,$(filter install% uninstall,$(goals)))
jobs := $(shell nproc)
run = make -f scripts/goals.mk --no-print-directory $(if $(filter -j%,$(MAKEFLAGS)),,-j$(jobs))

.PHONY: $(goals) forward help clean test-release
$(goals): forward
	@:

# On this host if it can; else in the build root, but for what only makes sense here: an
# installation, or the module for this host's KDIR. Variables travel in MAKEFLAGS.
forward: $(filter clean,$(MAKECMDGOALS))
ifeq ($(call can_build,$(goals)),y)
	+@$(run) $(goals)
else ifeq ($(if $(DESTDIR),,$(if $(installing),y)),y)
	@KDIR='$(KDIR)' scripts/can-build $(installing) || { echo "What the build root makes" \
		"is for Debian 13: see Documentation/install.rst, or use make deb." >&2; exit 1; }
	+@$(run) $(goals)
else ifeq ($(goals)$(if $(KDIR),$(call can_build,module)),ally)
	+@$(run) module
	+@scripts/buildroot $(run) KDIR= tools
else
	+@scripts/buildroot $(addprefix --with ,$(sets)) $(if $(DESTDIR),--share '$(DESTDIR)') \
		$(run) $(goals)
endif

test-release:
	@scripts/test-release

help:
	@:$(info $(help))

clean:
	rm -rf build
