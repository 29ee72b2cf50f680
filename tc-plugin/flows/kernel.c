// SPDX-License-Identifier: GPL-2.0
#include "kernel.h"

#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#include <linux/gen_stats.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>

#include "../../src/qdisc/uapi_cake.h"

#define CALL_LEAST_AGE_MS 2000
#define CALL_LEAST_BYTES_PER_SECOND 1000

/* A qdisc or a class. */
struct entry {
	const struct tcmsg *header;
	char kind[16];
	struct rtattr *options, *stats;
};

static struct rtattr *find(struct rtattr *attribute, int length, int type)
{
	for (; RTA_OK(attribute, length); attribute = RTA_NEXT(attribute, length))
		if ((attribute->rta_type & NLA_TYPE_MASK) == type)
			return attribute;
	return NULL;
}

static struct rtattr *inside(struct rtattr *nest, int type)
{
	return nest ? find(RTA_DATA(nest), RTA_PAYLOAD(nest), type) : NULL;
}

/* What a shorter attribute lacks is zero. Returns whether there is one. */
static bool copy(void *to, size_t size, struct rtattr *attribute)
{
	memset(to, 0, size);
	if (attribute)
		memcpy(to, RTA_DATA(attribute), RTA_PAYLOAD(attribute) < size ? RTA_PAYLOAD(attribute) : size);
	return attribute;
}

static void dump(int type, unsigned int index, void (*visit)(const struct entry *, void *), void *context)
{
	/* The kernel fills at most 32 KiB at a time. */
	static struct nlmsghdr reply[32768 / sizeof(struct nlmsghdr)];
	static int fd = -1;
	struct {
		struct nlmsghdr header;
		struct tcmsg body;
	} request = {
		.header = { .nlmsg_len = sizeof(request), .nlmsg_type = type, .nlmsg_flags = NLM_F_REQUEST | NLM_F_DUMP },
		.body.tcm_ifindex = index,
	};

	if (fd < 0)
		fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
	if (fd < 0 || send(fd, &request, sizeof(request), 0) < 0)
		err(1, "cannot ask the kernel");
	for (;;) {
		struct nlmsghdr *message = reply;
		ssize_t received = recv(fd, reply, sizeof(reply), 0);
		size_t length = received;

		if (received <= 0)
			err(1, "cannot read the kernel's answer");
		for (; NLMSG_OK(message, length); message = NLMSG_NEXT(message, length)) {
			struct entry entry = { .header = NLMSG_DATA(message) };
			struct rtattr *first = TCA_RTA(entry.header);

			if (message->nlmsg_type == NLMSG_DONE)
				return;
			if (message->nlmsg_type == NLMSG_ERROR) {
				errno = -((struct nlmsgerr *)NLMSG_DATA(message))->error;
				err(1, "the kernel refused");
			}
			if (message->nlmsg_len < NLMSG_SPACE(sizeof(struct tcmsg)))
				continue;
			copy(entry.kind, sizeof(entry.kind) - 1, find(first, TCA_PAYLOAD(message), TCA_KIND));
			entry.options = find(first, TCA_PAYLOAD(message), TCA_OPTIONS);
			entry.stats = find(first, TCA_PAYLOAD(message), TCA_STATS2);
			visit(&entry, context);
		}
	}
}

/* The stand-in keeps our statistics in the attribute `under_cake`, among cake's. */
static struct rtattr *own_stats(const struct entry *entry, int under_cake)
{
	struct rtattr *stats = inside(entry->stats, TCA_STATS_APP);

	if (!strcmp(entry->kind, "cake"))
		return inside(stats, under_cake);
	return strcmp(entry->kind, "confucius") ? NULL : stats;
}

static void read_root(struct shaper *shaper, const struct entry *entry)
{
	struct gnet_stats_queue queue;

	strcpy(shaper->kind, entry->kind);
	/* The count of bytes comes first. */
	copy(&shaper->sent_bytes, sizeof(shaper->sent_bytes), inside(entry->stats, TCA_STATS_BASIC));
	copy(&queue, sizeof(queue), inside(entry->stats, TCA_STATS_QUEUE));
	shaper->backlog = queue.backlog;
	shaper->drops = queue.drops;
	if (!strncmp(entry->kind, "cake", strlen("cake")))
		copy(&shaper->rate, sizeof(shaper->rate), inside(entry->options, CAKE_BASE_RATE64));
	if (!strncmp(entry->kind, "confucius", strlen("confucius")))
		copy(&shaper->rate, sizeof(shaper->rate), inside(entry->options, TCA_CONFUCIUS_BANDWIDTH));
	shaper->rate *= 8;
}

static void add_own_stats(struct shaper *shaper, const struct entry *entry)
{
	struct tc_confucius_qdisc_stats stats;

	if (!copy(&stats, sizeof(stats), own_stats(entry, TCA_CAKE_STATS_CONFUCIUS_QDISC)))
		return;
	shaper->is_ours = true;
	shaper->missed_deadlines += stats.missed_deadlines;
	shaper->protected_flows += stats.protected_flows;
	for (size_t class = 0; class < CONFUCIUS_CLASSES; class++)
		if (stats.classes[class].flows && stats.classes[class].delay_us > shaper->wait_us)
			shaper->wait_us = stats.classes[class].delay_us;
	shaper->state = stats.auto_state;
	shaper->is_paired = stats.auto_is_paired;
	shaper->is_pinned = stats.auto_is_pinned;
	shaper->reserve = stats.reserve;
	if (stats.auto_state > CONFUCIUS_AUTO_WAITING)
		shaper->queue_us = stats.auto_delay_us;
}

struct ways {
	struct way *first, *end;
};

static void visit_qdisc(const struct entry *entry, void *context)
{
	struct ways *ways = context;

	for (struct way *way = ways->first; way < ways->end; way++) {
		if (way->index != (unsigned int)entry->header->tcm_ifindex)
			continue;
		if (entry->header->tcm_parent == TC_H_ROOT)
			read_root(&way->shaper, entry);
		add_own_stats(&way->shaper, entry);
	}
}

void read_shapers(struct way *ways, size_t count)
{
	for (struct way *way = ways; way < ways + count; way++) {
		char device[IF_NAMESIZE];

		snprintf(device, sizeof(device), way->is_download ? "ifb4%.11s" : "%.15s", way->link);
		way->index = if_nametoindex(device);
		way->shaper = (struct shaper){ .kind = "-", .queue_us = -1 };
	}
	dump(RTM_GETQDISC, 0, visit_qdisc, &(struct ways){ ways, ways + count });
}

struct flows {
	flow_visitor *visit;
	void *context;
};

static void visit_class(const struct entry *entry, void *context)
{
	struct flows *flows = context;
	struct gnet_stats_queue queue;
	struct flow flow;

	copy(&flow.stats, sizeof(flow.stats), own_stats(entry, TCA_CAKE_STATS_CONFUCIUS_FLOW));
	copy(&queue, sizeof(queue), inside(entry->stats, TCA_STATS_QUEUE));
	flow.drops = queue.drops;
	if (flow.stats.type == CONFUCIUS_XSTATS_FLOW)
		flows->visit(&flow, flows->context);
}

void each_flow(unsigned int index, flow_visitor *visit, void *context)
{
	if (index)
		dump(RTM_GETTCLASS, index, visit_class, &(struct flows){ visit, context });
}

bool is_call(const struct flow *flow)
{
	return flow->stats.is_protected && flow->stats.ip_version && flow->stats.age_ms >= CALL_LEAST_AGE_MS &&
	       flow->stats.rate >= CALL_LEAST_BYTES_PER_SECOND;
}

size_t name_ways(struct way *ways, char **links, size_t count)
{
	if (count > MAX_LINKS)
		errx(2, "at most %d links can be shown", MAX_LINKS);
	for (size_t each = 0; each < 2 * count; each++)
		ways[each] = (struct way){ .link = links[each / 2], .is_download = each % 2 };
	return 2 * count;
}

const char *way_name(const struct way *way)
{
	return way->is_download ? "download" : "upload";
}

uint64_t link_bytes(const struct way *way)
{
	uint64_t bytes = 0;
	char path[64];
	FILE *file;

	snprintf(path, sizeof(path), "/sys/class/net/%.15s/statistics/%cx_bytes", way->link, way->is_download ? 'r' : 't');
	file = fopen(path, "r");
	if (!file)
		return 0;
	if (fscanf(file, "%" SCNu64, &bytes) != 1)
		bytes = 0;
	fclose(file);
	return bytes;
}

uint64_t uptime_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_BOOTTIME, &now);
	return now.tv_sec * 1000ULL + now.tv_nsec / 1000000;
}
