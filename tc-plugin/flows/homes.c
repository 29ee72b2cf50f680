// SPDX-License-Identifier: GPL-2.0
#include "homes.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct owned owner_of(const struct flow *flow, bool is_download)
{
	const struct tc_confucius_flow_stats *stats = &flow->stats;
	int family = stats->ip_version == 4 ? AF_INET : AF_INET6;
	struct owned owned = { 0 };

	inet_ntop(family, is_download ? stats->dst : stats->src, owned.ends.near, INET6_ADDRSTRLEN);
	inet_ntop(family, is_download ? stats->src : stats->dst, owned.ends.far, INET6_ADDRSTRLEN);
	owned.ends.near_port = is_download ? stats->dport : stats->sport;
	owned.ends.far_port = is_download ? stats->sport : stats->dport;
	strcpy(owned.home, owned.ends.near);
	return owned;
}

static int compare(const void *one, const void *other)
{
	return memcmp(*(struct ends *const *)one, *(struct ends *const *)other, sizeof(struct ends));
}

/* Reads the next tuple as that of a packet from the far end. Returns where it began. */
static const char *read_tuple(const char *text, struct ends *ends)
{
	*ends = (struct ends){ 0 };
	text = text ? strstr(text + 1, "src=") : NULL;
	if (text && sscanf(text, "src=%15s dst=%15s sport=%hu dport=%hu", ends->far, ends->near, &ends->far_port,
			   &ends->near_port) == 4)
		return text;
	return NULL;
}

/* A connection's two directions may both be in the list, side by side. */
static void settle(struct owned **list, size_t count, const struct ends *outside, const char *home)
{
	struct owned **found = bsearch(&outside, list, count, sizeof(*list), compare);

	while (found && found > list && !compare(&outside, found - 1))
		found--;
	for (; found && found < list + count && !compare(&outside, found); found++)
		strcpy((*found)->home, home);
}

void find_homes(struct owned **list, size_t count)
{
	FILE *table = count ? fopen("/proc/net/nf_conntrack", "r") : NULL;
	struct ends first, reply;
	char line[512];

	if (!table)
		return;
	qsort(list, count, sizeof(*list), compare);
	while (fgets(line, sizeof(line), table)) {
		if (strncmp(line, "ipv4", 4) || !read_tuple(read_tuple(line, &first), &reply))
			continue;
		/* Either end may have begun it. The other tuple's source is then the machine at home. */
		settle(list, count, &reply, first.far);
		settle(list, count, &first, reply.far);
	}
	fclose(table);
}
