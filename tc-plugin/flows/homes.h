/* SPDX-License-Identifier: GPL-2.0 */
/* Whose flow it is. Without the option `nat`, a qdisc sees only the router's own address. */
#pragma once

#include "kernel.h"

struct ends {
	char near[INET6_ADDRSTRLEN], far[INET6_ADDRSTRLEN];
	uint16_t near_port, far_port;
};

struct owned {
	/* It comes first, and is the key by which these are sorted. */
	struct ends ends;
	/* The machine at home. Until `find_homes` knows better, it is the near end. */
	char home[INET6_ADDRSTRLEN];
};

struct owned owner_of(const struct flow *flow, bool is_download);
/* Looks behind NAT, in one pass over conntrack's table. It reorders the list. */
void find_homes(struct owned **list, size_t count);
