// SPDX-License-Identifier: GPL-2.0
/* Accessors for packets. shim.h says why. */

#include <linux/if_pppox.h>
#include <linux/if_vlan.h>
#include <linux/jhash.h>
#include <linux/netfilter.h>
#include <linux/ppp_defs.h>
#include <linux/sizes.h>
#include <net/dsfield.h>
#include <net/inet_ecn.h>
#include <net/netfilter/nf_conntrack_tuple.h>
#include <net/pkt_sched.h>

#include "compat.h"
#include "shim.h"

#define CB_OFFSET(field) (offsetof(struct sk_buff, cb) + offsetof(struct qdisc_skb_cb, field))
static_assert(offsetof(struct rq_skb, next) == offsetof(struct sk_buff, next));
static_assert(offsetof(struct rq_skb, pkt_len) == CB_OFFSET(pkt_len));
static_assert(offsetof(struct rq_skb, truesize) == CB_OFFSET(data));
static_assert(offsetofend(struct rq_skb, class) <= CB_OFFSET(data) + QDISC_CB_PRIV_LEN);

static u32 brought_hash(const struct sk_buff *skb)
{
	return skb->l4_hash || skb->sw_hash ? skb->hash : 0;
}

/* Copies what the accounts depend on, so that they balance even if the packet is reallocated. */
static void adopt(struct sk_buff *skb)
{
	struct rq_skb *ours = (struct rq_skb *)skb;

	ours->truesize = skb->truesize;
	ours->gso_size = skb_shinfo(skb)->gso_size;
	ours->link_header = max(skb_network_offset(skb), 0);
	ours->key = brought_hash(skb);
}

/* Adopts a packet, and counts it as queued. */
void rq_arrived(struct sk_buff *skb, struct Qdisc *sch)
{
	adopt(skb);
	WRITE_ONCE(sch->q.qlen, sch->q.qlen + 1);
	WRITE_ONCE(sch->qstats.backlog, sch->qstats.backlog + qdisc_pkt_len(skb));
}

void rq_skb_free(struct sk_buff *skb)
{
	kfree_skb_reason(skb, compat_drop_reason(RQ_DROP_OTHER));
}

void rq_skb_free_list(struct sk_buff *list)
{
	kfree_skb_list_reason(list, compat_drop_reason(RQ_DROP_OTHER));
}

static bool is_ip(__be16 protocol)
{
	return protocol == htons(ETH_P_IP) || protocol == htons(ETH_P_IPV6);
}

/* The length of the PPPoE and PPP headers at the network header, if IP follows them; or else 0. */
static int pppoe_headers(const struct sk_buff *skb)
{
	int offset = skb_network_offset(skb);
	__be16 protocol;

	if (skb->protocol != htons(ETH_P_PPP_SES) || offset < 0 ||
	    skb_copy_bits(skb, offset + sizeof(struct pppoe_hdr), &protocol, sizeof(protocol)))
		return 0;
	return protocol == htons(PPP_IP) || protocol == htons(PPP_IPV6) ? PPPOE_SES_HLEN : 0;
}

/* RQ_HEADER_BYTES from the IP header on; or NULL if it is short, not IP, or has them in fragments. */
const __u8 *rq_skb_linear_header(const struct sk_buff *skb)
{
	const u8 *header = skb_network_header(skb);

	if (!likely(skb->protocol == htons(ETH_P_IP)) && skb->protocol != htons(ETH_P_IPV6))
		return NULL;
	if (header < skb->data || header + RQ_HEADER_BYTES > skb_tail_pointer(skb))
		return NULL;
	return header;
}

/* Copies up to `len` bytes from the IP header on, and returns how many. */
__u32 rq_skb_peek(const struct sk_buff *skb, __u8 *into, __u32 len)
{
	int pppoe = pppoe_headers(skb), offset = skb_network_offset(skb) + pppoe;

	if (!(pppoe || is_ip(skb->protocol)) || offset < 0 || offset >= skb->len)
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

	*layout = (struct rq_layout){ .len = skb->len };
	if (!skb_is_gso(skb) || !skb_transport_header_was_set(skb))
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
		adopt(each);
	}
	rcu_read_unlock();
	consume_skb(skb);
	return segments;
}

/* Whether `len` bytes from the network header on are ours to change: a copy may share them. */
static bool make_writable(struct sk_buff *skb, unsigned int len)
{
	len += max(skb_network_offset(skb), 0);
	return pskb_may_pull(skb, len) && !skb_try_make_writable(skb, len);
}

/* Overwrites the start of the IP header that rq_skb_peek() gives. Returns whether it could. */
int rq_skb_store_header(struct sk_buff *skb, const __u8 *header, __u32 len)
{
	int pppoe = pppoe_headers(skb);
	u8 *start;

	if (!make_writable(skb, pppoe + len))
		return false;
	start = skb_network_header(skb) + pppoe;
	skb_postpull_rcsum(skb, start, len);
	memcpy(start, header, len);
	skb_postpush_rcsum(skb, start, len);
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

/* An IFB clears only the first of these marks, so a packet that has passed one keeps the second. */
int rq_skb_is_incoming(const struct sk_buff *skb)
{
#ifdef CONFIG_NET_REDIRECT
	return skb_is_redirected(skb) && skb->from_ingress;
#else
	return false;
#endif
}

int rq_skb_set_ce(struct sk_buff *skb)
{
	int pppoe = pppoe_headers(skb);
	void *header;

	if (!pppoe)
		return is_past_tags(skb) && INET_ECN_set_ce(skb);
	/* As far as IPv4's checksum, and IPv6's class. */
	if (!make_writable(skb, pppoe + sizeof(struct iphdr)))
		return false;
	header = skb_network_header(skb) + pppoe;
	return ((struct iphdr *)header)->version == 4 ? IP_ECN_set_ce(header) : IP6_ECN_set_ce(skb, header);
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
