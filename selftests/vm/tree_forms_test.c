// SPDX-License-Identifier: GPL-2.0
/* Each form of tree through the real module: every call from both sides, and who may open it. */
#include <fcntl.h>
#include <kselftest_harness.h>
#include <sys/ioctl.h>

#include "lib/heap_rig.h"
#include "tree.skel.h"
#include "tree_request.h"

#define HEAP "tree-forms"

struct rig {
	struct tree_bpf *bpf;
	struct karena_heap *heap;
	struct karena_tree *tree;
	struct karena_tree128 *tree128;
	struct karena_structure *structure;
};

FIXTURE(form)
{
	struct rig rig;
};

FIXTURE_VARIANT(form)
{
	enum karena_tree_form form;
};

FIXTURE_VARIANT_ADD(form, classic){ KARENA_TREE_CLASSIC };
FIXTURE_VARIANT_ADD(form, fast){ KARENA_TREE_FAST };
FIXTURE_VARIANT_ADD(form, wide){ KARENA_TREE_WIDE };

FIXTURE_SETUP(form)
{
	KARENA_OPTS(karena_structure_opts, classic, .flags = KARENA_F_CREATE | KARENA_F_CLASSIC);
	KARENA_OPTS(karena_heap_opts, opts, .flags = KARENA_F_EXCL, .bytes = 2 << 20);
	struct rig *rig = &self->rig;

	must((rig->heap = karena_heap__open_or_create(HEAP, &opts)));
	if (variant->form == KARENA_TREE_WIDE)
		must((rig->tree128 = karena_tree128__open(rig->heap, "tree", NULL)));
	else
		must((rig->tree = karena_tree__open(rig->heap, "tree",
						    variant->form ? NULL : &classic)));
	rig->structure = rig->tree ? karena_tree__structure(rig->tree) :
				     karena_tree128__structure(rig->tree128);
	ASSERT_EQ(variant->form, karena_structure__info(rig->structure)->form);
}

FIXTURE_TEARDOWN(form)
{
	karena_heap__close(self->rig.heap);
	tree_bpf__destroy(self->rig.bpf);
}

static __s64 call64(struct karena_tree *tree, struct tree_request *r)
{
	TREE_DISPATCH(r, karena_tree__, tree, r->key.low, r->last.low, r->pairs,
		      r->no_room ? 0 : TREE_REQUEST_PAIRS);
}

static __s64 call128(struct karena_tree128 *tree, struct tree_request *r)
{
	TREE_DISPATCH(r, karena_tree128__, tree, &r->key, &r->last, r->pairs128,
		      r->no_room ? 0 : TREE_REQUEST_PAIRS);
}

/* With @r.wide set, it uses the calls for the width that the tree does not have. */
static struct tree_request call(struct rig *rig, enum side side, struct tree_request r)
{
	r.handle = rig->tree ? karena_tree__handle(rig->tree) :
			       karena_tree128__handle(rig->tree128);
	r.wide ^= !rig->tree;
	if (side == BY_BPF) {
		program_run(rig->bpf->progs.run_request, &r, sizeof(r));
		return r;
	}
	do {
		r.ret = r.wide ? call128(rig->tree128, &r) : call64(rig->tree, &r);
	} while (r.repeat-- && r.ret >= 0);
	return r;
}

#define KEYS 96

/* In order as 64-bit keys; and as 128-bit keys, whose low words alone are not. */
static struct karena_key128 key_of(const struct rig *rig, int i)
{
	if (rig->tree)
		return (struct karena_key128){ 0, i * (UINT64_MAX / KEYS) };
	return (struct karena_key128){ i / 8 * (UINT64_MAX / KEYS * 8), i % 8 * (UINT64_MAX / 7) };
}

static bool gave(const struct rig *rig, const struct tree_request *r, int n, int key, __u64 value)
{
	struct karena_pair128 pair = { key_of(rig, key), value };

	if (rig->tree)
		return r->pairs[n].key == pair.key.low && r->pairs[n].value == value;
	return !memcmp(&r->pairs128[n], &pair, sizeof(pair));
}

/* Check a call that names one key, whose value in the model is *@value, or 0 for none. */
static bool keyed_call_agrees(const struct tree_request *r, __u64 expected, __u64 *value)
{
	__u64 old = *value;

	if (!old && r->op > TREE_ADD)
		return r->ret == -ENOENT;
	if (old && r->op == TREE_INSERT)
		return r->ret == -EEXIST;
	if ((r->op == TREE_EXCHANGE || r->op == TREE_DELETE_IF) && expected != old)
		return r->ret == -ESTALE && (r->op == TREE_DELETE_IF || r->old == old);
	if (r->op <= TREE_EXCHANGE)
		*value = r->value + (r->op == TREE_ADD ? old : 0);
	else if (r->op != TREE_LOOKUP)
		*value = 0;
	return r->ret == (r->op == TREE_ADD && !old) && (r->op < TREE_ADD || r->old == old);
}

/* Check a call that gives pairs. A range goes from @key to the last key but one. */
static bool search_agrees(const struct rig *rig, const struct tree_request *r, int key,
			  __u64 *values)
{
	bool down = r->op == TREE_FLOOR || r->op == TREE_MAX || r->op == TREE_POP_MAX;
	int most = r->op >= TREE_POP_BELOW ? TREE_REQUEST_PAIRS : 1, count = 0;
	int at = down ? KEYS - 1 : 0, end = r->op == TREE_POP_BELOW ? key : KEYS;

	if (r->op <= TREE_CEIL || r->op == TREE_RANGE)
		at = key;
	for (end -= r->op == TREE_RANGE; at >= 0 && at < end && count < most; at += down ? -1 : 1) {
		if (!values[at])
			continue;
		if (!gave(rig, r, count++, at, values[at]))
			return false;
		if (r->op >= TREE_POP_MIN && r->op <= TREE_POP_BELOW)
			values[at] = 0;
	}
	if (most == 1)
		return r->ret == (count ? 0 : -ENOENT);
	return r->ret == count;
}

TEST_F(form, every_call_from_either_side_agrees_with_a_model)
{
	__u64 values[KEYS] = {}, seed = 1;
	struct rig *rig = &self->rig;

	must((rig->bpf = tree_bpf__open_and_load()));
	for (__u64 n = 1; n <= 3000; n++) {
		int key = next_random(&seed) % KEYS, count = 0;
		__u64 expected = values[key] + (n % 3 == 0);
		struct tree_request r = { .op = next_random(&seed) % (n % 5 < 2 ? 3 : TREE_OPS),
					  .key = key_of(rig, key),
					  .last = key_of(rig, KEYS - 2),
					  .value = n,
					  .old = expected };

		r = call(rig, next_random(&seed) % 2, r);
		if (r.op <= TREE_LOOKUP) {
			ASSERT_TRUE(keyed_call_agrees(&r, expected, &values[key]));
		} else if (r.op != TREE_COUNT) {
			ASSERT_TRUE(search_agrees(rig, &r, key, values));
		} else {
			for (int i = 0; i < KEYS; i++)
				count += !!values[i];
			ASSERT_EQ(count, r.ret);
		}
	}
	ASSERT_EQ(0, karena_structure__verify(rig->structure));

	for (__u32 op = 0; op < TREE_OPS; op++)
		ASSERT_EQ(-EINVAL,
			  call(rig, BY_BPF, (struct tree_request){ .op = op, .wide = 1 }).ret);
	for (__u32 op = TREE_POP_BELOW; op <= TREE_RANGE; op++)
		for (enum side side = BY_BPF; side <= BY_LIBRARY; side++)
			ASSERT_EQ(-EINVAL,
				  call(rig, side, (struct tree_request){ .op = op, .no_room = 1 })
					  .ret);
}

#define ADDS 10000

static void add_ones(void *rig, unsigned int index)
{
	struct tree_request r = { .op = TREE_ADD, .repeat = ADDS - 1, .value = 1 };

	must(call(rig, index / 2, r).ret >= 0);
}

TEST_F(form, adds_from_programs_and_threads_on_two_cpus_all_count)
{
	must((self->rig.bpf = tree_bpf__open_and_load()));
	in_threads(4, add_ones, &self->rig);
	ASSERT_EQ(4 * ADDS,
		  call(&self->rig, BY_BPF, (struct tree_request){ .op = TREE_LOOKUP }).old);
}

/* Ask as karena 0.1 does, whose argument ends at the name. Returns 0 or an errno. */
static int ask_as_released(unsigned long request, struct karena_structure_info info)
{
	struct karena_heap_open heap = { .size = sizeof(heap), .attr.name = HEAP };
	int fd = open(KARENA_DEVICE, O_RDWR), err;

	must(fd >= 0 && !ioctl(fd, KARENA_IOC_HEAP_OPEN, &heap));
	info.size = info.size ?: offsetof(struct karena_structure_info, abilities);
	err = ioctl(fd, request, &info) ? errno : 0;
	close(fd);
	return err;
}

TEST_F(form, released_programs_get_the_classic_form_or_a_refusal)
{
	struct karena_structure_info info = { .kind = KARENA_KIND_TREE, .name = "tree" };
	int refusal = variant->form == KARENA_TREE_CLASSIC ? 0 : EPROTO;
	struct karena_heap *heap = self->rig.heap;
	struct karena_tree *made;

	ASSERT_EQ(refusal, ask_as_released(KARENA_IOC_STRUCTURE_OPEN, info));
	ASSERT_EQ(refusal, ask_as_released(KARENA_IOC_STRUCTURE_INFO, info));
	info.flags = KARENA_F_CREATE;
	ASSERT_EQ(refusal, ask_as_released(KARENA_IOC_STRUCTURE_OPEN, info));
	strcpy(info.name, "static");
	ASSERT_EQ(0, ask_as_released(KARENA_IOC_STRUCTURE_OPEN, info));
	ASSERT_NE(NULL, made = karena_tree__open(heap, "static", NULL));
	ASSERT_EQ(KARENA_TREE_CLASSIC, karena_structure__info(karena_tree__structure(made))->form);

	/* The parentheses get past the macro, to the symbol that they are linked with. */
	ASSERT_NE(NULL, made = (karena_tree__open)(heap, "dynamic", NULL));
	ASSERT_EQ(KARENA_TREE_CLASSIC, karena_structure__info(karena_tree__structure(made))->form);
	ASSERT_EQ(self->rig.tree, (karena_tree__open)(heap, "tree", NULL));

	info = (struct karena_structure_info){ sizeof(info), KARENA_KIND_TREE, KARENA_F_CREATE,
					       .name = "bad", .form = KARENA_TREE_FAST };
	ASSERT_EQ(EINVAL, ask_as_released(KARENA_IOC_STRUCTURE_OPEN, info));
	info.abilities = KARENA_CAN_FAST_TREE;
	info.form = KARENA_TREE_WIDE + 1;
	ASSERT_EQ(EINVAL, ask_as_released(KARENA_IOC_STRUCTURE_OPEN, info));
}

TEST_F(form, opening_it_as_another_form_names_the_cause)
{
	KARENA_OPTS(karena_structure_opts, classic, .flags = KARENA_F_CREATE | KARENA_F_CLASSIC);
	struct karena_heap *heap = self->rig.heap;

	if (variant->form == KARENA_TREE_WIDE)
		ASSERT_FAILS(EINVAL, "128-bit keys", karena_tree__open(heap, "tree", NULL));
	else
		ASSERT_FAILS(EINVAL, "64-bit keys", karena_tree128__open(heap, "tree", NULL));
	if (variant->form == KARENA_TREE_FAST)
		ASSERT_FAILS(EINVAL, "without KARENA_F_CLASSIC",
			     karena_tree__open(heap, "tree", &classic));
	ASSERT_FAILS(EINVAL, "KARENA_F_CLASSIC", karena_tree128__open(heap, "new", &classic));
	ASSERT_FAILS(EINVAL, "KARENA_F_CLASSIC", karena_queue__open(heap, "new", &classic));
}

TEST_HARNESS_MAIN
