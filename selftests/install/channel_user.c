// SPDX-License-Identifier: GPL-2.0
/* Sends itself a message. It is linked without libbpf, against the installed library. */
#include <err.h>
#include <karena.h>

int main(void)
{
	static const char sent[] = "installed";
	struct karena_subscriber *subscriber;
	struct karena_publisher *publisher;
	struct karena_message message;
	char received[sizeof(sent)];

	if (karena_broadcast__join("install", NULL, NULL, &publisher, &subscriber))
		errx(1, "%s", karena_last_error());
	if (karena_publisher__publish(publisher, sent, sizeof(sent)) ||
	    karena_subscriber__receive(subscriber, received, sizeof(received), &message, 0))
		errx(1, "no message came");
	if (message.len != sizeof(sent) || memcmp(received, sent, sizeof(sent)))
		errx(1, "another message came");
	karena_publisher__free(publisher);
	karena_subscriber__free(subscriber);
	return 0;
}
