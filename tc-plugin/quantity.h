/* SPDX-License-Identifier: GPL-2.0 */
/* Numbers with tc's units, to and from text. */
#ifndef PLUGIN_QUANTITY_H
#define PLUGIN_QUANTITY_H

#include <stdbool.h>

enum unit {
	UNIT_COUNT,	/* a whole number, which may be negative */
	UNIT_PACKETS,	/* a whole number, which may end in "p" as other qdiscs show it */
	UNIT_PERCENT,	/* a whole number, which may end in "%" */
	UNIT_MASK,	/* bits, written as in C: 0xff, 0377 or 255 */
	UNIT_TIME,	/* microseconds */
	UNIT_SIZE,	/* bytes */
	UNIT_RATE,	/* bytes per second; the one unit that takes 64 bits in netlink */
	UNIT_DECIMAL,	/* a fraction, times DECIMAL_SCALE */
};

#define DECIMAL_SCALE 100000000

struct text {
	char chars[64];
};

/* False unless the text is such a quantity, from min to max. */
bool quantity_parse(enum unit unit, const char *text, long long min, long long max,
		    long long *value);

/* Never rounds, so that parsing the text gives the value back. */
struct text quantity_text(enum unit unit, long long value);

/* For messages: "a time", "a whole number" and so on. */
const char *quantity_noun(enum unit unit);

#endif
