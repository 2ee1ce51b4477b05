/* SPDX-License-Identifier: GPL-2.0 */
/* A heap's hold on a BPF arena. */
#ifndef KARENA_ARENA_H
#define KARENA_ARENA_H

#include <linux/bpf.h>
#include <linux/fs.h>
#include <linux/list.h>

#include <karena/heap_abi.h>

/* Pinned pages of an arena, and a reference to its file. */
struct karena_pins {
	struct file *file;
	struct page **pages;
	unsigned long nr;
	unsigned long address;
};

/* The arena of one heap. Several heaps may lie in one arena. */
struct karena_arena {
	struct file *file; /* NULL until it is held */
	struct list_head node;
	u64 globals;
	u32 stray_id;
};

struct karena_object;
struct karena_role;

/* arena.c */

/* The pages that @open names, in its range or in its staging file. */
int karena_pins_get(struct karena_pins *pins, const struct karena_heap_open *open);
void karena_pins_release(struct karena_pins *pins);
struct karena_role *karena_stage_open(void);
/* Reclaim until @nr pages, and the page tables for them, can be had without reclaim. */
int karena_make_room(unsigned long nr);
/* The arena that @vma maps, or NULL. */
struct bpf_map *karena_arena_of(const struct vm_area_struct *vma);

/* arena_hold.c */

void karena_arena_hold(struct karena_arena *arena, struct file *file, u64 globals);
void karena_arena_release(struct karena_arena *arena);
/* The caller has opened the heap @name: report a stray arena, if it has one. */
void karena_arena_check_caller(struct karena_arena *arena, const char *name);
long karena_arena_ioctl(struct karena_arena *arena, const struct karena_object *heap,
			u64 heap_bytes, void __user *arg);

#endif /* KARENA_ARENA_H */
