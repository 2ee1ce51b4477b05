// SPDX-License-Identifier: GPL-2.0
#include "tree_model.h"

#include "core/heap/tree_change.h"

/* A wide key has this many zeros at its end, so the model's low three bits are in its low word. */
#define SPREAD 61

struct structure *test_tree(struct test_heap *h, struct tree_shape shape)
{
	struct karena_structure_info info = { .kind = KARENA_KIND_TREE,
					      .form = shape.form,
					      .max_bytes = 1ULL << 40 };
	struct structure *tree = test_structure_like(h, info);

	tree->leaf_pairs = shape.leaf_pairs ?: tree->leaf_pairs;
	return tree;
}

void test_tree_warm(const struct structure *tree, struct heap_ctx *ctx)
{
	u32 sizes[] = { branch_bytes(tree->form), leaf_bytes(tree->form, 1) };

	for (u32 i = 0; i < ARRAY_SIZE(sizes); i++)
		free_block(ctx, alloc_block(ctx, lasting_class(sizes[i])), lasting_class(sizes[i]));
}

u64 test_tree_bytes(const struct structure *tree)
{
	struct karena_stats stats;

	structure_stats(tree, &stats);
	return stats.charged;
}

u128 tree_model_key(const struct structure *tree, u64 key)
{
	if (tree->form != KARENA_TREE_WIDE)
		return key;
	return key == U64_MAX ? ~(u128)0 : (u128)key << SPREAD;
}

static void narrow(const struct structure *tree, const struct karena_pair128 *from,
		   struct karena_pair *to, int count)
{
	for (int i = 0; i < count; i++) {
		if (tree->form == KARENA_TREE_WIDE)
			to[i] = (struct karena_pair){ tree_key128(&from[i].key) >> SPREAD,
						      from[i].value };
		else
			to[i] = ((const struct karena_pair *)from)[i];
	}
}

int tree_model_range(const struct structure *tree, struct heap_ctx *ctx, u64 first, u64 last,
		     struct karena_pair *pairs, u32 most)
{
	struct karena_pair128 found[256];
	int count = tree_range(tree, ctx, tree_model_key(tree, first), tree_model_key(tree, last),
			       found, most);

	narrow(tree, found, pairs, count);
	return count;
}

/* Join as the module does, up to a full leaf. */
static int repack(const struct structure *tree, struct heap_ctx *ctx, u128 key)
{
	struct structure eager = *tree;

	while (tidy_pairs(&eager) < tree->leaf_pairs)
		eager.leaf_pairs++;
	if (tree_is_packed(tree))
		tree_tidy(&eager, ctx, key);
	return 0;
}

static int run(struct tree_call *c, const struct structure *tree, struct heap_ctx *ctx, void *pairs)
{
	u128 key = tree_model_key(tree, c->key);
	u64 *value = &c->results->value;

	switch (c->verb) {
	case INSERT:
		return tree_insert(tree, ctx, key, c->value);
	case UPDATE:
		return tree_update(tree, ctx, key, c->value, 0);
	case ADD:
		return tree_add(tree, ctx, key, c->value, value);
	case REPLACE:
		return tree_update(tree, ctx, key, c->value, KARENA_TREE_EXIST);
	case EXCHANGE:
		*value = c->expected;
		return tree_compare_exchange(tree, ctx, key, value, c->value);
	case DELETE:
		return tree_delete(tree, ctx, key, value);
	case DELETE_IF:
		return tree_delete_if(tree, ctx, key, c->expected);
	case LOOKUP:
		return tree_lookup(tree, ctx, key, value);
	case FLOOR:
	case CEIL:
		return tree_nearest(tree, ctx, key, c->verb == CEIL, pairs);
	case MIN:
	case MAX:
		return tree_end(tree, ctx, c->verb == MAX, pairs);
	case POP_MIN:
	case POP_MAX:
		return tree_pop(tree, ctx, c->verb == POP_MAX, pairs);
	case REPACK:
		return repack(tree, ctx, key);
	default:
		return tree_pop_below(tree, ctx, key, pairs, POP_BATCH);
	}
}

void tree_call_run(struct tree_call *call, const struct structure *tree, struct heap_ctx *ctx)
{
	struct karena_pair128 pairs[POP_BATCH] = {};

	call->results[0] = (struct karena_pair){ .key = call->key };
	call->ended = 0;
	call->began = schedule_clock() + 1;
	call->ret = run(call, tree, ctx, pairs);
	if (call->verb >= FLOOR)
		narrow(tree, pairs, call->results, POP_BATCH);
	call->ended = schedule_clock() + 1;
}

static bool is_about(const struct tree_call *c, u64 key, u64 value)
{
	if (c->verb <= LOOKUP)
		return key == c->key;
	if (c->verb == FLOOR)
		return value && key <= c->key;
	if (c->verb == CEIL)
		return value && key >= c->key;
	return value && (c->verb != POP_BELOW || key < c->key);
}

/* The index of the key that the call is about, or -1. */
static int target(const struct tree_model *m, const struct tree_call *c)
{
	bool falling = c->verb == FLOOR || c->verb == MAX || c->verb == POP_MAX;

	for (u32 n = 0; n < m->count; n++) {
		u32 i = falling ? m->count - 1 - n : n;

		if (is_about(c, m->keys[i], m->values[i]))
			return i;
	}
	return -1;
}

/* A call takes effect in one part, but for POP_BELOW, which may have one for each key. */
static u32 parts(const struct tree_call *c)
{
	if (c->verb != POP_BELOW)
		return 1;
	return c->ended ? max_t(int, c->ret, 1) : POP_BATCH;
}

static bool apply(struct tree_model *m, const struct tree_call *c, u32 part, int i)
{
	const struct karena_pair *result = &c->results[part];
	u64 old = i < 0 ? 0 : m->values[i];

	if (c->verb == REPACK)
		return true;
	if (!old && c->verb > ADD)
		return c->ret == (c->verb == POP_BELOW ? 0 : -ENOENT);
	switch (c->verb) {
	case INSERT:
		m->values[i] = old ?: c->value;
		return c->ret == (old ? -EEXIST : 0);
	case UPDATE:
	case REPLACE:
		m->values[i] = c->value;
		return !c->ret;
	case ADD:
		m->values[i] += c->value;
		return c->ret == !old && result->value == old;
	case EXCHANGE:
		m->values[i] = old == c->expected ? c->value : old;
		return c->ret == (old == c->expected ? 0 : -ESTALE) && result->value == old;
	case DELETE_IF:
		m->values[i] = old == c->expected ? 0 : old;
		return c->ret == (old == c->expected ? 0 : -ESTALE);
	default:
		if (c->verb == DELETE || c->verb >= POP_MIN)
			m->values[i] = 0;
		return (c->verb == POP_BELOW ? c->ret > 0 : !c->ret) && result->key == m->keys[i] &&
		       result->value == old;
	}
}

bool tree_model_agrees(struct tree_model *model, const struct tree_call *call)
{
	for (u32 part = 0; part < parts(call); part++)
		if (!apply(model, call, part, target(model, call)))
			return false;
	/* With nobody else about, it stops only when it must. */
	return call->verb != POP_BELOW || call->ret == POP_BATCH || target(model, call) < 0;
}

/* Wing and Gong's search: try first each call that no other has to precede. */
static bool find_order(struct tree_model *m, const struct tree_call *calls, u32 count, u8 *placed)
{
	u64 first_end = U64_MAX;

	for (u32 i = 0; i < count; i++)
		if (calls[i].ended && placed[i] < parts(&calls[i]))
			first_end = min_t(u64, first_end, calls[i].ended);
	if (first_end == U64_MAX)
		return true;

	for (u32 i = 0; i < count; i++) {
		const struct tree_call *call = &calls[i];
		bool fits;
		u64 old;
		int at;

		if (!call->began || call->began > first_end || placed[i] == parts(call))
			continue;
		at = target(m, call);
		old = at < 0 ? 0 : m->values[at];
		fits = (apply(m, call, placed[i]++, at) || !call->ended) &&
		       find_order(m, calls, count, placed);
		placed[i]--;
		if (at >= 0)
			m->values[at] = old;
		if (fits)
			return true;
	}
	return false;
}

bool tree_history_linearizable(struct tree_model *model, const struct tree_call *calls, u32 count)
{
	u8 placed[64] = {};

	return find_order(model, calls, count, placed);
}
