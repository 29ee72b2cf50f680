// SPDX-License-Identifier: GPL-2.0
/* The stand-in's parameter, since cake's tools have no word for it. Older kernels give Rust no parameters. */

#include <linux/moduleparam.h>

#include "shim.h"

static bool follow;
module_param(follow, bool, 0644);
MODULE_PARM_DESC(follow, "A cake that is given a bandwidth follows the link from there");

int rq_stand_in_follows(void)
{
	return READ_ONCE(follow);
}
