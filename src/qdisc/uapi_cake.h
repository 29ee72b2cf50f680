/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The numbers of cake's netlink interface that the stand-in uses, as of Linux 7.0. They are here so
 * that the bindings do not depend on a kernel's headers.
 */
#ifndef CONFUCIUS_UAPI_CAKE_H
#define CONFUCIUS_UAPI_CAKE_H

/* Options. Each is 32 bits but the rate. */
#define CAKE_BASE_RATE64	2
#define CAKE_DIFFSERV_MODE	3
#define CAKE_ATM		4
#define CAKE_FLOW_MODE		5
#define CAKE_OVERHEAD		6
#define CAKE_RTT		7
#define CAKE_TARGET		8
#define CAKE_AUTORATE		9
#define CAKE_MEMORY		10
#define CAKE_NAT		11
#define CAKE_RAW		12	/* only its presence counts */
#define CAKE_WASH		13
#define CAKE_MPU		14
#define CAKE_INGRESS		15
#define CAKE_ACK_FILTER		16
#define CAKE_SPLIT_GSO		17
#define CAKE_FWMARK		18

/* The qdisc's statistics. */
#define CAKE_STATS_CAPACITY_ESTIMATE64	2
#define CAKE_STATS_MEMORY_LIMIT		3
#define CAKE_STATS_MEMORY_USED		4
#define CAKE_STATS_AVG_NETOFF		5
#define CAKE_STATS_MIN_NETLEN		6
#define CAKE_STATS_MAX_NETLEN		7
#define CAKE_STATS_MIN_ADJLEN		8
#define CAKE_STATS_MAX_ADJLEN		9
#define CAKE_STATS_TIN_STATS		10	/* a nest for each tin, numbered from 1 */
#define CAKE_STATS_ACTIVE_QUEUES	17

/* A tin's. */
#define CAKE_TIN_SENT_PACKETS		2
#define CAKE_TIN_SENT_BYTES64		3
#define CAKE_TIN_DROPPED_PACKETS	4
#define CAKE_TIN_ACKS_DROPPED_PACKETS	6
#define CAKE_TIN_ECN_MARKED_PACKETS	8
#define CAKE_TIN_BACKLOG_BYTES		11
#define CAKE_TIN_THRESHOLD_RATE64	12
#define CAKE_TIN_TARGET_US		13
#define CAKE_TIN_INTERVAL_US		14
#define CAKE_TIN_WAY_INDIRECT_HITS	15
#define CAKE_TIN_WAY_MISSES		16
#define CAKE_TIN_WAY_COLLISIONS		17
#define CAKE_TIN_PEAK_DELAY_US		18
#define CAKE_TIN_AVG_DELAY_US		19
#define CAKE_TIN_BASE_DELAY_US		20
#define CAKE_TIN_SPARSE_FLOWS		21
#define CAKE_TIN_BULK_FLOWS		22
#define CAKE_TIN_UNRESPONSIVE_FLOWS	23
#define CAKE_TIN_MAX_SKBLEN		24
#define CAKE_TIN_FLOW_QUANTUM		25

#endif
