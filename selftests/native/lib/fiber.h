/* SPDX-License-Identifier: GPL-2.0 */
/* Coroutines that the sanitizers know of. One thread at a time may use them. */
#ifndef KARENA_TEST_FIBER_H
#define KARENA_TEST_FIBER_H

#include <stdbool.h>

struct fiber;

struct fiber *fiber_new(void (*run)(void *arg), void *arg);
/* Run it until it calls fiber_leave() (true) or ends (false). */
bool fiber_enter(struct fiber *fiber);
/* Return from the fiber_enter() that is running @fiber. */
void fiber_leave(struct fiber *fiber);
/* It need not have ended. */
void fiber_free(struct fiber *fiber);

#endif /* KARENA_TEST_FIBER_H */
