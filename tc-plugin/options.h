/* SPDX-License-Identifier: GPL-2.0 */
/* A qdisc's options as tables, which drive parsing, error messages and printing alike. */
#ifndef PLUGIN_OPTIONS_H
#define PLUGIN_OPTIONS_H

#include "quantity.h"
#include "tc.h"

/* Attribute numbers stay below this. */
#define MAX_ATTRIBUTES 64

/* Room for every attribute, and far less than tc's request holds. */
#define MESSAGE_ROOM 2048

#define NAME_SIZE 16

/* Values by attribute number: what was typed, or what the kernel dumped. */
struct values {
	bool has[MAX_ATTRIBUTES];
	long long value[MAX_ATTRIBUTES];
	/* That of the grammar's name_attribute, filled up with zeros. */
	char name[NAME_SIZE];
};

/* A word followed by a value. The word is also the JSON key. */
struct number_option {
	const char *word;
	int attribute;
	enum unit unit;
	long long min, max;
};

/* A word that sets an attribute by itself. Attribute 0: it asks for what always holds. */
struct keyword {
	const char *word;
	int attribute;
	long long value;
};

/* Another qdisc's word, and why we lack it and what to type instead. */
struct refusal {
	const char *word;
	const char *advice;
};

/* Each table ends with an empty entry, and may be NULL. */
struct grammar {
	const char *kind;
	const char *usage;
	const struct number_option *numbers;
	const struct keyword *keywords;
	const struct refusal *refusals;
	/* Optional, and asked first. Returns how many words it took, or -1 after complaining. */
	int (*special)(const struct grammar *grammar, struct values *values, int argc, char **argv);
	/* Optional, and called after each number has been set. */
	void (*number_taken)(struct values *values, int attribute);
	/* Optional: the one attribute that is a name, which `special` sets. */
	int name_attribute;
};

void values_set(struct values *values, int attribute, long long value);

/* Prints "KIND: message" to standard error, and returns -1. */
__attribute__((format(printf, 2, 3)))
int options_complain(const struct grammar *grammar, const char *format, ...);

/* Returns 0, or -1 after complaining. Of two words that disagree, the later wins. */
int options_parse(const struct grammar *grammar, struct values *values, int argc, char **argv);

/* Appends TCA_OPTIONS with only the values that are set. Returns 0 or -1. */
int options_send(const struct grammar *grammar, const struct values *values, struct nlmsghdr *n);

/* Reads a dump, which may be NULL, leaving out attributes of the wrong size. */
void options_receive(const struct grammar *grammar, struct values *values, struct rtattr *options);

/* These print an attribute, if it was dumped, in a form that can be typed back in. */
void show_number(const struct grammar *grammar, const struct values *values, int attribute);
/* As its keyword; in JSON, true or false. */
void show_flag(const struct grammar *grammar, const struct values *values, int attribute,
	       const char *key);
/* As its keyword, in JSON too. */
void show_choice(const struct grammar *grammar, const struct values *values, int attribute,
		 const char *key);

#endif
