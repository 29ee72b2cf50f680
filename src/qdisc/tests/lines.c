// SPDX-License-Identifier: GPL-2.0
/*
 * A QEMU plugin for `scripts/lab cost --cache-lines`. It counts the cache lines of data and of code
 * that an x86 guest touches between the marks of stopwatch.c, from one enqueue to the next. When the
 * stopwatch is deleted, it writes the means over the last packets to the file that `out=` names.
 */
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include "marks.h"

/* Debian does not package QEMU's header. These are of version 1 of its interface for plugins. */
const int qemu_plugin_version = 1;
struct block;
struct instruction;
typedef void on_execution(unsigned int cpu, void *argument);
typedef void on_access(unsigned int cpu, uint32_t kind, uint64_t address, void *argument);
size_t qemu_plugin_tb_n_insns(const struct block *);
struct instruction *qemu_plugin_tb_get_insn(const struct block *, size_t index);
const void *qemu_plugin_insn_data(const struct instruction *);
size_t qemu_plugin_insn_size(const struct instruction *);
uint64_t qemu_plugin_insn_vaddr(const struct instruction *);
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t id, void (*)(uint64_t id, struct block *));
void qemu_plugin_register_vcpu_insn_exec_cb(struct instruction *, on_execution *, int flags, void *);
void qemu_plugin_register_vcpu_mem_cb(struct instruction *, on_access *, int flags, int kinds, void *);
#define READS_AND_WRITES 3

#define LINE_BITS 6
#define PACKETS 20000
/* More than any packet touches. */
#define SLOTS 4096

/* A set of lines. A slot is taken only if it carries the present packet's number. */
struct lines {
	struct {
		uint64_t line, packet;
	} slots[SLOTS];
	uint16_t counts[PACKETS];
};

static struct lines data, code;
static uint64_t packet, first_packet;
static int counting;
static char file[4096];

static void touch(struct lines *set, uint64_t address)
{
	uint64_t line = address >> LINE_BITS;

	for (uint64_t tries = 0; counting && tries < SLOTS; tries++) {
		typeof(set->slots[0]) *slot = &set->slots[(line + tries) % SLOTS];

		if (slot->packet != packet) {
			slot->packet = packet;
			slot->line = line;
			set->counts[packet % PACKETS]++;
		}
		if (slot->line == line)
			return;
	}
}

static double mean(const struct lines *set)
{
	uint64_t sum = 0, count = 0;

	for (; count < PACKETS && count < packet - first_packet; count++)
		sum += set->counts[(packet - count) % PACKETS];
	return (double)sum / count;
}

static void report(void)
{
	FILE *out = fopen(file, "w");

	if (!out)
		return perror(file);
	fprintf(out, "%.2f %.2f\n", mean(&data), mean(&code));
	fclose(out);
	first_packet = packet;
}

static void marked(unsigned int cpu, void *argument)
{
	uintptr_t mark = (uintptr_t)argument;

	counting = mark == MARK_ENQUEUE || mark == MARK_DEQUEUE;
	if (mark == MARK_ENQUEUE) {
		packet++;
		data.counts[packet % PACKETS] = code.counts[packet % PACKETS] = 0;
	} else if (mark == MARK_REPORT) {
		report();
	}
}

static void executed(unsigned int cpu, void *address)
{
	touch(&code, (uintptr_t)address);
}

static void accessed(unsigned int cpu, uint32_t kind, uint64_t address, void *argument)
{
	touch(&data, address);
}

static void translated(uint64_t id, struct block *block)
{
	uint64_t last = 0;

	for (size_t index = 0; index < qemu_plugin_tb_n_insns(block); index++) {
		struct instruction *each = qemu_plugin_tb_get_insn(block, index);
		const uint8_t *bytes = qemu_plugin_insn_data(each);
		uint64_t address = qemu_plugin_insn_vaddr(each);

		if (qemu_plugin_insn_size(each) == sizeof(MARK_PREFIX) &&
		    !memcmp(bytes, MARK_PREFIX, sizeof(MARK_PREFIX) - 1))
			qemu_plugin_register_vcpu_insn_exec_cb(
				each, marked, 0, (void *)(uintptr_t)bytes[sizeof(MARK_PREFIX) - 1]);
		if (address >> LINE_BITS != last >> LINE_BITS)
			qemu_plugin_register_vcpu_insn_exec_cb(each, executed, 0, (void *)address);
		qemu_plugin_register_vcpu_mem_cb(each, accessed, 0, READS_AND_WRITES, NULL);
		last = address;
	}
}

int qemu_plugin_install(uint64_t id, const void *info, int count, char **arguments)
{
	if (count != 1 || sscanf(arguments[0], "out=%4095[^\n]", file) != 1)
		return -1;
	qemu_plugin_register_vcpu_tb_trans_cb(id, translated);
	return 0;
}
