// SPDX-License-Identifier: GPL-2.0
/*
 * Relacy behind a C interface. It is used one layer below rl::atomic, since core/ makes its
 * cells as it goes, and reads as one word what it has written as two.
 */
#include <relacy/relacy.hpp>

extern "C" {
#include "relacy.h"
}

static_assert(rl::atomic_history_size == RELACY_VERSIONS, "Relacy has changed");

namespace {
using thread_info = rl::thread_info<RELACY_THREADS>;
using cell_data = rl::atomic_data_impl<RELACY_THREADS>;

void (*thread_body)(int);
int (*pick_thread)(void);
unsigned int age_left;
thread_info *threads[RELACY_THREADS];
cell_data *cells;

/* Leaves each choice to the caller. */
struct scheduler : rl::scheduler<scheduler, rl::scheduler_thread_info, RELACY_THREADS> {
	struct task_t {};

	using rl::scheduler<scheduler, rl::scheduler_thread_info, RELACY_THREADS>::scheduler;

	rl::thread_id_t iteration_begin_impl()
	{
		return pick_thread();
	}

	rl::thread_id_t schedule_impl(rl::unpark_reason &, unsigned int)
	{
		return pick_thread();
	}

	/* Only a load asks: 1 sends it one store further back. */
	unsigned int rand_impl(unsigned int, rl::sched_type)
	{
		return age_left && age_left--;
	}

	rl::iteration_t iteration_count_impl()
	{
		return 1;
	}

	void on_thread_block(rl::thread_id_t, bool)
	{
	}
};

rl::thread_info_base *running()
{
	return rl::ctx().threadx_;
}

struct suite : rl::test_suite<suite, RELACY_THREADS> {
	void thread(unsigned int index)
	{
		threads[index] = static_cast<thread_info *>(running());
		thread_body(index);
	}
};

rl::context_impl<suite, scheduler> *make_context()
{
	static rl::test_params params;
	static scheduler::shared_context_t shared;
	using context = rl::context_impl<suite, scheduler>;

	/* The caller counts the steps. Nothing is freed: Relacy's delete needs a running test. */
	params.execution_depth_limit = -1;
	cells = static_cast<cell_data *>((calloc)(RELACY_CELLS, sizeof(*cells)));
#undef new
	return new ((malloc)(sizeof(context))) context(params, shared);
}
} // namespace

void relacy_run(void (*body)(int thread), int (*pick)(void))
{
	static auto *context = make_context();

	thread_body = body;
	pick_thread = pick;
	context->iteration(1);
}

void relacy_switch(void)
{
	rl::ctx().sched();
}

unsigned int relacy_init(unsigned int cell)
{
	unsigned int version;

	for (auto &record : cells[cell].history_)
		record.busy_ = false;
	cells[cell].current_index_ = 0;
	version = running()->atomic_init(&cells[cell]);
	for (auto &seen : cells[cell].history_[version].first_seen_order_)
		seen = -1;
	return version;
}

unsigned int relacy_load(unsigned int cell, int order, unsigned int age)
{
	age_left = age;
	if (order == __ATOMIC_RELAXED)
		return running()->atomic_load_relaxed(&cells[cell]);
	return running()->atomic_load_acquire(&cells[cell]);
}

unsigned int relacy_store(unsigned int cell, int order)
{
	unsigned int version;

	if (order != __ATOMIC_RELAXED)
		return running()->atomic_store_release(&cells[cell]);
	version = running()->atomic_store_relaxed(&cells[cell]);
	/* C++11 lets it carry on the thread's last release to the cell. The kernel does not. */
	std::copy_n(threads[running()->index_]->release_fence_order_, RELACY_THREADS,
		    cells[cell].history_[version].acq_rel_order_);
	return version;
}

unsigned int relacy_rmw(unsigned int cell, int order)
{
	bool aba;

	switch (order) {
	case __ATOMIC_RELAXED:
		return running()->atomic_rmw_relaxed(&cells[cell], aba);
	case __ATOMIC_ACQUIRE:
		return running()->atomic_rmw_acquire(&cells[cell], aba);
	case __ATOMIC_RELEASE:
		return running()->atomic_rmw_release(&cells[cell], aba);
	default:
		return running()->atomic_rmw_acq_rel(&cells[cell], aba);
	}
}

void relacy_fence(int thread, int order)
{
	if (order == __ATOMIC_ACQUIRE)
		threads[thread]->atomic_thread_fence_acquire();
	else if (order == __ATOMIC_RELEASE)
		threads[thread]->atomic_thread_fence_release();
	else
		threads[thread]->atomic_thread_fence_seq_cst(rl::ctx().seq_cst_fence_order_);
}

unsigned int relacy_tick(void)
{
	return ++running()->own_acq_rel_order_;
}

const unsigned long *relacy_clock(void)
{
	return running()->acq_rel_order_;
}
