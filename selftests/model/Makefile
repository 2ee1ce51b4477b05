# SPDX-License-Identifier: GPL-2.0
#
# The tests of core/ under weak memory. T=NAME builds only NAME_test.c.

include ../../scripts/common.mk

names := $(if $(T),$(T:_test=),*)
tests := $(basename $(wildcard $(names:=_test.c)))

# The native tests' rigs run here too; their scheduler does not.
rigs := $(filter-out %/fiber.c %/sanitizers.c %/schedule.c, \
	$(wildcard $(top)/selftests/native/lib/*.c))
watched := $(wildcard $(top)/core/*/*.c $(CURDIR)/*_rig.c) $(rigs)
watched := $(watched:$(top)/%.c=$(O)/obj/model/%.o)
runtime := $(call objects,$(wildcard lib/*.c lib/*.cpp))

# TSan's compiler pass reports each access, to lib/hooks.c in place of TSan's library.
WATCH_FLAGS := -std=gnu11 -O1 -g -fsanitize=thread -fno-sanitize-thread-func-entry-exit \
	-fno-optimize-sibling-calls -ffunction-sections -DKARENA_TEST_HOOK -DENV_RETRIES=1024 \
	-include lib/sites.h -I. -I../native -I../include -isystem $(KSELFTEST)

.PHONY: all
all: $(tests:%=$(O)/model/%)
	@:

$(O)/obj/model/%.o: $(top)/%.c $(TOOLCHAIN)
	$(call step,CC) $(CLANG) $(USER_FLAGS) $(WATCH_FLAGS) -c -o $@ $<

# Threads switch with longjmp() from one stack to another, which fortifying forbids.
$(runtime): CPPFLAGS += -U_FORTIFY_SOURCE -DKARENA_TEST_HOOK
$(runtime): CXXFLAGS += -std=c++11 -fpermissive
$(runtime): CXX += -U_GNU_SOURCE

$(O)/model/%: $(O)/obj/model/selftests/model/%.o $(watched) $(runtime)
	$(call step,LINK) $(CXX) -no-pie -Wl,--gc-sections -o $@ $^ -lxxhash -lm
