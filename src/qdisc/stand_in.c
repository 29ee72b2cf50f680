// SPDX-License-Identifier: GPL-2.0
/* The stand-in's parameters, for what cake's tools have no word for. Older kernels give Rust no parameters. */

#include <linux/module.h>
#include <linux/string.h>

#include "shim.h"
#include "uapi.h"

/* SQM calls a device's IFB so, and cuts the name to fit. */
#define IFB_PREFIX "ifb4"
#define LINK_NAME_MAX (RQ_NAME_SIZE - sizeof(IFB_PREFIX))

static bool follow;
module_param(follow, bool, 0644);
MODULE_PARM_DESC(follow, "A cake that is given a bandwidth follows the link from there");

static char follow_links[128];
module_param_string(follow_links, follow_links, sizeof(follow_links), 0644);
MODULE_PARM_DESC(follow_links, "Likewise on these devices, separated by commas, each paired with its ifb4DEVICE");

static char watch_links[128];
module_param_string(watch_links, watch_links, sizeof(watch_links), 0644);
MODULE_PARM_DESC(watch_links, "On these it measures the provider's queue, and keeps its bandwidth");

static unsigned int reserve = 50;

static int set_reserve(const char *value, const struct kernel_param *parameter)
{
	return param_set_uint_minmax(value, parameter, CONFUCIUS_RESERVE_MIN, CONFUCIUS_RESERVE_MAX);
}
module_param_call(reserve, set_reserve, param_get_uint, &reserve, 0644);
MODULE_PARM_DESC(reserve, "The percentage of the link that calls may keep, from 0 to 90");

/* If the list names the link of a device, copies that name to `pair`. */
static bool lists(const char *list, const char *device, __u8 *pair)
{
	size_t prefix = str_has_prefix(device, IFB_PREFIX);

	while (*list) {
		size_t length = strcspn(list, ",\n");
		size_t shown = prefix ? min(length, LINK_NAME_MAX) : length;

		if (length && length < RQ_NAME_SIZE && shown == strlen(device + prefix) &&
		    !strncmp(list, device + prefix, shown)) {
			memcpy(pair, list, length);
			return true;
		}
		list += length + !!list[length];
	}
	return false;
}

/* May sleep. `wishes` is all zeros at first. */
void rq_stand_in_wishes(const __u8 *device, struct rq_wishes *wishes)
{
	kernel_param_lock(THIS_MODULE);
	wishes->follows = lists(follow_links, (const char *)device, wishes->pair);
	wishes->watches = !wishes->follows && lists(watch_links, (const char *)device, wishes->pair);
	wishes->follows |= follow && !wishes->watches;
	wishes->reserve = reserve;
	kernel_param_unlock(THIS_MODULE);
}
