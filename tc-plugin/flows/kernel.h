/* SPDX-License-Identifier: GPL-2.0 */
/* What the kernel tells of a link's shapers and their flows. */
#pragma once

#include <arpa/inet.h>
#include <net/if.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "../../src/qdisc/uapi.h"

#define MAX_LINKS 8

/* A root qdisc, with those on its device's queues. */
struct shaper {
	char kind[16];
	/* Whether it has Confucius's statistics, under either name. */
	bool is_ours;
	/* Bits per second, or 0 for no limit. */
	uint64_t rate;
	uint64_t sent_bytes;
	uint32_t backlog, drops, missed_deadlines, protected_flows;
	/* The mean wait here, in the class where it is longest. */
	uint32_t wait_us;
	/* The wait in the provider's queue, or -1 while no packet shows it. */
	int32_t queue_us;
	unsigned int state, is_paired, is_pinned, reserve;
};

/* One direction of a link. Downloads pass the IFB that is named as SQM does it. */
struct way {
	const char *link;
	bool is_download;
	/* Of the shaper's device, or 0 if there is none now. */
	unsigned int index;
	struct shaper shaper;
};

struct flow {
	struct tc_confucius_flow_stats stats;
	uint32_t drops;
};

typedef void flow_visitor(const struct flow *flow, void *context);

/* Fills two ways for each link, and returns their number. */
size_t name_ways(struct way *ways, char **links, size_t count);
const char *way_name(const struct way *way);
void read_shapers(struct way *ways, size_t count);
/* The device's own count, which includes what bypasses the shaper. */
uint64_t link_bytes(const struct way *way);
void each_flow(unsigned int index, flow_visitor *visit, void *context);
/* Whether it is a call, a game or a stream. Any datagram is protected for a moment. */
bool is_call(const struct flow *flow);
/* Milliseconds since the boot. A router's date leaps when it first asks for the time. */
uint64_t uptime_ms(void);
