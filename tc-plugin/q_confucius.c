// SPDX-License-Identifier: GPL-2.0
/* tc's plugin for the confucius qdisc: see tc-confucius(8). */
#include <arpa/inet.h>
#include <ctype.h>
#include <stdint.h>
#include <string.h>

#include "link.h"
#include "stats.h"

_Static_assert(TCA_CONFUCIUS_MAX < MAX_ATTRIBUTES, "struct values is too small");
_Static_assert(CONFUCIUS_PAIR_SIZE == NAME_SIZE, "a pair is sent as a name");
_Static_assert(CONFUCIUS_LAMBDA_SCALE == DECIMAL_SCALE, "lambda is sent as a decimal");

/* q_confucius_mq.c includes this file under another name. */
#ifndef KIND
#define KIND "confucius"
#define QDISC_UTIL confucius_qdisc_util
#endif

/* tc reads rates as floating point, which is exact up to here: 8,000 Tbit/s. */
#define ANY_RATE_MAX 1000000000000000

static const char usage[] =
	"Usage: ... " KIND " [ bandwidth RATE | bandwidth auto | unlimited* ]\n"
	"         [ start RATE ] [ floor RATE ] [ ceiling RATE ] [ pair NAME ]\n"
	"         [ autorate-ingress ] [ ingress | egress* ]\n"
	"         [ overhead BYTES | LINK... | conservative | raw* ] [ mpu BYTES ]\n"
	"         [ atm | ptm | noatm* ] [ split-gso* | no-split-gso ]\n"
	"         [ flows | dual-srchost | dual-dsthost | triple-isolate* |\n"
	"           srchost | dsthost | hosts | flowblind ] [ nat | nonat* ]\n"
	"         [ besteffort* | diffserv3 | diffserv4 | diffserv8 | precedence ]\n"
	"         [ fwmark MASK ] [ wash | nowash* ]\n"
	"         [ ack-filter | ack-filter-aggressive | no-ack-filter* ]\n"
	"         [ rtt TIME | datacentre | lan | metro | regional | internet* |\n"
	"           oceanic | satellite | interplanetary ]\n"
	"         [ limit PACKETS ] [ memlimit BYTES ] [ buckets FLOWS ]\n"
	"         [ lambda PER_MS ] [ interval TIME ]\n"
	"         [ guard* | noguard ] [ aqm* | noaqm ] [ ecn* | noecn ]\n"
	"         [ reserve PERCENT ] [ l4s* | nol4s ] [ ce_threshold TIME ]\n"
	"LINK := ethernet | ether-vlan | docsis | pppoe-ptm | bridged-ptm |\n"
	"        pppoa-vcmux | pppoa-llc | pppoe-vcmux | pppoe-llcsnap |\n"
	"        bridged-vcmux | bridged-llcsnap | ipoa-vcmux | ipoa-llcsnap\n"
	"Defaults have a *. See tc-confucius(8).\n";

#define RANGED(word, name, unit) \
	{ word, TCA_CONFUCIUS_##name, unit, CONFUCIUS_##name##_MIN, CONFUCIUS_##name##_MAX }

static const struct number_option numbers[] = {
	{ "bandwidth", TCA_CONFUCIUS_BANDWIDTH, UNIT_RATE, 0, ANY_RATE_MAX },
	{ "start", TCA_CONFUCIUS_BANDWIDTH, UNIT_RATE, CONFUCIUS_BANDWIDTH_MIN, CONFUCIUS_BANDWIDTH_MAX },
	{ "floor", TCA_CONFUCIUS_FLOOR, UNIT_RATE, 0, CONFUCIUS_BANDWIDTH_MAX },
	{ "ceiling", TCA_CONFUCIUS_CEILING, UNIT_RATE, 0, CONFUCIUS_BANDWIDTH_MAX },
	FRAMING_NUMBERS,
	RANGED("lambda", LAMBDA, UNIT_DECIMAL),
	RANGED("interval", INTERVAL, UNIT_TIME),
	RANGED("limit", LIMIT, UNIT_PACKETS),
	RANGED("buckets", BUCKETS, UNIT_COUNT),
	{ "memlimit", TCA_CONFUCIUS_MEMLIMIT, UNIT_SIZE, 0, UINT32_MAX },
	{ "rtt", TCA_CONFUCIUS_RTT, UNIT_TIME, 0, UINT32_MAX },
	{ "fwmark", TCA_CONFUCIUS_FWMARK, UNIT_MASK, 0, UINT32_MAX },
	RANGED("reserve", RESERVE, UNIT_PERCENT),
	RANGED("ce_threshold", CE_THRESHOLD, UNIT_TIME),
	{ 0 },
};

#define SWITCH(on, off, name) { on, TCA_CONFUCIUS_##name, 1 }, { off, TCA_CONFUCIUS_##name, 0 }

static const struct keyword keywords[] = {
	LINK_KEYWORDS,
	SWITCH("guard", "noguard", GUARD),
	SWITCH("aqm", "noaqm", AQM),
	SWITCH("ecn", "noecn", ECN),
	SWITCH("l4s", "nol4s", L4S),
	SWITCH("ingress", "egress", INGRESS),
	SWITCH("split-gso", "no-split-gso", SPLIT_GSO),
	SWITCH("nat", "nonat", NAT),
	SWITCH("wash", "nowash", WASH),
	{ "flows", TCA_CONFUCIUS_FLOW_MODE, CONFUCIUS_FLOW_FLOWS },
	{ "dual-srchost", TCA_CONFUCIUS_FLOW_MODE, CONFUCIUS_FLOW_DUAL_SRCHOST },
	{ "dual-dsthost", TCA_CONFUCIUS_FLOW_MODE, CONFUCIUS_FLOW_DUAL_DSTHOST },
	{ "triple-isolate", TCA_CONFUCIUS_FLOW_MODE, CONFUCIUS_FLOW_TRIPLE_ISOLATE },
	{ "flowblind", TCA_CONFUCIUS_FLOW_MODE, CONFUCIUS_FLOW_BLIND },
	{ "srchost", TCA_CONFUCIUS_FLOW_MODE, CONFUCIUS_FLOW_SRCHOST },
	{ "dsthost", TCA_CONFUCIUS_FLOW_MODE, CONFUCIUS_FLOW_DSTHOST },
	{ "hosts", TCA_CONFUCIUS_FLOW_MODE, CONFUCIUS_FLOW_HOSTS },
	{ "datacentre", TCA_CONFUCIUS_RTT, 100 },
	{ "lan", TCA_CONFUCIUS_RTT, 1000 },
	{ "metro", TCA_CONFUCIUS_RTT, 10000 },
	{ "regional", TCA_CONFUCIUS_RTT, 30000 },
	{ "internet", TCA_CONFUCIUS_RTT, 100000 },
	{ "oceanic", TCA_CONFUCIUS_RTT, 300000 },
	{ "satellite", TCA_CONFUCIUS_RTT, 1000000 },
	{ "interplanetary", TCA_CONFUCIUS_RTT, 1000000000 },
	{ "besteffort", TCA_CONFUCIUS_DIFFSERV, CONFUCIUS_DIFFSERV_BESTEFFORT },
	{ "diffserv3", TCA_CONFUCIUS_DIFFSERV, CONFUCIUS_DIFFSERV_3 },
	{ "diffserv4", TCA_CONFUCIUS_DIFFSERV, CONFUCIUS_DIFFSERV_4 },
	{ "diffserv", TCA_CONFUCIUS_DIFFSERV, CONFUCIUS_DIFFSERV_4 },
	{ "diffserv8", TCA_CONFUCIUS_DIFFSERV, CONFUCIUS_DIFFSERV_8 },
	{ "precedence", TCA_CONFUCIUS_DIFFSERV, CONFUCIUS_DIFFSERV_PRECEDENCE },
	{ "no-ack-filter", TCA_CONFUCIUS_ACK_FILTER, CONFUCIUS_ACK_FILTER_OFF },
	{ "ack-filter", TCA_CONFUCIUS_ACK_FILTER, CONFUCIUS_ACK_FILTER_ON },
	{ "ack-filter-aggressive", TCA_CONFUCIUS_ACK_FILTER, CONFUCIUS_ACK_FILTER_AGGRESSIVE },
	{ "autorate-ingress", TCA_CONFUCIUS_AUTORATE, 1 },
	{ "via-ethernet", 0, 0 },
	{ 0 },
};

static const struct refusal refusals[] = {
	/* fq_codel's */
	{ "target", "the AQM's target follows the round trip. Type \"rtt TIME\" instead." },
	{ "memory_limit", "it has another name here. Type \"memlimit BYTES\" instead." },
	{ "quantum", "it is chosen automatically. Leave it and its value out." },
	{ "drop_batch", "it is chosen automatically. Leave it and its value out." },
	{ 0 },
};

/* A name is shown again as a word of a command, so it has only what a device's name usually does. */
static bool is_name(const char *text)
{
	size_t length = 0;

	while (isalnum((unsigned char)text[length]) || (text[length] && strchr("._-", text[length])))
		length++;
	return length > 0 && length < NAME_SIZE && !text[length];
}

static int take_pair(const struct grammar *grammar, struct values *values, const char *name)
{
	if (!name || !is_name(name))
		return options_complain(grammar,
			"\"pair\" needs a name of up to %d letters, digits, dots, dashes and underscores",
			NAME_SIZE - 1);
	values_set(values, TCA_CONFUCIUS_PAIR, 0);
	strncpy(values->name, strcmp(name, "none") ? name : "", NAME_SIZE - 1);
	return 2;
}

static int special(const struct grammar *grammar, struct values *values, int argc, char **argv)
{
	/* fq_codel's "flows N", which would otherwise be blamed on the number. */
	if (argc > 1 && !strcmp(argv[0], "flows") && isdigit((unsigned char)*argv[1]))
		return options_complain(grammar,
			"\"flows\" takes no value. To size the flow table, type \"buckets %s\" instead.",
			argv[1]);
	if (!strcmp(*argv, "pair"))
		return take_pair(grammar, values, argc > 1 ? argv[1] : NULL);
	if (!strcmp(*argv, "start"))
		values_set(values, TCA_CONFUCIUS_AUTO, 1);
	if (!strcmp(*argv, "bandwidth") || !strcmp(*argv, "unlimited")) {
		values_set(values, TCA_CONFUCIUS_AUTORATE, 0);
		values_set(values, TCA_CONFUCIUS_AUTO, 1);
		if (argc > 1 && !strcmp(argv[0], "bandwidth") && !strcmp(argv[1], "auto"))
			return 2;
		values->has[TCA_CONFUCIUS_AUTO] = false;
	}
	return link_word(grammar, values, argc, argv);
}

/* As in cake, a zero takes back what the line has said of that option so far. */
static void number_taken(struct values *values, int attribute)
{
	switch (attribute) {
	case TCA_CONFUCIUS_BANDWIDTH:
	case TCA_CONFUCIUS_MEMLIMIT:
	case TCA_CONFUCIUS_RTT:
	case TCA_CONFUCIUS_FWMARK:
		values->has[attribute] = values->value[attribute];
	}
}

static const struct grammar grammar = {
	.kind = KIND,
	.usage = usage,
	.numbers = numbers,
	.keywords = keywords,
	.refusals = refusals,
	.name_attribute = TCA_CONFUCIUS_PAIR,
	.special = special,
	.number_taken = number_taken,
};

static int parse_options(const struct qdisc_util *qu, int argc, char **argv, struct nlmsghdr *n,
			 const char *dev)
{
	struct values values = { 0 };

	(void)qu, (void)dev;
	if (options_parse(&grammar, &values, argc, argv))
		return -1;
	link_finish(&values);
	/* A bandwidth implies it, and a module from before an upgrade would refuse it. */
	if (values.has[TCA_CONFUCIUS_BANDWIDTH] && !values.value[TCA_CONFUCIUS_AUTORATE])
		values.has[TCA_CONFUCIUS_AUTORATE] = false;
	return options_send(&grammar, &values, n);
}

/* The line of text leaves rare options out while they have their default; JSON has them all. */
static bool is_shown(const struct values *values, int attribute, long long usual)
{
	return is_json_context() || values->value[attribute] != usual;
}

/* In JSON, these have cake's keys and values. */
static void show_tin_options(const struct values *values)
{
	static const char *const filters[] = { "disabled", "enabled", "aggressive" };
	unsigned long long filter = values->value[TCA_CONFUCIUS_ACK_FILTER];

	if (values->value[TCA_CONFUCIUS_AUTORATE])
		show_choice(&grammar, values, TCA_CONFUCIUS_AUTORATE, "autorate");
	if (is_shown(values, TCA_CONFUCIUS_DIFFSERV, CONFUCIUS_DIFFSERV_BESTEFFORT))
		show_choice(&grammar, values, TCA_CONFUCIUS_DIFFSERV, "diffserv");
	if (is_shown(values, TCA_CONFUCIUS_FWMARK, 0))
		show_number(&grammar, values, TCA_CONFUCIUS_FWMARK);
	if (is_json_context() && values->has[TCA_CONFUCIUS_ACK_FILTER])
		print_string(PRINT_JSON, "ack-filter", NULL,
			     filter < COUNT_OF(filters) ? filters[filter] : "unknown");
	else if (filter)
		show_choice(&grammar, values, TCA_CONFUCIUS_ACK_FILTER, "ack-filter");
}

static void show_rate_options(const struct values *values)
{
	if (values->value[TCA_CONFUCIUS_AUTO])
		print_string(PRINT_ANY, "bandwidth", "bandwidth %s ", "auto");
	else
		show_bandwidth(&grammar, values);
	if (values->value[TCA_CONFUCIUS_FLOOR])
		show_number(&grammar, values, TCA_CONFUCIUS_FLOOR);
	if (values->value[TCA_CONFUCIUS_CEILING])
		show_number(&grammar, values, TCA_CONFUCIUS_CEILING);
	if (*values->name)
		print_string(PRINT_ANY, "pair", "pair %s ", is_name(values->name) ? values->name : "unknown");
}

static int print_options(const struct qdisc_util *qu, FILE *f, struct rtattr *options)
{
	struct values values = { 0 };

	(void)qu, (void)f;
	options_receive(&grammar, &values, options);
	show_rate_options(&values);
	show_flag(&grammar, &values, TCA_CONFUCIUS_INGRESS, "ingress");
	show_framing(&grammar, &values);
	show_flag(&grammar, &values, TCA_CONFUCIUS_SPLIT_GSO, "split_gso");
	show_choice(&grammar, &values, TCA_CONFUCIUS_FLOW_MODE, "flowmode");
	show_flag(&grammar, &values, TCA_CONFUCIUS_NAT, "nat");
	show_flag(&grammar, &values, TCA_CONFUCIUS_WASH, "wash");
	show_number(&grammar, &values, TCA_CONFUCIUS_RTT);
	show_number(&grammar, &values, TCA_CONFUCIUS_LIMIT);
	show_number(&grammar, &values, TCA_CONFUCIUS_MEMLIMIT);
	show_number(&grammar, &values, TCA_CONFUCIUS_BUCKETS);
	show_number(&grammar, &values, TCA_CONFUCIUS_LAMBDA);
	show_number(&grammar, &values, TCA_CONFUCIUS_INTERVAL);
	show_flag(&grammar, &values, TCA_CONFUCIUS_GUARD, "guard");
	show_flag(&grammar, &values, TCA_CONFUCIUS_AQM, "aqm");
	show_flag(&grammar, &values, TCA_CONFUCIUS_ECN, "ecn");
	if (is_shown(&values, TCA_CONFUCIUS_RESERVE, 50))
		show_number(&grammar, &values, TCA_CONFUCIUS_RESERVE);
	if (is_shown(&values, TCA_CONFUCIUS_L4S, 1))
		show_flag(&grammar, &values, TCA_CONFUCIUS_L4S, "l4s");
	if (is_shown(&values, TCA_CONFUCIUS_CE_THRESHOLD, 1000))
		show_number(&grammar, &values, TCA_CONFUCIUS_CE_THRESHOLD);
	show_tin_options(&values);
	return 0;
}

static const char *class_name(__u32 class)
{
	static const char *const names[CONFUCIUS_CLASSES] = { "new", "q1", "q2", "q3" };

	return class < CONFUCIUS_CLASSES ? names[class] : "unknown";
}

static void print_class_stats(__u32 class, const struct tc_confucius_class_stats *stats)
{
	open_json_object(NULL);
	stats_line();
	stat_word("queue", "name", class_name(class));
	stat_count("flows", stats->flows);
	stat_fraction("weight", (double)stats->weight / CONFUCIUS_WEIGHT_SCALE);
	stat_bytes("backlog", stats->backlog);
	stat_time("delay", "delay_us", stats->delay_us);
	stat_count("sent_bytes", stats->sent_bytes);
	stat_count("drops", stats->drops);
	stat_count("marks", stats->marks);
	close_json_object();
}

static void print_tin_stats(__u32 tin, const struct tc_confucius_tin_stats *stats)
{
	open_json_object(NULL);
	stats_line();
	stat_count("tin", tin + 1);
	stat_rate("threshold", stats->threshold);
	stat_count("protected_flows", stats->protected_flows);
	stat_bytes("backlog", stats->backlog);
	stat_time("delay", "delay_us", stats->delay_us);
	stat_count("sent_bytes", stats->sent_bytes);
	stat_count("drops", stats->drops);
	stat_count("marks", stats->marks);
	stat_count("ack_drops", stats->ack_drops);
	close_json_object();
}

static void print_auto_stats(const struct tc_confucius_qdisc_stats *stats)
{
	static const char *const states[] = { "unknown", "waiting", "steady", "rising", "draining" };

	stat_word("auto_state", "auto_state", states[stats->auto_state < COUNT_OF(states) ? stats->auto_state : 0]);
	stat_rate("auto_rate", stats->auto_rate);
	stat_time("auto_delay", "auto_delay_us", stats->auto_delay_us);
	stat_word("auto_pair", "auto_pair", stats->auto_is_paired ? "paired" : "alone");
	stats_line();
}

static void print_qdisc_stats(const struct rtattr *xstats)
{
	struct tc_confucius_qdisc_stats stats;

	stats_read(&stats, sizeof(stats), xstats);
	print_string(PRINT_FP, NULL, "%s", " ");
	if (stats.auto_state != CONFUCIUS_AUTO_OFF)
		print_auto_stats(&stats);
	stat_count("protected_flows", stats.protected_flows);
	stat_count("guard_episodes", stats.guard_episodes);
	stat_count("guard_packets", stats.guard_packets);
	stats_line();
	stat_count("protections_won", stats.protections_won);
	stat_count("protections_lost", stats.protections_lost);
	stat_count("missed_deadlines", stats.missed_deadlines);
	stat_count("held_handshakes", stats.held_handshakes);
	stats_line();
	stat_count("new_flows", stats.new_flows);
	stat_count("graduations", stats.graduations);
	stat_count("promotions", stats.promotions);
	stat_count("demotions", stats.demotions);
	stat_count("queue_moves", stats.queue_moves);
	stats_line();
	stat_bytes("memory_used", stats.memory_used);
	stat_count("collisions", stats.collisions);
	stat_count("overlimit_drops", stats.overlimit_drops);
	stat_count("aqm_drops", stats.aqm_drops);
	stat_count("ecn_marks", stats.ecn_marks);
	stat_count("l4s_marks", stats.l4s_marks);
	stat_count("backlogged_flows", stats.backlogged_flows);
	if (is_json_context() || stats.ack_drops)
		stat_count("ack_drops", stats.ack_drops);
	if (is_json_context() || stats.repairs)
		stat_count("repairs", stats.repairs);

	open_json_array(PRINT_JSON, "classes");
	for (__u32 class = 0; class < CONFUCIUS_CLASSES; class++)
		print_class_stats(class, &stats.classes[class]);
	close_json_array(PRINT_JSON, NULL);

	open_json_array(PRINT_JSON, "tins");
	for (__u32 tin = 0; tin < stats.tin_count && tin < CONFUCIUS_TINS; tin++)
		print_tin_stats(tin, &stats.tins[tin]);
	close_json_array(PRINT_JSON, NULL);
}

static void print_endpoints(const struct tc_confucius_flow_stats *flow)
{
	int family = flow->ip_version == 4 ? AF_INET : AF_INET6;
	struct text text = quantity_text(UNIT_COUNT, flow->protocol);
	const char *protocol = flow->protocol == IPPROTO_TCP ? "tcp" :
			       flow->protocol == IPPROTO_UDP ? "udp" : text.chars;

	print_string(PRINT_FP, NULL, " proto %s", protocol);
	print_lluint(PRINT_JSON, "protocol", NULL, flow->protocol);
	print_lluint(PRINT_JSON, "ip_version", NULL, flow->ip_version);
	stat_word("src", "src", inet_ntop(family, flow->src, text.chars, sizeof(text.chars)));
	stat_count("sport", flow->sport);
	stat_word("dst", "dst", inet_ntop(family, flow->dst, text.chars, sizeof(text.chars)));
	stat_count("dport", flow->dport);
}

static const char *reason_name(__u16 reason)
{
	static const char *const names[] = {
		"unknown", "noguard", "new", "no-frames", "bulk", "flood", "no-seat", "trial",
		"call", "over-reserve",
	};

	return names[reason < sizeof(names) / sizeof(*names) ? reason : 0];
}

static void print_flow_stats(const struct rtattr *xstats)
{
	struct tc_confucius_flow_stats flow;

	stats_read(&flow, sizeof(flow), xstats);
	print_string(PRINT_FP, NULL, "%s", " ");
	stat_word("queue", "queue", class_name(flow.queue));
	print_string(PRINT_FP, NULL, " protected %s", flow.is_protected ? "yes" : "no");
	print_bool(PRINT_JSON, "is_protected", NULL, flow.is_protected);
	stat_fraction("weight", (double)flow.weight / CONFUCIUS_WEIGHT_SCALE);
	stat_time("delay", "delay_us", flow.delay_us);
	stat_rate("rate", flow.rate);
	print_string(PRINT_FP, NULL, " age %s", quantity_text(UNIT_TIME, flow.age_ms * 1000LL).chars);
	print_lluint(PRINT_JSON, "age_ms", NULL, flow.age_ms);
	if (flow.ip_version == 4 || flow.ip_version == 6)
		print_endpoints(&flow);
	stat_word("reason", "reason", reason_name(flow.reason));
	if (flow.tin)
		stat_count("tin", flow.tin);
	if (is_json_context() || flow.missed_deadlines)
		stat_count("missed_deadlines", flow.missed_deadlines);
}

static int print_stats(const struct qdisc_util *qu, FILE *f, struct rtattr *xstats)
{
	__u32 type;

	(void)qu, (void)f;
	if (!xstats)
		return 0;
	stats_read(&type, sizeof(type), xstats);
	if (type == CONFUCIUS_XSTATS_QDISC)
		print_qdisc_stats(xstats);
	else if (type == CONFUCIUS_XSTATS_FLOW)
		print_flow_stats(xstats);
	return 0;
}

EXPORTED struct qdisc_util QDISC_UTIL = {
	.id = KIND,
	.parse_qopt = parse_options,
	.print_qopt = print_options,
	.print_xstats = print_stats,
};
