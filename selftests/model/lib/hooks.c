// SPDX-License-Identifier: GPL-2.0
/* What code that is compiled with -fsanitize=thread calls at each access, and env.h's hooks. */
#include <stdint.h>

#include "runtime.h"

#define CALLER __builtin_return_address(0)

/* The linker's bounds of the functions that are marked ENV_RACY, if there are any. */
extern const char __start_model_racy[] __attribute__((weak));
extern const char __stop_model_racy[] __attribute__((weak));

static struct access access_at(const void *pc, const void *address, u32 size, int order)
{
	bool racy = pc >= (void *)__start_model_racy && pc < (void *)__stop_model_racy;

	return (struct access){ pc, (void *)address, size, order, racy };
}

static void plain(const void *pc, const void *address, size_t size, bool write)
{
	struct access access;

	if (model_thread < 0 || !size)
		return;
	access = access_at(pc, address, size, PLAIN);
	memory_settle();
	if (write)
		memory_plain_write(&access);
	else
		memory_plain_read(&access);
}

static u64 load(struct access access)
{
	run_step(access.pc);
	return memory_load(&access, run_load_age(access.address));
}

static void store(struct access access, u64 value)
{
	run_step(access.pc);
	memory_store(&access, value, false);
}

/* The kernel's fully ordered read-modify-write has a full barrier on either side. */
static void update(struct access access, u64 value)
{
	if (access.order == __ATOMIC_SEQ_CST)
		relacy_fence(model_thread, __ATOMIC_SEQ_CST);
	memory_store(&access, value, true);
	if (access.order == __ATOMIC_SEQ_CST)
		relacy_fence(model_thread, __ATOMIC_SEQ_CST);
}

#define PLAIN_HOOKS(prefix, size)                        \
	void __tsan_##prefix##read##size(void *address)  \
	{                                                \
		plain(CALLER, address, size, false);     \
	}                                                \
	void __tsan_##prefix##write##size(void *address) \
	{                                                \
		plain(CALLER, address, size, true);      \
	}

#define UPDATE_HOOK(bits, name, result)                                            \
	u##bits __tsan_atomic##bits##_##name(u##bits *p, u##bits value, int order) \
	{                                                                          \
		u##bits old;                                                       \
                                                                                   \
		if (model_thread >= 0)                                             \
			run_step(CALLER);                                          \
		old = *p;                                                          \
		if (model_thread >= 0)                                             \
			update(access_at(CALLER, p, bits / 8, order), result);     \
		else                                                               \
			*p = result;                                               \
		return old;                                                        \
	}

#define MARKED_HOOKS(bits)                                                                         \
	u##bits __tsan_atomic##bits##_load(const u##bits *p, int order)                            \
	{                                                                                          \
		return model_thread < 0 ? *p : load(access_at(CALLER, p, bits / 8, order));        \
	}                                                                                          \
	void __tsan_atomic##bits##_store(u##bits *p, u##bits value, int order)                     \
	{                                                                                          \
		if (model_thread < 0)                                                              \
			*p = value;                                                                \
		else                                                                               \
			store(access_at(CALLER, p, bits / 8, order), value);                       \
	}                                                                                          \
	u##bits __tsan_atomic##bits##_compare_exchange_val(u##bits *p, u##bits old, u##bits value, \
							   int order, int fail)                    \
	{                                                                                          \
		if (model_thread < 0)                                                              \
			return __sync_val_compare_and_swap(p, old, value);                         \
		return compare_exchange(access_at(CALLER, p, bits / 8, order), old, value, fail);  \
	}                                                                                          \
	UPDATE_HOOK(bits, exchange, value)                                                         \
	UPDATE_HOOK(bits, fetch_add, old + value)                                                  \
	UPDATE_HOOK(bits, fetch_sub, old - value)                                                  \
	UPDATE_HOOK(bits, fetch_and, old &value)                                                   \
	UPDATE_HOOK(bits, fetch_or, old | value)

static u64 compare_exchange(struct access access, u64 old, u64 value, int failure_order)
{
	run_step(access.pc);
	if (memcmp(access.address, &old, access.size)) {
		access.order = failure_order;
		return memory_load(&access, 0);
	}
	update(access, value);
	return old;
}

PLAIN_HOOKS(, 1)
PLAIN_HOOKS(, 2)
PLAIN_HOOKS(, 4)
PLAIN_HOOKS(, 8)
PLAIN_HOOKS(, 16)
PLAIN_HOOKS(unaligned_, 2)
PLAIN_HOOKS(unaligned_, 4)
PLAIN_HOOKS(unaligned_, 8)
PLAIN_HOOKS(unaligned_, 16)
MARKED_HOOKS(8)
MARKED_HOOKS(16)
MARKED_HOOKS(32)
MARKED_HOOKS(64)

void __tsan_init(void)
{
}

void __tsan_atomic_thread_fence(int order)
{
	if (model_thread < 0)
		return;
	run_step(CALLER);
	memory_fence(CALLER, order);
}

void __tsan_atomic_signal_fence(int order)
{
}

void *__tsan_memset(void *to, int byte, size_t size)
{
	plain(CALLER, to, size, true);
	return memset(to, byte, size);
}

void *__tsan_memmove(void *to, const void *from, size_t size)
{
	plain(CALLER, from, size, false);
	plain(CALLER, to, size, true);
	return memmove(to, from, size);
}

void *__tsan_memcpy(void *to, const void *from, size_t size)
	__attribute__((alias("__tsan_memmove")));

void env_step(void)
{
}

/* One piece of a racy read, which ends at a cell's end at the latest. Returns its size. */
static size_t read_racy(const void *pc, void *to, const void *from, size_t left, bool first)
{
	struct access access = { pc, (void *)from, 0, __ATOMIC_RELAXED, true };
	u64 value;

	access.size = min_t(size_t, left, 4 - (uintptr_t)from % 4);
	/* Bytes that nobody has touched cost no step, so a long message costs little. */
	if (model_thread < 0 || (!first && !memory_is_touched(from))) {
		memcpy(to, from, access.size);
	} else {
		value = load(access);
		memcpy(to, &value, access.size);
	}
	return access.size;
}

void env_copy_racy(void *to, const void *from, size_t len)
{
	for (size_t done = 0; done < len;) {
		u32 piece;
		size_t size = read_racy(CALLER, &piece, from + done, len - done, !done);

		plain(CALLER, to + done, size, true);
		memcpy(to + done, &piece, size);
		done += size;
	}
}

bool env_equal_racy(const void *a, const void *b, size_t len)
{
	for (size_t done = 0; done < len;) {
		u32 piece;
		size_t size = read_racy(CALLER, &piece, a + done, len - done, !done);

		if (memcmp(&piece, b + done, size))
			return false;
		done += size;
	}
	return true;
}
