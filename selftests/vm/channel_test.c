// SPDX-License-Identifier: GPL-2.0
/* Channels' names, rights, patterns and schemas. */
#include <kselftest_harness.h>
#include <sys/ioctl.h>

#include "lib/channel_user.h"

static struct karena_channel_geometry geometry_of(const struct karena_channel *channel)
{
	KARENA_OPTS(karena_channel_info, info);

	must(!karena_channel__info(channel, NULL, &info));
	return info.geometry;
}

/* The KARENA_RIGHT_* that a user gets by opening the name. */
static int rights_of(uid_t uid, const char *name)
{
	pid_t child = child_fork();
	struct karena_channel *channel;
	int rights = 0;

	if (child)
		return child_wait(child);
	become_user(uid);
	channel = karena_channel__open(name, NULL);
	if (channel && karena_subscriber__new(channel, NULL))
		rights |= KARENA_RIGHT_SUBSCRIBE;
	else
		must(errno == EACCES);
	if (channel && karena_publisher__new(channel, NULL))
		rights |= KARENA_RIGHT_PUBLISH;
	else
		must(errno == EACCES);
	must(!channel || karena_channel__repair(channel, NULL) == -EPERM);
	_exit(rights);
}

TEST(group_and_mode_decide_subscribing_and_publishing_apart)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE | KARENA_F_GID,
		    .mode = 0640, .gid = 1234);

	ASSERT_NE(NULL, karena_channel__open("group", &opts));
	ASSERT_EQ(KARENA_RIGHT_SUBSCRIBE, rights_of(1234, "group"));
	ASSERT_EQ(0, rights_of(NOBODY, "group"));
	opts.mode = 0662;
	ASSERT_NE(NULL, karena_channel__open("drop", &opts));
	ASSERT_EQ(KARENA_RIGHT_SUBSCRIBE | KARENA_RIGHT_PUBLISH, rights_of(1234, "drop"));
	ASSERT_EQ(KARENA_RIGHT_PUBLISH, rights_of(NOBODY, "drop"));
}

/* The page at @offset, if mmap() or mprotect() will make it writable. */
static void *writable(int fd, __u64 offset)
{
	void *page = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_SHARED, fd, offset);

	if (page == MAP_FAILED)
		page = mmap(NULL, 1, PROT_READ, MAP_SHARED, fd, offset);
	return page == MAP_FAILED || mprotect(page, 1, PROT_READ | PROT_WRITE) ? NULL : page;
}

TEST(a_subscriber_can_write_only_its_own_page_and_junk_there_affects_nobody)
{
	struct karena_channel *channel = CHANNEL(.capacity = 16, .max_size = 8000,
						 .budget = 1 << 18, .max_views = 4);
	struct karena_subscriber *vandal = SUBSCRIBER(channel, .views = 3),
				 *other = SUBSCRIBER(channel, .views = 1);
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct karena_channel_geometry g = geometry_of(channel);
	struct tally tally = {};
	__u32 *own = NULL;

	for (__u64 offset = 0; offset <= g.bytes; offset += g.page_size) {
		void *page = writable(karena_subscriber__fd(vandal), offset);

		ASSERT_EQ(offset == g.subscribers_offset, !!page);
		ASSERT_EQ(NULL, writable(karena_channel__fd(channel), offset));
		if (offset < g.shared_offset)
			ASSERT_EQ(NULL, writable(karena_publisher__fd(publisher), offset));
		own = page ?: own;
	}
	for (__u64 n = 0; n < 3000; n++) {
		for (__u32 i = 0; i < sizeof(struct karena_subscriber_page) / 4; i++)
			own[i] = n % 3 ? 1 + (n / 50 + i) % g.nr_blocks : n * i * 2654435761U;
		ASSERT_EQ(0, send_payload(publisher, 0, n, n % 7 ? 900 : 8000));
		if (n >= 15)
			ASSERT_EQ(0, take_payload(other, n % 2, 0, &tally));
	}
	ASSERT_EQ(0, tally.lost);
	ASSERT_TRUE(channel_is_healthy(channel));
}

TEST(nobody_can_write_a_bpf_only_channel)
{
	struct karena_channel *channel = CHANNEL(.flags = KARENA_CHANNEL_F_BPF_ONLY);

	ASSERT_FAILS(EROFS, "BPF programs only", karena_publisher__new(channel, NULL));
	ASSERT_EQ(NULL, writable(karena_channel__fd(channel), geometry_of(channel).shared_offset));
}

TEST(one_past_each_limit_is_refused_clearly_and_a_place_returns)
{
	struct karena_channel *channel = CHANNEL(.max_size = 64, .max_publishers = 1,
						 .max_views = 2);
	struct karena_subscriber *last;

	ASSERT_FAILS(ENOBUFS, "max_views", SUBSCRIBER(channel, .views = 3));
	for (int i = 0; i < 64; i++)
		ASSERT_NE(NULL, last = SUBSCRIBER(channel));
	ASSERT_FAILS(EUSERS, "max_subscribers", SUBSCRIBER(channel));
	karena_subscriber__free(last);
	ASSERT_NE(NULL, SUBSCRIBER(channel));
	ASSERT_NE(NULL, karena_publisher__new(channel, NULL));
	ASSERT_FAILS(EUSERS, "max_publishers", karena_publisher__new(channel, NULL));
}

TEST(the_header_describes_the_channel)
{
	struct karena_channel *channel = CHANNEL(.capacity = 100);
	const struct karena_channel_header *header =
		mmap(NULL, 1, PROT_READ, MAP_SHARED, karena_subscriber__fd(SUBSCRIBER(channel)), 0);

	ASSERT_NE(MAP_FAILED, header);
	ASSERT_EQ(KARENA_CHANNEL_MAGIC, header->magic);
	ASSERT_EQ(KARENA_CHANNEL_VERSION, header->version);
	ASSERT_EQ(getpid(), header->creator_pid);
	ASSERT_STREQ("channel_test", header->creator_comm);
	ASSERT_GT(header->created_ns, 0);
	ASSERT_EQ(128, header->geometry.config.capacity);
}

TEST(topic_broadcast_and_mailbox)
{
	KARENA_OPTS(karena_channel_opts, opts, .mode = 0666, .prefix = "patterns");
	struct karena_subscriber *subscribers[2];
	struct karena_publisher *publishers[2];
	struct tally tallies[4] = {};

	ASSERT_NE(NULL, subscribers[0] = karena_topic__subscribe("topic", &opts, NULL));
	ASSERT_EQ(0, send_payload(karena_topic__advertise("patterns/topic", NULL), 0, 0, 16));
	ASSERT_EQ(0, take_payload(subscribers[0], false, 0, &tallies[2]));

	for (int i = 0; i < 2; i++)
		ASSERT_EQ(0, karena_broadcast__join("all", &opts, NULL, &publishers[i],
						    &subscribers[i]));
	for (int i = 0; i < 2; i++)
		ASSERT_EQ(0, send_payload(publishers[i], i, 0, 16));
	for (int i = 0; i < 4; i++)
		ASSERT_EQ(0, take_payload(subscribers[i % 2], false, 0, &tallies[i % 2]));
	ASSERT_NE(karena_publisher__id(publishers[0]), karena_publisher__id(publishers[1]));
	ASSERT_FAILS(EINVAL, "pattern", karena_mailbox__own("all", &opts, NULL));

	ASSERT_FAILS(ENOENT, "none of that name", karena_mailbox__connect("box", &opts));
	ASSERT_NE(NULL, subscribers[0] = karena_mailbox__own("box", &opts, NULL));
	ASSERT_EQ(NULL, karena_mailbox__own("box", &opts, NULL));
	ASSERT_EQ(EUSERS, errno);
	ASSERT_EQ(KARENA_RIGHT_PUBLISH, rights_of(NOBODY, "patterns/box"));
	for (int i = 0; i < 2; i++) {
		ASSERT_EQ(0, send_payload(karena_mailbox__connect("box", &opts), i, 0, 16));
		ASSERT_EQ(0, take_payload(subscribers[0], false, 0, &tallies[3]));
	}
}

#define RACERS 4

struct race {
	struct karena_channel *channels[RACERS];
	int claims[RACERS];
	int created;
};

static void open_and_claim(void *arg, unsigned int index)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE, .config = { 16, 64 });
	KARENA_OPTS(karena_channel_info, info);
	struct karena_schema schema = { .version = index };
	struct race *race = arg;

	must((race->channels[index] = karena_channel__open("race", &opts)));
	memset(schema.identity, index, sizeof(schema.identity));
	race->claims[index] = karena_channel__claim_schema(race->channels[index], &schema);
	must(!karena_channel__info(race->channels[index], NULL, &info));
	__atomic_fetch_add(&race->created, info.created, __ATOMIC_RELAXED);
}

TEST(of_racing_creators_and_claimants_exactly_one_wins)
{
	for (int round = 0; round < 30; round++) {
		struct karena_schema schema;
		struct race race = {};

		in_threads(RACERS, open_and_claim, &race);
		ASSERT_EQ(1, race.created);
		ASSERT_EQ(0, karena_channel__schema(race.channels[0], &schema));
		ASSERT_EQ(schema.version, schema.identity[63]);
		for (int i = RACERS - 1; i >= 0; i--) {
			ASSERT_EQ(karena_channel__handle(race.channels[0]),
				  karena_channel__handle(race.channels[i]));
			ASSERT_EQ(i == schema.version ? 0 : -EEXIST, race.claims[i]);
			karena_channel__close(race.channels[i]);
		}
	}
}

TEST(another_geometry_is_refused_by_field_and_a_schema_is_set_once)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE, .config = { 16, 64 });
	struct karena_schema schema = { .name = "event", .version = 3 }, read;
	struct karena_channel *channel;

	opts.schema = &schema;
	channel = karena_channel__open("shape", &opts);
	opts.config.max_size = 65;
	ASSERT_FAILS(EINVAL, "max_size 64, not 65", karena_channel__open("shape", &opts));
	ASSERT_EQ(0, karena_channel__schema(channel, &read));
	ASSERT_EQ(0, karena_schema__diff(&schema, &read));
	read.layout[63] = 1;
	read.flags = 1;
	ASSERT_EQ(KARENA_SCHEMA_LAYOUT | KARENA_SCHEMA_FLAGS, karena_schema__diff(&schema, &read));
	ASSERT_EQ(-EEXIST, karena_channel__claim_schema(channel, &read));
	ASSERT_EQ(-ENODATA, karena_channel__schema(CHANNEL(.max_size = 8), &read));
}

TEST(the_usual_capacity_is_accepted_where_the_default_is_greater)
{
	KARENA_OPTS(karena_channel_opts, opts, .flags = KARENA_F_CREATE,
		    .config = { .max_size = 128 << 10 });

	ASSERT_NE(NULL, karena_channel__open("derived", &opts));
	opts.config.capacity = 65536;
	ASSERT_NE(NULL, karena_channel__open("derived", &opts));
	ASSERT_NE(NULL, karena_channel__open("stated", &opts));
	opts.config.capacity = KARENA_CHANNEL_DEFAULT_CAPACITY;
	ASSERT_NE(NULL, karena_channel__open("derived", &opts));
	ASSERT_FAILS(EINVAL, "capacity 65536", karena_channel__open("stated", &opts));
	opts.config.capacity = 8192;
	ASSERT_FAILS(EINVAL, "capacity 65536", karena_channel__open("derived", &opts));
}

TEST(each_publisher_of_a_full_channel_can_reserve_the_most_and_nothing_is_lost)
{
	struct karena_channel *channel = CHANNEL();
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct tally tally = { .next_seq = 300 - 64 };
	struct karena_subscriber *subscriber;

	for (__u64 n = 0; n < 300; n++)
		ASSERT_EQ(0, send_payload(publisher, 0, n, KARENA_CHANNEL_DEFAULT_SIZE));
	karena_publisher__free(publisher);
	for (int i = 0; i < KARENA_CHANNEL_DEFAULT_PUBLISHERS; i++)
		ASSERT_NE(NULL, karena_publisher__reserve(karena_publisher__new(channel, NULL),
							  KARENA_CHANNEL_DEFAULT_SIZE));
	subscriber = SUBSCRIBER(channel, .history = 64);
	while (!take_payload(subscriber, false, 0, &tally))
		;
	ASSERT_EQ(64, position_of(subscriber).received);
}

TEST(the_module_names_its_features)
{
	KARENA_OPTS(karena_version, version);

	ASSERT_EQ(0, ioctl(karena_channel__fd(CHANNEL()), KARENA_IOC_VERSION, &version));
	ASSERT_EQ(2 * KARENA_FEATURE_LOST_TOTAL - 1, version.features);
}

TEST(users_keep_an_unlinked_channel_and_its_name_is_free)
{
	struct karena_subscriber *old = karena_topic__subscribe("again", NULL, NULL), *new;
	struct karena_publisher *publisher = karena_topic__advertise("again", NULL);
	struct tally tally = {};

	ASSERT_EQ(0, karena_channel__unlink("again", NULL));
	ASSERT_EQ(-ENOENT, karena_channel__unlink("again", NULL));
	ASSERT_NE(NULL, new = karena_topic__subscribe("again", NULL, NULL));
	ASSERT_EQ(0, send_payload(publisher, 0, 0, 16));
	ASSERT_EQ(0, take_payload(old, false, 0, &tally));
	ASSERT_EQ(-EAGAIN, take_payload(new, false, 0, &tally));
	karena_subscriber__free(new);
	ASSERT_EQ(NULL, karena_channel__open("again", NULL));
}

TEST(a_forked_child_takes_its_own_places_and_an_fd_carries_only_its_right)
{
	struct karena_channel *channel = CHANNEL(.max_size = 64), *passed;
	struct karena_publisher *publisher = karena_publisher__new(channel, NULL);
	struct karena_subscriber *subscriber = SUBSCRIBER(channel);
	void *room = karena_publisher__reserve(publisher, 16);
	struct tally tally = {};
	pid_t child;

	payload_fill(room, 0, 0, 16);
	child = child_fork();
	if (!child) {
		become_user(NOBODY);
		must(karena_publisher__commit(publisher, 16) == -EINVAL);
		must(!send_payload(publisher, 1, 0, 64) &&
		     !take_payload(subscriber, false, 0, &tally));
		must((passed = karena_channel__from_fd(karena_subscriber__fd(subscriber))));
		must(SUBSCRIBER(passed) && !karena_publisher__new(passed, NULL) && errno == EACCES);
		must((passed = karena_channel__from_fd(karena_publisher__fd(publisher))));
		_exit(send_payload(karena_publisher__new(passed, NULL), 2, 0, 64) ||
		      SUBSCRIBER(passed));
	}
	ASSERT_EQ(0, child_wait(child));
	ASSERT_EQ(0, karena_publisher__commit(publisher, 16));
	while (!take_payload(subscriber, false, 0, &tally))
		;
	ASSERT_EQ(3, tally.received);
	ASSERT_FAILS(EINVAL, "not a channel", karena_channel__from_fd(STDOUT_FILENO));
}

TEST_HARNESS_MAIN
