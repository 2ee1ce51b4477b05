/* SPDX-License-Identifier: GPL-2.0 */
/* A program that counts in a heap where there is the module, and else in a variable. */

char LICENSE[] SEC("license") = "GPL";

__u64 fallback;

SEC("raw_tp/unattached")
int count(__u64 *ctx)
{
	__u64 before = 0;

	if (!karena_is_loaded())
		return -(int)++fallback;
	if (karena_heap_check(ctx[0]))
		return 0;
	bpf_karena_tree_add(ctx[1], 1, 1, &before);
	return before + 1;
}

SEC("raw_tp/unattached")
int write_block(__u64 *ctx)
{
	if (!karena_is_loaded())
		return -1;
	*(__u64 __arena *)karena_pointer(bpf_karena_heap_alloc(ctx[0], 8)) = 1;
	return 1;
}
