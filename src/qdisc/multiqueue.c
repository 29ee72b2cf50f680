// SPDX-License-Identifier: GPL-2.0
/*
 * A root that puts one instance of a qdisc on each of a device's transmit queues, as mq does. It
 * gives them all its own options, and a few atomic words in common. It has no classes, so the
 * instances cannot be changed or replaced one by one.
 */

#include <linux/module.h>
#include <linux/slab.h>

#include "private.h"

struct rq_common {
	atomic64_t words[RQ_COMMON_WORDS];
	refcount_t users;
};

struct root {
	/* The root holds a reference to each, and once it is attached, so does the device. */
	struct Qdisc **queues;
	unsigned int count;
};

static const struct rq_multiqueue *kind_of(const struct Qdisc *sch)
{
	return container_of(sch->ops, struct rq_multiqueue, ops);
}

static void common_put(struct rq_common *common)
{
	if (common && refcount_dec_and_test(&common->users))
		kfree(common);
}

static int root_change(struct Qdisc *sch, struct nlattr *options, struct netlink_ext_ack *extack)
{
	struct root *root = qdisc_priv(sch);

	return kind_of(sch)->change_queues(root->queues, root->count, options, extack);
}

static int add_queue(struct Qdisc *sch, struct rq_common *common, struct netlink_ext_ack *extack)
{
	struct root *root = qdisc_priv(sch);
	struct Qdisc *queue = qdisc_create_dflt(netdev_get_tx_queue(qdisc_dev(sch), root->count),
						kind_of(sch)->queue_ops,
						TC_H_MAKE(sch->handle, root->count + 1), extack);

	if (!queue)
		return -ENOMEM;
	queue->flags |= TCQ_F_ONETXQUEUE | TCQ_F_NOPARENT;
	refcount_inc(&common->users);
	private(queue)->common = common;
	root->queues[root->count++] = queue;
	return 0;
}

static int root_init(struct Qdisc *sch, struct nlattr *options, struct netlink_ext_ack *extack)
{
	struct net_device *dev = qdisc_dev(sch);
	struct root *root = qdisc_priv(sch);
	struct rq_common *common;
	int error = 0;

	if (sch->parent != TC_H_ROOT || !netif_is_multiqueue(dev)) {
		NL_SET_ERR_MSG(extack, "This qdisc must be the root of a device with several queues");
		return -EOPNOTSUPP;
	}
	sch->flags |= TCQ_F_MQROOT;
	root->queues = kvcalloc(dev->num_tx_queues, sizeof(*root->queues), GFP_KERNEL_ACCOUNT);
	common = root->queues ? kzalloc(sizeof(*common), GFP_KERNEL_ACCOUNT) : NULL;
	if (!common)
		return -ENOMEM;
	refcount_set(&common->users, 1);
	while (!error && root->count < dev->num_tx_queues)
		error = add_queue(sch, common, extack);
	common_put(common);
	return error ?: root_change(sch, options, extack);
}

static void root_attach(struct Qdisc *sch)
{
	struct root *root = qdisc_priv(sch);

	for (unsigned int index = 0; index < root->count; index++) {
		struct Qdisc *queue = root->queues[index];

		qdisc_refcount_inc(queue);
		qdisc_put(dev_graft_qdisc(queue->dev_queue, queue));
		if (index < qdisc_dev(sch)->real_num_tx_queues)
			qdisc_hash_add(queue, false);
	}
}

static void root_destroy(struct Qdisc *sch)
{
	struct root *root = qdisc_priv(sch);

	while (root->count)
		qdisc_put(root->queues[--root->count]);
	kvfree(root->queues);
}

/* The root's counters are the sums of the queues', and its options are any one's. */
static int root_dump(struct Qdisc *sch, struct sk_buff *message)
{
	struct root *root = qdisc_priv(sch);
	struct gnet_stats_queue held = {};
	unsigned int packets = 0;

	gnet_stats_basic_sync_init(&sch->bstats);
	for (unsigned int index = 0; index < root->count; index++) {
		struct Qdisc *queue = root->queues[index];

		spin_lock_bh(qdisc_lock(queue));
		gnet_stats_add_basic(&sch->bstats, NULL, &queue->bstats, false);
		gnet_stats_add_queue(&held, NULL, &queue->qstats);
		packets += qdisc_qlen(queue);
		spin_unlock_bh(qdisc_lock(queue));
	}
	sch->qstats = held;
	sch->q.qlen = packets;
	return kind_of(sch)->queue_ops->dump(root->queues[0], message);
}

void rq_multiqueue_fill(struct rq_multiqueue *multi, const struct rq_kind *kind,
			const struct Qdisc_ops *queue_ops)
{
	*multi = (struct rq_multiqueue){
		.ops = {
			.priv_size = sizeof(struct root),
			.init = root_init,
			.change = root_change,
			.attach = root_attach,
			.change_real_num_tx = mq_change_real_num_tx,
			.destroy = root_destroy,
			.dump = root_dump,
			.owner = THIS_MODULE,
		},
		.queue_ops = queue_ops,
		.change_queues = kind->change_queues,
	};
	memcpy(multi->ops.id, kind->multiqueue_id, sizeof(multi->ops.id) - 1);
}

/* The queues' side */

struct rq_common *rq_common(struct Qdisc *sch)
{
	return private(sch)->common;
}

void rq_common_leave(struct Qdisc *sch)
{
	common_put(private(sch)->common);
}

__u64 rq_common_get(struct rq_common *common, __u32 word)
{
	return atomic64_read(&common->words[word]);
}

void rq_common_replace(struct rq_common *common, __u32 word, __u64 old, __u64 with)
{
	atomic64_cmpxchg_relaxed(&common->words[word], old, with);
}

__u64 rq_common_add(struct rq_common *common, __u32 word, __u64 amount)
{
	return atomic64_add_return_relaxed(amount, &common->words[word]);
}
