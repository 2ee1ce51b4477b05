// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* A subscriber's calls that take messages, and wait for them. */
#include <limits.h>
#include <stdint.h>
#include <stdlib.h>

#include "subscriber.h"

#define NS_PER_MS 1000000LL
/* How often a sleeper looks for failed publishes, if the module does not wake it for them. */
#define FAILURE_LOOK_NS (250 * NS_PER_MS)

#define SAME_FIELD(public, core) \
	(offsetof(struct karena_message, public) == offsetof(struct channel_message, core))

static_assert(sizeof(struct karena_message) == sizeof(struct channel_message) &&
		      SAME_FIELD(data, data) && SAME_FIELD(seq, seq) && SAME_FIELD(lost, lost) &&
		      SAME_FIELD(len, len) && SAME_FIELD(publisher, publisher) &&
		      SAME_FIELD(view, view) && SAME_FIELD(lane, lane) &&
		      SAME_FIELD(flags, flags) && SAME_FIELD(time_ns, time) &&
		      KARENA_MESSAGE_F_LATE == CHANNEL_MESSAGE_LATE,
	      "readers fill in the caller's message");

static struct channel_message *in_core(struct karena_message *message)
{
	return (struct channel_message *)message;
}

static int view_a_copy(struct karena_subscriber *subscriber, struct channel_message *message)
{
	struct channel_reader *reader = subscriber->reader;
	int err, index = channel_unused_view(reader);
	struct view *view;

	if (index < 0)
		return index;
	view = &subscriber->views[index];
	while ((err = channel_read(reader, view->copy, view->room, message)) == -EMSGSIZE) {
		void *larger = realloc(view->copy, message->len);

		if (!larger)
			return -ENOMEM;
		view->copy = larger;
		view->room = message->len;
	}
	if (err)
		return err;
	reader->held |= 1ULL << index;
	channel_announce_view(reader, index, 1);
	/* Even an empty message is somewhere. */
	if (!message->data)
		message->data = view;
	message->view = index + 1;
	return 0;
}

/* A copy into @buffer, or a view if @room is VIEW. */
#define VIEW SIZE_MAX

static __always_inline int take(struct karena_subscriber *subscriber, void *buffer, size_t room,
				struct karena_message *message)
{
	if (room != VIEW)
		return channel_read(subscriber->reader, buffer, room, in_core(message));
	if (subscriber_form(subscriber)->view)
		return subscriber_form(subscriber)->view(subscriber->reader, in_core(message));
	return view_a_copy(subscriber, in_core(message));
}

/* There is no message. -EOVERFLOW if there is a loss to report in its place, else -EAGAIN. */
static int report_losses(struct karena_subscriber *subscriber, struct karena_message *message)
{
	struct karena_message report = {};

	if (!subscriber->wants_losses)
		return -EAGAIN;
	subscriber_form(subscriber)->take_gap(subscriber->reader, in_core(&report));
	report.failed = subscriber_failures(subscriber) - subscriber->failed_reported;
	if (!report.failed && !report.lost)
		return -EAGAIN;

	*message = report;
	subscriber->failed_reported += report.failed;
	WRITE_ONCE(subscriber->reader->page->failed, subscriber->failed_reported);
	return -EOVERFLOW;
}

/* 0 if there may be something to receive; -ETIME at @deadline, unless that is negative. */
static int sleep_until(struct karena_subscriber *subscriber, s64 deadline)
{
	struct karena_channel_wait wait = { .size = sizeof(wait), .deadline_ns = deadline };
	int err;

	if (subscriber->wants_losses && subscriber->asks_for_failures)
		wait.deadline_ns = min_t(u64, deadline, message_clock(0) + FAILURE_LOOK_NS);
	err = device_ioctl(subscriber->member.channel.fd, KARENA_IOC_CHANNEL_WAIT, &wait);
	return err == -ETIME && wait.deadline_ns != deadline ? 0 : err;
}

/* take() has found nothing. */
static noinline int wait_and_take(struct karena_subscriber *subscriber, void *buffer, size_t room,
				  struct karena_message *message, int timeout_ms)
{
	int woken, err = report_losses(subscriber, message);
	s64 deadline = -1;

	if (err != -EAGAIN || !timeout_ms)
		return err;
	if (timeout_ms > 0)
		deadline = message_clock(0) + timeout_ms * NS_PER_MS;
	do {
		woken = sleep_until(subscriber, deadline);
		if (woken && woken != -ETIME)
			return woken;
		/* Even if the time is up: part of a batch may be there. */
		err = take(subscriber, buffer, room, message);
		if (err == -EAGAIN)
			err = report_losses(subscriber, message);
	} while (err == -EAGAIN && !woken);
	return err;
}

static __always_inline int next(struct karena_subscriber *subscriber, void *buffer, size_t room,
				struct karena_message *message, int timeout_ms)
{
	int err = subscriber_make_ours(subscriber);

	if (unlikely(err))
		return err;
	err = take(subscriber, buffer, room, message);
	if (err == -EAGAIN)
		return wait_and_take(subscriber, buffer, room, message, timeout_ms);
	return err;
}

int karena_subscriber__receive(struct karena_subscriber *subscriber, void *buffer, size_t room,
			       struct karena_message *message, int timeout_ms)
{
	return next(subscriber, buffer, min_t(size_t, room, U32_MAX), message, timeout_ms);
}

int karena_subscriber__receive_batch(struct karena_subscriber *subscriber, void *buffer,
				     size_t room, struct karena_message *messages,
				     unsigned int count, int timeout_ms)
{
	size_t used = 0;
	unsigned int n;
	int err;

	if (!count || count > INT_MAX)
		return -EINVAL;
	err = karena_subscriber__receive(subscriber, buffer, room, messages, timeout_ms);
	if (err)
		return err;
	for (n = 1; n < count; n++) {
		used += ALIGN((size_t)messages[n - 1].len, 8);
		/* Whatever stops a batch will stop the next call too, and be reported there. */
		if (used > room || take(subscriber, (u8 *)buffer + used,
					min_t(size_t, room - used, U32_MAX), &messages[n]))
			break;
	}
	return n;
}

int karena_subscriber__view(struct karena_subscriber *subscriber, struct karena_message *message,
			    int timeout_ms)
{
	int err = next(subscriber, NULL, VIEW, message, timeout_ms);

	if (err)
		return err;
	subscriber->views[message->view - 1].seq = message->seq;
	subscriber->views[message->view - 1].lane = message->lane;
	return 0;
}

int karena_subscriber__release(struct karena_subscriber *subscriber, struct karena_message *message)
{
	u32 view = message->view - 1;

	if (!*subscriber->member.ours || view >= KARENA_CHANNEL_MAX_VIEWS ||
	    subscriber->views[view].seq != message->seq ||
	    subscriber->views[view].lane != message->lane ||
	    channel_release(subscriber->reader, message->view))
		return -EINVAL;
	*message = (struct karena_message){};
	return 0;
}
