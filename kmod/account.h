/* SPDX-License-Identifier: GPL-2.0 */
/* Limits on the objects and memory of unprivileged users. */
#ifndef KARENA_ACCOUNT_H
#define KARENA_ACCOUNT_H

#include <linux/types.h>

struct karena_account;

/* Charge one object of @bytes to the caller. NULL if it is exempt, or an ERR_PTR(). */
struct karena_account *karena_account_charge(u64 bytes);
/* Add to an object that is charged already. 0 or -EDQUOT. */
int karena_account_grow(struct karena_account *account, u64 bytes);
void karena_account_uncharge(struct karena_account *account, u64 bytes);

#endif /* KARENA_ACCOUNT_H */
