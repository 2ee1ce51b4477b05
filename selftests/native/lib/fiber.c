// SPDX-License-Identifier: GPL-2.0
/*
 * swapcontext() makes a system call at each switch, and ASan then clears the shadow
 * of the whole stack. Switching by hand is what makes many schedules affordable.
 */
#include "fiber.h"

#include <err.h>
#include <sanitizer/asan_interface.h>
#include <sanitizer/tsan_interface.h>
#include <stdlib.h>
#include <sys/mman.h>

#define STACK_SIZE (1 << 20)
#define GUARD_SIZE (64 << 10)

struct context {
	void *sp;
	const void *stack;
	size_t stack_size;
	void *tsan;
};

struct fiber {
	struct context own, caller;
	void (*run)(void *arg);
	void *arg;
	bool midway;
	struct fiber *next_idle;
};

/* A fiber that has ended waits here for another function: making one is slow under TSan. */
static struct fiber *idle;

/*
 * switch_stack() saves the registers that a call preserves, and restores those of another
 * stack. @arg becomes the first argument of a function that starts there. What it leaves
 * on a stack is FRAME_WORDS long, with the address to go on at in word FRAME_RETURN.
 */
#if defined(__x86_64__)
/* The last word stands for the return address of a function that was called. */
#define FRAME_WORDS 8
#define FRAME_RETURN 6

__attribute__((naked, noinline)) static void switch_stack(void *arg, void **save, void *sp)
{
	asm("push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15;"
	    "mov %rsp, (%rsi); mov %rdx, %rsp;"
	    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");
}
#elif defined(__aarch64__)
#define FRAME_WORDS 20
#define FRAME_RETURN 1

__attribute__((naked, noinline)) static void switch_stack(void *arg, void **save, void *sp)
{
	asm("stp x29, x30, [sp, #-160]!; stp x19, x20, [sp, #16]; stp x21, x22, [sp, #32];"
	    "stp x23, x24, [sp, #48]; stp x25, x26, [sp, #64]; stp x27, x28, [sp, #80];"
	    "stp d8, d9, [sp, #96]; stp d10, d11, [sp, #112]; stp d12, d13, [sp, #128];"
	    "stp d14, d15, [sp, #144]; mov x3, sp; str x3, [x1]; mov sp, x2;"
	    "ldp x19, x20, [sp, #16]; ldp x21, x22, [sp, #32]; ldp x23, x24, [sp, #48];"
	    "ldp x25, x26, [sp, #64]; ldp x27, x28, [sp, #80]; ldp d8, d9, [sp, #96];"
	    "ldp d10, d11, [sp, #112]; ldp d12, d13, [sp, #128]; ldp d14, d15, [sp, #144];"
	    "ldp x29, x30, [sp], #160; ret");
}
#else
#error "switch_stack() is written for x86-64 and arm64 only"
#endif

static void arrive(struct context *from)
{
#if __has_feature(address_sanitizer)
	__sanitizer_finish_switch_fiber(NULL, &from->stack, &from->stack_size);
#endif
}

static void switch_context(struct fiber *fiber, struct context *from, struct context *to)
{
	void *sp = to->sp;

#if __has_feature(address_sanitizer)
	void *unused; /* NULL would say that this fiber is over */

	__sanitizer_start_switch_fiber(&unused, to->stack, to->stack_size);
#elif __has_feature(thread_sanitizer)
	from->tsan = __tsan_get_current_fiber();
	__tsan_switch_to_fiber(to->tsan, 0);
#endif
	switch_stack(fiber, &from->sp, sp);
	arrive(to);
}

static void fiber_main(struct fiber *fiber)
{
	arrive(&fiber->caller);
	for (;;) {
		fiber->midway = true;
		fiber->run(fiber->arg);
		fiber->midway = false;
		fiber_leave(fiber);
	}
}

/* Lay out the stack as if switch_stack() had been called just before fiber_main(). */
static void fiber_reset(struct fiber *fiber)
{
	void **sp = (void **)(fiber->own.stack + STACK_SIZE);

#if __has_feature(address_sanitizer)
	if (fiber->own.sp)
		__asan_unpoison_memory_region(fiber->own.sp, (void *)sp - fiber->own.sp);
#elif __has_feature(thread_sanitizer)
	if (fiber->own.tsan)
		__tsan_destroy_fiber(fiber->own.tsan);
	fiber->own.tsan = __tsan_create_fiber(0);
#endif
	sp -= FRAME_WORDS;
	for (int i = 0; i < FRAME_WORDS; i++)
		sp[i] = i == FRAME_RETURN ? fiber_main : NULL;
	fiber->own.sp = sp;
	fiber->midway = false;
}

static struct fiber *fiber_alloc(void)
{
	struct fiber *fiber = calloc(1, sizeof(*fiber));
	void *guard = mmap(NULL, GUARD_SIZE + STACK_SIZE, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (!fiber || guard == MAP_FAILED || mprotect(guard, GUARD_SIZE, PROT_NONE))
		err(1, "cannot make a fiber");
	fiber->own.stack = guard + GUARD_SIZE;
	fiber->own.stack_size = STACK_SIZE;
	fiber_reset(fiber);
	return fiber;
}

struct fiber *fiber_new(void (*run)(void *arg), void *arg)
{
	struct fiber *fiber = idle ?: fiber_alloc();

	idle = fiber->next_idle;
	fiber->run = run;
	fiber->arg = arg;
	return fiber;
}

bool fiber_enter(struct fiber *fiber)
{
	switch_context(fiber, &fiber->caller, &fiber->own);
	return fiber->midway;
}

void fiber_leave(struct fiber *fiber)
{
	switch_context(fiber, &fiber->own, &fiber->caller);
}

void fiber_free(struct fiber *fiber)
{
	if (fiber->midway)
		fiber_reset(fiber);
	fiber->next_idle = idle;
	idle = fiber;
}
