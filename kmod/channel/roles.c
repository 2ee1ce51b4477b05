// SPDX-License-Identifier: GPL-2.0
/* Processes as publishers and subscribers: their slots, and the clean-up after them. */
#include <linux/cleanup.h>
#include <linux/pid.h>
#include <linux/slab.h>

#include "channel.h"
#include "core/channel/failed.h"

struct karena_publisher {
	struct karena_channel_file file;
	u32 slot;
};

static struct karena_publisher *publisher_of(struct karena_role *role)
{
	return container_of(role, struct karena_publisher, file.role);
}

static struct karena_subscriber *subscriber_of(struct karena_role *role)
{
	return container_of(role, struct karena_subscriber, file.role);
}

/* The last step of opening: answer the caller, or undo everything. */
static struct karena_role *answer(struct karena_role *role, int err)
{
	if (!err)
		return role;
	role->ops->release(role);
	return ERR_PTR(err);
}

static int publisher_join(struct karena_publisher *publisher,
			  struct karena_channel_publish *request)
{
	struct karena_channel *channel = karena_channel_of(&publisher->file.role);
	const struct channel *core = karena_channel_core(channel);
	const struct karena_channel_config *config = &core->geometry.config;
	u32 slot;
	int err;

	if (config->flags & KARENA_CHANNEL_F_BPF_ONLY)
		return -EROFS;
	err = karena_released_check_form(request->flags, core->form->publish_flags);
	if (err)
		return err;

	guard(mutex)(&channel->lock);
	slot = find_first_zero_bit(channel->publishers, config->max_publishers);
	if (slot >= config->max_publishers)
		return -EUSERS;
	__set_bit(slot, channel->publishers);
	channel->processes[slot] = get_pid(task_tgid(current));
	karena_waker_count_publishers(&channel->waker, 1);
	for (int cause = 0; cause < KARENA_DROP_SLOTS; cause++)
		WRITE_ONCE(channel_slot(core, slot)->drops[cause], 0);
	if (slot >= core->header->nr_publisher_slots)
		WRITE_ONCE(core->header->nr_publisher_slots, slot + 1);
	/* 0 stands for BPF programs. */
	if (!++channel->last_publisher_id)
		channel->last_publisher_id = 1;

	publisher->slot = slot;
	request->slot = slot;
	request->id = channel->last_publisher_id;
	request->resume_end = core->form->join(&channel->host, slot);
	request->clock_offset_ns = karena_clock_offset();
	return 0;
}

struct karena_role *karena_publisher_open(void __user *arg)
{
	struct karena_publisher *publisher __free(kfree) = NULL;
	struct karena_channel_publish request;
	int err = karena_arg_in(&request, resume_end, arg);

	if (err)
		return ERR_PTR(err);
	if ((request.flags & ~KARENA_PUBLISH_F_LANES) || request.reserved)
		return ERR_PTR(-EINVAL);
	publisher = kzalloc(sizeof(*publisher), GFP_KERNEL_ACCOUNT);
	if (!publisher)
		return ERR_PTR(-ENOMEM);
	err = karena_channel_file_derive(&publisher->file, request.channel_fd,
					 KARENA_RIGHT_PUBLISH);
	if (err)
		return ERR_PTR(err);

	publisher->file.role.ops = &karena_publisher_ops;
	err = publisher_join(publisher, &request);
	if (err) {
		karena_object_put(publisher->file.role.object);
		return ERR_PTR(err);
	}
	return answer(&no_free_ptr(publisher)->file.role, karena_arg_out(arg, &request));
}

static long publisher_ioctl(struct karena_role *role, unsigned int cmd, void __user *arg)
{
	if (cmd != KARENA_IOC_CHANNEL_WAKE)
		return karena_channel_ioctl(role, cmd, arg);
	karena_waker_wake(&karena_channel_of(role)->waker);
	return 0;
}

static int publisher_mmap(struct karena_role *role, struct vm_area_struct *vma)
{
	struct karena_channel *channel = karena_channel_of(role);
	const struct karena_channel_geometry *geometry = &karena_channel_core(channel)->geometry;

	return karena_channel_map(channel, vma, geometry->shared_offset,
				  geometry->bytes - geometry->shared_offset, KARENA_MAP_WRITE);
}

static void publisher_release(struct karena_role *role)
{
	struct karena_channel *channel = karena_channel_of(role);
	struct karena_publisher *publisher = publisher_of(role);
	u32 slot = publisher->slot;

	scoped_guard(mutex, &channel->lock) {
		karena_channel_form(channel)->reap(&channel->host, slot);
		channel_failed_retire(karena_channel_core(channel), slot, channel->past_drops);
		put_pid(channel->processes[slot]);
		channel->processes[slot] = NULL;
		__clear_bit(slot, channel->publishers);
	}
	karena_waker_count_publishers(&channel->waker, -1);
	karena_object_put(role->object);
	kfree(publisher);
}

const struct karena_role_ops karena_publisher_ops = {
	.ioctl = publisher_ioctl,
	.mmap = publisher_mmap,
	.release = publisher_release,
};

static bool subscription_is_valid(const struct karena_channel_subscribe *request)
{
	if (request->flags &
	    ~(KARENA_SUBSCRIBE_F_RESUME | KARENA_SUBSCRIBE_F_LOSSES | KARENA_SUBSCRIBE_F_MERGE |
	      KARENA_SUBSCRIBE_F_LANES | KARENA_SUBSCRIBE_F_UNLINKED))
		return false;
	if (request->reserved || request->reserved2)
		return false;
	if (request->readers > KARENA_LANES_MAX ||
	    request->reader >= lanes_share_of(request).readers)
		return false;
	if (request->merge_delay_us &&
	    (!(request->flags & KARENA_SUBSCRIBE_F_MERGE) || request->batch > 1 ||
	     request->merge_delay_us > KARENA_CHANNEL_MAX_DELAY_US))
		return false;
	if ((request->flags & KARENA_SUBSCRIBE_F_RESUME) && request->history)
		return false;
	return request->max_delay_us <= KARENA_CHANNEL_MAX_DELAY_US &&
	       (request->batch <= 1 || request->max_delay_us);
}

static int subscriber_join(struct karena_subscriber *subscriber,
			   struct karena_channel_subscribe *request)
{
	struct karena_channel *channel = karena_channel_of(&subscriber->file.role);
	const struct channel *core = karena_channel_core(channel);
	struct channel_watch *watch __free(kvfree) = NULL;
	struct karena_subscriber_page *page;
	u32 slot = 0;
	int err;

	err = karena_released_check_form(request->flags, core->form->subscribe_flags);
	if (err)
		return err;
	watch = kvzalloc(core->form->watch_bytes(&channel->host.core), GFP_KERNEL_ACCOUNT);
	if (!watch)
		return -ENOMEM;

	guard(mutex)(&channel->lock);
	while (channel->subscribers[slot])
		if (++slot == core->geometry.config.max_subscribers)
			return -EUSERS;
	err = core->form->subscribe(&channel->host, request, watch);
	if (err)
		return err;
	request->granted = channel_grant(core, slot, request->views);
	if (request->views && !request->granted)
		return -ENOBUFS;
	request->slot = slot;
	request->repairs = core->header->repairs;
	request->clock_offset_ns = karena_clock_offset();

	page = channel_page(core, slot);
	WRITE_ONCE(page->next_seq, request->seq);
	WRITE_ONCE(page->failed, channel_failed(core));
	karena_sleeper_init(&subscriber->sleeper, &channel->waker, page, no_free_ptr(watch),
			    request);
	subscriber->slot = slot;
	subscriber->granted = request->granted;
	subscriber->published_before = karena_channel_published(channel);
	subscriber->pid = get_pid(task_tgid(current));
	get_task_comm(subscriber->comm, current);
	channel->subscribers[slot] = subscriber;
	channel->nr_subscribers++;
	if (core->form->has_lanes)
		karena_idler_start(&channel->idler);
	return 0;
}

struct karena_role *karena_subscriber_open(void __user *arg)
{
	struct karena_subscriber *subscriber __free(kfree) = NULL;
	struct karena_channel_subscribe request;
	int err = karena_arg_in(&request, repairs, arg);

	if (err)
		return ERR_PTR(err);
	if (!subscription_is_valid(&request))
		return ERR_PTR(-EINVAL);
	subscriber = kzalloc(sizeof(*subscriber), GFP_KERNEL_ACCOUNT);
	if (!subscriber)
		return ERR_PTR(-ENOMEM);
	err = karena_channel_file_derive(&subscriber->file, request.channel_fd,
					 KARENA_RIGHT_SUBSCRIBE);
	if (err)
		return ERR_PTR(err);

	subscriber->file.role.ops = &karena_subscriber_ops;
	err = subscriber_join(subscriber, &request);
	if (err) {
		karena_object_put(subscriber->file.role.object);
		return ERR_PTR(err);
	}
	return answer(&no_free_ptr(subscriber)->file.role, karena_arg_out(arg, &request));
}

static long subscriber_ioctl(struct karena_role *role, unsigned int cmd, void __user *arg)
{
	struct karena_channel_wait wait;
	int err;

	if (cmd != KARENA_IOC_CHANNEL_WAIT)
		return karena_channel_ioctl(role, cmd, arg);
	err = karena_arg_in(&wait, deadline_ns, arg);
	if (err)
		return err;
	if (wait.flags)
		return -EINVAL;
	return karena_sleeper_wait(&subscriber_of(role)->sleeper, wait.deadline_ns);
}

static int subscriber_mmap(struct karena_role *role, struct vm_area_struct *vma)
{
	struct karena_channel *channel = karena_channel_of(role);
	u64 own = channel_page_offset(&karena_channel_core(channel)->geometry,
				      subscriber_of(role)->slot);

	/* The page's next user may be anyone, and trusts it. */
	return karena_channel_map(channel, vma, own, PAGE_SIZE, KARENA_MAP_LEND);
}

static __poll_t subscriber_poll(struct karena_role *role, struct file *file, poll_table *wait)
{
	struct karena_sleeper *sleeper = &subscriber_of(role)->sleeper;

	poll_wait(file, &sleeper->queue, wait);
	return karena_sleeper_poll(sleeper);
}

static void subscriber_release(struct karena_role *role)
{
	struct karena_channel *channel = karena_channel_of(role);
	struct karena_subscriber *subscriber = subscriber_of(role);

	scoped_guard(mutex, &channel->lock) {
		karena_channel_count_losses(channel, subscriber, karena_channel_published(channel));
		karena_sleeper_destroy(&subscriber->sleeper);
		channel_revoke(karena_channel_core(channel), subscriber->slot);
		channel->subscribers[subscriber->slot] = NULL;
		channel->nr_subscribers--;
	}
	put_pid(subscriber->pid);
	karena_object_put(role->object);
	kfree(subscriber);
}

const struct karena_role_ops karena_subscriber_ops = {
	.ioctl = subscriber_ioctl,
	.mmap = subscriber_mmap,
	.poll = subscriber_poll,
	.release = subscriber_release,
};
