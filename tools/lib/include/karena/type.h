/* SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause */
/*
 * libkarena: the types of channels' messages.
 *
 * A struct karena_type is one struct's BTF, checked and ready to decode with. It
 * does not change, so any number of threads may use one. These calls need libbpf:
 * the shared library loads it when the first is made, and a program that makes
 * them and links statically adds -lbpf.
 *
 * A channel's type may come from any user. All calls that make a type refuse BTF
 * that is malformed or has names other than C's with EINVAL, and one past the limits
 * below, or of more than KARENA_TYPE_MAX_BYTES, with E2BIG.
 */
#ifndef KARENA_TYPE_H
#define KARENA_TYPE_H

#include <karena/channel.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Structs, unions and arrays within each other, the message's own included. */
#define KARENA_TYPE_MAX_DEPTH 16
/* Fields at all depths; an array's element counts once. */
#define KARENA_TYPE_MAX_FIELDS 4096
/* Constants of enums, counted for each field that has the enum. */
#define KARENA_TYPE_MAX_CONSTANTS 65536
/* Bytes in a name. */
#define KARENA_TYPE_MAX_NAME 127
/* Bytes of padding in one place. */
#define KARENA_TYPE_MAX_HOLE 4096
/* Values that a struct, union or array decodes to, for each of its bytes. */
#define KARENA_TYPE_MAX_DENSITY 64

struct bpf_object;
struct karena_filter;
struct karena_type;

/**
 * karena_channel__set_type() - say which struct of a BPF object a channel's messages are
 * @channel: opened by its owner or root
 * @object: opened or loaded; its source has KARENA_MESSAGE_TYPE(@name)
 * @name: as for karena_type__from_object()
 *
 * This is karena_type__from_object() and karena_channel__claim_type().
 *
 * Context: Any thread.
 * Return: 0, or an error of those two.
 */
KARENA_API int karena_channel__set_type(struct karena_channel *channel,
					const struct bpf_object *object, const char *name);

/**
 * karena_channel__claim_type() - give a channel its type, or check the one that it has
 * @channel: opened by its owner or root, unless it has a type
 * @type: the type
 *
 * The channel's schema becomes karena_type__schema() of @type. The type's bytes count
 * towards the limits of the channel's creator.
 *
 * Context: Any thread. Of racing claims exactly one sets the type.
 * Return: 0; -EPROTO as for karena_channel__check_type(); -EEXIST if it has a schema
 * and no type; -EMSGSIZE if no message of the type fits; -EPERM or -EDQUOT.
 */
KARENA_API int karena_channel__claim_type(struct karena_channel *channel,
					  const struct karena_type *type);

/**
 * karena_channel__check_type() - are a channel's messages what the caller was built for?
 * @channel: the channel
 * @expected: the caller's type
 *
 * Context: Any thread.
 * Return: 0; -EPROTO, and karena_last_error() names the first field that differs; or
 * the errno of karena_channel__type().
 */
KARENA_API int karena_channel__check_type(const struct karena_channel *channel,
					  const struct karena_type *expected);

/**
 * karena_channel__type() - read a channel's type
 * @channel: the channel
 *
 * Context: Any thread.
 * Return: a type to free; or NULL with errno ENODATA if it has none, EINVAL or E2BIG.
 */
KARENA_API struct karena_type *karena_channel__type(const struct karena_channel *channel);

/**
 * karena_type__from_object() - take a type from a BPF object
 * @object: opened or loaded
 * @name: of a struct, a union, or a typedef of one; "struct ", "union " or "typedef " may come first
 *
 * A name that two types of different layouts have is refused with EINVAL.
 *
 * Context: Any thread.
 * Return: a type to free; or NULL with errno ENOENT, EINVAL or E2BIG.
 */
KARENA_API struct karena_type *karena_type__from_object(const struct bpf_object *object,
							const char *name);

/**
 * karena_type__from_file() - take a type from a file
 * @path: raw BTF, or ELF with a .BTF section
 * @name: as for karena_type__from_object()
 *
 * Context: Any thread.
 * Return: a type to free, or NULL.
 */
KARENA_API struct karena_type *karena_type__from_file(const char *path, const char *name);

/**
 * karena_type__from_btf() - take a type from raw BTF in memory
 * @btf: the bytes; they are copied
 * @size: how many
 * @name: as for karena_type__from_object(), or NULL for type 1
 *
 * Context: Any thread.
 * Return: a type to free, or NULL.
 */
KARENA_API struct karena_type *karena_type__from_btf(const void *btf, size_t size,
						     const char *name);

/**
 * karena_type__free() - free a type, after its filters
 * @type: may be NULL
 *
 * Context: No other call on @type may be running.
 */
KARENA_API void karena_type__free(struct karena_type *type);

/* The identity_algo and layout_algo of a type's schema: "BTF1". */
#define KARENA_SCHEMA_ALGO_BTF 0x42544631

/**
 * karena_type__schema() - a type's name and fingerprints
 * @type: the type
 * @schema: the result. Its identity is a hash of the names of the type, its fields and
 *          their constants; its layout, of kinds, offsets, sizes and constants' values.
 *
 * Context: Any thread.
 */
KARENA_API void karena_type__schema(const struct karena_type *type, struct karena_schema *schema);

/**
 * karena_type__diff() - compare two types field by field
 * @found: what the messages are
 * @expected: what their reader takes them for
 *
 * The names of structs, enums and typedefs do not count.
 *
 * Context: Any thread.
 * Return: 0, or -EPROTO; karena_last_error() then names the first field that differs.
 */
KARENA_API int karena_type__diff(const struct karena_type *found,
				 const struct karena_type *expected);

/**
 * karena_type__to_c() - write a type as C that gives its layout on x86-64 and arm64
 * @type: the type
 *
 * Context: Any thread.
 * Return: printable ASCII, tabs and newlines, for the caller to free(); or NULL, with
 * E2BIG if its padding would make that longer than 16 MiB.
 */
KARENA_API char *karena_type__to_c(const struct karena_type *type);

enum karena_value_kind {
	KARENA_VALUE_UNSIGNED = 1, /* number; pointers too */
	KARENA_VALUE_SIGNED, /* number, in two's complement */
	KARENA_VALUE_BOOL, /* number, 0 or 1 */
	KARENA_VALUE_WIDE, /* 128 bits, taken as unsigned: number and high */
	KARENA_VALUE_REAL, /* real */
	KARENA_VALUE_STRING, /* an array of char, up to its first NUL: text and len */
	KARENA_VALUE_STRUCT, /* or a union: its fields follow, and then KARENA_VALUE_END */
	KARENA_VALUE_ARRAY, /* its elements follow, and then KARENA_VALUE_END */
	KARENA_VALUE_END,
};

/* A last array of no length, which runs to the end of the message. */
#define KARENA_FIELD_F_OPEN (1U << 0)
/* An integer that is a __be16, __be32 or __be64; and the same for __le16 and the others. */
#define KARENA_FIELD_F_BIG_ENDIAN (1U << 1)
#define KARENA_FIELD_F_LITTLE_ENDIAN (1U << 2)
/* A KARENA_VALUE_WIDE that has a sign. */
#define KARENA_FIELD_F_SIGNED (1U << 3)
/* A struct in_addr or a struct in6_addr. */
#define KARENA_FIELD_F_ADDRESS (1U << 4)

/**
 * struct karena_constant - a constant of an enum
 * @name: its name
 * @value: as its field decodes: with the sign extended, if it has one
 * @index: its place in the enum
 */
struct karena_constant {
	const char *name;
	__u64 value;
	__u64 index;
};

/**
 * struct karena_field - one entry of a type's layout
 * @size: of this structure
 * @kind: an enum karena_value_kind
 * @flags: KARENA_FIELD_F_*
 * @span: entries that it and all within it take. Its members follow it, or its one element.
 * @name: NULL for the message and for an element
 * @offset: in bits, from the start of its parent
 * @bytes: its size; for a bit field, that of its declared type
 * @bits: of a number
 * @count: of an array's elements or a string's bytes
 * @nr_constants: of its enum
 * @constants: as they are declared
 * @least_bytes: for the message: the length of the shortest that fits the type
 */
struct karena_field {
	__u32 size;
	__u32 kind;
	__u32 flags;
	__u32 span;
	const char *name;
	__u64 offset;
	__u32 bytes;
	__u32 bits;
	__u32 count;
	__u32 nr_constants;
	const struct karena_constant *constants;
	__u64 least_bytes;
};

/**
 * karena_type__field() - read a type's layout, for a decoder of your own
 * @type: the type; the result points into it
 * @index: of the entry; the message itself is 0
 * @field: with its size set
 *
 * Context: Any thread.
 * Return: 0, or -ENOENT after the last.
 */
KARENA_API int karena_type__field(const struct karena_type *type, __u32 index,
				  struct karena_field *field);

/**
 * struct karena_value - one step of a decoded message
 * @kind: an enum karena_value_kind
 * @len: bytes at @text; for a whole struct in_addr or in6_addr, which has no @text, 4 or 16
 * @name: the field's; NULL for an element, the message itself and KARENA_VALUE_END
 * @text: a string's bytes, which may be anything and lie in the message; for an enum,
 *        the name of the constant that has @number; else NULL
 * @number: an integer's value, whatever its byte order; for such an address, where in the
 *          message it is
 * @high: the upper half of a wide one
 * @real: a float's or double's value
 */
struct karena_value {
	__u32 kind;
	__u32 len;
	const char *name;
	const char *text;
	__u64 number;
	__u64 high;
	double real;
};

/**
 * karena_type__decode() - call a function for each value of a message
 * @type: the message's type
 * @data: the message, at any alignment
 * @len: bytes in it
 * @visit: gets @ctx and a value that lasts for the call; returns 0 to go on
 * @ctx: for @visit
 *
 * The message itself is the first value, a KARENA_VALUE_STRUCT. Fields of an unnamed
 * struct or union appear as their parent's. An array has as many elements as the message
 * holds, and a last one of no length runs to the message's end. That one is empty if the message
 * is as long as the struct, and has only zeros there: those are the struct's padding. Other
 * fields that are not wholly in the message are left out.
 *
 * Context: Any thread.
 * Return: 0; what @visit returned if that was not 0; or, after all values that are there,
 * -EMSGSIZE if the message is longer than the type or ends before its last array.
 */
KARENA_API int karena_type__decode(const struct karena_type *type, const void *data, size_t len,
				   int (*visit)(void *ctx, const struct karena_value *value),
				   void *ctx);

/**
 * karena_filter__new() - prepare a test of one field of a type's messages
 * @type: the type; it must outlive the filter
 * @condition: "FIELD=VALUE", or the same with ==, !=, <, <=, > or >=. FIELD is as in C: "pid",
 *             "peer.port" or "args[1]". Documentation/types.rst has the forms of VALUE.
 *
 * Context: Any thread.
 * Return: a filter to free; or NULL with errno ENOENT for no such field, or EINVAL.
 */
KARENA_API struct karena_filter *karena_filter__new(const struct karena_type *type,
						    const char *condition);

/**
 * karena_filter__matches() - does a message have the filter's field, and meet its condition?
 * @filter: the filter
 * @data: the message
 * @len: bytes in it
 *
 * Context: Any thread.
 * Return: whether it does.
 */
KARENA_API bool karena_filter__matches(const struct karena_filter *filter, const void *data,
				       size_t len);

/**
 * karena_filter__free() - free a filter
 * @filter: may be NULL
 *
 * Context: No other call on @filter may be running.
 */
KARENA_API void karena_filter__free(struct karena_filter *filter);

#ifdef __cplusplus
}
#endif

#endif /* KARENA_TYPE_H */
