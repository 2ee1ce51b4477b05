// SPDX-License-Identifier: GPL-2.0
/* Channels' types: setting and comparing them, filters, and the limits on untrusted BTF. */
#include <kselftest_harness.h>
#include <bpf/btf.h>
#include <sys/ioctl.h>

#include "lib/channel_user.h"
#include "typed.skel.h"

FIXTURE(types)
{
	struct typed_bpf *bpf;
};

FIXTURE_SETUP(types)
{
	ASSERT_NE(NULL, self->bpf = typed_bpf__open());
}

FIXTURE_TEARDOWN(types)
{
}

#define TYPE(name) karena_type__from_object(self->bpf->obj, name)

#define ASSERT_SAYS(error, words, result)                           \
	do {                                                        \
		ASSERT_EQ(-(error), result);                        \
		ASSERT_NE(NULL, strstr(karena_last_error(), words)) \
		TH_LOG("%s", karena_last_error());                  \
	} while (0)

TEST_F(types, a_reader_of_another_layout_is_told_which_field_differs)
{
	static const struct {
		const char *name, *words;
		unsigned int fingerprints;
	} readers[] = {
		{ "wider", "\"wider.peer.port\" is u16 at byte 0, not u32 at byte 0",
		  KARENA_SCHEMA_LAYOUT },
		{ "renamed", "\"renamed.name\" is missing" },
		{ "longer", "\"longer.comm\" is char[16] at byte 12, not char[32] at byte 12",
		  KARENA_SCHEMA_LAYOUT },
		{ "inserted", "\"inserted.uid\" is missing", KARENA_SCHEMA_LAYOUT },
		{ "swapped", "\"swapped.verdict\" is s32 at byte 8, not s32 at byte 4",
		  KARENA_SCHEMA_LAYOUT },
		{ "recoded", "\"recoded.verdict\" differs in its enum, at constant NO",
		  KARENA_SCHEMA_LAYOUT },
	};
	struct karena_channel *channel = CHANNEL(.max_size = 64);
	struct karena_schema stored, own;

	ASSERT_FAILS(ENODATA, "has no type", karena_channel__type(channel));
	ASSERT_EQ(0, karena_channel__set_type(channel, self->bpf->obj, "first"));
	ASSERT_EQ(0, karena_channel__schema(channel, &stored));
	ASSERT_STREQ("first", stored.name);
	karena_type__schema(karena_channel__type(channel), &own);
	ASSERT_EQ(0, karena_schema__diff(&stored, &own));
	ASSERT_EQ(0, karena_channel__check_type(channel, TYPE("same")));

	for (size_t i = 0; i < ARRAY_SIZE(readers); i++) {
		struct karena_type *type = TYPE(readers[i].name);

		ASSERT_SAYS(EPROTO, readers[i].words, karena_channel__check_type(channel, type));
		karena_type__schema(type, &own);
		ASSERT_EQ(readers[i].fingerprints | KARENA_SCHEMA_IDENTITY | KARENA_SCHEMA_NAME,
			  karena_schema__diff(&stored, &own));
	}
	ASSERT_SAYS(EPROTO, "\"first.uid\" is not expected",
		    karena_type__diff(TYPE("inserted"), TYPE("first")));
}

TEST_F(types, a_type_is_set_once_by_the_owner_and_is_charged_to_it)
{
	KARENA_OPTS(karena_object_info, before);
	KARENA_OPTS(karena_object_info, after);
	KARENA_OPTS(karena_channel_type, raw, .btf_size = KARENA_TYPE_MAX_BYTES + 1);
	struct karena_channel *channel = CHANNEL(.max_size = 64), *described = CHANNEL();
	struct karena_channel *publishing =
		karena_channel__from_fd(karena_publisher__fd(karena_publisher__new(channel, NULL)));
	static char bytes[KARENA_TYPE_MAX_BYTES + 1];
	int fd = karena_channel__fd(channel);

	raw.btf = (long)bytes;
	ASSERT_EQ(-1, ioctl(fd, KARENA_IOC_CHANNEL_SET_TYPE, &raw));
	ASSERT_EQ(EMSGSIZE, errno);
	ASSERT_SAYS(ENOENT, "KARENA_MESSAGE_TYPE(absent)",
		    karena_channel__set_type(channel, self->bpf->obj, "absent"));
	ASSERT_SAYS(EMSGSIZE, "max_size", karena_channel__claim_type(channel, TYPE("everything")));
	ASSERT_SAYS(EPERM, "owner", karena_channel__claim_type(publishing, TYPE("first")));

	ASSERT_EQ(0, karena_channel__info(channel, &before, NULL));
	ASSERT_EQ(0, karena_channel__claim_type(channel, TYPE("struct first")));
	ASSERT_EQ(0, karena_channel__claim_type(channel, TYPE("first")));
	ASSERT_EQ(0, karena_channel__claim_type(publishing, TYPE("first")));
	ASSERT_SAYS(EPROTO, "longer.comm", karena_channel__claim_type(channel, TYPE("longer")));
	ASSERT_EQ(0, karena_channel__info(channel, &after, NULL));
	ASSERT_EQ(0, ioctl(fd, KARENA_IOC_CHANNEL_GET_TYPE, &raw));
	ASSERT_EQ(before.bytes + raw.btf_size, after.bytes);
	raw.btf_size--;
	ASSERT_EQ(-1, ioctl(fd, KARENA_IOC_CHANNEL_GET_TYPE, &raw));

	ASSERT_EQ(0, karena_channel__claim_schema(described, &(struct karena_schema){}));
	ASSERT_SAYS(EEXIST, "a schema", karena_channel__claim_type(described, TYPE("first")));
}

TEST_F(types, filters_match_each_kind_of_field_and_refuse_what_never_could)
{
	static const char *const matching[] = {
		"big=18446744073709551615",
		"small=-128",
		"yes=true",
		"verdict=DENY",
		"verdict=-1",
		"mask=TOP_BIT",
		"low=5",
		"negative=-64",
		"across=0x10000000001",
		"comm=full",
		"comm[0]=102",
		"peer.port=443",
		"peer.address[3]=255",
		"halves[1]=7",
		"points[0].x=-1",
		"argv[1]=-l",
		"huge=0xab00000000000000cd",
		"ratio=0.1",
		"big>0x7fffffffffffffff",
		"small<0",
		"small <= -128",
		"negative!=0",
		"verdict<ALLOW",
		"huge>0xff",
		"ratio>=0.1",
		"peer.port==443",
		"peer.port=0673",
		"peer.port=0443",
		"peer.port<0o674",
		"comm=\"full\"",
		"comm='full'",
		"comm== full",
		"comm=f*",
		"comm=*u*l",
		"comm=fu?l",
		"comm!=f",
		"path=/a\\x22\\x1b[2J\\xff*",
	};
	static const char *const other[] = {
		"big=1",   "yes=false",	 "verdict=ALLOW", "comm=ful",	 "comm=",	"huge=0xcd",
		"ratio=1", "small>-128", "huge<0xcd",	  "ratio<0.1",	 "comm=\"f*\"", "comm=f\\*",
		"comm=*x", "comm=f?",	 "comm!=full",	  "comm!= full", "comm!=*",
	};
	static const char *const refused[][2] = {
		{ "big", "FIELD=VALUE" },
		{ "bigg=1", "there are: big, small" },
		{ "peer.nope=1", "there are: port, address" },
		{ "big.x=1", "no fields" },
		{ "big[0]=1", "not an array" },
		{ "points[2].x=1", "past the end" },
		{ "points[].x=1", "needs a number" },
		{ "points[0]x=1", "after ]" },
		{ "peer=1", "a struct" },
		{ "points=1", "an array" },
		{ "big=18446744073709551616", "unsigned integer of 64 bits" },
		{ "big=-1", "unsigned" },
		{ "big=", "unsigned" },
		{ "big=1 ", "unsigned" },
		{ "small=128", "signed integer of 8 bits" },
		{ "low=8", "3 bits" },
		{ "verdict=MAYBE", "constant of its enum" },
		{ "yes=2", "true or false" },
		{ "comm=fuller", "fewer characters" },
		{ "ratio=x", "floating-point" },
		{ "big!1", "FIELD=VALUE" },
		{ "big<0", "no value" },
		{ "small>127", "no value" },
		{ "yes>true", "no value" },
		{ "ratio>nan", "no value" },
		{ "peer.port<0644", "octal or decimal" },
		{ "comm>a", "takes = or !=" },
		{ "comm=a,low=5", "two conditions" },
		{ "path=a && low > 5", "two conditions" },
		{ "comm=\\x00", "first NUL" },
		{ "comm=?????", "fewer characters" },
	};
	struct karena_type *type = TYPE("everything");
	struct karena_filter *filter;
	size_t len;
	const void *message = bpf_map__initial_value(self->bpf->maps.data, &len);

	for (size_t i = 0; i < ARRAY_SIZE(matching); i++) {
		ASSERT_NE(NULL, filter = karena_filter__new(type, matching[i]))
		TH_LOG("%s", karena_last_error());
		ASSERT_TRUE(karena_filter__matches(filter, message, len)) TH_LOG("%s", matching[i]);
		ASSERT_FALSE(karena_filter__matches(filter, message, 7));
	}
	for (size_t i = 0; i < ARRAY_SIZE(other); i++) {
		ASSERT_NE(NULL, filter = karena_filter__new(type, other[i]));
		ASSERT_FALSE(karena_filter__matches(filter, message, len)) TH_LOG("%s", other[i]);
	}
	for (size_t i = 0; i < ARRAY_SIZE(refused); i++) {
		ASSERT_EQ(NULL, karena_filter__new(type, refused[i][0]));
		ASSERT_NE(NULL, strstr(karena_last_error(), refused[i][1]))
		TH_LOG("%s", karena_last_error());
	}
}

/* Each of these adds struct "m" to BTF whose type 1 is a byte, in a size that @n sets. */

#define BYTE 1

static int wrap(struct btf *btf, const char *name, int size, int inner)
{
	int id = btf__add_struct(btf, name, size);

	must(!btf__add_field(btf, "inner", inner, 0, 0));
	return id;
}

static void add_bytes(struct btf *btf, int count, int stride, int type)
{
	for (int i = 0; i < count; i++) {
		char name[16];

		snprintf(name, sizeof(name), "%c%x", 'a' + i % 26, i / 26);
		must(!btf__add_field(btf, name, type, 8 * i * stride, 0));
	}
}

static void nested(struct btf *btf, int n)
{
	int id = BYTE;

	while (n--)
		id = wrap(btf, n ? "level" : "m", 1, id);
}

/* 64 fields that have 63 each, and then @n more. */
static void many_fields(struct btf *btf, int n)
{
	int inner = btf__add_struct(btf, "inner", 63);

	add_bytes(btf, 63, 1, BYTE);
	btf__add_struct(btf, "m", 64 * 63 + n);
	add_bytes(btf, 64, 63, inner);
	if (n)
		must(!btf__add_field(btf, "last", BYTE, 8 * 64 * 63, 0));
}

static void many_constants(struct btf *btf, int n)
{
	int id = btf__add_enum(btf, "e", 4);

	for (int i = 0; i < 1024; i++)
		must(!btf__add_enum_value(btf, "C", i));
	btf__add_struct(btf, "m", 4 * n);
	add_bytes(btf, n, 4, id);
}

/* Each field takes 12 bytes and its name 116. */
static void many_bytes(struct btf *btf, int n)
{
	btf__add_struct(btf, "m", n);
	for (int i = 0; i < n; i++) {
		char name[116];

		snprintf(name, sizeof(name), "f%0114d", i);
		must(!btf__add_field(btf, name, BYTE, 8 * i, 0));
	}
}

static void long_name(struct btf *btf, int n)
{
	char name[256] = {};

	btf__add_struct(btf, "m", 1);
	must(!btf__add_field(btf, memset(name, 'x', n), BYTE, 0, 0));
}

static void padded(struct btf *btf, int n)
{
	wrap(btf, "m", 1 + n, BYTE);
}

static void overlaid(struct btf *btf, int n)
{
	btf__add_union(btf, "m", 1);
	add_bytes(btf, n, 0, BYTE);
}

static void large(struct btf *btf, int n)
{
	wrap(btf, "m", n, btf__add_array(btf, BYTE, BYTE, n));
}

static void cyclic(struct btf *btf, int n)
{
	wrap(btf, "m", 1, n ? 2 : BYTE);
}

static void cyclic_alias(struct btf *btf, int n)
{
	wrap(btf, "m", 1, btf__add_typedef(btf, "t", n ? 2 : BYTE));
}

static void outside(struct btf *btf, int n)
{
	btf__add_struct(btf, "m", 1);
	add_bytes(btf, n, 1, BYTE);
}

static void twins(struct btf *btf, int n)
{
	wrap(btf, "m", 2, BYTE);
	must(!btf__add_field(btf, n ? "inner" : "other", BYTE, 8, 0));
}

static void escapes(struct btf *btf, int n)
{
	wrap(btf, "m", 1, btf__add_typedef(btf, n ? "t\033[2J" : "t", BYTE));
}

static void endless(struct btf *btf, int n)
{
	int element = n ? btf__add_struct(btf, "nothing", 0) : BYTE;

	wrap(btf, "m", 0, btf__add_array(btf, BYTE, element, 0));
}

static struct karena_type *build(void (*add)(struct btf *btf, int n), int n)
{
	struct btf *btf = btf__new_empty();
	const void *bytes;
	__u32 size;

	must(btf__add_int(btf, "unsigned char", 1, 0) == BYTE);
	add(btf, n);
	bytes = btf__raw_data(btf, &size);
	return karena_type__from_btf(bytes, size, "m");
}

TEST(a_type_is_taken_at_each_limit_and_refused_just_past_it)
{
	static const struct {
		void (*add)(struct btf *btf, int n);
		int most, error;
		const char *words;
	} limits[] = {
		{ nested, KARENA_TYPE_MAX_DEPTH, E2BIG, "16 levels" },
		{ many_fields, 0, E2BIG, "4096 fields" },
		{ many_constants, KARENA_TYPE_MAX_CONSTANTS / 1024, E2BIG, "65536 constants" },
		{ many_bytes, KARENA_TYPE_MAX_BYTES / 128 - 1, E2BIG, "more than 65536 bytes" },
		{ long_name, KARENA_TYPE_MAX_NAME, E2BIG, "127 bytes" },
		{ padded, KARENA_TYPE_MAX_HOLE, E2BIG, "4096 bytes of padding" },
		{ overlaid, KARENA_TYPE_MAX_DENSITY - 1, E2BIG, "64 values for each byte" },
		{ large, KARENA_CHANNEL_MAX_SIZE, E2BIG, "bytes in a message" },
		{ cyclic, 0, E2BIG, "levels" },
		{ cyclic_alias, 0, EINVAL, "too many typedefs" },
		{ outside, 1, EINVAL, "outside its struct" },
		{ twins, 0, EINVAL, "two fields" },
		{ escapes, 0, EINVAL, "byte 0x1b" },
		{ endless, 0, EINVAL, "no size" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(limits); i++) {
		ASSERT_NE(NULL, build(limits[i].add, limits[i].most))
		TH_LOG("%s", karena_last_error());
		ASSERT_FAILS(limits[i].error, limits[i].words,
			     build(limits[i].add, limits[i].most + 1));
	}
}

static void mostly_unnamed(struct btf *btf, int n)
{
	int array = btf__add_array(btf, BYTE, BYTE, n);

	btf__add_struct(btf, "m", n + 1);
	must(!btf__add_field(btf, NULL, array, 0, 0) && !btf__add_field(btf, "x", BYTE, 8 * n, 0));
}

TEST(padding_does_not_make_text_without_bound)
{
	struct karena_type *type = build(mostly_unnamed, KARENA_CHANNEL_MAX_SIZE - 1);

	ASSERT_NE(NULL, karena_type__to_c(build(mostly_unnamed, 1000)));
	ASSERT_NE(NULL, type);
	ASSERT_FAILS(E2BIG, "too much padding", karena_type__to_c(type));
}

static void unsorted_enum(struct btf *btf, int n)
{
	static const int values[] = { 5, -1, 0, 5, 127, -128, 0, 5 };
	int id = btf__add_enum(btf, "e", 1);

	for (size_t i = 0; i < ARRAY_SIZE(values); i++)
		must(!btf__add_enum_value(btf, (char[]){ 'A' + i, '\0' }, values[i]));
	wrap(btf, "m", n, btf__add_array(btf, BYTE, id, n));
}

static int note_constant(void *names, const struct karena_value *value)
{
	if (value->kind == KARENA_VALUE_SIGNED)
		strcat(names, value->text ?: "-");
	return 0;
}

TEST(a_value_has_the_name_of_the_first_constant_with_it)
{
	static const __s8 message[] = { -128, -127, -2, -1, 0, 1, 5, 126, 127 };
	struct karena_type *type = build(unsorted_enum, sizeof(message));
	char names[sizeof(message) + 1] = "";

	ASSERT_NE(NULL, type);
	ASSERT_EQ(0, karena_type__decode(type, message, sizeof(message), note_constant, names));
	ASSERT_STREQ("F--BC-A-E", names);
}

TEST_HARNESS_MAIN
