// SPDX-License-Identifier: GPL-2.0
/*
 * Reads Confucius's qdiscs. tc cannot do so for the stand-in, which it takes for cake, nor at all without plugins.
 *
 * confucius-flows DEVICE prints a line for each live flow of the device:
 *   protected|other PROTOCOL SOURCE PORT DESTINATION PORT BITS_PER_SECOND DELAY_US
 *
 * The other two forms serve the `confucius` command alone. --facts LINK... prints, with rates in bit/s:
 *   way LINK WAY KIND OURS RATE USE LINK_BYTES SEEN_BYTES WAIT_US QUEUE_US STATE PAIRED PINNED RESERVE SENT DROPS MISSED
 *   flow LINK WAY IS_CALL HOST PEER RATE DELAY_US
 * --sample HOOK LINK... keeps a history: see sampler.c.
 */
#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "homes.h"
#include "sampler.h"

/* A rate, and whether traffic passes the shaper, show only over some time. */
#define GLANCE_US 200000
#define FULL_PACKET 1514
/* Flows beyond so many are left out, unless they are calls. */
#define MAX_FLOWS 2048
#define MAX_CALLS 256

static struct listed {
	const struct way *way;
	struct owned owned;
	bool is_call;
	uint32_t delay_us;
	uint64_t rate;
} listed[MAX_FLOWS + MAX_CALLS];
static size_t flows;

static void print_flow(const struct flow *flow, void *unused)
{
	const struct tc_confucius_flow_stats *stats = &flow->stats;
	struct ends ends = owner_of(flow, false).ends;

	(void)unused;
	printf("%s %u %s %u %s %u %" PRIu64 " %u\n", stats->is_protected ? "protected" : "other", stats->protocol,
	       stats->ip_version ? ends.near : "?", stats->sport, stats->ip_version ? ends.far : "?", stats->dport,
	       (uint64_t)stats->rate * 8, stats->delay_us);
}

static void list_flow(const struct flow *flow, void *context)
{
	const struct way *way = context;

	if (flow->stats.ip_version && flow->stats.rate && flows < MAX_FLOWS + (is_call(flow) ? MAX_CALLS : 0))
		listed[flows++] = (struct listed){ way, owner_of(flow, way->is_download), is_call(flow),
						   flow->stats.delay_us, flow->stats.rate * 8 };
}

static void print_flows(struct way *ways, size_t count)
{
	static struct owned *owned[MAX_FLOWS + MAX_CALLS];

	for (struct way *way = ways; way < ways + count; way++)
		each_flow(way->index, list_flow, way);
	for (size_t each = 0; each < flows; each++)
		owned[each] = &listed[each].owned;
	find_homes(owned, flows);
	for (const struct listed *it = listed; it < listed + flows; it++)
		printf("flow %s %s %d %s %s %" PRIu64 " %u\n", it->way->link, way_name(it->way), it->is_call,
		       it->owned.home, it->owned.ends.far, it->rate, it->delay_us);
}

static uint64_t growth(uint64_t before, uint64_t after)
{
	return after > before ? after - before : 0;
}

/* The bytes that have reached it, or somewhat more. */
static uint64_t seen(const struct shaper *shaper)
{
	return shaper->sent_bytes + shaper->backlog + (uint64_t)FULL_PACKET * shaper->drops;
}

static void print_ways(struct way *ways, size_t count)
{
	struct shaper before[2 * MAX_LINKS];
	uint64_t bytes[2 * MAX_LINKS], ms;

	/* The qdiscs are read first and last, so that they are watched for longer than the devices. */
	read_shapers(ways, count);
	ms = uptime_ms();
	for (size_t each = 0; each < count; each++) {
		before[each] = ways[each].shaper;
		bytes[each] = link_bytes(&ways[each]);
	}
	usleep(GLANCE_US);
	ms = uptime_ms() - ms;
	for (size_t each = 0; each < count; each++)
		bytes[each] = growth(bytes[each], link_bytes(&ways[each]));
	read_shapers(ways, count);
	for (size_t each = 0; each < count; each++) {
		const struct shaper *it = &ways[each].shaper;

		printf("way %s %s %s %d %" PRIu64 " %" PRIu64 " %" PRIu64 " %" PRIu64 " %u %d %u %u %u %u %" PRIu64 " %u %u\n",
		       ways[each].link, way_name(&ways[each]), it->kind, it->is_ours, it->rate,
		       bytes[each] * 8000 / (ms ? ms : 1), bytes[each], growth(seen(&before[each]), seen(it)), it->wait_us,
		       it->queue_us, it->state, it->is_paired, it->is_pinned, it->reserve, it->sent_bytes, it->drops,
		       it->missed_deadlines);
	}
}

int main(int argc, char **argv)
{
	static struct way ways[2 * MAX_LINKS];

	if (argc >= 2 && !strcmp(argv[1], "--facts")) {
		size_t count = name_ways(ways, argv + 2, argc - 2);

		print_ways(ways, count);
		print_flows(ways, count);
	} else if (argc >= 3 && !strcmp(argv[1], "--sample")) {
		sample(ways, name_ways(ways, argv + 3, argc - 3), argv[2]);
	} else if (argc != 2) {
		errx(2, "usage: confucius-flows DEVICE");
	} else if (!if_nametoindex(argv[1])) {
		errx(1, "there is no device '%s'", argv[1]);
	} else {
		each_flow(if_nametoindex(argv[1]), print_flow, NULL);
	}
	return 0;
}
