/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the plugins use of tc, which installs no headers. Only symbols whose prototypes hold from
 * iproute2 5.15 to 7.1 belong here.
 */
#ifndef PLUGIN_TC_H
#define PLUGIN_TC_H

#include <linux/rtnetlink.h>
#include <stdbool.h>
#include <stdio.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* tc looks up KIND_qdisc_util and writes to `next`, so the struct is exported and not const. */
#define EXPORTED __attribute__((visibility("default")))

struct qdisc_util {
	struct qdisc_util *next;
	const char *id;
	int (*parse_qopt)(const struct qdisc_util *qu, int argc, char **argv, struct nlmsghdr *n,
			  const char *dev);
	int (*print_qopt)(const struct qdisc_util *qu, FILE *f, struct rtattr *options);
	int (*print_xstats)(const struct qdisc_util *qu, FILE *f, struct rtattr *xstats);
	int (*parse_copt)(const struct qdisc_util *qu, int argc, char **argv, struct nlmsghdr *n,
			  const char *dev);
	int (*print_copt)(const struct qdisc_util *qu, FILE *f, struct rtattr *options);
	int (*has_block)(const struct qdisc_util *qu, struct rtattr *options, __u32 block,
			 bool *has);
};

int get_size(unsigned int *bytes, const char *text);
int get_time(unsigned int *microseconds, const char *text);
int get_rate64(__u64 *bytes_per_second, const char *text);
char *sprint_time(__u32 microseconds, char *text);

int addattr_l(struct nlmsghdr *n, int maxlen, int type, const void *data, int size);
int addattr32(struct nlmsghdr *n, int maxlen, int type, __u32 value);
int addattr64(struct nlmsghdr *n, int maxlen, int type, __u64 value);
struct rtattr *addattr_nest(struct nlmsghdr *n, int maxlen, int type);
int addattr_nest_end(struct nlmsghdr *n, struct rtattr *nest);
int parse_rtattr(struct rtattr *table[], int max, struct rtattr *first, int len);

/* All output goes through these: writing to the FILE would break JSON. */
enum output { PRINT_FP = 1, PRINT_JSON = 2, PRINT_ANY = 4 };
enum color { COLOR_NONE = 6 };

int print_color_string(enum output, enum color, const char *key, const char *format,
		       const char *value);
int print_color_bool(enum output, enum color, const char *key, const char *format, bool value);
int print_color_float(enum output, enum color, const char *key, const char *format, double value);
int print_color_int(enum output, enum color, const char *key, const char *format, int value);
int print_color_lluint(enum output, enum color, const char *key, const char *format,
		       unsigned long long value);
void tc_print_rate(enum output, const char *key, const char *format, unsigned long long rate);
void print_nl(void);
bool is_json_context(void);
void open_json_object(const char *key);
void close_json_object(void);
void open_json_array(enum output, const char *key);
void close_json_array(enum output, const char *closing);

#define print_string(to, key, format, value) print_color_string(to, COLOR_NONE, key, format, value)
#define print_bool(to, key, format, value) print_color_bool(to, COLOR_NONE, key, format, value)
#define print_float(to, key, format, value) print_color_float(to, COLOR_NONE, key, format, value)
#define print_int(to, key, format, value) print_color_int(to, COLOR_NONE, key, format, value)
#define print_lluint(to, key, format, value) print_color_lluint(to, COLOR_NONE, key, format, value)

#endif
