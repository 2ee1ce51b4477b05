/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * libkarena: channels.
 *
 * A struct karena_channel keeps a channel alive, inspects it, and makes
 * publishers and subscribers. Each of those keeps the channel alive by itself,
 * and belongs to one thread at a time.
 *
 * After fork(), a child that uses an inherited publisher or subscriber takes a
 * place of its own at that moment: a subscriber goes on from where it stood at
 * the fork. Reservations and views stay with the parent.
 */
#ifndef KARENA_CHANNEL_H
#define KARENA_CHANNEL_H

#include <karena/channel_abi.h>
#include <karena/common.h>
#include <karena/lanes_abi.h>

#ifdef __cplusplus
extern "C" {
#endif

struct karena_channel;
struct karena_publisher;
struct karena_subscriber;

/* Add to a mode to have it taken as it is, even if it is 0. */
#define KARENA_MODE_EXACT (1U << 16)

/**
 * struct karena_channel_opts - how to open or create a channel
 * @size: of this structure
 * @flags: KARENA_F_CREATE, KARENA_F_EXCL, KARENA_F_PERSIST, KARENA_F_GID
 * @mode: of a new channel: read bits allow subscribing, write bits publishing; 0600 by default
 * @gid: of a new channel, with KARENA_F_GID
 * @prefix: namespace; the channel's full name is "PREFIX/NAME"
 * @schema: for a new channel; an existing one's is left alone
 * @config: for a new channel; an existing one must agree in each field that is not zero
 * @wait_ms: without KARENA_F_CREATE, how long to wait for the name to appear; negative for ever
 * @reserved: zero
 */
struct karena_channel_opts {
	__u32 size;
	__u32 flags;
	__u32 mode;
	__u32 gid;
	const char *prefix;
	const struct karena_schema *schema;
	struct karena_channel_config config;
	__s32 wait_ms;
	__u32 reserved;
};

/**
 * karena_channel__open() - open a channel, create it, or whichever is needed
 * @name: its name
 * @opts: may be NULL, to open an existing channel as it is
 *
 * The caller's rights are checked now, and stay with the result as a file's do.
 *
 * Context: Any thread.
 * Return: the channel, or NULL with errno ENOENT, EEXIST, EACCES, EDQUOT, ENOMEM,
 * EINTR, or EINVAL for a field that is out of range or that the existing channel
 * does not agree with; karena_last_error() names the field.
 */
KARENA_API struct karena_channel *karena_channel__open(const char *name,
						       const struct karena_channel_opts *opts);

/**
 * karena_channel__from_fd() - open the channel of a file descriptor that was passed
 * @fd: of a channel, publisher or subscriber; it is duplicated
 *
 * The result has the rights of @fd: a subscriber's allows only subscribing, a
 * publisher's only publishing. While it is open, so is the sender's place.
 *
 * Context: Any thread.
 * Return: the channel, or NULL.
 */
KARENA_API struct karena_channel *karena_channel__from_fd(int fd);

/**
 * karena_channel__close() - close a channel; its publishers and subscribers go on
 * @channel: may be NULL
 *
 * Context: No other call on @channel may be running.
 */
KARENA_API void karena_channel__close(struct karena_channel *channel);

/**
 * karena_channel__unlink() - remove a channel's name; its users keep it
 * @name: its name
 * @opts: may be NULL; only the prefix counts
 *
 * Context: Any thread.
 * Return: 0, -ENOENT or -EPERM.
 */
KARENA_API int karena_channel__unlink(const char *name, const struct karena_channel_opts *opts);

/**
 * karena_channel__fd() - the channel's file descriptor, to pass to another process
 * @channel: the channel
 *
 * Context: Any thread.
 * Return: a descriptor that @channel still owns.
 */
KARENA_API int karena_channel__fd(const struct karena_channel *channel);

/**
 * karena_channel__handle() - the number by which BPF programs name the channel
 * @channel: the channel
 *
 * Context: Any thread.
 * Return: the handle. It does not keep the channel alive.
 */
KARENA_API __u64 karena_channel__handle(const struct karena_channel *channel);

/**
 * karena_channel__info() - describe a channel
 * @channel: the channel
 * @object: its name, owner, mode and creator, with the size set; may be NULL
 * @info: its configuration and layout, with the size set; may be NULL
 *
 * Context: Any thread.
 * Return: 0 or a negative errno.
 */
KARENA_API int karena_channel__info(const struct karena_channel *channel,
				    struct karena_object_info *object,
				    struct karena_channel_info *info);

/**
 * karena_channel__stats() - read a channel's counters
 * @channel: the channel
 * @stats: with its size set
 *
 * Context: Any thread.
 * Return: 0 or a negative errno.
 */
KARENA_API int karena_channel__stats(const struct karena_channel *channel,
				     struct karena_channel_stats *stats);

/**
 * karena_channel__next_subscriber() - step through a channel's subscribers
 * @channel: the channel
 * @stats: begin with its size set and all else zero; pass it back for the next
 *
 * Context: Any thread.
 * Return: 0, or -ENOENT after the last.
 */
KARENA_API int karena_channel__next_subscriber(const struct karena_channel *channel,
					       struct karena_subscriber_stats *stats);

/**
 * karena_channel__diagnose() - check a channel's shared memory; traffic may go on
 * @channel: the channel
 * @health: with its size set
 *
 * Context: Any thread.
 * Return: 0 if the check ran, whatever it found, or a negative errno.
 */
KARENA_API int karena_channel__diagnose(const struct karena_channel *channel,
					struct karena_channel_health *health);

/**
 * karena_channel__repair() - rebuild a channel that a publisher scribbled on
 * @channel: opened by its owner or root
 * @found: what was wrong, with the size set; may be NULL
 *
 * A healthy channel is left alone. A damaged one forgets its messages, which
 * subscribers that had not read them count as lost. All users stay attached.
 *
 * Context: Any thread.
 * Return: 0, or -EPERM.
 */
KARENA_API int karena_channel__repair(struct karena_channel *channel,
				      struct karena_channel_health *found);

/**
 * karena_channel__schema() - read a channel's schema
 * @channel: the channel
 * @schema: the result
 *
 * Context: Any thread.
 * Return: 0, or -ENODATA if it has none.
 */
KARENA_API int karena_channel__schema(const struct karena_channel *channel,
				      struct karena_schema *schema);

/**
 * karena_channel__claim_schema() - give a channel its schema, once
 * @channel: opened by its owner, or with the right to publish
 * @schema: the descriptor
 *
 * Context: Any thread. Of racing claims exactly one succeeds.
 * Return: 0, -EEXIST if it has one, or -EACCES.
 */
KARENA_API int karena_channel__claim_schema(struct karena_channel *channel,
					    const struct karena_schema *schema);

enum karena_schema_field {
	KARENA_SCHEMA_IDENTITY = 1 << 0,
	KARENA_SCHEMA_LAYOUT = 1 << 1,
	KARENA_SCHEMA_NAME = 1 << 2,
	KARENA_SCHEMA_VERSION = 1 << 3,
	KARENA_SCHEMA_IDENTITY_ALGO = 1 << 4,
	KARENA_SCHEMA_LAYOUT_ALGO = 1 << 5,
	KARENA_SCHEMA_FLAGS = 1 << 6,
};

/**
 * karena_schema__diff() - compare two schemas field by field
 * @a: one
 * @b: the other
 *
 * Context: Any thread.
 * Return: the enum karena_schema_field bits of the fields that differ.
 */
KARENA_API unsigned int karena_schema__diff(const struct karena_schema *a,
					    const struct karena_schema *b);

/**
 * struct karena_publisher_opts - how to publish
 * @size: of this structure
 * @flags: zero
 */
struct karena_publisher_opts {
	__u32 size;
	__u32 flags;
};

/**
 * karena_publisher__new() - become a publisher
 * @channel: the channel
 * @opts: may be NULL
 *
 * Context: Any thread. Make one for each thread that publishes.
 * Return: the publisher, or NULL with errno EACCES, EROFS for a BPF-only channel,
 * or EUSERS if all places are taken.
 */
KARENA_API struct karena_publisher *karena_publisher__new(const struct karena_channel *channel,
							  const struct karena_publisher_opts *opts);

/**
 * karena_publisher__free() - stop publishing, and discard an open reservation
 * @publisher: may be NULL
 *
 * Context: One thread at a time for each publisher.
 */
KARENA_API void karena_publisher__free(struct karena_publisher *publisher);

/**
 * karena_publisher__publish() - publish a copy of some bytes
 * @publisher: the publisher
 * @data: the bytes
 * @len: how many; may be 0
 *
 * It never waits, and makes a system call only to wake a sleeping subscriber.
 *
 * Context: One thread at a time for each publisher.
 * Return: 0, -EBUSY if a reservation is open, or the errno of an enum karena_drop.
 */
KARENA_API int karena_publisher__publish(struct karena_publisher *publisher, const void *data,
					 size_t len);

/**
 * karena_publisher__reserve() - reserve room for one message, to fill in place
 * @publisher: the publisher
 * @size: the most bytes that the message will have
 *
 * Context: One thread at a time for each publisher.
 * Return: the room, aligned to 8; or NULL with errno as for karena_publisher__publish().
 */
KARENA_API void *karena_publisher__reserve(struct karena_publisher *publisher, size_t size);

/**
 * karena_publisher__commit() - publish the open reservation, and end it
 * @publisher: the publisher
 * @len: bytes in the message, at most as many as were reserved
 *
 * Context: One thread at a time for each publisher.
 * Return: 0, -EINVAL if none is open, or the errno of an enum karena_drop. The
 * reservation ends either way.
 */
KARENA_API int karena_publisher__commit(struct karena_publisher *publisher, size_t len);

/**
 * karena_publisher__discard() - end the open reservation, if any, without publishing
 * @publisher: the publisher
 *
 * Context: One thread at a time for each publisher.
 */
KARENA_API void karena_publisher__discard(struct karena_publisher *publisher);

/**
 * karena_publisher__id() - what subscribers see as the sender of its messages
 * @publisher: the publisher
 *
 * Context: One thread at a time for each publisher.
 * Return: a number that no other publisher of the channel has; 0 only in a
 * forked child that could get no place.
 */
KARENA_API __u32 karena_publisher__id(struct karena_publisher *publisher);

/**
 * karena_publisher__fd() - its file descriptor, to pass on the right to publish
 * @publisher: the publisher
 *
 * Context: Any thread.
 * Return: a descriptor that @publisher still owns.
 */
KARENA_API int karena_publisher__fd(const struct karena_publisher *publisher);

struct karena_message;

/**
 * typedef karena_sample_fn - gets each message, as libbpf's ring_buffer_sample_fn does
 * @ctx: from the subscriber's options
 * @data: a whole copy of the message, at a multiple of 8, which lasts until this returns
 * @size: bytes in it
 *
 * It must return, and must not use the subscriber meanwhile. A child that it forks must not return.
 *
 * Return: 0 or more to go on. With less, this message is the last for now.
 */
typedef int (*karena_sample_fn)(void *ctx, void *data, size_t size);

/**
 * typedef karena_lost_fn - is told of a loss, before the message that follows it if there is one
 * @ctx: from the subscriber's options
 * @loss: has no data; its seq, lost, lane and failed say what is missing
 */
typedef void (*karena_lost_fn)(void *ctx, const struct karena_message *loss);

/**
 * struct karena_subscriber_opts - how to subscribe
 * @size: of this structure
 * @flags: KARENA_SUBSCRIBE_F_RESUME; KARENA_SUBSCRIBE_F_LOSSES to have failed publishes,
 *         and a loss that no message follows, reported by -EOVERFLOW;
 *         KARENA_SUBSCRIBE_F_MERGE to receive the messages of lanes in order of time;
 *         KARENA_SUBSCRIBE_F_UNLINKED to be told by -ESTALE when the channel has lost its name
 * @history: begin with up to this many earlier messages, as far as the channel goes back;
 *           with lanes, this many of each
 * @seq: with KARENA_SUBSCRIBE_F_RESUME, the first message wanted; if it is gone,
 *       the gap is reported as a loss. With lanes it can only be the channel's first_seq.
 * @views: zero-copy views that it may hold at once, out of the channel's max_views
 * @batch: when asleep, wake only once this many messages wait...
 * @max_delay_us: ...or one has waited this long; needed if @batch is more than 1
 * @reserved: zero
 * @reader: with lanes: receive only those whose number is this, modulo @readers
 * @readers: how many subscribers split the lanes between them; 0 is as 1
 * @merge_delay_us: with KARENA_SUBSCRIBE_F_MERGE, the longest that a message is held back.
 *                  It waits at least half of this for older ones that are on their way.
 * @reserved2: zero
 * @sample_cb: for karena_subscriber__consume() and karena_subscriber__poll()
 * @lost_cb: for those too, and optional; it implies KARENA_SUBSCRIBE_F_LOSSES
 * @ctx: is passed to both
 */
struct karena_subscriber_opts {
	__u32 size;
	__u32 flags;
	__u64 history;
	__u64 seq;
	__u32 views;
	__u32 batch;
	__u32 max_delay_us;
	__u32 reserved;
	__u32 reader;
	__u32 readers;
	__u32 merge_delay_us;
	__u32 reserved2;
	karena_sample_fn sample_cb;
	karena_lost_fn lost_cb;
	void *ctx;
};

/* In a merge: a younger message has been received already. */
#define KARENA_MESSAGE_F_LATE (1U << 0)

/**
 * struct karena_message - a message that was received
 * @data: its bytes: in the caller's buffer, or for a view in the channel
 * @seq: its sequence number; with lanes, this and @lost are of its lane alone
 * @lost: how many messages just before it this subscriber missed: those from
 *        @seq - @lost to @seq - 1
 * @len: bytes in it
 * @publisher: karena_publisher__id() of its sender, by the sender's word; 0 for BPF
 * @view: private
 * @lane: KARENA_CPU_LANE() or KARENA_PROCESS_LANE() of its sender; 0 without lanes
 * @flags: KARENA_MESSAGE_F_*
 * @failed: only with -EOVERFLOW: publishes that have failed since the last such report
 * @time_ns: with KARENA_CHANNEL_F_TIME, when it was committed, as bpf_ktime_get_ns() counts
 */
struct karena_message {
	const void *data;
	__u64 seq;
	__u64 lost;
	__u32 len;
	__u32 publisher;
	__u32 view;
	__u16 lane;
	__u16 flags;
	union {
		__u64 failed;
		__u64 time_ns;
	};
};

/**
 * struct karena_position - how far a subscriber has come
 * @size: of this structure
 * @reserved: zero
 * @next_seq: the message that it reads next; where to resume after a restart. With lanes
 *            it is only a sum over them.
 * @received: messages so far
 * @lost: messages so far, with any that no later message has reported yet
 * @lag: messages from @next_seq to the head
 * @failed: publishes that have failed since it joined; they have no sequence number
 */
struct karena_position {
	__u32 size;
	__u32 reserved;
	__u64 next_seq;
	__u64 received;
	__u64 lost;
	__u64 lag;
	__u64 failed;
};

/**
 * karena_subscriber__new() - become a subscriber
 * @channel: the channel
 * @opts: may be NULL, to begin with the next message
 *
 * Context: Any thread.
 * Return: the subscriber, or NULL with errno EACCES, EUSERS if all places are
 * taken, ENOBUFS if too few views are left, ERANGE for a sequence number that
 * the channel has not reached or began after, or EOPNOTSUPP for an option that its
 * form of channel cannot have.
 */
KARENA_API struct karena_subscriber *karena_subscriber__new(
	const struct karena_channel *channel, const struct karena_subscriber_opts *opts);

/**
 * karena_subscriber__free() - stop subscribing, and release its views
 * @subscriber: may be NULL
 *
 * Context: One thread at a time for each subscriber.
 */
KARENA_API void karena_subscriber__free(struct karena_subscriber *subscriber);

/**
 * karena_subscriber__receive() - copy out the next message
 * @subscriber: the subscriber
 * @buffer: for its bytes
 * @room: size of @buffer
 * @message: the result
 * @timeout_ms: how long to wait for one; 0 not at all, negative for ever
 *
 * It makes no system call unless it has to wait. Even if it fails, it may have written to @buffer
 * and @message.
 *
 * With KARENA_SUBSCRIBE_F_LOSSES, if there is no message but a loss or a failed publish
 * is still unreported, it returns -EOVERFLOW. @message then has no data, but says how many
 * in its seq, lost and failed. A failed publish ends a wait within a quarter of a second.
 *
 * With KARENA_SUBSCRIBE_F_UNLINKED, if there is no message and the channel's name is gone or
 * is another channel's, it returns -ESTALE and does not wait. A merge then holds nothing back.
 *
 * Context: One thread at a time for each subscriber.
 * Return: 0; -EAGAIN if none came; -EINTR; -EUCLEAN if the channel needs repair; -ENODATA at
 * the end of a flush; -EOVERFLOW or -ESTALE as above; or -EMSGSIZE if @room is too small: the message stays, and
 * @message has its length.
 */
KARENA_API int karena_subscriber__receive(struct karena_subscriber *subscriber, void *buffer,
					  size_t room, struct karena_message *message,
					  int timeout_ms);

/**
 * karena_subscriber__receive_batch() - copy out as many messages as are there and fit
 * @subscriber: the subscriber
 * @buffer: for their bytes; each begins at a multiple of 8 from its start
 * @room: size of @buffer
 * @messages: the results
 * @count: elements of @messages; at least 1
 * @timeout_ms: how long to wait for the first
 *
 * Context: One thread at a time for each subscriber.
 * Return: how many, at least 1; or an error as for karena_subscriber__receive(), with
 * its details in the first of @messages.
 */
KARENA_API int karena_subscriber__receive_batch(struct karena_subscriber *subscriber, void *buffer,
						size_t room, struct karena_message *messages,
						unsigned int count, int timeout_ms);

/**
 * karena_subscriber__consume() - pass messages to the sample_cb until there are no more
 * @subscriber: the subscriber
 *
 * This is ring_buffer__consume() for a channel, and the fastest way to read one.
 *
 * Context: One thread at a time for each subscriber.
 * Return: as for karena_subscriber__poll().
 */
KARENA_API int karena_subscriber__consume(struct karena_subscriber *subscriber);

/**
 * karena_subscriber__poll() - wait for a message, and then consume
 * @subscriber: the subscriber
 * @timeout_ms: how long to wait; 0 not at all, negative for ever
 *
 * Context: One thread at a time for each subscriber.
 * Return: how many messages it passed on, which may be 0; the callback's result, if that was
 * negative; -EINVAL without a sample_cb; -EUCLEAN; or, if there was no message, -ENOMEM, -EINTR,
 * -ENODATA, -ESTALE or (without a lost_cb) -EOVERFLOW as for karena_subscriber__receive().
 */
KARENA_API int karena_subscriber__poll(struct karena_subscriber *subscriber, int timeout_ms);

/**
 * karena_subscriber__flush() - have reads give all that has been published so far, and then stop
 * @subscriber: the subscriber
 *
 * Until then no read waits, and a merge holds nothing back. The read after the last of those
 * messages returns -ENODATA, once, however fast publishers go on; or -EUCLEAN, if damage has kept
 * some back. Later reads are as usual.
 *
 * Context: One thread at a time for each subscriber.
 * Return: 0 or a negative errno.
 */
KARENA_API int karena_subscriber__flush(struct karena_subscriber *subscriber);

/**
 * karena_subscriber__view() - take the next message without copying it
 * @subscriber: the subscriber
 * @message: the result; its bytes are read-only, and intact until released
 * @timeout_ms: how long to wait for one
 *
 * With lanes it does copy, into memory of the subscriber's, and can fail with -ENOMEM.
 *
 * Context: One thread at a time for each subscriber.
 * Return: 0; -ENOBUFS if it holds all the views that it asked for; or an error as
 * for karena_subscriber__receive().
 */
KARENA_API int karena_subscriber__view(struct karena_subscriber *subscriber,
				       struct karena_message *message, int timeout_ms);

/**
 * karena_subscriber__release() - give a view back
 * @subscriber: the subscriber
 * @message: from karena_subscriber__view(); it is cleared
 *
 * Context: One thread at a time for each subscriber.
 * Return: 0, or -EINVAL if it is not a view that is held.
 */
KARENA_API int karena_subscriber__release(struct karena_subscriber *subscriber,
					  struct karena_message *message);

/**
 * karena_subscriber__position() - read a subscriber's own counters, with no system call
 * @subscriber: the subscriber
 * @position: with its size set
 *
 * Context: One thread at a time for each subscriber.
 * Return: 0 or a negative errno.
 */
KARENA_API int karena_subscriber__position(struct karena_subscriber *subscriber,
					   struct karena_position *position);

/**
 * karena_subscriber__fd() - a file descriptor that is readable while messages wait
 * @subscriber: the subscriber
 *
 * For poll() and epoll, level or edge. With edges, receive until -EAGAIN.
 *
 * Context: One thread at a time for each subscriber.
 * Return: a descriptor that @subscriber still owns; negative only in a forked
 * child that could get no place.
 */
KARENA_API int karena_subscriber__fd(struct karena_subscriber *subscriber);

/**
 * karena_topic__advertise() - publish on a topic, which is created if need be
 * @name: its name
 * @opts: may be NULL
 *
 * Context: Any thread.
 * Return: a publisher, or NULL.
 */
KARENA_API struct karena_publisher *karena_topic__advertise(const char *name,
							    const struct karena_channel_opts *opts);

/**
 * karena_topic__subscribe() - subscribe to a topic, which is created if need be
 * @name: its name
 * @opts: may be NULL
 * @how: may be NULL
 *
 * Context: Any thread.
 * Return: a subscriber, or NULL.
 */
KARENA_API struct karena_subscriber *karena_topic__subscribe(
	const char *name, const struct karena_channel_opts *opts,
	const struct karena_subscriber_opts *how);

/**
 * karena_broadcast__join() - send and receive in a group, which is created if need be
 * @name: its name
 * @opts: may be NULL
 * @how: may be NULL
 * @publisher: the result for sending
 * @subscriber: the result for receiving; it gets the member's own messages too
 *
 * Context: Any thread.
 * Return: 0, or a negative errno and neither result.
 */
KARENA_API int karena_broadcast__join(const char *name, const struct karena_channel_opts *opts,
				      const struct karena_subscriber_opts *how,
				      struct karena_publisher **publisher,
				      struct karena_subscriber **subscriber);

/**
 * karena_mailbox__own() - receive from a mailbox, which is created if need be
 * @name: its name
 * @opts: may be NULL; the mode's write bits say who may send
 * @how: may be NULL
 *
 * Context: Any thread.
 * Return: its one subscriber, or NULL with errno EUSERS if it has one, or EACCES
 * if it is another user's.
 */
KARENA_API struct karena_subscriber *karena_mailbox__own(const char *name,
							 const struct karena_channel_opts *opts,
							 const struct karena_subscriber_opts *how);

/**
 * karena_mailbox__connect() - send to a mailbox that exists
 * @name: its name
 * @opts: may be NULL
 *
 * Context: Any thread.
 * Return: a publisher, or NULL.
 */
KARENA_API struct karena_publisher *karena_mailbox__connect(const char *name,
							    const struct karena_channel_opts *opts);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_CHANNEL_H */
