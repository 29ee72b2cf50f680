# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# At login, repeats what confucius.qos has warned of, since few people read the log.
sed 's/^/SQM warning: /' /var/run/sqm/*.confucius-warnings 2>/dev/null
