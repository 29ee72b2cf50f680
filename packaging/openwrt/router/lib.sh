# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# What the installer and the `confucius` command share: what SQM is set to do, what the kernel is
# doing, and the switch between cake and Confucius's stand-in for it.

# SQM's unnamed sections are called @queue[0], which must not be taken for a pattern.
set -fu
PATH=/usr/sbin:/usr/bin:/sbin:/bin
STAND_IN=sch_confucius_cake
# Whichever module loads first serves the name cake. kmod-sched-cake's list has no number, and so
# comes last: it serves only if ours is gone or does not load.
# shellcheck disable=SC2034
AUTOLOAD=/etc/modules.d/65-sched-confucius-cake

say() { printf '%s\n' "$*"; }
die() {
	printf 'confucius: %s\n' "$*" >&2
	exit 1
}

# field NAME: prints the first string of that name in the JSON that ubus has printed.
field() { sed -n "s/^[[:space:]]*\"$1\": \"\(.*\)\",\{0,1\}\$/\1/p" | sed 's/\\//g; q'; }

# setting SECTION OPTION
setting() { uci -q get "sqm.$1.$2"; }

sections() { uci -q show sqm | sed -n 's/^sqm\.\([^.=]*\)=queue$/\1/p'; }

enabled_sections() {
	local section
	for section in $(sections); do
		[ "$(setting "$section" enabled)" != 1 ] || say "$section"
	done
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

# faces_internet DEVICE: also true of the device beneath a VLAN, and when there is no way to tell.
faces_internet() {
	local device devices
	devices=$(wan_devices)
	for device in ${devices:-$1}; do
		[ "$1" != "$device" ] && [ "$1" != "${device%.*}" ] || return 0
	done
	return 1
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
		[ -d "/sys/module/$1" ] || {
			status=1
			say "The kernel does not load $1. Its log ends:"
			dmesg | tail -n 3
		}
	fi
	/etc/init.d/sqm start
	return $status
}
