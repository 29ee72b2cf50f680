// SPDX-License-Identifier: GPL-2.0
/* Lets the qdiscs of one namespace that have the same name for their pair find one state, and lock it. */

#include <linux/slab.h>

#include "private.h"

struct rq_pair {
	struct list_head node;
	struct rq_pair_name name;
	unsigned int users;
	/* Taken under a qdisc's lock, and never the other way round. */
	spinlock_t lock;
	void *state;
};

static LIST_HEAD(pairs);
/* Guards the list and the counts. A retired qdisc leaves its pair under its own lock. */
static DEFINE_SPINLOCK(pairs_lock);

/* It is only compared. A namespace outlives its devices, and a device that moves loses its qdiscs. */
__u64 rq_namespace(struct Qdisc *sch)
{
	return (unsigned long)dev_net(qdisc_dev(sch));
}

/* Fills RQ_NAME_SIZE bytes, the last with a zero. */
void rq_device_name(struct Qdisc *sch, __u8 *name)
{
	strscpy_pad((char *)name, qdisc_dev(sch)->name, RQ_NAME_SIZE);
}

static struct rq_pair *find(const struct rq_pair_name *name)
{
	struct rq_pair *pair;

	list_for_each_entry(pair, &pairs, node)
		if (!memcmp(&pair->name, name, sizeof(*name)))
			return pair;
	return NULL;
}

/* May sleep. A new pair takes `*state` and clears it. Returns NULL if memory is short. */
struct rq_pair *rq_pair_join(const struct rq_pair_name *name, void **state)
{
	struct rq_pair *pair, *new = kzalloc(sizeof(*new), GFP_KERNEL_ACCOUNT);

	if (!new)
		return NULL;
	spin_lock_bh(&pairs_lock);
	pair = find(name);
	if (!pair) {
		swap(pair, new);
		swap(pair->state, *state);
		pair->name = *name;
		spin_lock_init(&pair->lock);
		list_add(&pair->node, &pairs);
	}
	pair->users++;
	spin_unlock_bh(&pairs_lock);
	kfree(new);
	return pair;
}

/* Returns the state to the last one that leaves, and else NULL. */
void *rq_pair_leave(struct rq_pair *pair)
{
	void *state = NULL;

	spin_lock_bh(&pairs_lock);
	if (!--pair->users) {
		state = pair->state;
		list_del(&pair->node);
		kfree(pair);
	}
	spin_unlock_bh(&pairs_lock);
	return state;
}

void *rq_pair_lock(struct rq_pair *pair)
{
	spin_lock_bh(&pair->lock);
	return pair->state;
}

void rq_pair_unlock(struct rq_pair *pair)
{
	spin_unlock_bh(&pair->lock);
}
