// SPDX-License-Identifier: GPL-2.0
/*
 * Shared memory, as Relacy's cells. A cell is four bytes, and is made when a schedule first
 * touches them. Real memory always holds the latest values, so a plain read needs nothing
 * from here: if it could have seen an older one, it is a race.
 */
#include <stdint.h>

#include "runtime.h"

#define CELL 4
#define MAX_REGIONS 8
#define BUCKETS (2 * RELACY_CELLS)

/* Kinds of access. Two conflict if one has each of these bits. */
#define IS_WRITE 1
#define IS_PLAIN 2
#define KINDS 4

struct cell {
	u32 *address;
	u32 bucket;
	u32 latest; /* version */
	u32 value[RELACY_VERSIONS];
	u32 serial[RELACY_VERSIONS]; /* of the store, which may have written other cells too */
	u32 kinds; /* a bit for each that it has met */
	struct {
		u32 time, event;
	} last[KINDS][MODEL_THREADS];
};

static struct cell cells[RELACY_CELLS];
static struct cell *buckets[BUCKETS];
static u32 nr_cells, serial;

static struct {
	uintptr_t start, size;
} regions[MAX_REGIONS];
static u32 nr_regions;

static struct access unsettled;

void memory_reset(void)
{
	while (nr_cells)
		buckets[cells[--nr_cells].bucket] = NULL;
	nr_regions = 0;
	serial = 0;
}

void model_share(const void *start, size_t size)
{
	assert(model_thread < 0 && nr_regions < MAX_REGIONS);
	regions[nr_regions].start = (uintptr_t)start;
	regions[nr_regions++].size = size;
}

static bool is_shared(const void *address)
{
	for (u32 i = 0; i < nr_regions; i++)
		if ((uintptr_t)address - regions[i].start < regions[i].size)
			return true;
	return false;
}

static u32 *cell_start(const void *address)
{
	return (u32 *)((uintptr_t)address & -CELL);
}

#define for_each_word(word, access)                     \
	for (u32 *word = cell_start((access)->address); \
	     (void *)word < (access)->address + (access)->size; word++)

static u32 bucket_of(const u32 *word)
{
	u32 bucket = ((uintptr_t)word * 0x9e3779b97f4a7c15 >> 40) % BUCKETS;

	while (buckets[bucket] && buckets[bucket]->address != word)
		bucket = (bucket + 1) % BUCKETS;
	return bucket;
}

bool memory_is_touched(const void *address)
{
	return buckets[bucket_of(cell_start(address))];
}

/* Make what is in real memory the cell's latest value. */
static void note_value(struct cell *cell, u32 version)
{
	cell->latest = version;
	cell->value[version] = *cell->address;
	cell->serial[version] = serial;
}

static struct cell *cell_at(u32 *word)
{
	u32 bucket = bucket_of(word);
	struct cell *cell = buckets[bucket];

	if (cell)
		return cell;
	if (nr_cells == RELACY_CELLS)
		report_failure("the schedule touches too much memory");
	cell = buckets[bucket] = &cells[nr_cells];
	cell->address = word;
	cell->bucket = bucket;
	cell->kinds = 0;
	note_value(cell, relacy_init(nr_cells++));
	cell->serial[cell->latest] = 0;
	return cell;
}

u32 memory_word_number(const void *address)
{
	return cell_at(cell_start(address)) - cells;
}

static void check_cell(struct cell *cell, u32 kind, u32 time, u32 event)
{
	const unsigned long *clock = relacy_clock();

	for (u32 other = 0; other < KINDS; other++) {
		if (!(cell->kinds >> other & 1) || (kind | other) != (IS_WRITE | IS_PLAIN))
			continue;
		for (int thread = 0; thread < MODEL_THREADS; thread++)
			if (cell->last[other][thread].time > clock[thread])
				report_race(cell->last[other][thread].event);
	}
	if (!(cell->kinds >> kind & 1))
		memset(cell->last[kind], 0, sizeof(cell->last[kind]));
	cell->kinds |= 1 << kind;
	cell->last[kind][model_thread].time = time;
	cell->last[kind][model_thread].event = event;
}

static void check_races(const struct access *access, u32 kind, u32 event)
{
	u32 time = relacy_tick();

	for_each_word(word, access)
	{
		struct cell *cell = cell_at(word);

		if (!access->may_race)
			check_cell(cell, kind, time, event);
	}
}

/* For a marked access. Outside the shared regions, plain writes come unannounced. */
static struct cell *current_cell(u32 *word)
{
	struct cell *cell = cell_at(word);

	if (cell->value[cell->latest] != *word) {
		serial++;
		note_value(cell, relacy_store(cell - cells, __ATOMIC_RELAXED));
	}
	return cell;
}

/* Read both halves of a word as they were at one moment. True if that is not now. */
static bool load_pair(u32 *word, int order, u32 age, u32 values[2])
{
	struct cell *first = current_cell(word), *second = current_cell(word + 1);
	u32 version = relacy_load(first - cells, order, age), other = second->latest;
	bool old = version != first->latest;

	/* The second half goes back to before the first was overwritten. */
	for (age = 0; old && age < RELACY_VERSIONS - 1; age++) {
		if (second->serial[other] < first->serial[(version + 1) % RELACY_VERSIONS])
			break;
		other = (other + RELACY_VERSIONS - 1) % RELACY_VERSIONS;
	}
	other = relacy_load(second - cells, order, age);
	if (old && second->serial[other] >= first->serial[(version + 1) % RELACY_VERSIONS])
		return load_pair(word, order, 0, values);
	values[0] = first->value[version];
	values[1] = second->value[other];
	return old;
}

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "a short value is a u64's first bytes");

u64 memory_load(const struct access *access, u32 age)
{
	u32 *word = cell_start(access->address);
	u32 values[2];
	u64 value = 0;
	bool old;

	if (access->size > CELL) {
		old = load_pair(word, access->order, age, values);
	} else {
		struct cell *cell = current_cell(word);
		u32 version = relacy_load(cell - cells, access->order, age);

		values[0] = cell->value[version];
		old = version != cell->latest;
	}
	memcpy(&value, (void *)values + (uintptr_t)access->address % CELL, access->size);
	check_races(access, 0, report_event(old ? "OLD load" : "load", access, value));
	return value;
}

void memory_store(const struct access *access, u64 value, bool rmw)
{
	u32 event = report_event(rmw ? "update" : "store", access, value);
	u32 versions[2], count = 0;

	/* First, so that the store releases its own stamp. */
	check_races(access, IS_WRITE, event);
	for_each_word(word, access)
	{
		u32 cell = current_cell(word) - cells;

		versions[count++] = rmw ? relacy_rmw(cell, access->order) :
					  relacy_store(cell, access->order);
	}
	serial++;
	memcpy(access->address, &value, access->size);
	count = 0;
	for_each_word(word, access) note_value(cell_at(word), versions[count++]);
}

void memory_fence(const void *pc, int order)
{
	report_event("fence", &(struct access){ .pc = pc, .order = order }, 0);
	relacy_fence(model_thread, order);
}

void memory_plain_read(const struct access *access)
{
	if (is_shared(access->address))
		check_races(access, IS_PLAIN, report_event("read", access, 0));
}

void memory_plain_write(const struct access *access)
{
	if (!is_shared(access->address))
		return;
	check_races(access, IS_PLAIN | IS_WRITE, report_event("write", access, 0));
	unsettled = *access;
}

void memory_settle(void)
{
	if (!unsettled.size)
		return;
	serial++;
	for_each_word(word, &unsettled)
	{
		struct cell *cell = cell_at(word);

		note_value(cell, relacy_store(cell - cells, __ATOMIC_RELAXED));
	}
	unsettled.size = 0;
}
