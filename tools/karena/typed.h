/* SPDX-License-Identifier: GPL-2.0 */
/* The options --type, --btf and --where. Each function that fails has complained. */
#ifndef KARENA_TOOLS_TYPED_H
#define KARENA_TOOLS_TYPED_H

#include <karena/type.h>

#define MAX_CONDITIONS 16

struct type_options {
	const char *name, *file;
	const char *conditions[MAX_CONDITIONS];
	unsigned int nr_conditions;
	bool raw;
};

/* What a subscriber takes its messages for, and which of them it wants. */
struct selection {
	struct karena_type *type; /* NULL if they have none, or none so far */
	struct karena_filter *filters[MAX_CONDITIONS];
	unsigned char leader[MAX_CONDITIONS]; /* of those with one leader, any will do */
};

/* Each exits with EXIT_USAGE if the command line cannot be right. */
void type_options_add_condition(struct type_options *options, const char *condition);
void type_options_check(const struct type_options *options);

/* The type that the options name, in *@type; NULL if they name none. */
bool type_options_load(const struct type_options *options, struct karena_type **type);

/*
 * Fill in a zeroed @selection for the channel of @subscriber. Unless @final, a channel
 * without a type leaves it empty, since its creator may be about to set one.
 */
bool selection_init(struct selection *selection, const struct type_options *options,
		    struct karena_subscriber *subscriber, bool final);
bool selection_wants(const struct selection *selection, const struct karena_message *message);
void selection_clear(struct selection *selection);

#endif /* KARENA_TOOLS_TYPED_H */
