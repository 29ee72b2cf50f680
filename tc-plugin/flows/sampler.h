/* SPDX-License-Identifier: GPL-2.0 */
#pragma once

#include "kernel.h"

/* Keeps a history of these ways in the current folder, until it is ended. Now and then it runs `hook`. */
_Noreturn void sample(struct way *ways, size_t count, const char *hook);
