// SPDX-License-Identifier: GPL-2.0
/* The list of all kfuncs. A module may register only one set for each type of program. */
#include <linux/btf_ids.h>
#include <linux/module.h>

#include "kfuncs.h"

/* This one takes the mmap lock, which the caller of a sleepable hook may hold. */
BTF_KFUNCS_START(setup_ids)
BTF_ID_FLAGS(func, bpf_karena_heap_stage, KF_TRUSTED_ARGS | KF_SLEEPABLE)
BTF_KFUNCS_END(setup_ids)

BTF_KFUNCS_START(common_ids)
BTF_ID_FLAGS(func, bpf_karena_heap_find)
BTF_ID_FLAGS(func, bpf_karena_structure_find)
BTF_ID_FLAGS(func, bpf_karena_kind)
BTF_ID_FLAGS(func, bpf_karena_heap_check_arena, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_heap_stats, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_structure_stats, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_structure_reset_stats)
BTF_ID_FLAGS(func, bpf_karena_structure_verify, KF_SLEEPABLE)

BTF_ID_FLAGS(func, bpf_karena_heap_alloc)
BTF_ID_FLAGS(func, bpf_karena_heap_free)
BTF_ID_FLAGS(func, bpf_karena_epoch_enter, KF_ACQUIRE | KF_RET_NULL)
BTF_ID_FLAGS(func, bpf_karena_epoch_protect, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_epoch_exit, KF_RELEASE)
BTF_ID_FLAGS(func, bpf_karena_epoch_retire)
BTF_ID_FLAGS(func, bpf_karena_epoch_poll)
BTF_ID_FLAGS(func, bpf_karena_epoch_current)
BTF_ID_FLAGS(func, bpf_karena_epoch_pending)
BTF_ID_FLAGS(func, bpf_karena_epoch_stall, KF_TRUSTED_ARGS)

BTF_ID_FLAGS(func, bpf_karena_queue_push)
BTF_ID_FLAGS(func, bpf_karena_queue_push_bytes, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_queue_length)
BTF_ID_FLAGS(func, bpf_karena_queue_pop, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_queue_pop_bytes, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_consumer_open, KF_ACQUIRE | KF_RET_NULL)
BTF_ID_FLAGS(func, bpf_karena_consumer_close, KF_RELEASE)
BTF_ID_FLAGS(func, bpf_karena_consumer_pop, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_consumer_pop_bytes, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_consumer_peek, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_consumer_discard, KF_TRUSTED_ARGS)

BTF_ID_FLAGS(func, bpf_karena_tree_insert)
BTF_ID_FLAGS(func, bpf_karena_tree_update)
BTF_ID_FLAGS(func, bpf_karena_tree_add, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_compare_exchange, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_delete, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_delete_if)
BTF_ID_FLAGS(func, bpf_karena_tree_lookup, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_floor, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_ceil, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_min, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_max, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_pop_min, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_pop_max, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_pop_below, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_range, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree_count)

BTF_ID_FLAGS(func, bpf_karena_tree128_insert, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_update, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_add, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_compare_exchange, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_delete, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_delete_if, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_lookup, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_floor, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_ceil, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_min, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_max, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_pop_min, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_pop_max, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_pop_below, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_range, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_tree128_count)

BTF_ID_FLAGS(func, bpf_karena_intern, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_internv, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_intern_find, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_intern_resolve, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_intern_read, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_intern_reset)

BTF_ID_FLAGS(func, bpf_karena_channel_find)
BTF_ID_FLAGS(func, bpf_karena_channel_publish, KF_TRUSTED_ARGS)
BTF_ID_FLAGS(func, bpf_karena_channel_reserve, KF_ACQUIRE | KF_RET_NULL)
BTF_ID_FLAGS(func, bpf_karena_channel_data, KF_TRUSTED_ARGS | KF_RET_NULL)
BTF_ID_FLAGS(func, bpf_karena_channel_commit, KF_RELEASE)
BTF_ID_FLAGS(func, bpf_karena_channel_discard, KF_RELEASE)
BTF_KFUNCS_END(common_ids)

static const struct btf_kfunc_id_set setup_set = { .owner = THIS_MODULE, .set = &setup_ids };
static const struct btf_kfunc_id_set common_set = { .owner = THIS_MODULE, .set = &common_ids };

int karena_kfuncs_register(void)
{
	int err = register_btf_kfunc_id_set(BPF_PROG_TYPE_SYSCALL, &setup_set);

	if (err)
		return err;
	return register_btf_kfunc_id_set(BPF_PROG_TYPE_UNSPEC, &common_set);
}
