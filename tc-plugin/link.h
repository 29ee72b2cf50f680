/* SPDX-License-Identifier: GPL-2.0 */
/* cake's words for a link's rate and framing, for every qdisc that has our shaper. */
#ifndef PLUGIN_LINK_H
#define PLUGIN_LINK_H

#include "../src/qdisc/uapi.h"
#include "options.h"

/* Entries for a grammar's tables. The attribute numbers are those of confucius. */
#define LINK_NUMBERS								\
	{ "bandwidth", TCA_CONFUCIUS_BANDWIDTH, UNIT_RATE,			\
	  CONFUCIUS_BANDWIDTH_MIN, CONFUCIUS_BANDWIDTH_MAX },			\
	FRAMING_NUMBERS

#define FRAMING_NUMBERS								\
	{ "overhead", TCA_CONFUCIUS_OVERHEAD, UNIT_COUNT,			\
	  CONFUCIUS_OVERHEAD_MIN, CONFUCIUS_OVERHEAD_MAX },			\
	{ "mpu", TCA_CONFUCIUS_MPU, UNIT_COUNT, 0, CONFUCIUS_MPU_MAX }

#define LINK_KEYWORDS								\
	{ "unlimited", TCA_CONFUCIUS_BANDWIDTH, 0 },				\
	{ "noatm", TCA_CONFUCIUS_FRAMING, CONFUCIUS_FRAMING_NONE },		\
	{ "atm", TCA_CONFUCIUS_FRAMING, CONFUCIUS_FRAMING_ATM },		\
	{ "ptm", TCA_CONFUCIUS_FRAMING, CONFUCIUS_FRAMING_PTM }

/* A grammar's `special`: takes `raw`, `conservative` and the link keywords. */
int link_word(const struct grammar *grammar, struct values *values, int argc, char **argv);

/* Call after options_parse: an overhead counts from the IP header unless `raw` was given. */
void link_finish(struct values *values);

void show_bandwidth(const struct grammar *grammar, const struct values *values);
void show_framing(const struct grammar *grammar, const struct values *values);

#endif
