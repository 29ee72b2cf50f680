# SPDX-License-Identifier: GPL-2.0
# The status for node_exporter's text files.

function family(metric, type, help) { printf "# HELP confucius_%s %s\n# TYPE confucius_%s %s\n", metric, help, metric, type }

# A figure below 0 is unknown.
function by_way(metric, type, help, values, divisor,    key, part) {
	family(metric, type, help)
	for (key in kind) {
		split(key, part, SUBSEP)
		if (values[key] >= 0) printf "confucius_%s{device=%s,direction=\"%s\"} %.15g\n", metric, quoted(part[1]), part[2], values[key] / divisor
	}
}

END {
	for (key in kind) protected[key] = 0
	for (i = 1; i <= calls; i++) protected[call_link[i], call_way[i]]++
	by_way("serving", "gauge", "1 if Confucius shapes this direction.", ours, 1)
	by_way("rate_bytes_per_second", "gauge", "The rate that it shapes to, or 0.", rate, 8)
	by_way("use_bytes_per_second", "gauge", "The traffic of the last moment.", use, 8)
	by_way("provider_queue_seconds", "gauge", "The wait in the provider's queue, while packets show it.", queue, 1000000)
	by_way("wait_seconds", "gauge", "The mean wait in the router, in the class where it is longest.", wait, 1000000)
	by_way("calls", "gauge", "Protected calls, games and streams.", protected, 1)
	by_way("sent_bytes_total", "counter", "What the shaper has sent.", sent, 1)
	by_way("dropped_packets_total", "counter", "What it has dropped.", drops, 1)
	by_way("late_packets_total", "counter", "Protected packets that waited in it for over 100 ms.", missed, 1)
	family("host_bytes_per_second", "gauge", "Each machine's traffic.")
	for (key in used) {
		split(key, part, SUBSEP)
		printf "confucius_host_bytes_per_second{host=%s,name=%s,direction=\"%s\"} %s\n", quoted(printable(part[1])),
			quoted(part[1] in name ? name[part[1]] : ""), part[2], whole(used[key] / 8)
	}
	family("problems", "gauge", "How many problems the status names.")
	print "confucius_problems " problems + 0
}
