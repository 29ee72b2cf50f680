// SPDX-License-Identifier: GPL-2.0
#include <string.h>

#include "link.h"

#define KEEP (-1)

/* The figures are those of tc-cake(8). Overheads add up, as in "ethernet ether-vlan". */
static const struct link {
	const char *word;
	int overhead, framing, mpu;
} links[] = {
	{ "ethernet", 38, KEEP, 84 },
	{ "ether-vlan", 4, KEEP, KEEP },
	{ "docsis", 18, CONFUCIUS_FRAMING_NONE, 64 },
	{ "pppoe-ptm", 30, CONFUCIUS_FRAMING_PTM, KEEP },
	{ "bridged-ptm", 22, CONFUCIUS_FRAMING_PTM, KEEP },
	{ "pppoa-vcmux", 10, CONFUCIUS_FRAMING_ATM, KEEP },
	{ "pppoa-llc", 14, CONFUCIUS_FRAMING_ATM, KEEP },
	{ "pppoe-vcmux", 32, CONFUCIUS_FRAMING_ATM, KEEP },
	{ "pppoe-llcsnap", 40, CONFUCIUS_FRAMING_ATM, KEEP },
	{ "bridged-vcmux", 24, CONFUCIUS_FRAMING_ATM, KEEP },
	{ "bridged-llcsnap", 32, CONFUCIUS_FRAMING_ATM, KEEP },
	{ "ipoa-vcmux", 8, CONFUCIUS_FRAMING_ATM, KEEP },
	{ "ipoa-llcsnap", 16, CONFUCIUS_FRAMING_ATM, KEEP },
};

static int add_link(const struct grammar *grammar, struct values *values, const struct link *link)
{
	long long overhead = values->value[TCA_CONFUCIUS_OVERHEAD] + link->overhead;

	if (overhead > CONFUCIUS_OVERHEAD_SUM_MAX)
		return options_complain(grammar,
			"\"overhead\" must add up to at most %d, and \"%s\" brings it to %lld",
			CONFUCIUS_OVERHEAD_SUM_MAX, link->word, overhead);
	values_set(values, TCA_CONFUCIUS_OVERHEAD, overhead);
	if (link->framing != KEEP)
		values_set(values, TCA_CONFUCIUS_FRAMING, link->framing);
	if (link->mpu != KEEP)
		values_set(values, TCA_CONFUCIUS_MPU, link->mpu);
	return 1;
}

int link_word(const struct grammar *grammar, struct values *values, int argc, char **argv)
{
	for (size_t i = 0; i < COUNT_OF(links); i++)
		if (!strcmp(*argv, links[i].word))
			return add_link(grammar, values, &links[i]);

	if (!strcmp(*argv, "raw")) {
		values_set(values, TCA_CONFUCIUS_RAW, 1);
		values_set(values, TCA_CONFUCIUS_OVERHEAD, 0);
		values_set(values, TCA_CONFUCIUS_FRAMING, CONFUCIUS_FRAMING_NONE);
		return 1;
	}
	if (!strcmp(*argv, "conservative")) {
		values_set(values, TCA_CONFUCIUS_OVERHEAD, 48);
		values_set(values, TCA_CONFUCIUS_FRAMING, CONFUCIUS_FRAMING_ATM);
		return 1;
	}
	/* The way that both we and cake show it. */
	if (argc > 1 && !strcmp(argv[0], "bandwidth") && !strcmp(argv[1], "unlimited")) {
		values_set(values, TCA_CONFUCIUS_BANDWIDTH, 0);
		return 2;
	}
	return 0;
}

void link_finish(struct values *values)
{
	if (values->has[TCA_CONFUCIUS_OVERHEAD] && !values->has[TCA_CONFUCIUS_RAW])
		values_set(values, TCA_CONFUCIUS_RAW, 0);
}

void show_bandwidth(const struct grammar *grammar, const struct values *values)
{
	if (values->has[TCA_CONFUCIUS_BANDWIDTH] && !values->value[TCA_CONFUCIUS_BANDWIDTH])
		print_string(PRINT_ANY, "bandwidth", "bandwidth %s ", "unlimited");
	else
		show_number(grammar, values, TCA_CONFUCIUS_BANDWIDTH);
}

void show_framing(const struct grammar *grammar, const struct values *values)
{
	/* First, because typing it clears the framing and the overhead. */
	if (values->value[TCA_CONFUCIUS_RAW])
		print_string(PRINT_FP, NULL, "%s ", "raw");
	if (values->has[TCA_CONFUCIUS_RAW])
		print_bool(PRINT_JSON, "raw", NULL, values->value[TCA_CONFUCIUS_RAW]);
	show_choice(grammar, values, TCA_CONFUCIUS_FRAMING, "atm");
	show_number(grammar, values, TCA_CONFUCIUS_OVERHEAD);
	show_number(grammar, values, TCA_CONFUCIUS_MPU);
}
