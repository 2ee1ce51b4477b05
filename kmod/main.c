// SPDX-License-Identifier: GPL-2.0
/* Loading and unloading. */
#include <linux/module.h>

#include "defer.h"
#include "device.h"
#include "kfuncs.h"
#include "kmod/channel/wake_thread.h"

static int __init karena_init(void)
{
	int err = karena_wake_thread_init();

	if (err)
		return err;
	err = karena_defer_init();
	if (err)
		goto exit_wake_thread;
	err = karena_objects_init();
	if (err)
		goto exit_defer;
	err = karena_kfuncs_register();
	if (err)
		goto exit_objects;
	err = karena_device_init();
	if (err)
		goto exit_objects;
	return 0;

exit_objects:
	karena_objects_exit();
exit_defer:
	karena_defer_exit();
exit_wake_thread:
	karena_wake_thread_exit();
	return err;
}

static void __exit karena_exit(void)
{
	karena_device_exit();
	karena_objects_exit();
	karena_defer_exit();
	karena_wake_thread_exit();
}

module_init(karena_init);
module_exit(karena_exit);

MODULE_DESCRIPTION("Concurrent structures and pub/sub channels for BPF programs");
MODULE_LICENSE("GPL");
