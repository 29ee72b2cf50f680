// SPDX-License-Identifier: GPL-2.0
/*
 * A parent qdisc for `scripts/lab cost`, never installed. It times each enqueue and dequeue of its
 * one child with interrupts off, and can hold back a standing queue without the cost of a timer.
 *
 * The module's parameters are its controls and its dials, so only one instance makes sense.
 */
#include <linux/module.h>
#include <net/pkt_sched.h>

#include "marks.h"

#ifdef CONFIG_X86
#define mark(what) asm volatile(".ascii " __stringify(MARK_PREFIX) "; .byte %c0" : : "i"(what) : "memory")
#else
#define mark(what) do { } while (0)
#endif

static unsigned int hold;
module_param(hold, uint, 0644);
MODULE_PARM_DESC(hold, "Packets to leave in the child");

static bool overload;
module_param(overload, bool, 0644);
MODULE_PARM_DESC(overload, "Take one packet for every two that arrive");

static unsigned long long packets, longest_enqueue, longest_dequeue;
module_param(packets, ullong, 0644);
MODULE_PARM_DESC(packets, "Packets offered to the child");
module_param(longest_enqueue, ullong, 0644);
MODULE_PARM_DESC(longest_enqueue, "In nanoseconds");
module_param(longest_dequeue, ullong, 0644);
MODULE_PARM_DESC(longest_dequeue, "In nanoseconds");

#define ONLY_CLASS 1

struct stopwatch {
	struct Qdisc *child;
	/* What reading the clock adds to each measurement. */
	u64 clock_cost;
	bool may_send;
};

static void record(const struct stopwatch *watch, unsigned long long *longest, u64 start)
{
	u64 elapsed = ktime_get_ns() - start;

	if (elapsed > *longest + watch->clock_cost)
		*longest = elapsed - watch->clock_cost;
}

static int stopwatch_enqueue(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free)
{
	struct stopwatch *watch = qdisc_priv(sch);
	unsigned int len = qdisc_pkt_len(skb);
	unsigned long flags;
	int verdict;
	u64 start;

	local_irq_save(flags);
	start = ktime_get_ns();
	mark(MARK_ENQUEUE);
	verdict = watch->child->enqueue(skb, watch->child, to_free);
	mark(MARK_RETURN);
	record(watch, &longest_enqueue, start);
	local_irq_restore(flags);

	watch->may_send = ++packets & 1;
	if (verdict == NET_XMIT_SUCCESS) {
		sch->q.qlen++;
		sch->qstats.backlog += len;
	} else {
		qdisc_qstats_drop(sch);
	}
	return verdict;
}

static struct sk_buff *stopwatch_dequeue(struct Qdisc *sch)
{
	struct stopwatch *watch = qdisc_priv(sch);
	struct sk_buff *skb;
	unsigned long flags;
	u64 start;

	if (sch->q.qlen <= hold || (overload && !watch->may_send))
		return NULL;
	watch->may_send = false;

	local_irq_save(flags);
	start = ktime_get_ns();
	mark(MARK_DEQUEUE);
	skb = watch->child->dequeue(watch->child);
	mark(MARK_RETURN);
	record(watch, &longest_dequeue, start);
	local_irq_restore(flags);

	if (skb) {
		sch->q.qlen--;
		qdisc_qstats_backlog_dec(sch, skb);
		qdisc_bstats_update(sch, skb);
	}
	return skb;
}

static int stopwatch_init(struct Qdisc *sch, struct nlattr *options, struct netlink_ext_ack *extack)
{
	struct stopwatch *watch = qdisc_priv(sch);
	unsigned long long clock_cost = 0;
	unsigned long flags;

	watch->child = &noop_qdisc;
	if (sch->parent != TC_H_ROOT) {
		NL_SET_ERR_MSG(extack, "stopwatch must be the root");
		return -EOPNOTSUPP;
	}
	local_irq_save(flags);
	record(watch, &clock_cost, ktime_get_ns());
	local_irq_restore(flags);
	watch->clock_cost = clock_cost;
	return 0;
}

static struct Qdisc *stopwatch_leaf(struct Qdisc *sch, unsigned long class)
{
	return ((struct stopwatch *)qdisc_priv(sch))->child;
}

static void stopwatch_reset(struct Qdisc *sch)
{
	qdisc_reset(stopwatch_leaf(sch, ONLY_CLASS));
}

static void stopwatch_destroy(struct Qdisc *sch)
{
	qdisc_put(stopwatch_leaf(sch, ONLY_CLASS));
	mark(MARK_REPORT);
}

static int stopwatch_graft(struct Qdisc *sch, unsigned long class, struct Qdisc *new,
			   struct Qdisc **old, struct netlink_ext_ack *extack)
{
	struct stopwatch *watch = qdisc_priv(sch);

	*old = qdisc_replace(sch, new ?: &noop_qdisc, &watch->child);
	return 0;
}

static unsigned long stopwatch_find(struct Qdisc *sch, u32 classid)
{
	return ONLY_CLASS;
}

static void stopwatch_walk(struct Qdisc *sch, struct qdisc_walker *walker)
{
}

static const struct Qdisc_class_ops stopwatch_class_ops = {
	.graft = stopwatch_graft,
	.leaf = stopwatch_leaf,
	.find = stopwatch_find,
	.walk = stopwatch_walk,
};

static struct Qdisc_ops stopwatch_ops __read_mostly = {
	.id = "stopwatch",
	.cl_ops = &stopwatch_class_ops,
	.priv_size = sizeof(struct stopwatch),
	.enqueue = stopwatch_enqueue,
	.dequeue = stopwatch_dequeue,
	.peek = qdisc_peek_dequeued,
	.init = stopwatch_init,
	.reset = stopwatch_reset,
	.destroy = stopwatch_destroy,
	.owner = THIS_MODULE,
};

static int __init stopwatch_load(void)
{
	return register_qdisc(&stopwatch_ops);
}

static void __exit stopwatch_unload(void)
{
	unregister_qdisc(&stopwatch_ops);
}

module_init(stopwatch_load);
module_exit(stopwatch_unload);
MODULE_ALIAS("net-sch-stopwatch");
MODULE_DESCRIPTION("Times another qdisc, for benchmarks");
MODULE_LICENSE("GPL");
