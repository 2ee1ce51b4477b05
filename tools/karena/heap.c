// SPDX-License-Identifier: GPL-2.0
/* The heap subcommands. */
#include "cli.h"

static const char *kind_name(__u32 kind)
{
	if (kind == KARENA_KIND_QUEUE)
		return "queue";
	return kind == KARENA_KIND_TREE ? "tree" : "intern";
}

static const char *form_name(__u32 form)
{
	if (form == KARENA_TREE_CLASSIC)
		return "classic";
	return form == KARENA_TREE_FAST ? "fast" : "wide";
}

static struct json_object *add_structure(struct json_object *array,
					 const struct karena_structure *structure)
{
	const struct karena_structure_info *info = karena_structure__info(structure);
	struct json_object *to = json_add_object(array, NULL);

	json_add_text(to, "name", info->name);
	json_add_text(to, "kind", kind_name(info->kind));
	return to;
}

static void add_counters(struct json_object *to, const struct karena_structure *structure)
{
	KARENA_OPTS(karena_stats, stats);

	/* One that has just been removed shows as empty. */
	stats.kind = karena_structure__info(structure)->kind;
	karena_structure__stats(structure, &stats);
	json_add_field(to, karena_structure__info(structure), handle);
	json_add_field(to, &stats, items);
	if (karena_structure__info(structure)->max_bytes) {
		json_add_field(to, karena_structure__info(structure), max_bytes);
		json_add_field(to, &stats, charged);
	}
	if (stats.kind == KARENA_KIND_QUEUE) {
		json_add_field(to, &stats.queue, pushed);
		json_add_field(to, &stats.queue, popped);
		json_add_field(to, &stats.queue, repairs);
	} else if (stats.kind == KARENA_KIND_TREE) {
		json_add_text(to, "form", form_name(karena_structure__info(structure)->form));
		json_add_field(to, &stats.tree, inserts);
		json_add_field(to, &stats.tree, deletes);
		json_add_field(to, &stats.tree, updates);
		json_add_field(to, &stats.tree, retries);
		json_add_field(to, &stats.tree, depth);
	} else {
		json_add_field(to, &stats.intern, stores);
		json_add_field(to, &stats.intern, hits);
		json_add_field(to, &stats.intern, bytes_saved);
		json_add_field(to, &stats.intern, growths);
		json_add_field(to, &stats.intern, resets);
		json_add_field(to, &stats.intern, bytes);
		json_add_field(to, &stats.intern, payload);
	}
	to = json_add_object(to, "drops");
	json_add_field(to, &stats.dropped, no_memory);
	json_add_field(to, &stats.dropped, too_large);
	json_add_field(to, &stats.dropped, contended);
	json_add_field(to, &stats.dropped, corrupt);
}

int do_heap_show(const struct request *request)
{
	KARENA_OPTS(karena_object_info, object);
	KARENA_OPTS(karena_heap_stats, stats);
	struct karena_heap *heap = karena_heap__open(request->names[0]);
	struct json_object *result = json_object_new_object(), *array;
	struct karena_structure *structure;
	struct karena_stall stall;

	if (!heap || karena_heap__info(heap, &object) || karena_heap__stats(heap, &stats))
		return failed();
	describe_object(result, &object);
	describe_arena(result, heap);
	json_add_field(result, &stats, capacity);
	json_add_field(result, &stats, in_use);
	json_add_field(result, &stats, free_chunks);
	json_add_field(result, &stats, pending);
	json_add_field(result, &stats, epoch);
	json_add_field(result, &stats, alloc_failures);
	json_add_field(result, &stats, guard_failures);

	array = json_add_array(result, "stalled");
	for (int next = 0; (next = karena_epoch__stall(heap, next, &stall)) > 0;) {
		struct json_object *row = json_add_object(array, NULL);

		json_add_field(row, &stall, pid);
		json_add_field(row, &stall, tid);
		json_add_bool(row, "bpf", stall.flags & KARENA_STALL_BPF);
		json_add_field(row, &stall, epochs);
	}
	array = json_add_array(result, "structures");
	for (__u32 i = 0; (structure = karena_heap__structure(heap, i)); i++)
		add_counters(add_structure(array, structure), structure);
	return errno == ENOENT ? report(request, result, EXIT_SUCCESS) : failed();
}

int do_heap_verify(const struct request *request)
{
	struct karena_heap *heap = karena_heap__open(request->names[0]);
	struct json_object *result = json_object_new_object();
	struct json_object *array = json_add_array(result, "structures");
	struct karena_structure *structure;
	bool healthy = true;

	if (!heap)
		return failed();
	for (__u32 i = 0; (structure = karena_heap__structure(heap, i)); i++) {
		int err = karena_structure__verify(structure);

		if (err && failed() && err != -EUCLEAN)
			return EXIT_FAILURE;
		json_add_bool(add_structure(array, structure), "healthy", !err);
		healthy &= !err;
	}
	if (errno != ENOENT)
		return failed();
	healthy &= describe_arena(result, heap);
	json_add_bool(result, "healthy", healthy);
	return report(request, result, healthy ? EXIT_SUCCESS : EXIT_NO);
}

struct dump {
	const struct karena_structure_info *info;
	bool json;
};

static struct json_object *dump_line(const struct dump *dump)
{
	struct json_object *line = json_object_new_object();

	json_add_text(line, "structure", dump->info->name);
	json_add_text(line, "kind", kind_name(dump->info->kind));
	return line;
}

/* One line, of the parts that are not NULL. */
static int dump_item(const struct dump *dump, const __u64 *id, const struct karena_pair *pair,
		     const void *bytes, size_t len)
{
	struct json_object *line;

	if (!dump->json) {
		text_write(stdout, dump->info->name, strlen(dump->info->name), " ");
		if (id)
			printf(" %llu", *id);
		if (pair) {
			printf(" %llu %llu", pair->key, pair->value);
		} else {
			fputs(" \"", stdout);
			text_write(stdout, bytes, len, "\"");
			putchar('"');
		}
		putchar('\n');
		return ferror(stdout) ? -EPIPE : 0;
	}
	line = dump_line(dump);
	if (id)
		json_add_number(line, "id", *id);
	if (pair) {
		json_add_field(line, pair, key);
		json_add_field(line, pair, value);
	}
	if (bytes)
		json_add_bytes(line, "data", bytes, len);
	json_write_line(stdout, line);
	return ferror(stdout) ? -EPIPE : 0;
}

static int dump_queued(void *dump, const void *bytes, size_t len)
{
	return dump_item(dump, NULL, len == sizeof(struct karena_pair) ? bytes : NULL, bytes, len);
}

static int dump_interned(void *dump, __u64 id, const void *bytes, size_t len)
{
	return dump_item(dump, &id, NULL, bytes, len);
}

static int dump_tree(struct karena_tree *tree, const struct dump *dump)
{
	struct karena_pair pairs[256];
	__u64 next = 0;
	int count;

	do {
		count = karena_tree__range(tree, next, UINT64_MAX, pairs, ARRAY_SIZE(pairs));
		for (int i = 0; i < count; next = pairs[i++].key + 1)
			if (dump_item(dump, NULL, &pairs[i], NULL, 0))
				return -EPIPE;
	} while (count == ARRAY_SIZE(pairs) && next);
	return count < 0 ? count : 0;
}

/* The key is text, since few readers of JSON keep a number that long. */
static int dump_pair128(const struct dump *dump, const struct karena_pair128 *pair)
{
	char key[sizeof("0x") + 32];

	snprintf(key, sizeof(key), "0x%016llx%016llx", pair->key.high, pair->key.low);
	if (dump->json) {
		struct json_object *line = dump_line(dump);

		json_add_text(line, "key", key);
		json_add_field(line, pair, value);
		json_write_line(stdout, line);
	} else {
		text_write(stdout, dump->info->name, strlen(dump->info->name), " ");
		printf(" %s %llu\n", key, pair->value);
	}
	return ferror(stdout) ? -EPIPE : 0;
}

static int dump_tree128(struct karena_tree128 *tree, const struct dump *dump)
{
	struct karena_key128 next = {}, last = { UINT64_MAX, UINT64_MAX };
	struct karena_pair128 pairs[256];
	int count;

	do {
		count = karena_tree128__range(tree, &next, &last, pairs, ARRAY_SIZE(pairs));
		for (int i = 0; i < count; next = pairs[i++].key)
			if (dump_pair128(dump, &pairs[i]))
				return -EPIPE;
	} while (count == ARRAY_SIZE(pairs) && (++next.low || ++next.high));
	return count < 0 ? count : 0;
}

static int dump_structure(struct karena_heap *heap, struct dump *dump)
{
	/* The structure may have been removed since, and must not be created again. */
	KARENA_OPTS(karena_structure_opts, existing);
	const char *name = dump->info->name;
	struct karena_intern *store;
	struct karena_queue *queue;
	struct karena_tree128 *wide;
	struct karena_tree *tree;

	switch (dump->info->kind) {
	case KARENA_KIND_QUEUE:
		queue = karena_queue__open(heap, name, &existing);
		return queue ? karena_queue__each(queue, dump_queued, dump) : -errno;
	case KARENA_KIND_TREE:
		if (dump->info->form == KARENA_TREE_WIDE) {
			wide = karena_tree128__open(heap, name, &existing);
			return wide ? dump_tree128(wide, dump) : -errno;
		}
		tree = karena_tree__open(heap, name, &existing);
		return tree ? dump_tree(tree, dump) : -errno;
	default:
		store = karena_intern__open(heap, name, &existing);
		return store ? karena_intern__each(store, dump_interned, dump) : -errno;
	}
}

static const char *dump_cause(int err)
{
	if (err == -EBUSY)
		return "a producer has stopped in the middle of a push; try again once it runs, or the consumer has passed it";
	if (err == -ENOENT)
		return "it has been removed";
	return err == -EUCLEAN ? "something has written over it; make a new heap" : strerror(-err);
}

static int no_such_structure(const char *name)
{
	complain("the heap has no structure \"%s\"; \"karena heap show\" lists them", name);
	return EXIT_FAILURE;
}

int do_heap_dump(const struct request *request)
{
	struct karena_heap *heap = karena_heap__open(request->names[0]);
	const char *wanted = request->names[1];
	struct karena_structure *structure;
	bool found = !wanted;

	if (!heap)
		return failed();
	for (__u32 i = 0; (structure = karena_heap__structure(heap, i)); i++) {
		struct dump dump = { karena_structure__info(structure), request->json };
		int err;

		if (wanted && strcmp(wanted, dump.info->name))
			continue;
		found = true;
		err = dump_structure(heap, &dump);
		if (err == -EPIPE)
			return EXIT_SUCCESS;
		if (err) {
			complain("cannot read all of \"%s\": %s", dump.info->name, dump_cause(err));
			return EXIT_FAILURE;
		}
	}
	if (errno != ENOENT)
		return failed();
	return found ? EXIT_SUCCESS : no_such_structure(wanted);
}

static int drop_structure(const struct request *request)
{
	struct karena_heap *heap = karena_heap__open(request->names[0]);
	struct karena_structure *structure;

	if (!heap)
		return failed();
	for (__u32 i = 0; (structure = karena_heap__structure(heap, i)); i++)
		if (!strcmp(request->names[1], karena_structure__info(structure)->name))
			return karena_structure__remove(structure) ? failed() : EXIT_SUCCESS;
	return errno == ENOENT ? no_such_structure(request->names[1]) : failed();
}

/* "heap rm" takes one name, and "heap drop" two. */
int do_heap_rm(const struct request *request)
{
	if (request->names[1])
		return drop_structure(request);
	return karena_heap__unlink(request->names[0]) ? failed() : EXIT_SUCCESS;
}
