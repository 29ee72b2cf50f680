/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The border between Rust and the kernel's qdisc API, most of which is inline functions and structs
 * that change between kernels. Nothing here depends on the kernel's version or configuration, so
 * one run of bindgen (`make bindings`) serves every target. The C holds no policy.
 */
#ifndef RQ_SHIM_H
#define RQ_SHIM_H

#include <linux/types.h>

struct Qdisc;
struct gnet_dump;
struct netlink_ext_ack;
struct nlattr;
struct qdisc_walker;
struct rq_common;
struct rq_pair;
struct sk_buff;

/* The start of an sk_buff, as far as the qdisc's part of its control block. packet.c checks it. */
struct rq_skb {
	struct sk_buff *next;
	void *others[3];
	__u32 tstamp[2];
	__u32 pkt_len;
	__u32 reserved;
	/* The rest is ours while we hold the packet. */
	__u32 truesize;
	__u16 gso_size;		/* 0 unless it is an aggregate */
	__u16 link_header;	/* the bytes that precede the network header */
	__u32 arrival;
	__u32 key;		/* at first, the flow hash that it brought along, or 0 */
	__u32 class;		/* that a filter chose, or 0 */
};

/* The start of a qdisc's private area. */
struct rq_anchor {
	void *state;
	void *filters;		/* NULL while it has none */
};

struct rq_labels {
	__u32 mark;
	__u32 priority;		/* the minor number, if the major is the qdisc's handle; or else 0 */
	__u16 protocol;		/* the EtherType after any VLAN tags */
	__u16 start;		/* the first 16 bits of the network header */
};

/* The words that the queues of a multi-queue root have in common. */
#define RQ_COMMON_WORDS 7

/* Enough for an IPv6 header and two ports. */
#define RQ_HEADER_BYTES 44

struct rq_endpoints {
	__u32 src[4];
	__u32 dst[4];
	__u16 sport;
	__u16 dport;
	__u8 ip_version;
	__u8 protocol;
};

struct rq_layout {
	__u32 len;
	__u32 all_headers;	/* those that each segment repeats */
	__u32 gso_size;		/* 0 unless the packet is an aggregate */
};

/* What every class has in `tc -s class`. */
struct rq_class_counts {
	__u64 sent_bytes;
	__u32 sent_packets;
	__u32 drops;
	__u32 packets;
	__u32 bytes;
};

/* Attributes are numbered below this. */
#define RQ_ATTRIBUTES 64

enum { RQ_RULE_U32, RQ_RULE_S32, RQ_RULE_U64, RQ_RULE_BYTES };

/* One entry of an nla_policy. */
struct rq_rule {
	__u64 min;		/* of the value, sign-extended, or of the number of bytes */
	__u64 max;
	__u32 type;		/* RQ_RULE_* */
};

enum { RQ_DROP_OTHER, RQ_DROP_OVERLIMIT, RQ_DROP_CONGESTED };

/* One kind of qdisc. From `enqueue` on, the functions are those of Qdisc_ops and Qdisc_class_ops. */
struct rq_kind {
	__u8 id[16];
	__u8 multiqueue_id[16];	/* of the root with one of these on each queue, or empty */
	__u32 takes_filters;
	__u32 stands_in;	/* whether the name is that of one of the kernel's own qdiscs */
	int (*change_queues)(struct Qdisc *const *queues, __u32 count, struct nlattr *opt,
			     struct netlink_ext_ack *extack);
	const struct rq_rule *(*rule)(__u32 attribute);
	int (*enqueue)(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free);
	struct sk_buff *(*dequeue)(struct Qdisc *sch);
	struct sk_buff *(*peek)(struct Qdisc *sch);
	int (*init)(struct Qdisc *sch, struct nlattr *opt, struct netlink_ext_ack *extack);
	int (*change)(struct Qdisc *sch, struct nlattr *opt, struct netlink_ext_ack *extack);
	void (*reset)(struct Qdisc *sch);
	void (*destroy)(struct Qdisc *sch);
	int (*dump)(struct Qdisc *sch, struct sk_buff *skb);
	int (*dump_stats)(struct Qdisc *sch, struct gnet_dump *d);
	/* Both or neither. */
	void (*walk)(struct Qdisc *sch, struct qdisc_walker *walker);
	int (*dump_class_stats)(struct Qdisc *sch, unsigned long class, struct gnet_dump *d);
};

/* Registration. rq_register() returns an errno, or 0 and a handle. */
int rq_register(const struct rq_kind *kind, void **handle);
void rq_unregister(void *handle);

/* Services. */
void *rq_alloc(unsigned long size);
void rq_free(void *memory);
/* The kernel's own, since a wrapper would cost every packet. The compiler checks that they agree. */
__s64 ktime_get(void);
__u32 rq_random(void);

/* The qdisc. */
/* Where a qdisc has its anchor. A call to find it would cost every packet ten instructions. */
extern const __u32 rq_anchor_offset;
__u32 rq_mtu(struct Qdisc *sch);
void rq_lock(struct Qdisc *sch);
void rq_unlock(struct Qdisc *sch);
void rq_timer_init(struct Qdisc *sch);
void rq_timer_cancel(struct Qdisc *sch);
void rq_wait_until(struct Qdisc *sch, __u64 ns);
void rq_kick(struct Qdisc *sch);
void rq_log_repair(struct Qdisc *sch);
__u32 rq_shrink(struct Qdisc *sch, int packets, int bytes);
void rq_tell_parents(struct Qdisc *sch, int packets, int bytes);
struct sk_buff *rq_sent(struct sk_buff *skb, struct Qdisc *sch);
void rq_park(struct Qdisc *sch, struct sk_buff *skb);
struct sk_buff *rq_parked(struct Qdisc *sch);

/* Drops. `reason` is one of RQ_DROP_*. */
void rq_drop_later(struct Qdisc *sch, struct sk_buff *skb, struct sk_buff **to_free, __u32 reason);
void rq_drop_now(struct Qdisc *sch, struct sk_buff *skb, __u32 reason);
void rq_free_excess(struct sk_buff *list);
void rq_free_after_rtnl(struct sk_buff *skb);

/* The FIFO that takes the place of a retired qdisc. */
void rq_retired(struct Qdisc *sch, __u32 lost);
int rq_fifo_enqueue(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free);
struct sk_buff *rq_fifo_dequeue(struct Qdisc *sch);
void rq_fifo_reset(struct Qdisc *sch);

/* Packets, in packet.c. */
void rq_arrived(struct sk_buff *skb, struct Qdisc *sch);
void rq_skb_free(struct sk_buff *skb);
void rq_skb_free_list(struct sk_buff *list);
const __u8 *rq_skb_linear_header(const struct sk_buff *skb);
__u32 rq_skb_peek(const struct sk_buff *skb, __u8 *into, __u32 len);
__u32 rq_skb_hash(const struct sk_buff *skb);
void rq_skb_dissect(const struct sk_buff *skb, int nat, struct rq_endpoints *ends);
void rq_skb_layout(const struct sk_buff *skb, struct rq_layout *layout);
int rq_has_size_table(struct Qdisc *sch);
struct sk_buff *rq_skb_split(struct sk_buff *skb, struct Qdisc *sch);
int rq_skb_store_header(struct sk_buff *skb, const __u8 *header, __u32 len);
int rq_skb_is_incoming(const struct sk_buff *skb);
int rq_skb_set_ce(struct sk_buff *skb);
void rq_skb_clear_dscp(struct sk_buff *skb);

/* Filters and labels, in filters.c. */
int rq_filters_init(struct Qdisc *sch, struct netlink_ext_ack *extack);
void rq_filters_destroy(struct Qdisc *sch);
int rq_filters_run(struct sk_buff *skb, struct Qdisc *sch, struct sk_buff **to_free, __u32 *class);
void rq_skb_labels(const struct sk_buff *skb, const struct Qdisc *sch, struct rq_labels *labels);

/* What a device's queues have in common, in multiqueue.c. rq_common() gives NULL elsewhere. */
struct rq_common *rq_common(struct Qdisc *sch);
void rq_common_leave(struct Qdisc *sch);
__u64 rq_common_get(struct rq_common *common, __u32 word);
void rq_common_replace(struct rq_common *common, __u32 word, __u64 old, __u64 with);
__u64 rq_common_add(struct rq_common *common, __u32 word, __u64 amount);

/* What a link's two directions have in common, in pair.c. */
struct rq_pair_name {
	__u64 namespace;
	__u8 name[16];
};

__u64 rq_namespace(struct Qdisc *sch);
#define RQ_NAME_SIZE 16
void rq_device_name(struct Qdisc *sch, __u8 *name);
struct rq_pair *rq_pair_join(const struct rq_pair_name *name, void **state);
void *rq_pair_leave(struct rq_pair *pair);
void *rq_pair_lock(struct rq_pair *pair);
void rq_pair_unlock(struct rq_pair *pair);

/* In stand_in.c, which only the stand-in has. */
struct rq_wishes {
	__u8 pair[RQ_NAME_SIZE];
	__u32 follows;
	__u32 watches;
	__u32 reserve;
};
void rq_stand_in_wishes(const __u8 *device, struct rq_wishes *wishes);

/* Netlink. */
int rq_validate(struct Qdisc *sch, const struct nlattr *options, int strict,
		struct netlink_ext_ack *extack, int *culprit);
const __u8 *rq_attr_payload(const struct nlattr *attr, __u32 *len);
void rq_explain(struct netlink_ext_ack *extack, const __u8 *message);
struct nlattr *rq_nest_begin(struct sk_buff *skb, int type);
int rq_option_put(struct sk_buff *skb, int type, const void *data, __u32 len);
int rq_nest_end(struct sk_buff *skb, struct nlattr *nest, int failed);
struct sk_buff *rq_stats_message(struct gnet_dump *d);
int rq_stats_put(struct gnet_dump *d, const void *data, __u32 len);
int rq_class_counts_put(struct gnet_dump *d, const struct rq_class_counts *counts);
int rq_walk_visit(struct Qdisc *sch, struct qdisc_walker *walker, __u32 class, int live);

#endif
