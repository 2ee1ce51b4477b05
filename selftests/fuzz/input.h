/* SPDX-License-Identifier: GPL-2.0 */
/* A fuzzer's input, read as a list of choices; past its end each is 0. */
#ifndef KARENA_FUZZ_INPUT_H
#define KARENA_FUZZ_INPUT_H

#include <stdint.h>

#include "core/env.h"

struct input {
	const u8 *bytes;
	size_t left;
};

static inline u64 take(struct input *input, size_t size)
{
	u64 value = 0;

	size = min_t(size_t, size, input->left);
	memcpy(&value, input->bytes, size);
	input->bytes += size;
	input->left -= size;
	return value;
}

/* Overwrite one of @count words, or the next that is in use: with a number, or with another. */
static inline void take_junk(struct input *input, u32 *words, size_t count)
{
	size_t at = take(input, 3) % count, how = take(input, 1);

	for (int step = 0; how & 1 && step < 4096 && !words[at]; step++)
		at = (at + 1) % count;
	words[at] = how & 2 ? take(input, 4) :
			      words[(at + (int8_t)take(input, 1)) % count] ^ how >> 5;
}

int LLVMFuzzerTestOneInput(const u8 *bytes, size_t size);

#endif /* KARENA_FUZZ_INPUT_H */
