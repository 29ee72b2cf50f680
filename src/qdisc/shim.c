// SPDX-License-Identifier: GPL-2.0
/* Accessors for what bindgen cannot reach. shim.h says why. */

#include <linux/module.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <net/pkt_cls.h>
#include <net/pkt_sched.h>

#include "compat.h"
#include "private.h"

/* Registration */

struct rq_registration {
	struct Qdisc_ops ops;
	struct Qdisc_class_ops class_ops;
	struct rq_multiqueue multi;
	struct nla_policy policy[RQ_ATTRIBUTES];
	union rq_range {
		struct netlink_range_validation plain;
		struct netlink_range_validation_signed with_sign;
	} ranges[RQ_ATTRIBUTES];
};

static void set_rule(struct nla_policy *policy, union rq_range *range, const struct rq_rule *rule)
{
	static const u8 types[] = {
		[RQ_RULE_U32] = NLA_U32,
		[RQ_RULE_S32] = NLA_S32,
		[RQ_RULE_U64] = NLA_U64,
		[RQ_RULE_BYTES] = NLA_BINARY,
	};

	policy->type = types[rule->type];
	policy->validation_type = NLA_VALIDATE_RANGE_PTR;
	if (policy->type == NLA_S32) {
		range->with_sign.min = rule->min;
		range->with_sign.max = rule->max;
		policy->range_signed = &range->with_sign;
	} else {
		range->plain.min = rule->min;
		range->plain.max = rule->max;
		policy->range = &range->plain;
	}
}

/* Our classes are only views of flows: they can be listed, but not addressed or given children. */
static unsigned long class_find(struct Qdisc *sch, u32 id)
{
	return 0;
}

static struct Qdisc *class_leaf(struct Qdisc *sch, unsigned long class)
{
	return NULL;
}

static int class_dump(struct Qdisc *sch, unsigned long class, struct sk_buff *skb, struct tcmsg *tcm)
{
	tcm->tcm_handle |= TC_H_MIN(class);
	return 0;
}

static int register_both(struct rq_registration *new)
{
	int error = register_qdisc(&new->ops);

	if (error || !new->multi.ops.id[0])
		return error;
	error = register_qdisc(&new->multi.ops);
	if (error)
		unregister_qdisc(&new->ops);
	return error;
}

/* Returns the error to give. modprobe would take EEXIST to mean that we are loaded already. */
static int announce_stand_in(const char *id, int error)
{
	const char *module = module_name(THIS_MODULE);

	if (!error)
		pr_info("%s: Confucius is serving %s in the place of sch_%s\n", module, id, id);
	else if (error == -EEXIST)
		pr_err("%s: cannot serve %s: the kernel's own has that name; unload sch_%s first\n",
		       module, id, id);
	return error == -EEXIST ? -EBUSY : error;
}

int rq_register(const struct rq_kind *kind, void **handle)
{
	struct rq_registration *new = kzalloc(sizeof(*new), GFP_KERNEL);
	int error, attribute;

	if (!new)
		return -ENOMEM;
	for (attribute = 1; attribute < RQ_ATTRIBUTES; attribute++) {
		const struct rq_rule *rule = kind->rule(attribute);

		if (rule)
			set_rule(&new->policy[attribute], &new->ranges[attribute], rule);
	}
	new->class_ops = (struct Qdisc_class_ops){
		.find = class_find,
		.leaf = class_leaf,
		.walk = kind->walk,
		.dump = class_dump,
		.dump_stats = kind->dump_class_stats,
	};
	new->ops = (struct Qdisc_ops){
		.cl_ops = kind->walk ? &new->class_ops : NULL,
		.priv_size = sizeof(struct rq_private),
		.enqueue = kind->enqueue,
		.dequeue = kind->dequeue,
		.peek = kind->peek,
		.init = kind->init,
		.change = kind->change,
		.reset = kind->reset,
		.destroy = kind->destroy,
		.dump = kind->dump,
		.dump_stats = kind->dump_stats,
		.owner = THIS_MODULE,
	};
	memcpy(new->ops.id, kind->id, sizeof(new->ops.id) - 1);
	if (kind->takes_filters)
		rq_filters_fill(&new->class_ops);
	rq_multiqueue_fill(&new->multi, kind, &new->ops);
	error = register_both(new);
	if (kind->stands_in)
		error = announce_stand_in(new->ops.id, error);
	if (error)
		kfree(new);
	else
		*handle = new;
	return error;
}

void rq_unregister(void *handle)
{
	struct rq_registration *old = handle;

	if (old->multi.ops.id[0])
		unregister_qdisc(&old->multi.ops);
	unregister_qdisc(&old->ops);
	/* The last qdiscs are freed after a grace period; let that pass while their ops still exist. */
	rcu_barrier();
	kfree(old);
}

/* Services */

void *rq_alloc(unsigned long size)
{
	return kvmalloc(size, GFP_KERNEL_ACCOUNT | __GFP_NOWARN);
}

void rq_free(void *memory)
{
	kvfree(memory);
}

__u32 rq_random(void)
{
	return get_random_u32();
}

/* The qdisc */

const __u32 rq_anchor_offset = offsetof(struct Qdisc, privdata) + offsetof(struct rq_private, anchor);

__u32 rq_mtu(struct Qdisc *sch)
{
	return psched_mtu(qdisc_dev(sch));
}

void rq_lock(struct Qdisc *sch)
{
	sch_tree_lock(sch);
}

void rq_unlock(struct Qdisc *sch)
{
	sch_tree_unlock(sch);
}

void rq_timer_init(struct Qdisc *sch)
{
	qdisc_watchdog_init(&private(sch)->watchdog, sch);
}

void rq_timer_cancel(struct Qdisc *sch)
{
	qdisc_watchdog_cancel(&private(sch)->watchdog);
}

void rq_wait_until(struct Qdisc *sch, __u64 ns)
{
	qdisc_qstats_overlimit(sch);
	qdisc_watchdog_schedule_ns(&private(sch)->watchdog, ns);
}

void rq_kick(struct Qdisc *sch)
{
	qdisc_watchdog_schedule_ns(&private(sch)->watchdog, ktime_get_ns());
}

void rq_log_repair(struct Qdisc *sch)
{
	net_err_ratelimited("%s: qdisc %s %x: found its lists broken, and has rebuilt them\n",
			    qdisc_dev(sch)->name, sch->ops->id, TC_H_MAJ(sch->handle) >> 16);
}

/* Returns the length after. */
__u32 rq_shrink(struct Qdisc *sch, int packets, int bytes)
{
	WRITE_ONCE(sch->q.qlen, sch->q.qlen - packets);
	WRITE_ONCE(sch->qstats.backlog, sch->qstats.backlog - bytes);
	return sch->q.qlen;
}

void rq_tell_parents(struct Qdisc *sch, int packets, int bytes)
{
	qdisc_tree_reduce_backlog(sch, packets, bytes);
}

/*
 * Our notes lie where IP keeps its flags and the size to fragment at, and L2TP and PPTP pass the
 * control block on to IP as they find it.
 */
struct sk_buff *rq_sent(struct sk_buff *skb, struct Qdisc *sch)
{
	memset(qdisc_skb_cb(skb)->data, 0, QDISC_CB_PRIV_LEN);
	rq_shrink(sch, 1, qdisc_pkt_len(skb));
	qdisc_bstats_update(sch, skb);
	return skb;
}

/* A parked packet counts as queued. The parent takes it with qdisc_dequeue_peeked(). */
void rq_park(struct Qdisc *sch, struct sk_buff *skb)
{
	rq_shrink(sch, -1, -qdisc_pkt_len(skb));
	__skb_queue_head(&sch->gso_skb, skb);
}

struct sk_buff *rq_parked(struct Qdisc *sch)
{
	return skb_peek(&sch->gso_skb);
}

/* Drops */

void rq_drop_later(struct Qdisc *sch, struct sk_buff *skb, struct sk_buff **to_free, __u32 reason)
{
	compat_qdisc_drop(skb, sch, to_free, reason);
}

void rq_drop_now(struct Qdisc *sch, struct sk_buff *skb, __u32 reason)
{
	qdisc_qstats_drop(sch);
	kfree_skb_reason(skb, compat_drop_reason(reason));
}

/* Frees what a lowered limit has dropped, which may be a million packets. May sleep. */
void rq_free_excess(struct sk_buff *list)
{
	struct sk_buff *skb, *next;

	skb_list_walk_safe(list, skb, next) {
		skb_mark_not_on_list(skb);
		kfree_skb_reason(skb, compat_drop_reason(RQ_DROP_OVERLIMIT));
		cond_resched();
	}
}

void rq_free_after_rtnl(struct sk_buff *skb)
{
	rtnl_kfree_skbs(skb, skb);
}

/* The FIFO */

void rq_retired(struct Qdisc *sch, __u32 lost)
{
	net_err_ratelimited("%s: qdisc %s %x: lost track of %u packets, and is now a plain FIFO\n",
			    qdisc_dev(sch)->name, sch->ops->id, TC_H_MAJ(sch->handle) >> 16, lost);
}

int rq_fifo_enqueue(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free)
{
	if (sch->q.qlen < DEFAULT_TX_QUEUE_LEN)
		return qdisc_enqueue_tail(skb, sch);
	return compat_qdisc_drop(skb, sch, to_free, RQ_DROP_OVERLIMIT);
}

struct sk_buff *rq_fifo_dequeue(struct Qdisc *sch)
{
	return qdisc_dequeue_head(sch);
}

void rq_fifo_reset(struct Qdisc *sch)
{
	qdisc_reset_queue(sch);
}

/* Netlink */

/* Returns 0 or an errno. Then `culprit` is the refused attribute's number, or -1 if none is whole. */
int rq_validate(struct Qdisc *sch, const struct nlattr *options, int strict,
		struct netlink_ext_ack *extack, int *culprit)
{
	const struct rq_registration *kind = container_of(sch->ops, struct rq_registration, ops);
	struct netlink_ext_ack unheard = {};
	int error;

	if (!options)
		return 0;
	extack = extack ?: &unheard;
	error = __nla_validate(nla_data(options), nla_len(options), RQ_ATTRIBUTES - 1, kind->policy,
			       strict ? NL_VALIDATE_STRICT : NL_VALIDATE_LIBERAL, extack);
	*culprit = extack->bad_attr ? nla_type(extack->bad_attr) : -1;
	return error;
}

const __u8 *rq_attr_payload(const struct nlattr *attr, __u32 *len)
{
	*len = nla_len(attr);
	return nla_data(attr);
}

void rq_explain(struct netlink_ext_ack *extack, const __u8 *message)
{
	if (extack)
		extack->_msg = (const char *)message;
}

struct nlattr *rq_nest_begin(struct sk_buff *skb, int type)
{
	return nla_nest_start_noflag(skb, type);
}

int rq_option_put(struct sk_buff *skb, int type, const void *data, __u32 len)
{
	return nla_put(skb, type, len, data);
}

int rq_nest_end(struct sk_buff *skb, struct nlattr *nest, int failed)
{
	if (!failed)
		return nla_nest_end(skb, nest);
	nla_nest_cancel(skb, nest);
	return -EMSGSIZE;
}

struct sk_buff *rq_stats_message(struct gnet_dump *d)
{
	return d->skb;
}

int rq_stats_put(struct gnet_dump *d, const void *data, __u32 len)
{
	return gnet_stats_copy_app(d, (void *)data, len);
}

int rq_class_counts_put(struct gnet_dump *d, const struct rq_class_counts *counts)
{
	struct gnet_stats_queue queue = { .backlog = counts->bytes, .drops = counts->drops };
	struct gnet_stats_basic_sync sent;

	gnet_stats_basic_sync_init(&sent);
	u64_stats_set(&sent.bytes, counts->sent_bytes);
	u64_stats_set(&sent.packets, counts->sent_packets);
	return gnet_stats_copy_basic(d, NULL, &sent, false) ?:
	       gnet_stats_copy_queue(d, NULL, &queue, counts->packets);
}

/* Returns whether to go on. A dead class counts too, so that a resumed dump finds its place. */
int rq_walk_visit(struct Qdisc *sch, struct qdisc_walker *walker, __u32 class, int live)
{
	if (walker->stop)
		return false;
	if (live)
		return tc_qdisc_stats_dump(sch, class, walker);
	walker->count++;
	return true;
}
