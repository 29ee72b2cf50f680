# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# What the installer and the `confucius` command share: what SQM is set to do, what the kernel is
# doing, and the switch between cake and Confucius's stand-in for it.

STAND_IN=sch_confucius_cake
# Whichever module loads first serves the name cake. kmod-sched-cake's list has no number, and so
# comes last: it serves only if ours is gone or does not load.
# shellcheck disable=SC2034
AUTOLOAD=/etc/modules.d/65-sched-confucius-cake
# It exists if the kernel refused the module at the last try.
REFUSED=/var/run/confucius-refused

# field NAME: prints the first string of that name in the JSON that ubus has printed.
field() { sed -n "s/^[[:space:]]*\"$1\": \"\(.*\)\",\{0,1\}\$/\1/p" | sed 's/\\//g; q'; }

# setting SECTION OPTION
setting() { uci -q get "sqm.$1.$2"; }

sections() { uci -q show sqm | sed -n 's/^sqm\.\([^.=]*\)=queue$/\1/p'; }

enabled_sections() { queues | cut -d' ' -f1; }

# Prints SECTION DEVICE DOWNLOAD UPLOAD LINE SCRIPT for each that is enabled, with one run of uci.
queues() {
	uci -q show sqm | awk -F. -v lines="$LINES" '
		function word(option, otherwise) { return value[name, option] ~ /^[^ ]+$/ ? value[name, option] : otherwise }
		/=queue$/ { order[++count] = substr($2, 1, length($2) - 6); next }
		{ at = index($0, "="); value[$2, substr($3, 1, index($3, "=") - 1)] = substr($0, at + 2, length($0) - at - 2) }
		END {
			for (i = split(lines, each, " "); i; i--) { at = index(each[i], ":"); line[substr(each[i], at + 1)] = substr(each[i], 1, at - 1) }
			for (i = 1; i <= count; i++) {
				name = order[i]
				key = word("linklayer", "none")
				key = key == "none" ? "none:0:0" : key ":" word("overhead", 0) ":" word("tcMPU", 0)
				if (word("enabled") == 1)
					print name, word("interface", "?"), word("download", 0), word("upload", 0), (key in line ? line[key] : "custom"), word("script", "?")
			}
		}'
}

own_setting() { uci -q get "confucius.main.$1"; }

# set_own OPTION VALUE
set_own() {
	if ! own_setting version >/dev/null; then
		touch /etc/config/confucius && uci set confucius.main=confucius && uci set confucius.main.version=1 || return
	fi
	uci set "confucius.main.$1=$2"
}

commit_settings() {
	local config
	for config in sqm confucius; do [ -z "$(uci -q changes $config)" ] || uci commit $config || return; done
}

# set_rates_mode DEVICE auto|fixed
set_rates_mode() {
	local each before after=
	before=$(own_setting follow)
	for each in $before; do [ "$each" = "$1" ] || after="$after $each"; done
	[ "$2" = fixed ] || after="$after $1"
	[ "${after# }" = "$before" ] || set_own follow "${after# }"
}

# set_line SECTION NAME. SQM's page deletes the MPU unless its box is ticked.
set_line() {
	local each
	need_line line "$2"
	for each in "linklayer=$FRAMING" "overhead=$OVERHEAD" "tcMPU=$MPU" linklayer_advanced=1; do uci set "sqm.$1.$each" || return; done
}

# enable_queue DEVICE: for one that SQM does not shape yet, with rates that are unknown. Prints its section.
enable_queue() {
	local each section=
	for each in $(sections); do [ -n "$section" ] || [ "$(setting "$each" interface)" != "$1" ] || section=$each; done
	# An interface's name may hold dots and dashes, which a section's may not.
	section=${section:-$(printf %s "$1" | tr -c A-Za-z0-9 _)_link}
	uci set "sqm.$section=queue" || return
	setting "$section" script >/dev/null || { uci set "sqm.$section.qdisc=cake" && uci set "sqm.$section.script=piece_of_cake.qos"; }
	for each in "interface=$1" enabled=1 "download=$UNKNOWN_RATE" "upload=$UNKNOWN_RATE"; do uci set "sqm.$section.$each" || return; done
	say "$section"
}

# route_word WORD: prints what follows that word in each default route.
route_word() { { ip route && ip -6 route; } 2>/dev/null | sed -n "/^default /s/.* $1 \([^ ]*\).*/\1/p"; }

# Prints the devices that all traffic with the internet crosses, the best one to shape first.
wan_devices() {
	local wan
	wan=$(ubus call network.interface.wan status 2>/dev/null)
	say "$wan" | field l3_device
	route_word dev
	say "$wan" | field device
}

# faces_internet DEVICE [WAN_DEVICES]: also true of the device beneath a VLAN, and when there is no way to tell.
faces_internet() {
	local device devices
	devices=${2:-$(wan_devices)}
	for device in ${devices:-$1}; do
		[ "$1" != "$device" ] && [ "$1" != "${device%.*}" ] || return 0
	done
	return 1
}

# offloading_harm DEVICE: says how the firewall's offloading gets round its shaper, or fails.
offloading_harm() {
	[ "$(uci -q get 'firewall.@defaults[0].flow_offloading')" = 1 ] || return
	if [ "$(uci -q get 'firewall.@defaults[0].flow_offloading_hw')" = 1 ]; then
		say "Hardware flow offloading lets traffic bypass the shaper. Turn it off under Network, Firewall."
	else
		# Offloaded downloads are taken from the Ethernet device beneath, so not even the PPP device counts them.
		[ "$(cat "/sys/class/net/$1/type")" = 512 ] &&
			say "With PPPoE, software flow offloading lets downloads bypass the shaper. Turn it off under Network, Firewall."
	fi
}

# shaper_device INTERFACE upload|download: prints the device whose qdisc that direction passes.
shaper_device() {
	if [ "$2" = upload ]; then
		say "$1"
	else
		tc filter show dev "$1" parent ffff: 2>/dev/null | sed -n 's/.*Redirect to device \([^)]*\)).*/\1/p' | sed q
	fi
}

# read_shaper DEVICE: sets KIND to its root qdisc, or to nothing if that limits no rate; RATE, if tc
# can tell; and SEEN, the bytes that the qdisc has sent, or at most dropped.
# shellcheck disable=SC2034
read_shaper() {
	# shellcheck disable=SC2046
	set -- $(tc -s qdisc show dev "${1:-?}" root 2>/dev/null | awk '
		/^qdisc / && !lines++ { kind = $2; for (i = 3; i < NF; i++) if ($i == "bandwidth") rate = $(i + 1) }
		/^ Sent / && lines == 1 { seen = $2 + 1514 * $7 }
		END {
			if (kind !~ /^((cake|confucius)(_mq)?|htb|hfsc|tbf)$/ || rate == "unlimited") kind = rate = ""
			printf "%.0f %s %s\n", seen, kind, rate
		}')
	SEEN=$1 KIND=${2:-} RATE=${3:-}
}

stand_in_serves() { [ -d "/sys/module/$STAND_IN" ]; }

# is_ours KIND
is_ours() { [ "${1%_mq}" = confucius ] || { [ "${1%_mq}" = cake ] && stand_in_serves; }; }

# link_bytes INTERFACE upload|download: prints the device's own count.
link_bytes() {
	if [ "$2" = upload ]; then cat "/sys/class/net/$1/statistics/tx_bytes"; else cat "/sys/class/net/$1/statistics/rx_bytes"; fi
}

# Gives the stand-in our settings, which hold for the qdiscs that are made from now on.
tell_module() {
	local parameters=/sys/module/$STAND_IN/parameters
	[ -e $parameters/follow_links ] || return 0
	say "$(own_setting follow)" | tr ' ' , >$parameters/follow_links
	say "$(queues | cut -d' ' -f2 | tr '\n' ,)" >$parameters/watch_links
	say "$(own_setting reserve || echo 50)" >$parameters/reserve
}

# put SOURCE FILE: after a power loss, the file is as it was or else whole. Neither uci nor the module
# loader reads a name that begins with a dot.
put() {
	local new="${2%/*}/.${2##*/}"
	cp "$1" "$new" && sync && mv "$new" "$2" && sync && return
	rm -f "$new"
	return 1
}

load_at_boot() { say $STAND_IN >/var/run/confucius-autoload && put /var/run/confucius-autoload $AUTOLOAD; }

# serve MODULE: restarts SQM with that module serving the name cake. Only one can be loaded, and
# neither unloads while it has a qdisc. SQM starts again whatever happens, and loads cake if need be.
serve() {
	local module status=0
	/etc/init.d/sqm stop >/dev/null 2>&1
	for module in sch_cake $STAND_IN; do
		[ ! -d "/sys/module/$module" ] || rmmod "$module" 2>/dev/null || {
			status=1
			say "$module cannot be unloaded, because something other than SQM uses it:"
			tc qdisc show | sed -n 's/^qdisc \(cake[_a-z]*\) .* dev \([^ ]*\) .*/  \1 on \2/p'
		}
	done
	if [ $status = 0 ]; then
		modprobe "$1"
		rm -f $REFUSED
		[ -d "/sys/module/$1" ] || {
			status=1
			: >$REFUSED
			say "The kernel does not load $1. Its log ends:"
			dmesg | tail -n 3
		}
	fi
	tell_module
	/etc/init.d/sqm start
	[ ! -x /etc/init.d/confucius ] || /etc/init.d/confucius reload
	return $status
}
