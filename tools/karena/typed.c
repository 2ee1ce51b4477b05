// SPDX-License-Identifier: GPL-2.0
/* From the command line and the channel to a type and its filters. */
#include "cli.h"
#include "tools/common/args.h"

void type_options_add_condition(struct type_options *options, const char *condition)
{
	if (!strpbrk(condition, "=<>")) {
		complain("--where takes FIELD=VALUE, not \"%s\"; or !=, <, <=, > or >= for the =",
			 condition);
		exit(EXIT_USAGE);
	}
	if (options->nr_conditions == MAX_CONDITIONS) {
		complain("--where can be given at most %d times", MAX_CONDITIONS);
		exit(EXIT_USAGE);
	}
	options->conditions[options->nr_conditions++] = condition;
}

void type_options_check(const struct type_options *options)
{
	if (!options->name != !options->file) {
		complain("--type and --btf go together: the struct's name, and a file that has it");
		exit(EXIT_USAGE);
	}
}

bool type_options_load(const struct type_options *options, struct karena_type **type)
{
	*type = NULL;
	if (!options->name)
		return true;
	*type = karena_type__from_file(options->file, options->name);
	if (!*type)
		failed();
	return *type;
}

/* The caller's own type if it has one and the channel does not disagree, else the channel's. */
static bool choose_type(struct karena_type **type, const struct type_options *options,
			const struct karena_channel *channel)
{
	int err;

	if (!type_options_load(options, type))
		return false;
	if (*type) {
		err = karena_channel__check_type(channel, *type);
	} else {
		*type = karena_channel__type(channel);
		err = *type ? 0 : -errno;
	}
	if (!err || err == -ENODATA)
		return true;
	complain("%s%s", karena_last_error(),
		 options->name || options->raw ? "" : "; --raw prints the bytes");
	return false;
}

/* The length of its field's name, if @condition asks for equality; else 0. */
static size_t equated_field(const char *condition)
{
	size_t len = strcspn(condition, "=!<> ");

	return condition[len + strspn(condition + len, " ")] == '=' ? len : 0;
}

/* One field cannot equal two values, so that means either. */
static unsigned int leader_of(const struct type_options *options, unsigned int index)
{
	const char *condition = options->conditions[index];
	size_t len = equated_field(condition);

	for (unsigned int i = 0; len && i < index; i++)
		if (equated_field(options->conditions[i]) == len &&
		    !strncmp(options->conditions[i], condition, len))
			return i;
	return index;
}

bool selection_init(struct selection *selection, const struct type_options *options,
		    struct karena_subscriber *subscriber, bool final)
{
	struct karena_channel *channel;
	bool chosen;

	if (options->raw && !options->name && !options->nr_conditions)
		return true;
	channel = karena_channel__from_fd(karena_subscriber__fd(subscriber));
	if (!channel) {
		failed();
		return false;
	}
	chosen = choose_type(&selection->type, options, channel);
	karena_channel__close(channel);
	if (!chosen)
		return false;
	if (!selection->type && final && options->nr_conditions) {
		complain("--where needs a type, and the channel has none: give --type and --btf");
		return false;
	}

	for (unsigned int i = 0; selection->type && i < options->nr_conditions; i++) {
		selection->filters[i] = karena_filter__new(selection->type, options->conditions[i]);
		if (!selection->filters[i]) {
			complain("--where: %s", karena_last_error());
			return false;
		}
		selection->leader[i] = leader_of(options, i);
		if (strpbrk(options->conditions[i], ",|") &&
		    !strpbrk(options->conditions[i], "\"'"))
			complain(
				"--where %s has one value: for either of two, repeat --where; if it is meant, put it in quotes",
				options->conditions[i]);
	}
	return true;
}

bool selection_wants(const struct selection *selection, const struct karena_message *message)
{
	unsigned int needed = 0, met = 0;

	for (int i = 0; i < MAX_CONDITIONS && selection->filters[i]; i++) {
		needed |= 1U << selection->leader[i];
		if (karena_filter__matches(selection->filters[i], message->data, message->len))
			met |= 1U << selection->leader[i];
	}
	return met == needed;
}

void selection_clear(struct selection *selection)
{
	for (int i = 0; i < MAX_CONDITIONS; i++)
		karena_filter__free(selection->filters[i]);
	karena_type__free(selection->type);
	*selection = (struct selection){};
}
