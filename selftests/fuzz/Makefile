# SPDX-License-Identifier: GPL-2.0
#
# libFuzzer over core/ and the decoder of types, each target for SECONDS. The corpora,
# and any input that fails, stay in build/fuzz.

include ../../scripts/common.mk

SECONDS ?= 60
fuzzers := $(patsubst %.c,$(O)/fuzz/%,$(wildcard *_fuzz.c))
shared := $(wildcard $(top)/core/*/*.c) \
	$(addprefix $(top)/selftests/native/lib/,fiber.c sanitizers.c schedule.c test_heap.c)
sanitize := -fsanitize=address,undefined -fno-sanitize-recover=all

.PHONY: all run
all: $(fuzzers)

# With the kernel's retries, so that a hang here is one there.
$(O)/obj/fuzz/%.o: $(top)/%.c $(TOOLCHAIN)
	$(call step,CC) $(CLANG) $(USER_FLAGS) -std=gnu11 -O1 -g -DKARENA_TEST_HOOK \
		-DENV_RETRIES=1024 $(sanitize) -fsanitize=fuzzer-no-link -c -o $@ $<

$(O)/fuzz/%: $(O)/obj/fuzz/selftests/fuzz/%.o $(shared:$(top)/%.c=$(O)/obj/fuzz/%.o)
	$(call step,LINK) $(CLANG) $(sanitize) -fsanitize=fuzzer -o $@ $^ -lm -pthread

decoder := $(wildcard $(top)/tools/lib/channel/type_*.c) \
	$(addprefix $(top)/tools/,lib/common.c lib/libbpf.c karena/fields.c common/text.c)
$(O)/fuzz/type_fuzz: $(O)/obj/fuzz/selftests/fuzz/type_fuzz.o $(decoder:$(top)/%.c=$(O)/obj/fuzz/%.o)
	$(call step,LINK) $(CLANG) $(sanitize) -fsanitize=fuzzer -o $@ $^ $(PKG_LIBS) -lm -pthread

run: all
	$(Q)set -e; for fuzzer in $(fuzzers); do \
		mkdir -p $$fuzzer.corpus; \
		$$fuzzer -max_total_time=$(SECONDS) -timeout=20 -max_len=2048 -verbosity=0 \
			-print_final_stats=1 -print_funcs=0 -len_control=0 -artifact_prefix=$$fuzzer- $$fuzzer.corpus; \
	done
