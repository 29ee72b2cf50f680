# SPDX-License-Identifier: GPL-2.0
# The status for programs and for the web page. confucius.8 lists the keys.

function comma(number) { return number > 1 ? "," : "" }

function show_way(device, way,    key) {
	key = device SUBSEP way
	printf ",\"%s\":{\"shaped\":%s,\"qdisc\":%s,\"confucius\":%s,\"state\":\"%s\",\"paired\":%s", way, truth(shaped[key]),
		kind[key] == "-" ? "null" : quoted(printable(kind[key])), truth(ours[key]), state[key], truth(paired[key])
	printf ",\"setting_kbps\":%s,\"rate_bps\":%s,\"use_bps\":%s,\"queue_ms\":%s,\"wait_ms\":%s,\"reserve\":%d}",
		whole(setting[key]), whole(rate[key]), whole(use[key]), milliseconds(queue[key]), milliseconds(wait[key]), kept[key]
}

END {
	printf "{\"version\":1,\"enabled\":%s,\"reserve\":%d,\"problems\":[", truth(enabled), reserve
	for (i = 1; i <= problems; i++) printf "%s{\"code\":\"%s\",\"text\":%s}", comma(i), code[i], quoted(sentence[i])
	printf "],\"links\":["
	for (i = 1; i <= links; i++) {
		printf "%s{\"device\":%s,\"exists\":%s,\"rates\":\"%s\",\"line\":\"%s\"", comma(i), quoted(link[i]),
			truth(exists[link[i]]), mode[link[i]], line[link[i]]
		show_way(link[i], "download"); show_way(link[i], "upload")
		printf "}"
	}
	printf "],\"calls\":["
	for (i = 1; i <= calls; i++) {
		n = call_order[i]
		printf "%s{\"device\":%s,\"direction\":\"%s\",\"host\":%s,\"name\":%s,\"peer\":\"%s\",\"rate_bps\":%s,\"delay_ms\":%s}",
			comma(i), quoted(call_link[n]), call_way[n], quoted(printable(call_host[n])), name_of(call_host[n]),
			call_peer[n], whole(call_rate[n]), milliseconds(call_delay[n])
	}
	printf "],\"hosts\":["
	for (i = 1; i <= hosts; i++) {
		address = host[host_order[i]]
		printf "%s{\"host\":%s,\"name\":%s,\"download_bps\":%s,\"upload_bps\":%s}", comma(i), quoted(printable(address)),
			name_of(address), whole(used[address, "download"]), whole(used[address, "upload"])
	}
	print "]}"
}
