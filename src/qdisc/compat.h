/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Every difference between the kernels that we support.
 *
 * Stable and vendor kernels take features from later ones, so a version number says little. A line
 * "probe MACRO WORD HEADER" has scripts/kbuild/probe define MACRO if the header has that word.
 */
#ifndef RQ_COMPAT_H
#define RQ_COMPAT_H

#include <linux/version.h>
#include <net/sch_generic.h>

#include "shim.h"

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 1, 0)
#error "Confucius needs Linux 6.1 or later"
#endif

/* skb_gso_segment() got a header of its own in 6.4, and in some stable series. */
#if __has_include(<net/gso.h>)
#include <net/gso.h>
#endif

/* probe HAVE_PKT_SEGS pkt_segs net/sch_generic.h */

/* Sets the qdisc's view of a packet that was just split off an aggregate. */
static inline void compat_init_segment(struct sk_buff *skb, unsigned int len)
{
	qdisc_skb_cb(skb)->pkt_len = len;
#ifdef HAVE_PKT_SEGS
	qdisc_skb_cb(skb)->pkt_segs = 1;
#endif
}

/* probe HAVE_QDISC_REASONS SKB_DROP_REASON_QDISC_OVERLIMIT net/dropreason-core.h */

/* Qdiscs had one reason for all drops, then several, and then a type of their own for those. */
#if __has_include(<net/dropreason-qdisc.h>)
#include <net/dropreason-qdisc.h>
#define COMPAT_REASON(name)	QDISC_DROP_##name
#define COMPAT_OTHER_REASON	QDISC_DROP_GENERIC
#elif defined(HAVE_QDISC_REASONS)
#define COMPAT_REASON(name)	SKB_DROP_REASON_QDISC_##name
#define COMPAT_OTHER_REASON	SKB_DROP_REASON_QDISC_DROP
#else
#define COMPAT_OTHER_REASON	SKB_DROP_REASON_QDISC_DROP
#endif

/* The kernel's number for one of RQ_DROP_*. */
static inline u32 compat_drop_reason(u32 reason)
{
#ifdef COMPAT_REASON
	if (reason == RQ_DROP_OVERLIMIT)
		return COMPAT_REASON(OVERLIMIT);
	if (reason == RQ_DROP_CONGESTED)
		return COMPAT_REASON(CONGESTED);
#endif
	return COMPAT_OTHER_REASON;
}

static inline int compat_qdisc_drop(struct sk_buff *skb, struct Qdisc *sch,
				    struct sk_buff **to_free, u32 reason)
{
#ifdef COMPAT_REASON
	return qdisc_drop_reason(skb, sch, to_free, compat_drop_reason(reason));
#else
	return qdisc_drop(skb, sch, to_free);
#endif
}

#endif
