// SPDX-License-Identifier: GPL-2.0
/* Print who creates files, until nobody new has for two seconds; then how many. Run it as root. */
#include <err.h>
#include <karena.h>
#include <stdio.h>

#include "counting.skel.h"

int main(void)
{
	struct counting_bpf *bpf = counting_bpf__open();
	struct karena_heap *heap = bpf ? karena_heap__open_for(bpf->obj, "counting", NULL) : NULL;
	struct karena_tree *counts = heap ? karena_tree__open(heap, "counts", NULL) : NULL;
	struct karena_queue *queue = counts ? karena_queue__open(heap, "newcomers", NULL) : NULL;
	struct karena_consumer *consumer = queue ? karena_consumer__open(queue) : NULL;
	struct karena_pair pair;

	if (!consumer)
		errx(1, "%s", bpf ? karena_last_error() : "cannot open the BPF object");
	bpf->bss->counts = karena_tree__handle(counts);
	bpf->bss->newcomers = karena_queue__handle(queue);
	if (counting_bpf__load(bpf))
		errx(1, "cannot load: try \"karena doctor\"");
	if (counting_bpf__attach(bpf) || system("rm $(mktemp) $(mktemp)"))
		errx(1, "cannot attach, or make files to show");

	while (!karena_consumer__wait(consumer, 2000))
		while (!karena_consumer__pop(consumer, &pair))
			printf("pid %llu made its first file\n", pair.key);

	counting_bpf__detach(bpf);
	while (!karena_tree__pop_min(counts, &pair))
		printf("pid %llu made %llu\n", pair.key, pair.value);
	return 0;
}
