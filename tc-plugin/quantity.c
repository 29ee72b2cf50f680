// SPDX-License-Identifier: GPL-2.0
/*
 * tc's own parsers let "nan", negative and huge values wrap into plausible ones, and its printers
 * round. So the number is read here, and tc is asked only what the suffix is worth.
 */
#include <stdlib.h>
#include <string.h>

#include "quantity.h"
#include "tc.h"

/* The value of one `suffix` in the unit, or 0 if there is no such suffix. */
static double suffix_value(enum unit unit, const char *suffix)
{
	unsigned int small;
	char probe[16];
	__u64 rate;

	if (unit == UNIT_PERCENT && !strcmp(suffix, "%"))
		return 1;
	if (strlen(suffix) > 8 || strspn(suffix, "BCEGIKMPSTUbcegikmpstu") != strlen(suffix))
		return 0;
	/* Eight for a rate, so that bits make whole bytes. */
	snprintf(probe, sizeof(probe), "%d%s", unit == UNIT_RATE ? 8 : 1, suffix);

	switch (unit) {
	case UNIT_COUNT:
	case UNIT_MASK:
	case UNIT_PERCENT:
		return !*suffix;
	case UNIT_PACKETS:
		return !*suffix || !strcmp(suffix, "p");
	case UNIT_TIME:
		return get_time(&small, probe) ? 0 : small;
	case UNIT_SIZE:
		return get_size(&small, probe) ? 0 : small;
	case UNIT_RATE:
		return get_rate64(&rate, probe) ? 0 : rate / 8.0;
	case UNIT_DECIMAL:
		return *suffix ? 0 : DECIMAL_SCALE;
	}
	return 0;
}

bool quantity_parse(enum unit unit, const char *text, long long min, long long max,
		    long long *value)
{
	char *suffix;
	double number = unit == UNIT_MASK ? strtoll(text, &suffix, 0) : strtod(text, &suffix);
	double scale = suffix_value(unit, suffix);
	long long rounded;

	if (suffix == text || scale == 0)
		return false;
	number *= scale;
	/* Written so that NaN fails. The slack is for the binary error in "0.00001". */
	if (!(number >= min - 1e-6 && number <= max + 1e-6))
		return false;
	rounded = (long long)(number < 0 ? number - 0.5 : number + 0.5);
	if ((unit == UNIT_COUNT || unit == UNIT_PACKETS || unit == UNIT_PERCENT) &&
	    (double)rounded != number)
		return false;
	/* Less than one of the unit is none to tc, and so to cake. */
	*value = min == 0 && number < 1 ? 0 : rounded;
	return true;
}

/* Writes the value with the largest suffix that divides it. */
static struct text with_suffix(unsigned long long value, unsigned int step,
			       const char *const *suffix)
{
	struct text text;

	for (; value && value % step == 0 && suffix[1]; suffix++)
		value /= step;
	snprintf(text.chars, sizeof(text.chars), "%llu%s", value, *suffix);
	return text;
}

static struct text decimal(long long value)
{
	struct text text;
	int end = snprintf(text.chars, sizeof(text.chars), "%lld.%08lld", value / DECIMAL_SCALE,
			   value % DECIMAL_SCALE);

	while (text.chars[end - 1] == '0')
		end--;
	text.chars[end - (text.chars[end - 1] == '.')] = '\0';
	return text;
}

struct text quantity_text(enum unit unit, long long value)
{
	static const char *const times[] = { "us", "ms", "s", NULL };
	static const char *const sizes[] = { "b", "Kb", "Mb", "Gb", NULL };
	static const char *const rates[] = { "bit", "Kbit", "Mbit", "Gbit", NULL };
	struct text text;

	switch (unit) {
	case UNIT_TIME:
		return with_suffix(value, 1000, times);
	case UNIT_SIZE:
		return with_suffix(value, 1024, sizes);
	case UNIT_RATE:
		return with_suffix(value * 8ULL, 1000, rates);
	case UNIT_DECIMAL:
		return decimal(value);
	case UNIT_MASK:
		snprintf(text.chars, sizeof(text.chars), "%#llx", value);
		return text;
	default:
		snprintf(text.chars, sizeof(text.chars), "%lld", value);
		return text;
	}
}

const char *quantity_noun(enum unit unit)
{
	static const char *const nouns[] = {
		[UNIT_COUNT] = "a whole number",
		[UNIT_PACKETS] = "a number of packets",
		[UNIT_PERCENT] = "a whole percentage",
		[UNIT_MASK] = "a mask",
		[UNIT_TIME] = "a time",
		[UNIT_SIZE] = "a size",
		[UNIT_RATE] = "a rate",
		[UNIT_DECIMAL] = "a number",
	};

	return nouns[unit];
}
