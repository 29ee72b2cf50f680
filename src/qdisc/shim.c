// SPDX-License-Identifier: GPL-2.0
/* Accessors for what bindgen cannot reach. shim.h says why. */

#include <linux/if_vlan.h>
#include <linux/jhash.h>
#include <linux/module.h>
#include <linux/netfilter.h>
#include <linux/random.h>
#include <linux/sizes.h>
#include <linux/slab.h>
#include <net/dsfield.h>
#include <net/inet_ecn.h>
#include <net/netfilter/nf_conntrack_tuple.h>
#include <net/pkt_cls.h>
#include <net/pkt_sched.h>

#include "compat.h"
#include "private.h"

#define CB_OFFSET(field) (offsetof(struct sk_buff, cb) + offsetof(struct qdisc_skb_cb, field))
static_assert(offsetof(struct rq_skb, next) == offsetof(struct sk_buff, next));
static_assert(offsetof(struct rq_skb, pkt_len) == CB_OFFSET(pkt_len));
static_assert(offsetof(struct rq_skb, truesize) == CB_OFFSET(data));
static_assert(offsetofend(struct rq_skb, class) <= CB_OFFSET(data) + QDISC_CB_PRIV_LEN);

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

__u64 rq_now(void)
{
	return ktime_get_ns();
}

__u32 rq_random(void)
{
	return get_random_u32();
}

/* The qdisc */

struct rq_anchor *rq_anchor(struct Qdisc *sch)
{
	return &private(sch)->anchor;
}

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

/* Returns the length before. */
__u32 rq_grow(struct Qdisc *sch, int packets, int bytes)
{
	__u32 before = sch->q.qlen;

	WRITE_ONCE(sch->q.qlen, before + packets);
	WRITE_ONCE(sch->qstats.backlog, sch->qstats.backlog + bytes);
	return before;
}

void rq_tell_parents(struct Qdisc *sch, int packets, int bytes)
{
	qdisc_tree_reduce_backlog(sch, packets, bytes);
}

/*
 * Our notes lie where IP keeps its flags and the size to fragment at, and L2TP and PPTP pass the
 * control block on to IP as they find it.
 */
void rq_sent(struct Qdisc *sch, struct sk_buff *skb)
{
	memset(qdisc_skb_cb(skb)->data, 0, QDISC_CB_PRIV_LEN);
	rq_grow(sch, -1, -qdisc_pkt_len(skb));
	qdisc_bstats_update(sch, skb);
}

/* A parked packet counts as queued. The parent takes it with qdisc_dequeue_peeked(). */
void rq_park(struct Qdisc *sch, struct sk_buff *skb)
{
	rq_grow(sch, 1, qdisc_pkt_len(skb));
	__skb_queue_head(&sch->gso_skb, skb);
}

struct sk_buff *rq_parked(struct Qdisc *sch)
{
	return skb_peek(&sch->gso_skb);
}

/* The size table, if any, that the kernel applied on the way in: that of the root. Needs RCU. */
static const struct qdisc_size_table *size_table(struct Qdisc *sch)
{
	return rcu_dereference(rcu_dereference(sch->dev_queue->qdisc)->stab);
}

int rq_has_size_table(struct Qdisc *sch)
{
	bool has;

	rcu_read_lock();
	has = size_table(sch);
	rcu_read_unlock();
	return has;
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

/* Packets */

/* Copies what the accounts depend on, so that they balance even if the packet is reallocated. */
void rq_skb_adopt(struct sk_buff *skb)
{
	struct rq_skb *ours = (struct rq_skb *)skb;

	ours->truesize = skb->truesize;
	ours->is_gso = skb_is_gso(skb);
}

void rq_skb_free(struct sk_buff *skb)
{
	kfree_skb_reason(skb, compat_drop_reason(RQ_DROP_OTHER));
}

void rq_skb_free_list(struct sk_buff *list)
{
	kfree_skb_list_reason(list, compat_drop_reason(RQ_DROP_OTHER));
}

static u32 brought_hash(const struct sk_buff *skb)
{
	return skb->l4_hash || skb->sw_hash ? skb->hash : 0;
}

static bool is_ip(__be16 protocol)
{
	return protocol == htons(ETH_P_IP) || protocol == htons(ETH_P_IPV6);
}

void rq_skb_header(const struct sk_buff *skb, struct rq_header *header)
{
	int offset = skb_network_offset(skb);

	header->hash = brought_hash(skb);
	header->len = 0;
	if (!is_ip(skb->protocol) || offset < 0 || offset >= skb->len)
		return;
	header->len = min_t(u32, skb->len - offset, RQ_HEADER_BYTES);
	header->start = skb_header_pointer(skb, offset, header->len, header->copy);
	if (!header->start)
		header->len = 0;
}

/* Copies up to `len` bytes from the IP header on, and returns how many. */
__u32 rq_skb_peek(const struct sk_buff *skb, __u8 *into, __u32 len)
{
	int offset = skb_network_offset(skb);

	if (!is_ip(skb->protocol) || offset < 0 || offset >= skb->len)
		return 0;
	len = min_t(u32, skb->len - offset, len);
	return skb_copy_bits(skb, offset, into, len) ? 0 : len;
}

/* Skb::flow_hash() for the packets that only the kernel's dissector can read. */
__u32 rq_skb_hash(const struct sk_buff *skb)
{
	u32 brought = brought_hash(skb);
	struct flow_keys keys;

	skb_flow_dissect_flow_keys(skb, &keys, 0);
	if (keys.basic.ip_proto == IPPROTO_TCP) {
		/* A socket makes its flow label from its hash. */
		brought = 0;
		keys.tags.flow_label = 0;
	}
	return jhash_2words(flow_hash_from_keys(&keys), brought, 0);
}

static void undo_nat(const struct sk_buff *skb, struct rq_endpoints *ends)
{
#if IS_ENABLED(CONFIG_NF_CONNTRACK)
	struct nf_conntrack_tuple tuple = {};
	/* A packet that conntrack has not seen yet, as on an IFB, finds the other direction's tuple. */
	bool flip = !skb_nfct(skb);

	/* A packet that was translated from IPv6 may still have that connection's entry. */
	if (!nf_ct_get_tuple_skb(&tuple, skb) || tuple.src.l3num != NFPROTO_IPV4)
		return;
	ends->src[0] = (__force __u32)(flip ? tuple.dst.u3.ip : tuple.src.u3.ip);
	ends->dst[0] = (__force __u32)(flip ? tuple.src.u3.ip : tuple.dst.u3.ip);
	ends->sport = ntohs(flip ? tuple.dst.u.all : tuple.src.u.all);
	ends->dport = ntohs(flip ? tuple.src.u.all : tuple.dst.u.all);
#endif
}

void rq_skb_dissect(const struct sk_buff *skb, int nat, struct rq_endpoints *ends)
{
	struct flow_keys keys;

	skb_flow_dissect_flow_keys(skb, &keys, 0);
	if (keys.control.addr_type == FLOW_DISSECTOR_KEY_IPV4_ADDRS) {
		ends->ip_version = 4;
		ends->src[0] = (__force __u32)keys.addrs.v4addrs.src;
		ends->dst[0] = (__force __u32)keys.addrs.v4addrs.dst;
	} else if (keys.control.addr_type == FLOW_DISSECTOR_KEY_IPV6_ADDRS) {
		ends->ip_version = 6;
		memcpy(ends->src, &keys.addrs.v6addrs.src, sizeof(ends->src));
		memcpy(ends->dst, &keys.addrs.v6addrs.dst, sizeof(ends->dst));
	}
	ends->sport = ntohs(keys.ports.src);
	ends->dport = ntohs(keys.ports.dst);
	ends->protocol = keys.basic.ip_proto;
	/* In a tunnel, these are the inner addresses, while conntrack knows the outer ones. */
	if (nat && ends->ip_version == 4 && !(keys.control.flags & FLOW_DIS_ENCAPSULATION))
		undo_nat(skb, ends);
}

void rq_skb_layout(const struct sk_buff *skb, struct rq_layout *layout)
{
	const struct skb_shared_info *info = skb_shinfo(skb);
	const struct tcphdr *tcp;
	struct tcphdr copy;
	int offset;

	*layout = (struct rq_layout){ .len = skb->len, .link_header = max(skb_network_offset(skb), 0) };
	if (!info->gso_size || !skb_transport_header_was_set(skb))
		return;
	offset = skb->encapsulation ? skb_inner_transport_offset(skb) : skb_transport_offset(skb);
	if (offset < 0)
		return;
	layout->gso_size = info->gso_size;
	layout->all_headers = offset + sizeof(struct udphdr);
	if (info->gso_type & (SKB_GSO_TCPV4 | SKB_GSO_TCPV6)) {
		tcp = skb_header_pointer(skb, offset, sizeof(copy), &copy);
		layout->all_headers = offset + (tcp ? __tcp_hdrlen(tcp) : 0);
	}
}

/* What a size table makes of a packet's length. The kernel does not export its function for this. */
static u32 charged_length(const struct qdisc_size_table *table, u32 len)
{
	const struct tc_sizespec *spec = &table->szopts;
	int size = len + spec->overhead;

	if (spec->tsize) {
		u32 cell = max(size + spec->cell_align, 0) >> spec->cell_log;
		u32 laps = cell / spec->tsize;

		/* A packet that is longer than the table goes round it again. */
		size = (laps * table->data[spec->tsize - 1] + table->data[cell % spec->tsize])
		       << spec->size_log;
	}
	return clamp(size, 1, SZ_1M);
}

/* On success, consumes the aggregate and returns its segments, linked and adopted. */
struct sk_buff *rq_skb_split(struct sk_buff *skb, struct Qdisc *sch)
{
	const struct qdisc_size_table *table;
	struct sk_buff *segments, *each;

	segments = skb_gso_segment(skb, netif_skb_features(skb) & ~NETIF_F_GSO_MASK);
	if (IS_ERR_OR_NULL(segments))
		return NULL;
	rcu_read_lock();
	table = size_table(sch);
	for (each = segments; each; each = each->next) {
		compat_init_segment(each, table ? charged_length(table, each->len) : each->len);
		rq_skb_adopt(each);
	}
	rcu_read_unlock();
	consume_skb(skb);
	return segments;
}

/* Whether the first `len` bytes of the IP header are ours to change: a copy may share them. */
static bool make_writable(struct sk_buff *skb, unsigned int len)
{
	len += max(skb_network_offset(skb), 0);
	return pskb_may_pull(skb, len) && !skb_try_make_writable(skb, len);
}

/* Overwrites the start of the IP header that rq_skb_header() gave. Returns whether it could. */
int rq_skb_store_header(struct sk_buff *skb, const __u8 *header, __u32 len)
{
	if (!make_writable(skb, len))
		return false;
	skb_postpull_rcsum(skb, skb_network_header(skb), len);
	memcpy(skb_network_header(skb), header, len);
	skb_postpush_rcsum(skb, skb_network_header(skb), len);
	return true;
}

/*
 * Whether the network header is what follows any VLAN tags. In a bridged frame with two tags it is
 * the inner tag, which the kernel's helpers would edit as if it were IP.
 */
static bool is_past_tags(const struct sk_buff *skb)
{
	int depth;

	return !eth_type_vlan(skb->protocol) ||
	       (__vlan_get_protocol(skb, skb->protocol, &depth) && depth == skb_network_offset(skb));
}

int rq_skb_set_ce(struct sk_buff *skb)
{
	return is_past_tags(skb) && INET_ECN_set_ce(skb);
}

void rq_skb_clear_dscp(struct sk_buff *skb)
{
	__be16 protocol = skb_protocol(skb, true);
	bool ipv4 = protocol == htons(ETH_P_IP);
	int offset = skb_network_offset(skb);
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
	} header;
	/* As far as IPv4's checksum, and IPv6's class. */
	const int len = sizeof(header.v4);

	if (!is_ip(protocol) || !is_past_tags(skb) || offset < 0 ||
	    skb_copy_bits(skb, offset, &header, len))
		return;
	/* Most packets have none, and storing a shared header copies the packet. */
	if (!((ipv4 ? ipv4_get_dsfield(&header.v4) : ipv6_get_dsfield(&header.v6)) & ~INET_ECN_MASK))
		return;
	if (ipv4)
		ipv4_change_dsfield(&header.v4, INET_ECN_MASK, 0);
	else
		ipv6_change_dsfield(&header.v6, INET_ECN_MASK, 0);
	rq_skb_store_header(skb, (const __u8 *)&header, len);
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

int rq_class_queue_put(struct gnet_dump *d, __u32 packets, __u32 bytes)
{
	struct gnet_stats_queue queue = { .backlog = bytes };

	return gnet_stats_copy_queue(d, NULL, &queue, packets);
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
