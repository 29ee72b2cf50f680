/* SPDX-License-Identifier: GPL-2.0 */
/* What the C files of the wrapper share. Rust sees none of it. */
#ifndef RQ_PRIVATE_H
#define RQ_PRIVATE_H

#include <net/pkt_cls.h>
#include <net/pkt_sched.h>

#include "shim.h"

struct rq_private {
	struct rq_anchor anchor;
	struct tcf_block *block;
	/* NULL unless this is one of the queues of a multi-queue root. */
	struct rq_common *common;
	struct qdisc_watchdog watchdog;
};

static inline struct rq_private *private(struct Qdisc *sch)
{
	return qdisc_priv(sch);
}

/* A kind that puts an instance of `queue_ops` on each of a device's queues. */
struct rq_multiqueue {
	struct Qdisc_ops ops;
	const struct Qdisc_ops *queue_ops;
	typeof(((struct rq_kind *)0)->change_queues) change_queues;
};

void rq_multiqueue_fill(struct rq_multiqueue *multi, const struct rq_kind *kind,
			const struct Qdisc_ops *queue_ops);
void rq_filters_fill(struct Qdisc_class_ops *ops);

#endif
