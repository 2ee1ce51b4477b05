// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause
/* A subscriber's calls that take messages, and wait for them. */
#include <limits.h>
#include <stdint.h>
#include <stdlib.h>

#include "subscriber.h"

#define NS_PER_MS 1000000LL
/* How often a sleeper looks for failed publishes, if the module does not wake it for them. */
#define FAILURE_LOOK_NS (250 * NS_PER_MS)

/* The least room for what a callback sees. */
#define STAGING_BYTES 4096
/* A call returns after about this many, so that their count fits in its result. */
#define MOST_CALLBACKS (1 << 30)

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

/* There is no message. -EOVERFLOW if there is a loss to report in its place, else -EAGAIN. */
static int report_losses(struct karena_subscriber *subscriber, struct karena_message *message)
{
	struct karena_message report = {};

	if (!subscriber->wants_losses)
		return -EAGAIN;
	subscriber_form(subscriber)->take_gap(subscriber->reader, in_core(&report));
	/* Failures may never cease, and a flush must end. */
	report.failed = subscriber->reader->flushing ? subscriber->failed_at_flush :
						       subscriber_failures(subscriber);
	report.failed -= subscriber->failed_reported;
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

/* What a call wants. */
struct order {
	/* Returns how many messages it has taken, or an error: -EAGAIN if there is none. */
	int (*take)(struct karena_subscriber *subscriber, const struct order *order);
	void *buffer;
	size_t room;
	struct karena_message *messages;
	u32 count;
};

static __always_inline int take_copies(struct karena_subscriber *subscriber,
				       const struct order *order)
{
	return channel_read_batch(subscriber->reader, order->buffer, order->room,
				  in_core(order->messages), order->count);
}

static int take_view(struct karena_subscriber *subscriber, const struct order *order)
{
	const struct channel_form *form = subscriber_form(subscriber);
	struct channel_message *message = in_core(order->messages);
	int err = form->view ? form->view(subscriber->reader, message) :
			       view_a_copy(subscriber, message);

	if (err)
		return err;
	subscriber->views[message->view - 1].seq = message->seq;
	subscriber->views[message->view - 1].lane = message->lane;
	return 1;
}

/* Read a message into the staging buffer, which grows if it must. */
static int stage(struct karena_subscriber *subscriber, struct channel_message *message)
{
	size_t room = STAGING_BYTES;
	int err;

	do {
		if (room > subscriber->staging_room) {
			void *larger = realloc(subscriber->staging, room);

			if (!larger)
				return -ENOMEM;
			subscriber->staging = larger;
			subscriber->staging_room = room;
		}
		err = channel_read(subscriber->reader, subscriber->staging,
				   subscriber->staging_room, message);
		room = err == -EMSGSIZE ? message->len : 0;
	} while (room);
	return err;
}

/* Pass on the message that has been staged, and those that can come next at little cost. */
static int call_back(struct karena_subscriber *subscriber, const struct karena_message *message)
{
	const struct channel_callback *callback = &subscriber->callback;
	struct channel_reader *reader = subscriber->reader;
	int result;

	if (unlikely(message->lost) && subscriber->lost_cb)
		subscriber->lost_cb(callback->arg, &(struct karena_message){
							   .seq = message->seq,
							   .lost = message->lost,
							   .lane = message->lane,
						   });
	result = callback->call(callback->arg, subscriber->staging, message->len);
	if (result < 0 || !reader->call_runs)
		return result;
	return reader->call_runs(reader, callback, subscriber->staging, subscriber->staging_room);
}

/* The callback's last result goes to the order's buffer, since that may be any errno. */
static int take_by_callback(struct karena_subscriber *subscriber, const struct order *order)
{
	struct channel_reader *reader = subscriber->reader;
	u64 first = reader->received;
	int err, *result = order->buffer;

	while (!(err = stage(subscriber, in_core(order->messages)))) {
		*result = call_back(subscriber, order->messages);
		if (*result < 0 || reader->received - first > MOST_CALLBACKS)
			break;
	}
	/* Also after messages, or a reader that always finds some would not hear of failures. */
	while (subscriber->lost_cb && err == -EAGAIN &&
	       report_losses(subscriber, order->messages) == -EOVERFLOW) {
		subscriber->lost_cb(subscriber->callback.arg, order->messages);
		if (!order->messages->lost)
			break;
	}
	/* Any other error will come again at the next call. */
	return reader->received == first || err == -EUCLEAN ? err : (int)(reader->received - first);
}

static void begin_flush(struct karena_subscriber *subscriber, int result)
{
	if (subscriber->wants_losses)
		subscriber->failed_at_flush = subscriber_failures(subscriber);
	subscriber->flush_result = subscriber_form(subscriber)->flush(subscriber->reader) ?: result;
}

/* The order has found no message. Is there other news, or a message that a merge was holding? */
static int take_news(struct karena_subscriber *subscriber, const struct order *order)
{
	struct channel_reader *reader = subscriber->reader;
	int result;

	if (!reader->flushing && (subscriber->request.flags & KARENA_SUBSCRIBE_F_UNLINKED) &&
	    channel_is_unlinked(&subscriber->member.core.common)) {
		begin_flush(subscriber, -ESTALE);
		result = order->take(subscriber, order);
		if (result != -EAGAIN)
			return result;
	}
	result = report_losses(subscriber, order->messages);
	if (result != -EAGAIN || !reader->flushing)
		return result;
	reader->flushing = false;
	return subscriber->flush_result;
}

/* The order has found no message. */
static noinline int wait_and_take(struct karena_subscriber *subscriber, const struct order *order,
				  int timeout_ms)
{
	int woken, result = take_news(subscriber, order);
	s64 deadline = -1;

	if (result != -EAGAIN || !timeout_ms)
		return result;
	if (timeout_ms > 0)
		deadline = message_clock(0) + timeout_ms * NS_PER_MS;
	do {
		woken = sleep_until(subscriber, deadline);
		if (woken && woken != -ETIME)
			return woken;
		/* Even if the time is up: part of a batch may be there. */
		result = order->take(subscriber, order);
		if (result == -EAGAIN)
			result = take_news(subscriber, order);
		/* Junk can keep the file readable with nothing to read, and the module from -ETIME. */
	} while (result == -EAGAIN && !woken && (deadline < 0 || (s64)message_clock(0) < deadline));
	return result;
}

/* 0 if the subscriber can be read from. */
static __always_inline int begin(struct karena_subscriber *subscriber)
{
	return unlikely(subscriber->in_callback) ? -EBUSY : subscriber_make_ours(subscriber);
}

/* Damage ends a flush too. */
static __always_inline int end(struct karena_subscriber *subscriber, int result)
{
	if (unlikely(result == -EUCLEAN))
		subscriber->reader->flushing = false;
	return result;
}

static __always_inline int fill(struct karena_subscriber *subscriber, struct order order,
				int timeout_ms)
{
	int result = begin(subscriber) ?: order.take(subscriber, &order);

	if (result == -EAGAIN) {
		/* Only this copy is in memory. */
		struct order again = order;

		result = wait_and_take(subscriber, &again, timeout_ms);
	}
	return end(subscriber, result);
}

int karena_subscriber__receive(struct karena_subscriber *subscriber, void *buffer, size_t room,
			       struct karena_message *message, int timeout_ms)
{
	struct order order = { take_copies, buffer, room, message, 1 };

	return min_t(int, fill(subscriber, order, timeout_ms), 0);
}

int karena_subscriber__receive_batch(struct karena_subscriber *subscriber, void *buffer,
				     size_t room, struct karena_message *messages,
				     unsigned int count, int timeout_ms)
{
	if (!count || count > INT_MAX)
		return -EINVAL;
	return fill(subscriber, (struct order){ take_copies, buffer, room, messages, count },
		    timeout_ms);
}

int karena_subscriber__view(struct karena_subscriber *subscriber, struct karena_message *message,
			    int timeout_ms)
{
	struct order order = { .take = take_view, .messages = message };

	return min_t(int, fill(subscriber, order, timeout_ms), 0);
}

int karena_subscriber__poll(struct karena_subscriber *subscriber, int timeout_ms)
{
	struct karena_message message;
	int stopped = 0, result = begin(subscriber);
	struct order order = { .take = take_by_callback, .buffer = &stopped, .messages = &message };

	if (result)
		return result;
	if (!subscriber->callback.call)
		return fail(-EINVAL,
			    "cannot consume from channel \"%s\": the subscriber has no sample_cb",
			    subscriber->member.channel.name);
	subscriber->in_callback = true;
	result = take_by_callback(subscriber, &order);
	if (result == -EAGAIN)
		result = wait_and_take(subscriber, &order, timeout_ms);
	if (result == -EOVERFLOW && subscriber->lost_cb) {
		subscriber->lost_cb(subscriber->callback.arg, &message);
		result = 0;
	}
	subscriber->in_callback = false;
	if (stopped < 0)
		return stopped;
	return result == -EAGAIN ? 0 : end(subscriber, result);
}

int karena_subscriber__consume(struct karena_subscriber *subscriber)
{
	return karena_subscriber__poll(subscriber, 0);
}

int karena_subscriber__flush(struct karena_subscriber *subscriber)
{
	int err = begin(subscriber);

	if (!err)
		begin_flush(subscriber, -ENODATA);
	return err;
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
