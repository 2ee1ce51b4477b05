// SPDX-License-Identifier: GPL-2.0
/*
 * usage: churn POSSIBLE_CPUS
 * Print the instructions of an insert and a delete, in a VM whose clock counts them. The two
 * sides of this case are two boots, so the runner makes the row.
 */
#include <bpf/bpf.h>
#include <stdlib.h>

#include "bench.h"
#include "churn.skel.h"

#define KEYS 10000
#define ROUNDS 20000

int main(int argc, char **argv)
{
	struct churn_bpf *bpf = churn_bpf__open();
	struct karena_heap *heap;
	struct karena_tree *tree;
	double costs[5];

	check(argc == 2 && libbpf_num_possible_cpus() == atoi(argv[1]));
	check(bpf && (heap = karena_heap__open_for(bpf->obj, "churn", NULL)));
	check(!churn_bpf__load(bpf) && (tree = karena_tree__open(heap, "tree", NULL)));
	/* Even keys, where the program's are odd. */
	for (__u64 n = 0; n < KEYS; n++)
		check(!karena_tree__insert(tree, scramble(n) & ~1ULL, n));
	bpf->bss->tree = karena_tree__handle(tree);
	bpf->bss->rounds = ROUNDS;
	for (int i = 0; i < 5; i++) {
		check(!bpf_prog_test_run_opts(bpf_program__fd(bpf->progs.churn), NULL));
		costs[i] = (double)bpf->bss->ns / ROUNDS;
	}
	check(!bpf->bss->failures && karena_tree__count(tree) == KEYS);
	printf("%.0f\n", quantile(costs, 5, 0.5));
	return 0;
}
