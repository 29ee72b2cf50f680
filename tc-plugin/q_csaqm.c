// SPDX-License-Identifier: GPL-2.0
/* tc's plugin for the csaqm qdisc: see tc-csaqm(8). */
#include <string.h>

#include "../src/qdisc/uapi_csaqm.h"
#include "link.h"
#include "stats.h"

_Static_assert(TCA_CSAQM_MAX < MAX_ATTRIBUTES, "struct values is too small");
_Static_assert(TCA_CONFUCIUS_MAX < TCA_CSAQM_THRESHOLD, "the two qdiscs' attributes overlap");

static const char usage[] =
	"Usage: ... csaqm [ threshold TIME ] [ maxdelay TIME | maxdelay auto* ]\n"
	"         [ update TIME ] [ limit PACKETS ] [ memlimit BYTES ]\n"
	"         [ ecn* | noecn ] [ wash | nowash* ] [ split-gso* | no-split-gso ]\n"
	"         [ bandwidth RATE | unlimited* ] [ atm | ptm | noatm* ]\n"
	"         [ overhead BYTES | LINK... | conservative | raw* ] [ mpu BYTES ]\n"
	"Defaults have a *. LINK is one of cake's link keywords. See tc-csaqm(8).\n";

static const struct number_option numbers[] = {
	{ "threshold", TCA_CSAQM_THRESHOLD, UNIT_TIME, CSAQM_THRESHOLD_MIN, CSAQM_THRESHOLD_MAX },
	{ "maxdelay", TCA_CSAQM_MAX_DELAY, UNIT_TIME, CSAQM_MAX_DELAY_MIN, CSAQM_MAX_DELAY_MAX },
	{ "update", TCA_CSAQM_UPDATE, UNIT_TIME, CSAQM_UPDATE_MIN, CSAQM_UPDATE_MAX },
	{ "limit", TCA_CONFUCIUS_LIMIT, UNIT_PACKETS, CONFUCIUS_LIMIT_MIN, CONFUCIUS_LIMIT_MAX },
	{ "memlimit", TCA_CONFUCIUS_MEMLIMIT, UNIT_SIZE, CONFUCIUS_MEMLIMIT_MIN,
	  CONFUCIUS_MEMLIMIT_MAX },
	LINK_NUMBERS,
	{ 0 },
};

static const struct keyword keywords[] = {
	{ "ecn", TCA_CONFUCIUS_ECN, 1 },
	{ "noecn", TCA_CONFUCIUS_ECN, 0 },
	{ "wash", TCA_CONFUCIUS_WASH, 1 },
	{ "nowash", TCA_CONFUCIUS_WASH, 0 },
	{ "split-gso", TCA_CONFUCIUS_SPLIT_GSO, 1 },
	{ "no-split-gso", TCA_CONFUCIUS_SPLIT_GSO, 0 },
	LINK_KEYWORDS,
	{ 0 },
};

#define AT_THE_EDGE "the queue knows no policy. Give it to a csaqm_marker at the edge."

static const struct refusal refusals[] = {
	{ "target", "type \"threshold TIME\" instead." },
	{ "gold", AT_THE_EDGE },
	{ "silver", AT_THE_EDGE },
	{ "background", AT_THE_EDGE },
	{ "voice", AT_THE_EDGE },
	{ "function", AT_THE_EDGE },
	{ 0 },
};

static int special(const struct grammar *grammar, struct values *values, int argc, char **argv)
{
	if (argc < 2 || strcmp(argv[0], "maxdelay") || strcmp(argv[1], "auto"))
		return link_word(grammar, values, argc, argv);
	values_set(values, TCA_CSAQM_MAX_DELAY, 0);
	return 2;
}

static const struct grammar grammar = {
	"csaqm", usage, numbers, keywords, refusals, special, NULL, 0
};

static int parse_options(const struct qdisc_util *qu, int argc, char **argv, struct nlmsghdr *n,
			 const char *dev)
{
	struct values values = { 0 };
	int error = options_parse(&grammar, &values, argc, argv);

	(void)qu, (void)dev;
	link_finish(&values);
	return error ? error : options_send(&grammar, &values, n);
}

static int print_options(const struct qdisc_util *qu, FILE *f, struct rtattr *options)
{
	struct values values = { 0 };

	(void)qu, (void)f;
	options_receive(&grammar, &values, options);
	show_number(&grammar, &values, TCA_CSAQM_THRESHOLD);
	if (values.has[TCA_CSAQM_MAX_DELAY] && !values.value[TCA_CSAQM_MAX_DELAY])
		print_string(PRINT_ANY, "maxdelay", "maxdelay %s ", "auto");
	else
		show_number(&grammar, &values, TCA_CSAQM_MAX_DELAY);
	show_number(&grammar, &values, TCA_CSAQM_UPDATE);
	show_number(&grammar, &values, TCA_CONFUCIUS_LIMIT);
	show_number(&grammar, &values, TCA_CONFUCIUS_MEMLIMIT);
	show_flag(&grammar, &values, TCA_CONFUCIUS_ECN, "ecn");
	show_flag(&grammar, &values, TCA_CONFUCIUS_WASH, "wash");
	show_flag(&grammar, &values, TCA_CONFUCIUS_SPLIT_GSO, "split_gso");
	show_bandwidth(&grammar, &values);
	show_framing(&grammar, &values);
	return 0;
}

static int print_stats(const struct qdisc_util *qu, FILE *f, struct rtattr *xstats)
{
	struct tc_csaqm_stats stats;

	(void)qu, (void)f;
	if (!xstats)
		return 0;
	stats_read(&stats, sizeof(stats), xstats);
	print_string(PRINT_FP, NULL, "%s", " ");
	stat_count("threshold_value", stats.threshold_value);
	stat_time("delay", "delay_us", stats.delay_us);
	stat_rate("link_rate", stats.rate);
	stat_bytes("memory_used", stats.memory_used);
	stat_count("unmarked", stats.unmarked);
	stats_line();
	stat_count("ecn_marks", stats.ecn_marks);
	stat_count("aqm_drops", stats.aqm_drops);
	stat_count("pushout_drops", stats.pushout_drops);
	stat_count("overlimit_drops", stats.overlimit_drops);
	return 0;
}

EXPORTED struct qdisc_util csaqm_qdisc_util = {
	.id = "csaqm",
	.parse_qopt = parse_options,
	.print_qopt = print_options,
	.print_xstats = print_stats,
};
