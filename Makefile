# SPDX-License-Identifier: GPL-2.0
#
# The entry points. This file only decides where a goal runs, on this host or
# in the build root; scripts/goals.mk has the rules.

define help
make [KDIR=DIR]        the module, libkarena and the commands, in build/
make module | tools    only the module; only the library and the commands
make demo              show file events flowing, in a VM
make test              all tests: native, and in a VM on both kernels
make test-native       the tests of core/        [T=NAME] [SAN=asan|tsan] [ARGS=...]
make test-vm           the kselftests, one boot  [T=NAME] [KERNEL=newest] [ARGS=...]
make test-debug        the kselftests on a kernel with KASAN, lockdep and kmemleak
make lint | format     check the code; lay it out
make clean

V=1 shows each command. WERROR=1 makes warnings errors.
endef

# The sets in scripts/packages/ that a goal needs beside "build".
sets-selftests := test
sets-test := test
sets-test-native := test
sets-test-vm := test
sets-test-debug := test debug
sets-lint := test
sets-format := test
sets-bench := bench

goals := $(filter-out help clean,$(or $(MAKECMDGOALS),all))
sets := $(sort $(foreach goal,$(goals),$(sets-$(goal))))

# Building needs no VM, and a module for a kernel of this host needs only its headers.
ifeq ($(filter-out all module tools,$(goals)),)
on_host := $(shell KDIR='$(KDIR)' scripts/can-build $(goals) 2>/dev/null && echo y)
endif
enter := $(if $(on_host),,scripts/buildroot $(addprefix --with ,$(sets)))

.PHONY: $(goals) forward help clean
$(goals): forward
	@:

# Variables from the command line travel in MAKEFLAGS.
forward: $(filter clean,$(MAKECMDGOALS))
	+@$(enter) make -f scripts/goals.mk --no-print-directory \
		$(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc)) $(goals)

help:
	@:$(info $(help))

clean:
	rm -rf build
