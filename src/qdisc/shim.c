// SPDX-License-Identifier: GPL-2.0
/* Accessors for what bindgen cannot reach. shim.h says why. */

#include <linux/module.h>
#include <linux/netfilter.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <net/dsfield.h>
#include <net/inet_ecn.h>
#include <net/netfilter/nf_conntrack_tuple.h>
#include <net/pkt_cls.h>
#include <net/pkt_sched.h>

#include "compat.h"
#include "shim.h"

#define CB_OFFSET(field) (offsetof(struct sk_buff, cb) + offsetof(struct qdisc_skb_cb, field))
static_assert(offsetof(struct rq_skb, next) == offsetof(struct sk_buff, next));
static_assert(offsetof(struct rq_skb, pkt_len) == CB_OFFSET(pkt_len));
static_assert(offsetof(struct rq_skb, truesize) == CB_OFFSET(data));
static_assert(sizeof(struct rq_skb) <= CB_OFFSET(data) + QDISC_CB_PRIV_LEN);

struct rq_private {
	void *state;
	struct qdisc_watchdog watchdog;
};

static struct rq_private *private(struct Qdisc *sch)
{
	return qdisc_priv(sch);
}

/* Registration */

struct rq_registration {
	struct Qdisc_ops ops;
	struct Qdisc_class_ops class_ops;
};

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

int rq_register(const struct rq_kind *kind, void **handle)
{
	struct rq_registration *new = kzalloc(sizeof(*new), GFP_KERNEL);
	int error;

	if (!new)
		return -ENOMEM;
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
	error = register_qdisc(&new->ops);
	if (error)
		kfree(new);
	else
		*handle = new;
	return error;
}

void rq_unregister(void *handle)
{
	struct rq_registration *old = handle;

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

void **rq_state(struct Qdisc *sch)
{
	return &private(sch)->state;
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

void rq_sent(struct Qdisc *sch, struct sk_buff *skb)
{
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

void rq_drop_later(struct Qdisc *sch, struct sk_buff *skb, struct sk_buff **to_free)
{
	qdisc_qstats_drop(sch);
	__qdisc_drop(skb, to_free);
}

void rq_drop_now(struct Qdisc *sch, struct sk_buff *skb)
{
	qdisc_qstats_drop(sch);
	kfree_skb(skb);
}

/* With a NULL qdisc, the packet is not counted as dropped. */
void rq_drop_after_rtnl(struct Qdisc *sch, struct sk_buff *skb)
{
	if (sch)
		qdisc_qstats_drop(sch);
	rtnl_kfree_skbs(skb, skb);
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
	kfree_skb(skb);
}

static bool is_ip(__be16 protocol)
{
	return protocol == htons(ETH_P_IP) || protocol == htons(ETH_P_IPV6);
}

void rq_skb_header(const struct sk_buff *skb, struct rq_header *header)
{
	int offset = skb_network_offset(skb);

	header->hash = skb->l4_hash || skb->sw_hash ? skb->hash : 0;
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

__u32 rq_skb_hash(struct sk_buff *skb)
{
	return skb_get_hash(skb);
}

void rq_skb_dissect(const struct sk_buff *skb, struct rq_endpoints *ends)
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
}

void rq_skb_undo_nat(const struct sk_buff *skb, struct rq_endpoints *ends)
{
#if IS_ENABLED(CONFIG_NF_CONNTRACK)
	struct nf_conntrack_tuple tuple = {};
	/* A packet that conntrack has not seen yet, as on an IFB, finds the other direction's tuple. */
	bool flip = !skb_nfct(skb);

	if (!nf_ct_get_tuple_skb(&tuple, skb))
		return;
	ends->src[0] = (__force __u32)(flip ? tuple.dst.u3.ip : tuple.src.u3.ip);
	ends->dst[0] = (__force __u32)(flip ? tuple.src.u3.ip : tuple.dst.u3.ip);
	ends->sport = ntohs(flip ? tuple.dst.u.all : tuple.src.u.all);
	ends->dport = ntohs(flip ? tuple.src.u.all : tuple.dst.u.all);
#endif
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

/* On success, consumes the aggregate and returns its segments, linked and adopted. */
struct sk_buff *rq_skb_split(struct sk_buff *skb)
{
	struct sk_buff *segments, *each;

	segments = skb_gso_segment(skb, netif_skb_features(skb) & ~NETIF_F_GSO_MASK);
	if (IS_ERR_OR_NULL(segments))
		return NULL;
	for (each = segments; each; each = each->next) {
		compat_init_segment(each);
		rq_skb_adopt(each);
	}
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

int rq_skb_set_ce(struct sk_buff *skb)
{
	return INET_ECN_set_ce(skb);
}

void rq_skb_clear_dscp(struct sk_buff *skb)
{
	__be16 protocol = skb_protocol(skb, true);

	if (protocol == htons(ETH_P_IP) && make_writable(skb, sizeof(struct iphdr)))
		ipv4_change_dsfield(ip_hdr(skb), INET_ECN_MASK, 0);
	else if (protocol == htons(ETH_P_IPV6) && make_writable(skb, sizeof(struct ipv6hdr)))
		ipv6_change_dsfield(ipv6_hdr(skb), INET_ECN_MASK, 0);
}

/* Netlink */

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

struct nlattr *rq_options_begin(struct sk_buff *skb)
{
	return nla_nest_start_noflag(skb, TCA_OPTIONS);
}

int rq_option_put(struct sk_buff *skb, int type, const void *data, __u32 len)
{
	return nla_put(skb, type, len, data);
}

int rq_options_end(struct sk_buff *skb, struct nlattr *nest, int failed)
{
	if (!failed)
		return nla_nest_end(skb, nest);
	nla_nest_cancel(skb, nest);
	return -EMSGSIZE;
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
