// SPDX-License-Identifier: GPL-2.0
/* tc's plugin for confucius_mq, which has the options of confucius: see tc-confucius(8). */
#define KIND "confucius_mq"
#define QDISC_UTIL confucius_mq_qdisc_util

#include "q_confucius.c"
