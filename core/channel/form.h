/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/* The two forms of channel behind one table of operations. */
#ifndef KARENA_CORE_CHANNEL_FORM_H
#define KARENA_CORE_CHANNEL_FORM_H

#include "lanes_aside.h"
#include "lanes_read.h"
#include "ordered.h"
#include "wake.h"

/* Room for a channel, and for a writer, of either form. */

union any_channel {
	struct channel common;
	struct ordered ordered;
	struct lanes lanes;
};

union any_writer {
	struct channel_writer common;
	struct ordered_writer ordered;
	struct lanes_writer lanes;
};

/* A channel as the module has it: with what must not be in shared memory. */
struct channel_host {
	union any_channel core;
	union {
		struct {
			struct ordered_truth truth;
			u64 *resume_ends; /* by publisher's slot */
		} ordered;
		struct {
			struct lanes_truth truth;
			struct lanes_asides asides;
		} lanes;
	};
};

struct channel_form {
	u32 version; /* of the layout */
	/* With which a caller says that it knows the form. */
	u32 publish_flags;
	u32 subscribe_flags;
	/* For hot paths, which branch on this once, and for the module's idler. */
	bool has_lanes;

	/*
	 * Lay it out. channel_plan() has filled in @geometry's CPUs, its page size and the defaults
	 * that both forms have. Returns as that does.
	 */
	const char *(*plan)(struct karena_channel_geometry *geometry);
	/* As channel_attach(). */
	void (*attach)(union any_channel *core, const struct karena_channel_geometry *geometry,
		       void *front, void *shared);

	/* The module's. Up to the watches, it runs one at a time for each channel. */

	u64 (*host_bytes)(const struct karena_channel_geometry *geometry);
	/*
	 * Make an empty channel of the zeroed region that @host is attached to. @memory is zeroed
	 * too, and has host_bytes(). @publishers will have a bit for each slot in use.
	 */
	void (*format)(struct channel_host *host, void *memory, const u64 *publishers);
	/* For the @cpu'th possible CPU. Returns the longest message that is no more than a copy. */
	u32 (*join_cpu)(struct channel_host *host, union any_writer *writer, u32 cpu, u32 depth);
	/* A process takes @slot. Returns the request's resume_end. */
	u64 (*join)(struct channel_host *host, u32 slot);
	/* That process has gone, at any step. Leave what it held fit for others. */
	void (*reap)(struct channel_host *host, u32 slot);
	/* Check @how, set its seq, and fill in @watch, a zeroed watch_bytes(). 0 or an errno. */
	int (*subscribe)(struct channel_host *host, struct karena_channel_subscribe *how,
			 struct channel_watch *watch);
	/* Fill in the counts of messages and blocks. */
	void (*census)(struct channel_host *host, struct karena_channel_stats *stats);
	/* Fill in the lag and overrun of the subscriber with @watch, from its next_seq. */
	void (*lag)(struct channel_host *host, const struct channel_watch *watch,
		    struct karena_subscriber_stats *stats);
	void (*diagnose)(struct channel_host *host, struct karena_channel_health *health);
	/* Forget all messages and rebuild the rest. Writers and readers may be running. */
	void (*repair)(struct channel_host *host);

	/* The module's watches, for subscribers that sleep. wake.h has the protocol. */

	size_t (*watch_bytes)(const union any_channel *core);
	/* The sequence number of the next message. False if it is damaged: then that is a guess. */
	bool (*find_head)(struct channel_watch *watch, u64 *head);
	/*
	 * Ask to be told of message @seq, beside what is asked already. Returns the head: if that
	 * is past @seq, the message's publisher may not have seen the request.
	 */
	u64 (*ask)(struct channel_watch *watch, u64 seq, enum channel_doubt *doubt);

	/* A process's. Each @how is as the module has filled it in. */

	void (*init_writer)(union any_writer *writer, const union any_channel *core,
			    const struct karena_channel_publish *how);
	size_t (*reader_bytes)(const union any_channel *core);
	/* @reader is zeroed, and has reader_bytes(). */
	void (*init_reader)(struct channel_reader *reader, const union any_channel *core,
			    struct karena_subscriber_page *page,
			    const struct karena_channel_subscribe *how, channel_clock_fn *clock);
	/* After fork(): where the child subscribes, and how its copy of @reader then goes on. */
	u64 (*resume_seq)(const struct channel_reader *reader);
	void (*move_reader)(struct channel_reader *reader, struct karena_subscriber_page *page,
			    const struct karena_channel_subscribe *how);
	/* The head of what @reader reads. */
	u64 (*reader_head)(const struct channel_reader *reader);
	/* Have @reader read all that has been published, and no further. 0, or -EUCLEAN. */
	int (*flush)(struct channel_reader *reader);
	/* Put a loss that no message has followed yet, if any, in a zeroed @message. */
	void (*take_gap)(struct channel_reader *reader, struct channel_message *message);
	/* As channel_read(), or -ENOBUFS, but in place. NULL if the caller must keep a copy instead. */
	int (*view)(struct channel_reader *reader, struct channel_message *message);
};

extern const struct channel_form ordered_form, lanes_form;

static inline const struct channel_form *channel_form_of(const struct karena_channel_config *config)
{
	return config->flags & KARENA_CHANNEL_F_LANES ? &lanes_form : &ordered_form;
}

#endif /* KARENA_CORE_CHANNEL_FORM_H */
