# SPDX-License-Identifier: GPL-2.0
# The sampler's files as JSON. It may be writing a line at this moment, so a short one is left out.

BEGIN { SPAN["hour"] = 3600; SPAN["day"] = 86400 }

$1 in SPAN && NF == 8 && now - $2 <= SPAN[$1] {
	point[$1, ++points[$1]] = sprintf("[%d,%s,\"%s\",%d,%d,%s,%s]", now - $2, quoted($3), $4, $5, $6, milliseconds($7), milliseconds($8))
}
($1 == "calls" || $1 == "live") && NF == 9 && now - $3 <= SPAN["day"] {
	point["calls", ++points["calls"]] = sprintf("{\"began_s_ago\":%d,\"ended_s_ago\":%d,\"device\":%s,\"direction\":\"%s\",",
		now - $2, now - $3, quoted($4), $5) sprintf("\"host\":%s,\"name\":%s,\"peer\":\"%s\",\"rate_kbps\":%d,\"late_packets\":%d}",
		quoted(printable(machine($6))), name_of(machine($6)), $7, $8, $9)
}

function show(list,    i) {
	printf ",\"%s\":[", list
	for (i = 1; i <= points[list]; i++) printf "%s%s", (i > 1 ? "," : ""), point[list, i]
	printf "]"
}

END { printf "{\"version\":1"; show("hour"); show("day"); show("calls"); print "}" }
