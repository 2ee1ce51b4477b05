# SPDX-License-Identifier: GPL-2.0
#
# The tests of core/ that run on the host, each built once per sanitizer.
# T=NAME builds only NAME_test.c, and SAN=asan or SAN=tsan only that form.

include ../../scripts/common.mk

names := $(if $(T),$(T:_test=),*)
tests := $(basename $(wildcard $(names:=_test.c)))
shared := $(wildcard $(top)/core/*/*.c $(CURDIR)/lib/*.c)

flags-asan := -fsanitize=address,undefined -fno-sanitize-recover=all
flags-tsan := -fsanitize=thread
TEST_FLAGS := -std=gnu11 -O1 -g -fno-omit-frame-pointer -DKARENA_TEST_HOOK \
	-I. -I../include -isystem $(KSELFTEST)
# The sanitizers' libraries for another machine are in its tree.
runtime := $(if $(SYSROOT),-resource-dir=$(SYSROOT)$(shell $(CLANG) -print-resource-dir))

.PHONY: all
all:
	@:

define sanitizer
all: $(tests:%=$(O)/native/$(1)/%)

$(O)/obj/$(1)/%.o: $(top)/%.c $(TOOLCHAIN)
	$$(call step,CC) $(CLANG) $(CLANG_TARGET) $$(USER_FLAGS) $(TEST_FLAGS) $(flags-$(1)) -c -o $$@ $$<

$(O)/native/$(1)/%: $(O)/obj/$(1)/selftests/native/%.o $(shared:$(top)/%.c=$(O)/obj/$(1)/%.o)
	$$(call step,LINK) $(CLANG) $(CLANG_TARGET) $(runtime) $(flags-$(1)) \
		-o $$@ $$^ -lxxhash -lm -pthread
endef

$(foreach name,$(or $(SAN),asan tsan),$(eval $(call sanitizer,$(name))))
