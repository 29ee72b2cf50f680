# SPDX-License-Identifier: GPL-2.0
# The status for a terminal of 80 columns.

function speed(bits) { return bits >= 1000000 ? sprintf("%.4g", bits / 1000000) "Mbit" : whole(bits / 1000) "Kbit" }
function kbits(bits) { return whole(bits / 1000) " kbit/s" }
function called(address) { return address in name ? substr(name[address], 1, 13) " " address : address }

function show_way(device, way,    key, limit, by) {
	key = device SUBSEP way
	if (!shaped[key]) { printf "%-12s %-9s NOT SHAPED\n", device, way; return }
	limit = rate[key] ? speed(rate[key]) : "-"
	if (state[key] != "fixed") limit = "auto" (rate[key] && rate[key] != 1000000000 ? " " limit : "")
	by = !ours[key] ? kind[key] : kind[key] ~ /^cake/ ? "Confucius, as cake" : "Confucius"
	printf WAY, device, way, limit, by, kbits(use[key]), queue[key] < 0 ? "-" : whole(queue[key] / 1000) " ms"
}

END {
	MOST = 8; WAY = "%-12s %-9s %-14s %-18s %-14s %s\n"; ROW = "  %-30s %-9s %-16s %11s %8s\n"
	printf WAY, "INTERFACE", "DIRECTION", "SHAPED TO", "BY", "TRAFFIC NOW", "QUEUE"
	for (i = 1; i <= links; i++) {
		if (!exists[link[i]]) { printf "%-12s does not exist\n", link[i]; continue }
		show_way(link[i], "upload"); show_way(link[i], "download")
	}
	print (calls ? "\nProtected calls:" : "\nNo call is protected now.")
	if (calls) printf ROW, "HOST", "DIRECTION", "OTHER END", "RATE", "DELAY"
	for (i = 1; i <= calls && i <= MOST; i++) {
		n = call_order[i]
		printf ROW, called(call_host[n]), call_way[n], call_peer[n], kbits(call_rate[n]), milliseconds(call_delay[n]) " ms"
	}
	if (calls > MOST) print "  and " calls - MOST " more"
	if (hosts) printf "\nHosts:\n  %-40s %16s %16s\n", "HOST", "DOWNLOAD", "UPLOAD"
	for (i = 1; i <= hosts && i <= MOST; i++) {
		address = host[host_order[i]]
		printf "  %-40s %16s %16s\n", called(address), kbits(used[address, "download"]), kbits(used[address, "upload"])
	}
	if (hosts > MOST) print "  and " hosts - MOST " more"
	print (problems ? "\nProblems:" : "\nNo problem found.")
	for (i = 1; i <= problems; i++) print "  - " sentence[i]
}
