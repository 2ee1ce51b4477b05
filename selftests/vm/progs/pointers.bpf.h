/* SPDX-License-Identifier: GPL-2.0 */
/* For the programs pointers_*.bpf.c, each of which has declared its arena in another way. */

char LICENSE[] SEC("license") = "GPL";

struct link {
	struct link __arena *next;
};

__u64 address;

SEC("syscall")
int link_to_itself(void *ctx)
{
	struct link __arena *link = karena_pointer(address);

	link->next = link;
	return 0;
}
