// SPDX-License-Identifier: GPL-2.0
/* tc's plugin for the csaqm_marker qdisc: see tc-csaqm_marker(8). */
#include <stdint.h>
#include <string.h>

#include "../src/qdisc/uapi_csaqm.h"
#include "options.h"
#include "stats.h"

static const char usage[] =
	"Usage: ... csaqm_marker [ gold* | silver | background | voice |\n"
	"           function RATE:VALUE[,RATE:VALUE...] ]\n"
	"         [ dsthost* | srchost | flows | aggregate ]\n"
	"         [ prefix4 BITS ] [ prefix6 BITS ] [ window TIME ]\n"
	"         [ buckets SUBSCRIBERS ] [ limit PACKETS ]\n"
	"Defaults have a *. See tc-csaqm_marker(8).\n";

static const struct number_option numbers[] = {
	{ "prefix4", TCA_CSAQM_MARKER_PREFIX4, UNIT_COUNT, 0, CSAQM_PREFIX4_MAX },
	{ "prefix6", TCA_CSAQM_MARKER_PREFIX6, UNIT_COUNT, 0, CSAQM_PREFIX6_MAX },
	{ "window", TCA_CSAQM_MARKER_WINDOW, UNIT_TIME, CSAQM_WINDOW_MIN, CSAQM_WINDOW_MAX },
	{ "buckets", TCA_CSAQM_MARKER_BUCKETS, UNIT_COUNT, CSAQM_BUCKETS_MIN, CSAQM_BUCKETS_MAX },
	{ "limit", TCA_CSAQM_MARKER_LIMIT, UNIT_PACKETS, CONFUCIUS_LIMIT_MIN, CONFUCIUS_LIMIT_MAX },
	{ 0 },
};

static const struct keyword keywords[] = {
	{ "gold", TCA_CSAQM_MARKER_POLICY, CSAQM_POLICY_GOLD },
	{ "silver", TCA_CSAQM_MARKER_POLICY, CSAQM_POLICY_SILVER },
	{ "background", TCA_CSAQM_MARKER_POLICY, CSAQM_POLICY_BACKGROUND },
	{ "voice", TCA_CSAQM_MARKER_POLICY, CSAQM_POLICY_VOICE },
	{ "dsthost", TCA_CSAQM_MARKER_SUBSCRIBER, CSAQM_SUBSCRIBER_DSTHOST },
	{ "srchost", TCA_CSAQM_MARKER_SUBSCRIBER, CSAQM_SUBSCRIBER_SRCHOST },
	{ "flows", TCA_CSAQM_MARKER_SUBSCRIBER, CSAQM_SUBSCRIBER_FLOWS },
	{ "aggregate", TCA_CSAQM_MARKER_SUBSCRIBER, CSAQM_SUBSCRIBER_AGGREGATE },
	{ 0 },
};

/* What was typed. `values` comes first, so that `special` can find the points from it. */
struct request {
	struct values values;
	struct tc_csaqm_point points[CSAQM_POINTS_MAX];
	int count;
};

/* Appends the point in the first `length` characters of `text`. Returns 0 or -1. */
static int take_point(const struct grammar *grammar, struct request *request, const char *text,
		      int length)
{
	struct tc_csaqm_point *point = request->points + request->count;
	long long rate, value;
	struct text copy;
	char *colon;

	if (request->count == CSAQM_POINTS_MAX)
		return options_complain(grammar, "a function has at most %d points",
					CSAQM_POINTS_MAX);
	snprintf(copy.chars, sizeof(copy.chars), "%.*s", length, text);
	colon = strchr(copy.chars, ':');
	if (!colon || length >= (int)sizeof(copy.chars))
		return options_complain(grammar,
			"a function's point is RATE:VALUE, such as 10mbit:5000, not \"%.*s\"",
			length, text);
	*colon = '\0';
	if (!quantity_parse(UNIT_RATE, copy.chars, 1, CONFUCIUS_BANDWIDTH_MAX, &rate))
		return options_complain(grammar,
			"a function's rate must be from 8bit to %s, not \"%s\"",
			quantity_text(UNIT_RATE, CONFUCIUS_BANDWIDTH_MAX).chars, copy.chars);
	if (!quantity_parse(UNIT_COUNT, colon + 1, 0, UINT32_MAX, &value))
		return options_complain(grammar,
			"a function's value must be a whole number from 0 to %u, not \"%s\"",
			UINT32_MAX, colon + 1);
	*point = (struct tc_csaqm_point){ .rate = rate, .value = value };
	if (request->count && point->rate < point[-1].rate)
		return options_complain(grammar,
			"a function's rates must be in rising order, and \"%.*s\" is not",
			length, text);
	if (request->count && point->value > point[-1].value)
		return options_complain(grammar,
			"the function rises at \"%.*s\", which would reward sending more",
			length, text);
	request->count++;
	return 0;
}

static int special(const struct grammar *grammar, struct values *values, int argc, char **argv)
{
	struct request *request = (struct request *)values;

	if (strcmp(*argv, "function"))
		return 0;
	if (argc < 2)
		return options_complain(grammar,
			"\"function\" needs points, such as 1mbit:50000,100mbit:500");
	request->count = 0;
	for (const char *text = argv[1];; text++) {
		int length = strcspn(text, ",");

		if (take_point(grammar, request, text, length))
			return -1;
		text += length;
		if (!*text)
			break;
	}
	values_set(values, TCA_CSAQM_MARKER_POLICY, CSAQM_POLICY_CUSTOM);
	return 2;
}

static const struct grammar grammar = {
	"csaqm_marker", usage, numbers, keywords, NULL, special, NULL, 0
};

static bool is_custom(const struct values *values)
{
	return values->has[TCA_CSAQM_MARKER_POLICY] &&
	       values->value[TCA_CSAQM_MARKER_POLICY] == CSAQM_POLICY_CUSTOM;
}

static int parse_options(const struct qdisc_util *qu, int argc, char **argv, struct nlmsghdr *n,
			 const char *dev)
{
	struct rtattr *nest = (struct rtattr *)((char *)n + NLMSG_ALIGN(n->nlmsg_len));
	struct request request = { 0 };

	(void)qu, (void)dev;
	if (options_parse(&grammar, &request.values, argc, argv) ||
	    options_send(&grammar, &request.values, n))
		return -1;
	if (!is_custom(&request.values))
		return 0;
	if (addattr_l(n, MESSAGE_ROOM, TCA_CSAQM_MARKER_FUNCTION, request.points,
		      request.count * sizeof(*request.points)))
		return -1;
	addattr_nest_end(n, nest);
	return 0;
}

static void show_function(struct rtattr *options)
{
	struct rtattr *table[TCA_CSAQM_MARKER_MAX + 1], *points;
	struct tc_csaqm_point point;

	parse_rtattr(table, TCA_CSAQM_MARKER_MAX, RTA_DATA(options), RTA_PAYLOAD(options));
	points = table[TCA_CSAQM_MARKER_FUNCTION];
	print_string(PRINT_JSON, "policy", NULL, "custom");
	open_json_array(PRINT_JSON, "function");
	for (size_t i = 0; points && i < RTA_PAYLOAD(points) / sizeof(point); i++) {
		memcpy(&point, (char *)RTA_DATA(points) + i * sizeof(point), sizeof(point));
		print_string(PRINT_FP, NULL, i ? ",%s" : "function %s",
			     quantity_text(UNIT_RATE, point.rate).chars);
		open_json_object(NULL);
		print_lluint(PRINT_JSON, "rate", NULL, point.rate);
		print_lluint(PRINT_ANY, "value", ":%llu", point.value);
		close_json_object();
	}
	close_json_array(PRINT_ANY, " ");
}

static int print_options(const struct qdisc_util *qu, FILE *f, struct rtattr *options)
{
	struct values values = { 0 };

	(void)qu, (void)f;
	options_receive(&grammar, &values, options);
	if (is_custom(&values))
		show_function(options);
	else
		show_choice(&grammar, &values, TCA_CSAQM_MARKER_POLICY, "policy");
	show_choice(&grammar, &values, TCA_CSAQM_MARKER_SUBSCRIBER, "subscriber");
	for (const struct number_option *option = numbers; option->word; option++)
		show_number(&grammar, &values, option->attribute);
	return 0;
}

static int print_stats(const struct qdisc_util *qu, FILE *f, struct rtattr *xstats)
{
	struct tc_csaqm_marker_stats stats;

	(void)qu, (void)f;
	if (xstats) {
		stats_read(&stats, sizeof(stats), xstats);
		print_string(PRINT_FP, NULL, "%s", " ");
		stat_count("marked", stats.marked);
		stat_count("unmarked", stats.unmarked);
		stat_count("collisions", stats.collisions);
	}
	return 0;
}

EXPORTED struct qdisc_util csaqm_marker_qdisc_util = {
	.id = "csaqm_marker",
	.parse_qopt = parse_options,
	.print_qopt = print_options,
	.print_xstats = print_stats,
};
