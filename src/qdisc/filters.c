// SPDX-License-Identifier: GPL-2.0
/* tc filters on a qdisc, and the other labels by which a packet chooses its queue. */

#include <linux/if_vlan.h>

#include "private.h"

static struct tcf_block *filter_block(struct Qdisc *sch, unsigned long class,
				      struct netlink_ext_ack *extack)
{
	return class ? NULL : private(sch)->block;
}

/* A filter's class is only a number to us, so there is nothing to hold. */
static unsigned long filter_bind(struct Qdisc *sch, unsigned long parent, u32 id)
{
	return 0;
}

static void filter_unbind(struct Qdisc *sch, unsigned long class)
{
}

void rq_filters_fill(struct Qdisc_class_ops *ops)
{
	ops->tcf_block = filter_block;
	ops->bind_tcf = filter_bind;
	ops->unbind_tcf = filter_unbind;
}

static struct tcf_proto __rcu **filter_list(struct Qdisc *sch)
{
	return (struct tcf_proto __rcu __force **)&private(sch)->anchor.filters;
}

int rq_filters_init(struct Qdisc *sch, struct netlink_ext_ack *extack)
{
	return tcf_block_get(&private(sch)->block, filter_list(sch), sch, extack);
}

void rq_filters_destroy(struct Qdisc *sch)
{
	tcf_block_put(private(sch)->block);
}

/*
 * Runs the filters and their actions. Returns 0, with the class that they chose or 0; or else, if
 * they took the packet, what `enqueue` is to return.
 */
int rq_filters_run(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free, __u32 *class)
{
	const struct tcf_proto *first = rcu_dereference_bh(*filter_list(sch));
	struct tcf_result result = {};
	int action = first ? tcf_classify(skb, NULL, first, &result, false) : TC_ACT_UNSPEC;

	*class = action < 0 ? 0 : result.classid;
	switch (action) {
	case TC_ACT_STOLEN:
	case TC_ACT_QUEUED:
	case TC_ACT_TRAP:
		__qdisc_drop(skb, to_free);
		return NET_XMIT_SUCCESS | __NET_XMIT_STOLEN;
	/* Nothing below a qdisc carries out a BPF program's redirection. */
	case TC_ACT_REDIRECT:
	case TC_ACT_SHOT:
		qdisc_drop(skb, sch, to_free);
		return NET_XMIT_SUCCESS | __NET_XMIT_BYPASS;
	}
	return 0;
}

/* Apart, so that the usual packet needs no stack frame. */
static noinline void read_tagged_or_paged(const struct sk_buff *skb, struct rq_labels *labels)
{
	int offset = skb_network_offset(skb);
	__be16 start;

	labels->protocol = ntohs(skb_protocol(skb, true));
	labels->start = offset < 0 || skb_copy_bits(skb, offset, &start, sizeof(start)) ? 0 : ntohs(start);
}

void rq_skb_labels(const struct sk_buff *skb, const struct Qdisc *sch, struct rq_labels *labels)
{
	/* The queues of a multi-queue root have no handles, and answer to the root's. */
	u32 handle = sch->handle ?: TC_H_MAJ(sch->parent);
	const u8 *start = skb_network_header(skb);

	labels->mark = skb->mark;
	labels->priority = TC_H_MAJ(skb->priority) == handle ? TC_H_MIN(skb->priority) : 0;
	if (unlikely(eth_type_vlan(skb->protocol) || start < skb->data || start + 2 > skb_tail_pointer(skb)))
		return read_tagged_or_paged(skb, labels);
	labels->protocol = ntohs(skb->protocol);
	labels->start = start[0] << 8 | start[1];
}
