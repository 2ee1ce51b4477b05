// SPDX-License-Identifier: GPL-2.0
/* Hits on real paths from two threads, beside liburcu's rculfhash with the same hash. */
#define _LGPL_SOURCE
#define XXH_INLINE_ALL
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <urcu/urcu-memb.h>
/* This has to follow the flavour. */
#include <urcu/rculfhash.h>
#include <xxhash.h>

#include "native.h"

#define PATHS 50000
#define QUERIES 1000000

/* The queries lie one after another, as a caller's own buffer would be at hand. */
struct query {
	uint32_t number;
	uint32_t len;
	char bytes[];
};

struct load {
	struct query *queries[2];
	struct karena_heap *heap;
	struct karena_intern *store;
	__u64 *ids;
	struct cds_lfht *table;
	size_t count, peer_bytes;
};

struct entry {
	struct cds_lfht_node node;
	uint32_t number;
	uint32_t len;
	char bytes[];
};

static const struct query *next_query(const struct query *query)
{
	return (void *)query->bytes + (query->len + 3) / 4 * 4;
}

static void ours_work(void *arg, unsigned int index)
{
	const struct load *load = arg;
	const struct query *query = load->queries[index];
	__u64 id, sum = 0;

	for (int i = 0; i < QUERIES; i++, query = next_query(query)) {
		check(!karena_intern__intern(load->store, query->bytes, query->len, &id));
		sum += id;
	}
	check(sum == load->ids[load->count + index]);
}

static int matches(struct cds_lfht_node *node, const void *key)
{
	const struct entry *entry = (void *)node;
	const struct query *query = key;

	return entry->len == query->len && !memcmp(entry->bytes, query->bytes, query->len);
}

static void peer_work(void *arg, unsigned int index)
{
	const struct load *load = arg;
	const struct query *query = load->queries[index];
	struct cds_lfht_iter iter;

	urcu_memb_register_thread();
	for (int i = 0; i < QUERIES; i++, query = next_query(query)) {
		urcu_memb_read_lock();
		cds_lfht_lookup(load->table, XXH64(query->bytes, query->len, 1), matches, query,
				&iter);
		check(iter.node && ((struct entry *)iter.node)->number == query->number);
		urcu_memb_read_unlock();
	}
	urcu_memb_unregister_thread();
}

static double ours_round(void *load)
{
	return in_parallel(2, ours_work, load) / (2 * QUERIES);
}

static double peer_round(void *load)
{
	return in_parallel(2, peer_work, load) / (2 * QUERIES);
}

/* Past the real paths come the same again, with a last byte that no real one has. */
static uint32_t path_number(char *to, char **paths, size_t real, size_t number)
{
	char *end = stpcpy(to, paths[number % real]);

	if (number >= real)
		*end++ = number / real;
	return end - to;
}

static void fill_peer(struct load *load, char **paths, size_t real)
{
	size_t before = mallinfo2().uordblks + mallinfo2().hblkhd;
	char path[512];

	/* With at least a bucket for each path from the start, as it would come to have. */
	load->table = cds_lfht_new_flavor(2UL << (63 - __builtin_clzl(load->count)), 1, 0, 0,
					  &urcu_memb_flavor, NULL);
	for (size_t n = 0; n < load->count; n++) {
		uint32_t len = path_number(path, paths, real, n);
		struct entry *entry = malloc(sizeof(*entry) + len);

		check(load->table && entry);
		*entry = (struct entry){ .number = n, .len = len };
		memcpy(entry->bytes, path, len);
		urcu_memb_read_lock();
		cds_lfht_add(load->table, XXH64(path, len, 1), &entry->node);
		urcu_memb_read_unlock();
	}
	load->peer_bytes = mallinfo2().uordblks + mallinfo2().hblkhd - before;
}

static struct load *load_new(char **paths, size_t real, size_t count)
{
	struct load *load = calloc(1, sizeof(*load));
	char path[512];

	check(load && (load->ids = calloc(count + 2, sizeof(*load->ids))));
	load->count = count;
	load->heap = heap_new((count / 256 + 16) * 65536);
	load->store = karena_intern__open(load->heap, "store", NULL);
	for (size_t n = 0; n < count; n++)
		check(karena_intern__intern(load->store, path, path_number(path, paths, real, n),
					    &load->ids[n]) == 1);

	for (int thread = 0; thread < 2; thread++) {
		struct query *query = malloc(QUERIES * 272UL);

		check((load->queries[thread] = query));
		for (int i = 0; i < QUERIES; i++, query = (void *)next_query(query)) {
			query->number = pick(thread * QUERIES + i, count);
			query->len = path_number(query->bytes, paths, real, query->number);
			load->ids[count + thread] += load->ids[query->number];
		}
	}
	return load;
}

void bench_intern(void)
{
	struct load *load, *large;
	size_t real;
	char **paths;

	if (!wanted("native/intern-hit") && !wanted("native/intern-memory") &&
	    !wanted("scale/intern-hit-10x") && !wanted("scale/intern-memory-10x"))
		return;
	paths = read_paths(PATHS, &real);
	load = load_new(paths, real, real);
	urcu_memb_register_thread();
	fill_peer(load, paths, real);
	compare("native/intern-hit", "ns", ROUNDS, (struct side){ ours_round, load },
		(struct side){ peer_round, load });
	emit("native/intern-memory", "bytes/path", heap_bytes_in_use(load->heap) / real,
	     (double)load->peer_bytes / real);

	large = load_new(paths, real, 10 * real);
	compare("scale/intern-hit-10x", "ns", 5, (struct side){ ours_round, large },
		(struct side){ ours_round, load });
	emit("scale/intern-memory-10x", "bytes/path", heap_bytes_in_use(large->heap) / large->count,
	     heap_bytes_in_use(load->heap) / real);
}
