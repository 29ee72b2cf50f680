/* SPDX-License-Identifier: GPL-2.0 */
/* How stopwatch.c tells lines.c what the guest is doing: with x86 instructions that do nothing. */

/* A long `nop`, all but its last byte, which is one of the marks. */
#define MARK_PREFIX "\017\037\200CNF"

enum { MARK_ENQUEUE = 1, MARK_DEQUEUE, MARK_RETURN, MARK_REPORT };
