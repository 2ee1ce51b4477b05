/* SPDX-License-Identifier: GPL-2.0 */
/* The module's private side of a heap and of its structures. */
#ifndef KARENA_HEAP_H
#define KARENA_HEAP_H

#include <linux/mutex.h>
#include <linux/timer.h>
#include <linux/wait.h>

#include "core/heap/alloc.h"
#include "core/heap/queue_seat.h"
#include "core/heap/structure.h"
#include "arena.h"
#include "kmod/defer.h"
#include "kmod/device.h"
#include "kmod/region.h"

/* Task, softirq, hardirq and NMI; or a program that traces another's kfunc. */
#define KARENA_LEVELS 4

enum karena_ctx_state {
	KARENA_CTX_FREE,
	KARENA_CTX_BUSY,
	KARENA_CTX_UNUSED, /* only its heap and its slot are set, and no poll looks at it */
};

struct karena_cpu {
	struct karena_ctx {
		struct heap_ctx core;
		u32 state;
		u32 slot;
	} level[KARENA_LEVELS];
};

/* Who has a reader, in the initial pid namespace. Read without a lock. */
struct karena_who {
	pid_t pid;
	pid_t tid;
};

static inline void karena_who_set(struct karena_who *who)
{
	WRITE_ONCE(who->pid, current->tgid);
	WRITE_ONCE(who->tid, current->pid);
}

struct karena_thread {
	const struct karena_role *owner; /* NULL if the slot is free */
	struct karena_who who;
};

struct bpf_karena_guard {
	struct epoch_reader reader;
	u64 bound;
	struct karena_heap *heap; /* NULL until its first use */
	u32 busy;
	struct karena_who who;
} ____cacheline_aligned;

/* structure_remove.c has the steps. */
enum karena_structure_state {
	KARENA_STRUCTURE_LIVE,
	KARENA_STRUCTURE_WITHDRAWN, /* no new call finds it */
	KARENA_STRUCTURE_QUIET, /* no BPF program is in it */
	KARENA_STRUCTURE_EMPTIED, /* its memory is freed */
};

/*
 * What the verifier lets a program have while it is in the seat. It must contain a pointer:
 * for a struct of scalars alone, the verifier lets a program pass any memory of its own.
 */
struct bpf_karena_consumer {
	struct queue_seat seat;
	struct karena_structure *queue;
};

struct karena_structure {
	struct karena_handle handle;
	struct karena_cpu __percpu *cpus;
	struct structure core;
	struct karena_heap *heap;
	/* For a queue: */
	struct bpf_karena_consumer consumer;
	wait_queue_head_t readable;
	struct karena_deferred wake;
	struct timer_list recheck;

	struct karena_structure_info info;
	atomic_t users; /* the consumer's file, and ioctls that are running */
	u64 deletes_at_sweep; /* that a KARENA_IOC_STRUCTURE_RUN has waited for */
	/* Under the heap's lock: */
	enum karena_structure_state state;
	u64 deletes_at_repack;
	unsigned long repacked_at;
	unsigned int repacks_left;
	unsigned int keepers; /* files that have it in their kept */
	struct list_head listed;
	struct rcu_head rcu;
};

/* If so under RCU, it keeps its memory until that section ends. */
static inline bool karena_structure_is_live(const struct karena_structure *structure)
{
	return READ_ONCE(structure->state) == KARENA_STRUCTURE_LIVE;
}

/* The role of a heap's file. */
struct karena_heap_user {
	struct karena_role role;
	/* By index: structures that it has opened without KARENA_CAN_LET_GO. */
	DECLARE_BITMAP(kept, KARENA_HEAP_MAX_STRUCTURES);
};

/* What sweeps remember. Times are in jiffies. */
struct karena_sweeper {
	struct alloc_trimmer trimmer;
	unsigned long period;
	unsigned long collected_at; /* the caches of idle threads */
	unsigned long tidied_at, tidy_took;
	/* Of the latest trim that nobody asked for by name; it took 0 unless it freed no chunk. */
	unsigned long fruitless_at, fruitless_took;
	u64 fruitless_use; /* bytes in use then */
};

struct karena_heap {
	struct karena_object object;
	struct heap core;
	struct karena_region region;
	struct karena_arena arena;
	struct karena_cpu __percpu *cpus;
	struct bpf_karena_guard *guards;

	struct mutex lock; /* guards all below; kfuncs read the structures without it */
	struct heap_ctx janitor; /* slot 0, which inherits what others leave */
	struct karena_sweeper sweeper;
	struct karena_thread *threads;
	struct karena_structure __rcu **structures; /* by index */
	struct list_head directory;
	unsigned int nr_to_reap;

	struct delayed_work sweep;
	struct karena_deferred hurry;
	bool hurried;
};

static inline struct karena_heap *to_karena_heap(struct karena_object *object)
{
	return container_of(object, struct karena_heap, object);
}

/* heap.c. Both make the caller a user of the heap, or return an ERR_PTR(). */
struct karena_heap *karena_heap_create(const struct karena_heap_open *open);
struct karena_heap *karena_heap_get(const char *name);

/* With the heap's lock: whatever has @index, live or not; or NULL. */
static inline struct karena_structure *karena_structure_entry(struct karena_heap *heap, u32 index)
{
	return rcu_dereference_protected(heap->structures[index], lockdep_is_held(&heap->lock));
}

/* structure.c. With the heap's lock: what STRUCTURE_OPEN and STRUCTURE_INFO find, or an ERR_PTR(). */
struct karena_structure *karena_structure_open(struct karena_heap *heap,
					       const struct karena_structure_info *info);
struct karena_structure *karena_structure_nth(struct karena_heap *heap,
					      const struct karena_structure_info *info);
/* Under RCU: a live structure or an ERR_PTR(). A @handle of 0 matches any. */
struct karena_structure *karena_structure_at(struct karena_heap *heap, u32 index, u64 handle);
/* The same anywhere. Until it is put, it can be removed but keeps its root. */
struct karena_structure *karena_structure_get(struct karena_heap *heap,
					      const struct karena_heap_index *which);
void karena_structure_put(struct karena_structure *structure);
/* With the heap's lock, or in a BPF program. NULL if there is none. */
struct karena_structure *karena_structure_named(const struct karena_heap *heap, const char *name);
void karena_structure_free(struct karena_structure *structure);

/* structure_file.c */
long karena_structure_ioctl(struct karena_heap_user *user, unsigned int cmd, void __user *arg);
/* With the heap's lock, when the file closes. */
void karena_structures_let_go(struct karena_heap_user *user);

/* run.c */
long karena_run_ioctl(struct karena_heap *heap, void __user *arg);

/* structure_remove.c */
int karena_structure_remove(struct karena_structure *structure);
/* With the heap's lock: free what is left of removed structures, as far as it can be. */
void karena_structures_reap(struct karena_heap *heap);

/* heap_file.c: the heap that the caller's file @fd uses, held; or an ERR_PTR(). */
struct karena_heap *karena_heap_of_fd(int fd);

/* queue_file.c */
struct karena_role *karena_consumer_open(void __user *arg);
void karena_queue_init(struct karena_structure *queue);
void karena_queue_wake(struct karena_structure *queue);
/* With the heap's lock. For a thread that is stopped between its push and its call to wake. */
void karena_queues_wake_late(const struct karena_heap *heap);

/* sweep.c */
void karena_sweep_init(struct karena_heap *heap);
void karena_sweep_start(struct karena_heap *heap);
void karena_sweep_stop(struct karena_heap *heap);
/* With the heap's lock. With @all, as if every class had run out. */
void karena_sweep(struct karena_heap *heap, bool all);
/* In any context: an allocation has failed, so sweep soon. */
void karena_sweep_hurry(struct karena_heap *heap);
/* With the heap's lock: the heap_barrier_fn of the module. */
void karena_heap_barrier(const struct heap *core);

/* stall.c, in any context: find the first stalled reader from @from on. Returns the next @from. */
int karena_stall_next(const struct karena_heap *heap, u32 from, struct karena_stall *stall);
/* Turn its pids into those of the caller's namespace. */
void karena_stall_translate(struct karena_stall *stall);

#endif /* KARENA_HEAP_H */
