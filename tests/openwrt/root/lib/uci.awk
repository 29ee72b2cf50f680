# SPDX-License-Identifier: GPL-2.0
# For /sbin/uci: runs COMMAND ARGUMENT on one file. A changed file is written to OUT.

function unquoted(text) { gsub(/^'|'$/, "", text); return text }
function put(section, option, text) {
	if (!((section, option) in value)) options[section] = options[section] " " option
	value[section, option] = text
}

$1 == "config" {
	current = $3 == "" ? "@" $2 "[" (count[$2] + 0) "]" : unquoted($3)
	count[$2]++
	order[++sections] = current
	type[current] = $2
}
$1 == "option" { name = $2; sub(/^[ \t]*option [^ ]* /, ""); put(current, name, unquoted($0)) }

END {
	command = ENVIRON["COMMAND"]; key = ENVIRON["ARGUMENT"]; out = ENVIRON["OUT"]
	if (at = index(key, "=")) { given = substr(key, at + 1); key = substr(key, 1, at - 1) }
	split(key, path, "."); section = path[2]; option = path[3]

	if (command == "set" && option == "") {
		if (!(section in type)) {
			if (section !~ /^[A-Za-z0-9_]+$/) exit 1
			order[++sections] = section
		}
		type[section] = given
	} else if (command == "set") {
		if (!(section in type)) exit 1
		put(section, option, given)
	} else if (command != "show") {
		if (value[section, option] == "") exit 1
		if (command == "get") { print value[section, option]; exit }
		value[section, option] = ""
	}

	if (command != "show") print ENVIRON["ARGUMENT"] >>(out ".log")
	for (i = 1; i <= sections; i++) {
		section = order[i]
		if (command == "show") print path[1] "." section "=" type[section]
		else print "\nconfig " type[section] (section ~ /^@/ ? "" : " '" section "'") >out
		total = split(options[section], names, " ")
		for (j = 1; j <= total; j++) {
			if ((text = value[section, names[j]]) == "") continue
			if (command == "show") print path[1] "." section "." names[j] "='" text "'"
			else print "\toption " names[j] " '" text "'" >out
		}
	}
}
