// SPDX-License-Identifier: GPL-2.0
/*
 * confucius-flows DEVICE: one line for each live flow of the device's Confucius qdiscs.
 *
 *   protected|other PROTOCOL SOURCE PORT DESTINATION PORT BITS_PER_SECOND DELAY_US
 *
 * tc cannot show these for the stand-in, which it takes for cake, nor at all without plugins.
 */
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <net/if.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#include <linux/gen_stats.h>
#include <linux/rtnetlink.h>

#include "../../src/qdisc/uapi.h"

static struct rtattr *find(struct rtattr *attribute, int length, int type)
{
	for (; RTA_OK(attribute, length); attribute = RTA_NEXT(attribute, length))
		if ((attribute->rta_type & NLA_TYPE_MASK) == type)
			return attribute;
	return NULL;
}

static struct rtattr *find_inside(struct rtattr *nest, int type)
{
	return nest ? find(RTA_DATA(nest), RTA_PAYLOAD(nest), type) : NULL;
}

static int is_kind(struct rtattr *kind, const char *name)
{
	return kind && !strncmp(RTA_DATA(kind), name, RTA_PAYLOAD(kind));
}

static void print_flow(struct rtattr *stats)
{
	struct tc_confucius_flow_stats flow = { 0 };
	size_t size = RTA_PAYLOAD(stats);
	char src[INET6_ADDRSTRLEN] = "?", dst[INET6_ADDRSTRLEN] = "?";

	memcpy(&flow, RTA_DATA(stats), size < sizeof(flow) ? size : sizeof(flow));
	if (flow.type != CONFUCIUS_XSTATS_FLOW)
		return;
	if (flow.ip_version) {
		int family = flow.ip_version == 4 ? AF_INET : AF_INET6;

		inet_ntop(family, flow.src, src, sizeof(src));
		inet_ntop(family, flow.dst, dst, sizeof(dst));
	}
	printf("%s %u %s %u %s %u %llu %u\n", flow.is_protected ? "protected" : "other", flow.protocol,
	       src, flow.sport, dst, flow.dport, (unsigned long long)flow.rate * 8, flow.delay_us);
}

static void print_class(struct nlmsghdr *message)
{
	struct rtattr *attributes = TCA_RTA(NLMSG_DATA(message));
	int length = TCA_PAYLOAD(message);
	struct rtattr *kind = find(attributes, length, TCA_KIND);
	struct rtattr *stats = find_inside(find(attributes, length, TCA_STATS2), TCA_STATS_APP);

	if (is_kind(kind, "cake"))
		stats = find_inside(stats, TCA_CAKE_STATS_CONFUCIUS_FLOW);
	else if (!is_kind(kind, "confucius"))
		return;
	if (stats)
		print_flow(stats);
}

int main(int argc, char **argv)
{
	/* The kernel fills at most 32 KiB at a time. */
	static struct nlmsghdr reply[32768 / sizeof(struct nlmsghdr)];
	struct {
		struct nlmsghdr header;
		struct tcmsg body;
	} request = {
		.header.nlmsg_len = sizeof(request),
		.header.nlmsg_type = RTM_GETTCLASS,
		.header.nlmsg_flags = NLM_F_REQUEST | NLM_F_DUMP,
	};
	int fd;

	if (argc != 2)
		errx(2, "usage: confucius-flows DEVICE");
	request.body.tcm_ifindex = if_nametoindex(argv[1]);
	if (!request.body.tcm_ifindex)
		errx(1, "there is no device '%s'", argv[1]);
	fd = socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE);
	if (fd < 0 || send(fd, &request, sizeof(request), 0) < 0)
		err(1, "cannot ask the kernel");

	for (;;) {
		struct nlmsghdr *message = reply;
		ssize_t received = recv(fd, reply, sizeof(reply), 0);
		size_t length = received;

		if (received <= 0)
			err(1, "cannot read the kernel's answer");
		for (; NLMSG_OK(message, length); message = NLMSG_NEXT(message, length)) {
			if (message->nlmsg_type == NLMSG_DONE)
				return 0;
			if (message->nlmsg_type == NLMSG_ERROR) {
				errno = -((struct nlmsgerr *)NLMSG_DATA(message))->error;
				err(1, "the kernel refused");
			}
			if (message->nlmsg_len >= NLMSG_SPACE(sizeof(struct tcmsg)))
				print_class(message);
		}
	}
}
