// SPDX-License-Identifier: GPL-2.0
#include "tree_model.h"

#include "schedule.h"

static int run(struct tree_call *c, const struct structure *tree, struct heap_ctx *ctx)
{
	switch (c->verb) {
	case INSERT:
		return tree_insert(tree, ctx, c->key, c->value);
	case UPDATE:
	case REPLACE:
		return tree_update(tree, ctx, c->key, c->value,
				   c->verb == REPLACE ? KARENA_TREE_EXIST : 0);
	case DELETE:
		return tree_delete(tree, ctx, c->key, &c->result.value);
	case LOOKUP:
		return tree_lookup(tree, ctx, c->key, &c->result.value);
	case FLOOR:
	case CEIL:
		return tree_nearest(tree, ctx, c->key, c->verb == CEIL, &c->result);
	default:
		return tree_pop(tree, ctx, c->verb == POP_MAX, &c->result);
	}
}

void tree_call_run(struct tree_call *call, const struct structure *tree, struct heap_ctx *ctx)
{
	call->result = (struct karena_pair){ .key = call->key };
	call->ended = 0;
	call->began = schedule_clock() + 1;
	call->ret = run(call, tree, ctx);
	call->ended = schedule_clock() + 1;
}

/* The index of the key that the call is about, or -1. */
static int target(const struct tree_model *m, const struct tree_call *c)
{
	bool rising = c->verb != FLOOR && c->verb != POP_MAX;

	for (u32 n = 0; n < m->count; n++) {
		u32 i = rising ? n : m->count - 1 - n;

		if (c->verb <= LOOKUP ? m->keys[i] == c->key :
		    c->verb == FLOOR  ? m->values[i] && m->keys[i] <= c->key :
		    c->verb == CEIL   ? m->values[i] && m->keys[i] >= c->key :
					m->values[i] != 0)
			return i;
	}
	return -1;
}

static bool apply(struct tree_model *m, const struct tree_call *c, int i)
{
	u64 old = i < 0 ? 0 : m->values[i];

	if (c->verb == INSERT && old)
		return c->ret == -EEXIST;
	if (c->verb > UPDATE && !old)
		return c->ret == -ENOENT;
	if (c->verb <= REPLACE) {
		m->values[i] = c->value;
		return !c->ret;
	}
	if (c->verb == DELETE || c->verb >= POP_MIN)
		m->values[i] = 0;
	return !c->ret && c->result.key == m->keys[i] && c->result.value == old;
}

bool tree_model_agrees(struct tree_model *model, const struct tree_call *call)
{
	return apply(model, call, target(model, call));
}

/* Wing and Gong's search: try first each call that no other has to precede. */
static bool search(struct tree_model *m, const struct tree_call *calls, u32 count, u64 placed)
{
	u64 first_end = U64_MAX;

	for (u32 i = 0; i < count; i++)
		if (!(placed >> i & 1) && calls[i].ended)
			first_end = min_t(u64, first_end, calls[i].ended);
	if (first_end == U64_MAX)
		return true;

	for (u32 i = 0; i < count; i++) {
		const struct tree_call *call = &calls[i];
		bool fits;
		u64 old;
		int at;

		if (placed >> i & 1 || !call->began || call->began > first_end)
			continue;
		at = target(m, call);
		old = at < 0 ? 0 : m->values[at];
		fits = (apply(m, call, at) || !call->ended) &&
		       search(m, calls, count, placed | 1ULL << i);
		if (at >= 0)
			m->values[at] = old;
		if (fits)
			return true;
	}
	return false;
}

bool tree_history_linearizable(struct tree_model *model, const struct tree_call *calls, u32 count)
{
	return search(model, calls, count, 0);
}
