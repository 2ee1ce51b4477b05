// SPDX-License-Identifier: GPL-2.0
/* Loading and unloading. */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include "device.h"
#include "kfuncs.h"

static const struct {
	enum bpf_prog_type programs; /* BPF_PROG_TYPE_UNSPEC: all */
	const struct btf_kfunc_id_set *set;
} kfunc_sets[] __initconst = {
	{ BPF_PROG_TYPE_UNSPEC, &karena_channel_kfuncs },
};

static int __init register_kfuncs(void)
{
	for (size_t i = 0; i < ARRAY_SIZE(kfunc_sets); i++) {
		int err = register_btf_kfunc_id_set(kfunc_sets[i].programs, kfunc_sets[i].set);

		if (err) {
			pr_err("cannot register the kfuncs: %pe\n", ERR_PTR(err));
			return err;
		}
	}
	return 0;
}

static int __init karena_init(void)
{
	int err = karena_objects_init();

	if (err)
		return err;
	err = register_kfuncs() ?: karena_device_init();
	if (err)
		karena_objects_exit();
	return err;
}

static void __exit karena_exit(void)
{
	karena_device_exit();
	karena_objects_exit();
}

module_init(karena_init);
module_exit(karena_exit);

MODULE_DESCRIPTION("Concurrent structures and pub/sub channels for BPF programs");
MODULE_LICENSE("GPL");
