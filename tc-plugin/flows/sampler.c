// SPDX-License-Identifier: GPL-2.0
/*
 * The files hold lines of words. Times are seconds since the boot, and rates are in kbit/s.
 *
 *   hour, day    TIME LINK WAY RATE USE QUEUE_US WAIT_US     means over 10 s and 5 min; if unknown, RATE is 0 and QUEUE_US -1
 *   calls, live  START END LINK WAY HOST PEER RATE LATE      those that have ended, and those that go on
 *
 * A full file becomes NAME.old, so the history is bounded and outlives a restart of the sampler.
 */
#include "sampler.h"

#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "homes.h"

#define POLL_S 2
/* A dump of all flows costs far more than one of the qdiscs. */
#define POLLS_FOR_CALLS 5
/* An hour of one direction's lines, at their longest. */
#define BYTES_PER_WAY 24000
#define MAX_CALLS 64
/* A reading of conntrack can skip entries while others end, so a call's home is looked for so often. */
#define SEARCHES 4
/* In bit/s: where a link starts that has never been full, as router/common.sh has it. */
#define UNKNOWN_RATE 1000000000
/* A call outlasts a pause of this length. */
#define SILENCE_S 30
/* The hook may write to flash. */
#define FIRST_HOOK_S (15 * 60)
#define HOOK_PERIOD_S (6 * 3600)

struct sums {
	uint64_t rate, bytes, queue_us, wait_us;
	unsigned int polls, rates, queues;
};

struct series {
	const char *name;
	unsigned int polls;
	uint64_t since_ms;
	struct sums sums[2 * MAX_LINKS];
};

struct call {
	/* NULL for a free place. */
	const struct way *way;
	struct owned owned;
	unsigned int start, end, sightings, late;
	uint64_t rates;
	struct flow last;
};

static struct call calls[MAX_CALLS];
static long most_bytes;

static FILE *append(const char *name)
{
	FILE *file = fopen(name, "a");

	if (!file)
		err(1, "cannot write the history's file '%s'", name);
	return file;
}

static void finish(FILE *file, const char *name)
{
	long size = ftell(file);
	char old[16];

	fclose(file);
	snprintf(old, sizeof(old), "%s.old", name);
	if (size > most_bytes)
		rename(name, old);
}

static void add(struct sums *sums, const struct shaper *shaper, uint64_t bytes)
{
	sums->polls++;
	if (shaper->rate && (shaper->rate != UNKNOWN_RATE || !shaper->state || shaper->is_pinned)) {
		sums->rates++;
		sums->rate += shaper->rate;
	}
	sums->bytes += bytes;
	sums->wait_us += shaper->wait_us;
	if (shaper->queue_us >= 0) {
		sums->queues++;
		sums->queue_us += shaper->queue_us;
	}
}

static void write_means(struct series *series, const struct way *ways, size_t count, uint64_t now_ms)
{
	FILE *file = append(series->name);

	for (size_t each = 0; each < count; each++) {
		const struct sums *sums = &series->sums[each];

		if (sums->polls)
			fprintf(file, "%" PRIu64 " %s %s %" PRIu64 " %" PRIu64 " %ld %" PRIu64 "\n", now_ms / 1000,
				ways[each].link, way_name(&ways[each]), sums->rates ? sums->rate / sums->rates / 1000 : 0,
				sums->bytes * 8 / (now_ms - series->since_ms),
				sums->queues ? (long)(sums->queue_us / sums->queues) : -1, sums->wait_us / sums->polls);
	}
	finish(file, series->name);
	memset(series->sums, 0, sizeof(series->sums));
	series->since_ms = now_ms;
}

static void note_call(const struct flow *flow, void *way)
{
	static const struct flow nothing;
	const struct flow *last = &nothing;
	unsigned int now = uptime_ms() / 1000;
	struct call *call = NULL;
	struct owned owned = owner_of(flow, ((struct way *)way)->is_download);

	for (struct call *each = calls; each < calls + MAX_CALLS; each++) {
		if (each->way == way && !memcmp(&each->owned.ends, &owned.ends, sizeof(owned.ends))) {
			call = each;
			break;
		}
		if (!each->way && !call)
			call = each;
	}
	if (!call)
		return;
	if (!call->way)
		*call = (struct call){ .way = way, .owned = owned, .start = now - flow->stats.age_ms / 1000 };
	/* After a pause, the qdisc counts it as a new flow. */
	else if (flow->stats.age_ms > call->last.stats.age_ms && flow->drops >= call->last.drops)
		last = &call->last;
	call->late += (uint8_t)(flow->stats.missed_deadlines - last->stats.missed_deadlines) + flow->drops - last->drops;
	call->rates += flow->stats.rate;
	call->sightings++;
	call->end = now;
	call->last = *flow;
}

static void note_flow(const struct flow *flow, void *way)
{
	if (is_call(flow))
		note_call(flow, way);
}

static void write_call(FILE *file, const struct call *call)
{
	/* One that was seen only once was no call to speak of. */
	if (call->sightings > 1)
		fprintf(file, "%u %u %s %s %s %s %" PRIu64 " %u\n", call->start, call->end, call->way->link,
			way_name(call->way), call->owned.home, call->owned.ends.far,
			call->rates / call->sightings * 8 / 1000, call->late);
}

static void follow_calls(struct way *ways, size_t count, unsigned int now)
{
	FILE *ended = append("calls"), *live = append("live.new");
	struct owned *newcomers[MAX_CALLS];
	size_t found = 0;

	for (struct way *way = ways; way < ways + count; way++)
		if (way->shaper.protected_flows)
			each_flow(way->index, note_flow, way);
	for (struct call *call = calls; call < calls + MAX_CALLS; call++)
		if (call->way && call->sightings <= SEARCHES && call->end >= now &&
		    !strcmp(call->owned.home, call->owned.ends.near))
			newcomers[found++] = &call->owned;
	find_homes(newcomers, found);
	for (struct call *call = calls; call < calls + MAX_CALLS; call++) {
		bool is_over = call->end + SILENCE_S < now;

		if (call->way)
			write_call(is_over ? ended : live, call);
		if (is_over)
			call->way = NULL;
	}
	finish(ended, "calls");
	fclose(live);
	rename("live.new", "live");
}

/* Those that went on when the last sampler ended. */
static void keep_earlier_calls(void)
{
	FILE *ended = append("calls"), *live = fopen("live", "r");

	for (int byte; live && (byte = getc(live)) != EOF;)
		putc(byte, ended);
	if (live)
		fclose(live);
	finish(ended, "calls");
	unlink("live");
	unlink("live.new");
}

void sample(struct way *ways, size_t count, const char *hook)
{
	static struct series all[] = { { .name = "hour", .polls = 10 / POLL_S }, { .name = "day", .polls = 300 / POLL_S } };
	uint64_t sent[2 * MAX_LINKS];
	unsigned int next_hook = uptime_ms() / 1000 + FIRST_HOOK_S;

	most_bytes = BYTES_PER_WAY * count;
	keep_earlier_calls();
	all[0].since_ms = all[1].since_ms = uptime_ms();
	read_shapers(ways, count);
	for (unsigned int polls = 1;; polls++) {
		uint64_t now_ms;

		for (size_t each = 0; each < count; each++)
			sent[each] = ways[each].shaper.sent_bytes;
		sleep(POLL_S);
		now_ms = uptime_ms();
		read_shapers(ways, count);
		for (struct series *series = all; series < all + 2; series++) {
			for (size_t each = 0; each < count; each++) {
				const struct shaper *shaper = &ways[each].shaper;
				/* A qdisc that is made anew counts from 0. */
				uint64_t before = shaper->sent_bytes < sent[each] ? 0 : sent[each];

				if (shaper->is_ours)
					add(&series->sums[each], shaper, shaper->sent_bytes - before);
			}
			if (polls % series->polls == 0)
				write_means(series, ways, count, now_ms);
		}
		if (polls % POLLS_FOR_CALLS == 0)
			follow_calls(ways, count, now_ms / 1000);
		if (now_ms / 1000 >= next_hook) {
			next_hook += HOOK_PERIOD_S;
			if (system(hook))
				warnx("'%s' failed", hook);
		}
	}
}
