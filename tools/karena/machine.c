// SPDX-License-Identifier: GPL-2.0
/* What there is on this machine, and what it lacks: list and doctor. */
#include "cli.h"

void describe_object(struct json_object *to, const struct karena_object_info *info)
{
	char mode[16];

	snprintf(mode, sizeof(mode), "%04o", info->mode);
	json_add_text(to, "name", info->name);
	json_add_text(to, "kind", info->kind == KARENA_KIND_HEAP ? "heap" : "channel");
	json_add_field(to, info, handle);
	json_add_text(to, "mode", mode);
	json_add_field(to, info, uid);
	json_add_field(to, info, gid);
	json_add_field(to, info, bytes);
	json_add_field(to, info, users);
	json_add_bool(to, "persistent", info->flags & KARENA_F_PERSIST);
	json_add_number(to, "creator_pid", info->pid);
	json_add_bytes(to, "creator", info->comm, strnlen(info->comm, sizeof(info->comm)));
	json_add_field(to, info, created_ns);
}

int do_list(const struct request *request)
{
	KARENA_OPTS(karena_object_info, info);
	static const char *const columns[] = { "kind",	"mode",	      "uid",  "gid", "bytes",
					       "users", "persistent", "name", NULL };
	struct json_object *objects = json_object_new_array();
	int err;

	while (!(err = karena_object__next(&info)))
		describe_object(json_add_object(objects, NULL), &info);
	if (err != -ENOENT)
		return failed();
	if (request->json)
		return report(request, objects, EXIT_SUCCESS);
	report_table(objects, columns);
	return EXIT_SUCCESS;
}

int do_doctor(const struct request *request)
{
	KARENA_OPTS(karena_finding, finding);
	static const char *const verdicts[] = { "ok", "warning", "failed" };
	struct json_object *result = json_object_new_object();
	struct json_object *checks = json_add_array(result, "checks");
	bool ok = true;

	for (__u32 i = 0; !karena_machine__check(i, &finding); i++) {
		struct json_object *check = json_add_object(checks, NULL);

		json_add_text(check, "check", finding.check);
		json_add_text(check, "status", verdicts[finding.verdict]);
		json_add_text(check, "detail", finding.detail);
		ok &= finding.verdict != KARENA_FAILED;
		if (!request->json)
			printf("%-8s %-13s %s\n", verdicts[finding.verdict], finding.check,
			       finding.detail);
	}
	json_add_bool(result, "ok", ok);
	if (request->json)
		json_write_line(stdout, result);
	return ok ? EXIT_SUCCESS : EXIT_NO;
}
