// SPDX-License-Identifier: GPL-2.0
/* Channels' counters in Prometheus's text format. */
#include "cli.h"

static const struct metric {
	const char *name, *help;
	const char *within; /* the object or array of a channel's report that has its samples */
	const char *key;
} metrics[] = {
	{ "channel_published_total", "Messages published.", NULL, "published" },
	{ "channel_dropped_total", "Messages that could not be published.", "drops", NULL },
	{ "channel_lost_total", "Messages that present and past subscribers have missed.", NULL,
	  "lost_total" },
	{ "channel_wakeups_total", "Times that a subscriber was woken.", NULL, "wakeups" },
	{ "channel_repairs_total", "Times that the channel was rebuilt.", NULL, "repairs" },
	{ "channel_blocks", "Blocks for messages.", NULL, "blocks" },
	{ "channel_blocks_free", "Blocks that no publisher is filling.", NULL, "blocks_free" },
	{ "channel_publishers", "Publishers in processes.", NULL, "publishers" },
	{ "channel_subscribers", "Subscribers.", NULL, "subscribers" },
	{ "subscriber_received_total", "Messages that a subscriber has read.", "subscribers",
	  "received" },
	{ "subscriber_lost_total", "Messages that a subscriber has missed.", "subscribers",
	  "lost" },
	{ "subscriber_lag", "Messages that wait for a subscriber.", "subscribers", "lag" },
};

/*
 * The format has escapes only for a backslash, a newline and a quote. Any other
 * unsafe byte stays spelled as text, and then this returns true.
 */
static bool write_label_value(const char *name)
{
	bool spelled = false;
	char *text = NULL;
	size_t len = 0;
	FILE *memory = open_memstream(&text, &len);

	if (memory) {
		text_write(memory, name, strlen(name), "");
		fclose(memory);
	}
	for (size_t i = 0; i < len; i++) {
		if (text[i] == '\\') {
			bool known = strchr("\\n", text[++i]);

			fputs(known ? "\\" : "\\\\", stdout);
			spelled |= !known;
		} else if (text[i] == '"') {
			putchar('\\');
		}
		putchar(text[i]);
	}
	free(text);
	return spelled;
}

static const char *text_of(struct json_object *object, const char *key)
{
	return json_object_get_string(json_object_object_get(object, key));
}

static void begin_sample(const struct metric *metric, struct json_object *channel)
{
	printf("karena_%s{channel=\"", metric->name);
	/* If the label is not the very name, another name could have the same. */
	if (write_label_value(text_of(channel, "name")) || text_of(channel, "name_base64"))
		printf("\",handle=\"%s", text_of(channel, "handle"));
	putchar('"');
}

static void write_samples(const struct metric *metric, struct json_object *channel)
{
	struct json_object *value = json_object_object_get(channel, metric->within ?: metric->key);

	if (!metric->within) {
		begin_sample(metric, channel);
		if (json_object_is_type(value, json_type_array))
			printf("} %zu\n", json_object_array_length(value));
		else
			printf("} %s\n", json_object_get_string(value));
	} else if (!metric->key) {
		json_object_object_foreach(value, cause, count) {
			begin_sample(metric, channel);
			printf(",cause=\"%s\"} %s\n", cause, json_object_get_string(count));
		}
	} else {
		for (size_t i = 0; i < json_object_array_length(value); i++) {
			struct json_object *row = json_object_array_get_idx(value, i);

			begin_sample(metric, channel);
			printf(",subscriber=\"%s\",pid=\"%s\"} %s\n", text_of(row, "id"),
			       text_of(row, "pid"), text_of(row, metric->key));
		}
	}
}

void prometheus_write(struct json_object *channels)
{
	for (const struct metric *m = metrics; m < metrics + ARRAY_SIZE(metrics); m++) {
		printf("# HELP karena_%s %s\n# TYPE karena_%s %s\n", m->name, m->help, m->name,
		       strstr(m->name, "_total") ? "counter" : "gauge");
		for (size_t i = 0; i < json_object_array_length(channels); i++)
			write_samples(m, json_object_array_get_idx(channels, i));
	}
}
