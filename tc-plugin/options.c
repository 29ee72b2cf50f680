// SPDX-License-Identifier: GPL-2.0
#include <stdarg.h>
#include <string.h>

#include "options.h"

#define FOR_EACH(entry, table) for (entry = (table); entry && entry->word; entry++)

void values_set(struct values *values, int attribute, long long value)
{
	values->has[attribute] = true;
	values->value[attribute] = value;
}

int options_complain(const struct grammar *grammar, const char *format, ...)
{
	va_list arguments;

	fprintf(stderr, "%s: ", grammar->kind);
	va_start(arguments, format);
	vfprintf(stderr, format, arguments);
	va_end(arguments);
	fputc('\n', stderr);
	return -1;
}

static const struct number_option *number_of(const struct grammar *grammar, int attribute)
{
	const struct number_option *option;

	FOR_EACH(option, grammar->numbers)
		if (option->attribute == attribute)
			return option;
	return NULL;
}

static bool is_wide(const struct number_option *option)
{
	return option && option->unit == UNIT_RATE;
}

static int take_number(const struct grammar *grammar, const struct number_option *option,
		       struct values *values, const char *text)
{
	struct text min = quantity_text(option->unit, option->min);
	struct text max = quantity_text(option->unit, option->max);
	const char *noun = quantity_noun(option->unit);
	long long value;

	if (!text)
		return options_complain(grammar, "\"%s\" needs %s from %s to %s", option->word,
					noun, min.chars, max.chars);
	if (!quantity_parse(option->unit, text, option->min, option->max, &value))
		return options_complain(grammar, "\"%s\" must be %s from %s to %s, not \"%s\"",
					option->word, noun, min.chars, max.chars, text);
	values_set(values, option->attribute, value);
	if (grammar->number_taken)
		grammar->number_taken(values, option->attribute);
	return 2;
}

/* Returns how many words the first option took, or -1. */
static int take_option(const struct grammar *grammar, struct values *values, int argc, char **argv)
{
	int taken = grammar->special ? grammar->special(grammar, values, argc, argv) : 0;
	const struct number_option *option;
	const struct keyword *keyword;
	const struct refusal *refusal;

	if (taken)
		return taken;
	FOR_EACH(option, grammar->numbers)
		if (!strcmp(*argv, option->word))
			return take_number(grammar, option, values, argc > 1 ? argv[1] : NULL);
	FOR_EACH(keyword, grammar->keywords)
		if (!strcmp(*argv, keyword->word)) {
			values_set(values, keyword->attribute, keyword->value);
			return 1;
		}
	FOR_EACH(refusal, grammar->refusals)
		if (!strcmp(*argv, refusal->word))
			return options_complain(grammar, "\"%s\" is not supported: %s", *argv,
						refusal->advice);
	if (strcmp(*argv, "help"))
		options_complain(grammar, "unknown option \"%s\"", *argv);
	fputs(grammar->usage, stderr);
	return -1;
}

int options_parse(const struct grammar *grammar, struct values *values, int argc, char **argv)
{
	for (int taken; argc > 0; argc -= taken, argv += taken) {
		taken = take_option(grammar, values, argc, argv);
		if (taken < 0)
			return -1;
	}
	return 0;
}

int options_send(const struct grammar *grammar, const struct values *values, struct nlmsghdr *n)
{
	struct rtattr *nest = addattr_nest(n, MESSAGE_ROOM, TCA_OPTIONS | NLA_F_NESTED);

	for (int attribute = 1; attribute < MAX_ATTRIBUTES; attribute++) {
		long long value = values->value[attribute];
		int error;

		if (!values->has[attribute])
			continue;
		if (attribute == grammar->name_attribute)
			error = addattr_l(n, MESSAGE_ROOM, attribute, values->name, NAME_SIZE);
		else if (is_wide(number_of(grammar, attribute)))
			error = addattr64(n, MESSAGE_ROOM, attribute, value);
		else
			error = addattr32(n, MESSAGE_ROOM, attribute, value);
		if (error)
			return -1;
	}
	addattr_nest_end(n, nest);
	return 0;
}

void options_receive(const struct grammar *grammar, struct values *values, struct rtattr *options)
{
	struct rtattr *table[MAX_ATTRIBUTES];

	if (!options)
		return;
	parse_rtattr(table, MAX_ATTRIBUTES - 1, RTA_DATA(options), RTA_PAYLOAD(options));
	for (int attribute = 1; attribute < MAX_ATTRIBUTES; attribute++) {
		const struct number_option *option = number_of(grammar, attribute);
		union { __s64 wide; __s32 with_sign; __u32 plain; } value;
		size_t size = is_wide(option) ? sizeof(value.wide) : sizeof(value.plain);

		if (attribute == grammar->name_attribute && table[attribute] &&
		    RTA_PAYLOAD(table[attribute]) == NAME_SIZE)
			memcpy(values->name, RTA_DATA(table[attribute]), NAME_SIZE - 1);
		if (!table[attribute] || RTA_PAYLOAD(table[attribute]) != size)
			continue;
		memcpy(&value, RTA_DATA(table[attribute]), size);
		if (is_wide(option))
			values_set(values, attribute, value.wide);
		else if (option && option->min < 0)
			values_set(values, attribute, value.with_sign);
		else
			values_set(values, attribute, value.plain);
	}
}

void show_number(const struct grammar *grammar, const struct values *values, int attribute)
{
	const struct number_option *option = number_of(grammar, attribute);
	long long value = values->value[attribute];

	if (!option || !values->has[attribute])
		return;
	print_string(PRINT_FP, NULL, "%s ", option->word);
	print_string(PRINT_FP, NULL, "%s ", quantity_text(option->unit, value).chars);
	if (option->unit == UNIT_DECIMAL)
		print_float(PRINT_JSON, option->word, NULL, (double)value / DECIMAL_SCALE);
	else if (option->unit == UNIT_MASK)
		print_string(PRINT_JSON, option->word, NULL, quantity_text(UNIT_MASK, value).chars);
	else if (option->min < 0)
		print_int(PRINT_JSON, option->word, NULL, value);
	else
		print_lluint(PRINT_JSON, option->word, NULL, value);
}

static const char *word_for(const struct grammar *grammar, const struct values *values,
			    int attribute)
{
	const struct keyword *keyword;

	FOR_EACH(keyword, grammar->keywords)
		if (keyword->attribute == attribute && keyword->value == values->value[attribute])
			return keyword->word;
	/* A module newer than this plugin. */
	return "unknown";
}

void show_flag(const struct grammar *grammar, const struct values *values, int attribute,
	       const char *key)
{
	if (!values->has[attribute])
		return;
	print_string(PRINT_FP, NULL, "%s ", word_for(grammar, values, attribute));
	print_bool(PRINT_JSON, key, NULL, values->value[attribute]);
}

void show_choice(const struct grammar *grammar, const struct values *values, int attribute,
		 const char *key)
{
	if (values->has[attribute])
		print_string(PRINT_ANY, key, "%s ", word_for(grammar, values, attribute));
}
