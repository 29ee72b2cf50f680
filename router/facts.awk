# SPDX-License-Identifier: GPL-2.0
# Reads what status.sh has gathered, for the programs that show it. Strangers choose their machines' names.

function printable(text) { gsub(/[^ -~]/, "?", text); return text }

# For JSON and for a metric's label. Each awk treats backslashes in gsub in its own way.
function quoted(text,    out, at) {
	while (at = match(text, /["\\]/)) {
		out = out substr(text, 1, at - 1) "\\" substr(text, at, 1)
		text = substr(text, at + 1)
	}
	return "\"" out text "\""
}

# Some awks print no more than 32 bits with %d.
function whole(number) { return sprintf("%.0f", number) }
function milliseconds(us) { return us < 0 ? "null" : sprintf("%.1f", us / 1000) }
function truth(flag) { return flag + 0 ? "true" : "false" }
function machine(address) { return address in alias ? alias[address] : address }
function name_of(address) { return address in name ? quoted(name[address]) : "null" }

# Puts the numbers from 1 to `count` into `order`, the one with the largest `size` first.
function rank(size, count, order,    i, j) {
	for (i = 1; i <= count; i++) {
		for (j = i; j > 1 && size[order[j - 1]] < size[i]; j--) order[j] = order[j - 1]
		order[j] = i
	}
}

BEGIN { split("waiting steady rising draining", STATES, " ") }

$1 == "lease" {
	text = $5
	for (i = 6; i < NF; i++) text = text " " $i
	leased[$3] = $4
	if (text != "*" && text != "") name[$4] = printable(substr(text, 1, 63))
}
$1 == "neighbour" && $6 in leased { alias[$2] = leased[$6] }
$1 == "settings" { enabled = $2; reserve = $3 }
$1 == "link" {
	link[++links] = $2; mode[$2] = $3; setting[$2, "download"] = $4; setting[$2, "upload"] = $5
	line[$2] = $6; exists[$2] = $7
}
$1 == "way" {
	key = $2 SUBSEP $3
	kind[key] = $4; ours[key] = $5; rate[key] = $6; use[key] = $7; wait[key] = $10; queue[key] = $11
	state[key] = $12 && !$14 ? STATES[$12] : "fixed"; paired[key] = $13; kept[key] = $15
	sent[key] = $16; drops[key] = $17; missed[key] = $18
	shaped[key] = $4 ~ /^(htb|hfsc|tbf)$/ || $6 > 0 || $12 > 0
}
$1 == "flow" {
	address = machine($5)
	if (!(address in place)) { place[address] = ++hosts; host[hosts] = address }
	total[place[address]] += $7; used[address, $3] += $7
}
$1 == "flow" && $4 {
	call_link[++calls] = $2; call_way[calls] = $3; call_host[calls] = address; call_peer[calls] = $6
	call_rate[calls] = $7 + 0; call_delay[calls] = $8
}
$1 == "problem" { code[++problems] = $2; sentence[problems] = printable(substr($0, length($1 $2) + 3)) }

END { rank(total, hosts, host_order); rank(call_rate, calls, call_order) }
