// SPDX-License-Identifier: GPL-2.0
/*
 * For the scripts about typed channels:
 *
 *	typed object		write the BPF object that has the types to standard output
 *	typed publish CHANNEL	give it the type "everything", and publish one from BPF
 *	typed forge CHANNEL	give it standard input as its type, unchecked
 */
#include <karena.h>
#include <sys/ioctl.h>

#include "lib/task.h"
#include "typed.skel.h"

static char bytes[KARENA_TYPE_MAX_BYTES];

int main(int argc, char **argv)
{
	KARENA_OPTS(karena_channel_type, forged, .btf = (long)bytes);
	struct karena_channel *channel = argc > 2 ? karena_channel__open(argv[2], NULL) : NULL;
	struct typed_bpf *bpf;
	const void *object;
	size_t size;

	if (!strcmp(argv[1], "object")) {
		object = typed_bpf__elf_bytes(&size);
		return fwrite(object, 1, size, stdout) != size;
	}
	must(channel);
	if (!strcmp(argv[1], "forge")) {
		forged.btf_size = fread(bytes, 1, sizeof(bytes), stdin);
		return ioctl(karena_channel__fd(channel), KARENA_IOC_CHANNEL_SET_TYPE, &forged);
	}
	must((bpf = typed_bpf__open_and_load()));
	must(!karena_channel__set_type(channel, bpf->obj, "everything"));
	bpf->bss->channel = karena_channel__handle(channel);
	return program_run(bpf->progs.publish, NULL, 0);
}
