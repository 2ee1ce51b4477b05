// SPDX-License-Identifier: GPL-2.0
/* Types of messages, and a program that publishes one as the BPF compiler lays it out. */
#include "vmlinux.h"
#include <karena.bpf.h>

char LICENSE[] SEC("license") = "GPL";

enum verdict {
	DENY = -1,
	ALLOW = 1
};

enum wide_mask {
	TOP_BIT = 1ULL << 63
};

typedef __u16 port_t;
typedef unsigned __int128 wide_t;

struct everything {
	__u64 big;
	__s8 small;
	bool yes;
	enum verdict verdict;
	enum verdict unknown;
	enum wide_mask mask;
	__u32 low : 3;
	__s32 negative : 7;
	enum verdict packed : 2;
	__u64 across : 41;
	char comm[4];
	struct {
		const volatile port_t port;
		__u8 address[4];
	} peer;
	union {
		__u32 word;
		__u16 halves[2];
	};
	struct {
		__s16 x;
	} points[2];
	char argv[2][3];
	struct list_head *pointer;
	wide_t huge;
	double ratio;
	char path[64];
};

struct samples {
	__u16 count;
	__u32 values[];
};

/* One type, and what later versions made of it. */
#define VERSION(name, ...)   \
	struct name {        \
		__u32 pid;   \
		__VA_ARGS__; \
	};                   \
	KARENA_MESSAGE_TYPE(name)

VERSION(first, struct { __u16 port; } peer; enum verdict verdict; char comm[16]);
VERSION(same, struct { port_t port; } peer; enum verdict verdict; char comm[16]);
VERSION(wider, struct { __u32 port; } peer; enum verdict verdict; char comm[16]);
VERSION(renamed, struct { __u16 port; } peer; enum verdict verdict; char name[16]);
VERSION(longer, struct { __u16 port; } peer; enum verdict verdict; char comm[32]);
VERSION(inserted, __u32 uid; struct { __u16 port; } peer; enum verdict verdict; char comm[16]);
VERSION(swapped, enum verdict verdict; struct { __u16 port; } peer; char comm[16]);
VERSION(recoded, struct { __u16 port; } peer; enum { NO = -1, YES } verdict; char comm[16]);

KARENA_MESSAGE_TYPE(everything);
KARENA_MESSAGE_TYPE(samples);

typedef struct {
	__u32 pid;
} alias_t;

union either {
	__u32 pid;
	__u64 id;
};

/* Two types have this name. */
struct twin {
	__u8 tag;
};

typedef struct samples twin;

struct packet {
	__be16 port;
	__le16 little;
	__be32 plain;
	struct in_addr from;
	struct in6_addr to;
	__int128 delta;
	__u8 protocol;
	__u8 payload[];
};

KARENA_MESSAGE_TYPE(alias_t);
KARENA_MESSAGE_UNION(either);
KARENA_MESSAGE_TYPE(twin);
KARENA_MESSAGE_TYPE(packet);

__u64 channel;

static struct everything message = {
	.big = -1ULL,
	.small = -128,
	.yes = true,
	.verdict = DENY,
	.unknown = 7,
	.mask = TOP_BIT,
	.low = 5,
	.negative = -64,
	.packed = DENY,
	.across = (1ULL << 40) + 1,
	.comm = { 'f', 'u', 'l', 'l' },
	.peer = { 443, { 10, 0, 0, 255 } },
	.word = 0x00070007,
	.points = { { -1 }, { 2 } },
	.argv = { "ls", "-l" },
	.pointer = (void *)4096,
	.huge = (wide_t)0xab << 64 | 0xcd,
	.ratio = 0.1,
	.path = "/a\"\033[2J\xffgone",
};

/* Without the last four bytes of the path. */
SEC("syscall")
int publish(void *ctx)
{
	return bpf_karena_channel_publish(channel, &message, offsetof(struct everything, path) + 8);
}
