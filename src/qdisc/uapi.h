/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The netlink interface of the confucius qdisc, read by both the tc plugin and bindgen.
 *
 * Released numbers and layouts never change: attributes and fields are only appended. A reader
 * treats fields past the end of a shorter struct as zero, and ignores those it does not know.
 * What is appended here needs a line in confucius.yaml, and an attribute also a Rule in its qdisc.
 */
#ifndef CONFUCIUS_UAPI_H
#define CONFUCIUS_UAPI_H

#include <linux/types.h>

/* Nested in TCA_OPTIONS. A change alters only the attributes that it carries. */
enum {
	TCA_CONFUCIUS_UNSPEC,
	TCA_CONFUCIUS_PAD,
	TCA_CONFUCIUS_LAMBDA,		/* u32, doublings per ms, times CONFUCIUS_LAMBDA_SCALE */
	TCA_CONFUCIUS_INTERVAL,		/* u32, us */
	TCA_CONFUCIUS_LIMIT,		/* u32, packets */
	TCA_CONFUCIUS_BUCKETS,		/* u32, flows */
	TCA_CONFUCIUS_MEMLIMIT,		/* u32, bytes; 0 follows the rate */
	TCA_CONFUCIUS_GUARD,		/* u32, 0 or 1 */
	TCA_CONFUCIUS_AQM,		/* u32, 0 or 1 */
	TCA_CONFUCIUS_ECN,		/* u32, 0 or 1 */
	TCA_CONFUCIUS_BANDWIDTH,	/* u64, bytes per second; 0 is unlimited */
	TCA_CONFUCIUS_OVERHEAD,		/* s32, bytes added to each packet */
	TCA_CONFUCIUS_RAW,		/* u32; 1: add it to the kernel's length, 0: to the IP length */
	TCA_CONFUCIUS_MPU,		/* u32, bytes */
	TCA_CONFUCIUS_FRAMING,		/* u32, CONFUCIUS_FRAMING_* */
	TCA_CONFUCIUS_INGRESS,		/* u32, 0 or 1 */
	TCA_CONFUCIUS_SPLIT_GSO,	/* u32, 0 or 1 */
	TCA_CONFUCIUS_FLOW_MODE,	/* u32, CONFUCIUS_FLOW_* */
	TCA_CONFUCIUS_NAT,		/* u32, 0 or 1 */
	TCA_CONFUCIUS_RTT,		/* u32, us */
	TCA_CONFUCIUS_WASH,		/* u32, 0 or 1 */
	TCA_CONFUCIUS_RESERVE,		/* u32, percent of the link */
	TCA_CONFUCIUS_L4S,		/* u32, 0 or 1 */
	TCA_CONFUCIUS_CE_THRESHOLD,	/* u32, us */
	TCA_CONFUCIUS_DIFFSERV,		/* u32, CONFUCIUS_DIFFSERV_* */
	TCA_CONFUCIUS_FWMARK,		/* u32, the bits of the firewall's mark that name a tin */
	TCA_CONFUCIUS_ACK_FILTER,	/* u32, CONFUCIUS_ACK_FILTER_* */
	TCA_CONFUCIUS_AUTORATE,		/* u32, 0 or 1; a bandwidth that does not precede it sets 0 */
	TCA_CONFUCIUS_AUTO,		/* u32, 0 or 1, likewise; the bandwidth is then the present one */
	TCA_CONFUCIUS_FLOOR,		/* u64, the least bytes per second under auto; 0 is none */
	TCA_CONFUCIUS_CEILING,		/* u64, likewise the most */
	TCA_CONFUCIUS_PAIR,		/* CONFUCIUS_PAIR_SIZE bytes: a name, filled up with zeros */
	__TCA_CONFUCIUS_MAX
};

#define TCA_CONFUCIUS_MAX (__TCA_CONFUCIUS_MAX - 1)

enum {
	CONFUCIUS_FRAMING_NONE,
	CONFUCIUS_FRAMING_ATM,
	CONFUCIUS_FRAMING_PTM,
};

enum {
	CONFUCIUS_FLOW_FLOWS,
	CONFUCIUS_FLOW_DUAL_SRCHOST,
	CONFUCIUS_FLOW_DUAL_DSTHOST,
	CONFUCIUS_FLOW_TRIPLE_ISOLATE,
	CONFUCIUS_FLOW_BLIND,
	CONFUCIUS_FLOW_SRCHOST,
	CONFUCIUS_FLOW_DSTHOST,
	CONFUCIUS_FLOW_HOSTS,
};

enum {
	CONFUCIUS_DIFFSERV_BESTEFFORT,
	CONFUCIUS_DIFFSERV_3,
	CONFUCIUS_DIFFSERV_4,
	CONFUCIUS_DIFFSERV_8,
	CONFUCIUS_DIFFSERV_PRECEDENCE,
};

enum {
	CONFUCIUS_ACK_FILTER_OFF,
	CONFUCIUS_ACK_FILTER_ON,
	CONFUCIUS_ACK_FILTER_AGGRESSIVE,
};

#define CONFUCIUS_PAIR_SIZE	16
#define CONFUCIUS_LAMBDA_SCALE	100000000
#define CONFUCIUS_WEIGHT_SCALE	65536

/*
 * The ranges, both ends included. The plugin checks them, and the kernel checks again. Those of
 * memlimit and bandwidth bind only csaqm. Like cake, confucius takes any memlimit, bandwidth and
 * rtt, though it acts on no rtt outside its range.
 */
#define CONFUCIUS_LAMBDA_MIN	1000		/* 0.00001: doubles in 100 s */
#define CONFUCIUS_LAMBDA_MAX	100000000	/* 1: doubles in 1 ms */
#define CONFUCIUS_INTERVAL_MIN	1000
#define CONFUCIUS_INTERVAL_MAX	10000000
#define CONFUCIUS_LIMIT_MIN	1
#define CONFUCIUS_LIMIT_MAX	1000000
#define CONFUCIUS_BUCKETS_MIN	8		/* rounded up to a multiple of 8 */
#define CONFUCIUS_BUCKETS_MAX	32768
#define CONFUCIUS_MEMLIMIT_MIN	16384
#define CONFUCIUS_MEMLIMIT_MAX	1073741824
#define CONFUCIUS_BANDWIDTH_MIN	1000		/* 8 kbit/s */
#define CONFUCIUS_BANDWIDTH_MAX	50000000000	/* 400 Gbit/s */
#define CONFUCIUS_OVERHEAD_MIN	-64
#define CONFUCIUS_OVERHEAD_MAX	256
#define CONFUCIUS_OVERHEAD_SUM_MAX	32767	/* what the keywords for links may add up to */
#define CONFUCIUS_MPU_MAX	256
#define CONFUCIUS_RTT_MIN	100
#define CONFUCIUS_RTT_MAX	3600000000
#define CONFUCIUS_RESERVE_MIN	0
#define CONFUCIUS_RESERVE_MAX	90
#define CONFUCIUS_CE_THRESHOLD_MIN	1
#define CONFUCIUS_CE_THRESHOLD_MAX	1000000

/* The first word of the statistics says which struct they are. */
enum {
	CONFUCIUS_XSTATS_QDISC,
	CONFUCIUS_XSTATS_FLOW,
};

enum {
	CONFUCIUS_CLASS_NEW,
	CONFUCIUS_CLASS_Q1,
	CONFUCIUS_CLASS_Q2,
	CONFUCIUS_CLASS_Q3,
	CONFUCIUS_CLASSES
};

/* Why a flow is protected, or is not. */
enum {
	CONFUCIUS_GUARD_UNKNOWN,	/* from a module that does not say */
	CONFUCIUS_GUARD_OFF,
	CONFUCIUS_GUARD_NEW,
	CONFUCIUS_GUARD_NO_FRAMES,
	CONFUCIUS_GUARD_BULK,
	CONFUCIUS_GUARD_FLOOD,
	CONFUCIUS_GUARD_NO_SEAT,
	CONFUCIUS_GUARD_TRIAL,		/* this and those below are protected */
	CONFUCIUS_GUARD_CALL,
	CONFUCIUS_GUARD_OVER_RESERVE,
};

/* What a qdisc that follows the link is doing. */
enum {
	CONFUCIUS_AUTO_OFF,
	CONFUCIUS_AUTO_WAITING,		/* no packet shows the provider's queue */
	CONFUCIUS_AUTO_STEADY,
	CONFUCIUS_AUTO_RISING,
	CONFUCIUS_AUTO_DRAINING,
};

struct tc_confucius_class_stats {
	__u64 sent_bytes;
	__u32 flows;		/* those heard from lately */
	__u32 weight;		/* their sum, times CONFUCIUS_WEIGHT_SCALE */
	__u32 backlog;		/* bytes */
	__u32 delay_us;		/* mean time in the queue, over the last interval */
	__u32 drops;
	__u32 marks;
};

#define CONFUCIUS_TINS	8

struct tc_confucius_tin_stats {
	__u64 threshold;	/* bytes per second; 0 without a shaper */
	__u64 sent_bytes;
	__u32 backlog;		/* bytes */
	__u32 delay_us;		/* the longest of its classes' */
	__u32 drops;
	__u32 marks;
	__u32 ack_drops;
	__u32 protected_flows;
};

struct tc_confucius_qdisc_stats {
	__u32 type;
	__u32 memory_used;	/* bytes held by packets */
	struct tc_confucius_class_stats classes[CONFUCIUS_CLASSES];
	__u32 new_flows;
	__u32 graduations;
	__u32 promotions;	/* single flows moved towards Q3 */
	__u32 demotions;	/* single flows moved towards Q1 */
	__u32 queue_moves;	/* whole classes moved */
	__u32 collisions;	/* packets that had to share another flow's queue */
	__u32 overlimit_drops;
	__u32 aqm_drops;
	__u32 ecn_marks;
	__u32 protected_flows;
	__u32 guard_episodes;	/* times that the guard began to serve flows out of turn */
	__u32 guard_packets;	/* packets that it served out of turn */
	__u32 protections_won;
	__u32 protections_lost;	/* other than by falling silent */
	__u32 missed_deadlines;	/* protected packets that waited for over 100 ms */
	__u32 held_handshakes;	/* those that had to wait, on ingress */
	__u32 l4s_marks;	/* packets marked at ce_threshold */
	__u32 backlogged_flows;	/* those that hold packets now */
	__u32 ack_drops;	/* ACKs that the filter dropped */
	__u32 tin_count;	/* 0 under besteffort */
	struct tc_confucius_tin_stats tins[CONFUCIUS_TINS];	/* the least urgent first */
	__u32 repairs;		/* times that the scheduler found its own lists broken */
	__u16 reserve;		/* the percentage that calls may keep */
	__u16 auto_is_pinned;	/* its floor is its ceiling, so it only measures */
	__u64 auto_rate;	/* bytes per second; 0 until the link has been full */
	__u32 auto_delay_us;	/* the wait in the provider's queue */
	__u16 auto_state;	/* CONFUCIUS_AUTO_* */
	__u16 auto_is_paired;
};

struct tc_confucius_flow_stats {
	__u32 type;
	__u32 queue;		/* CONFUCIUS_CLASS_* */
	__u64 rate;		/* bytes per second */
	__u32 is_protected;
	__u32 weight;		/* times CONFUCIUS_WEIGHT_SCALE */
	__u32 delay_us;
	__u32 age_ms;
	__u8 ip_version;	/* 4, 6, or 0 while the addresses are unknown */
	__u8 protocol;
	__u16 reason;		/* CONFUCIUS_GUARD_* */
	__u16 sport;		/* host byte order */
	__u16 dport;
	__u8 src[16];		/* IPv4 takes the first four bytes */
	__u8 dst[16];
	__u32 tin;		/* from 1, or 0 under besteffort */
	__u32 missed_deadlines;	/* as for the qdisc, but counted in 8 bits */
};

/* In the stand-in for cake, the attribute of a class's statistics that holds the struct above. */
#define TCA_CAKE_STATS_CONFUCIUS_FLOW 0x1000
/* Likewise for struct tc_confucius_qdisc_stats, among the qdisc's. */
#define TCA_CAKE_STATS_CONFUCIUS_QDISC 0x1001

#endif
