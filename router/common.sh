# shellcheck shell=dash disable=SC2034
# SPDX-License-Identifier: GPL-2.0
# What the `confucius` command and OpenWrt's installer both need, on any system.

# Names of devices and sections must not be taken for patterns.
set -fu
PATH=/usr/sbin:/usr/bin:/sbin:/bin
export LC_ALL=C
LIBRARY=/usr/lib/confucius
HISTORY=/var/run/confucius
# A link whose rate has yet to be learnt starts at so many kbit/s, since SQM and cake need a number.
UNKNOWN_RATE=1000000
# Each kind of line: NAME:FRAMING:OVERHEAD:MPU. docs/setup.md has the reasons.
LINES='none:none:0:0 cable:ethernet:18:64 fibre:ethernet:38:84 fibre-pppoe:ethernet:46:84
	vdsl:ethernet:34:68 adsl:atm:44:96 other:ethernet:44:96'

say() { printf '%s\n' "$*"; }
die() {
	printf 'confucius: %s\n' "$*" >&2
	exit 1
}

need_root() { [ "$(id -u)" = 0 ] || die "run this as root"; }
unknown_command() { die "there is no command '$*'; 'confucius --help' lists them"; }

# is_number TEXT LEAST MOST
is_number() {
	case $1 in '' | *[!0-9]* | 0?* | ??????????*) return 1 ;; esac
	[ "$1" -ge "$2" ] && [ "$1" -le "$3" ]
}

# need_rate NAME VALUE
need_rate() { is_number "$2" 64 100000000 || die "$1 must be a whole number of kbit/s from 64 to 100000000, not '$2'"; }
# need_reserve NAME VALUE
need_reserve() { is_number "$2" 0 90 || die "$1 must be a whole percentage from 0 to 90, not '$2'"; }

# need_line NAME VALUE: sets FRAMING, OVERHEAD and MPU.
need_line() {
	local each names=
	for each in $LINES; do
		names="$names ${each%%:*}"
		[ "${each%%:*}" = "$2" ] || continue
		each=${each#*:}
		FRAMING=${each%%:*} MPU=${each##*:} each=${each#*:}
		OVERHEAD=${each%:*}
		return
	done
	die "$1 must be one of$names, not '$2'"
}

# is_device_name TEXT
is_device_name() { case $1 in '' | [.-]* | *[!A-Za-z0-9_.-]* | ????????????????*) return 1 ;; esac }

# Prints the devices of the default routes, but no tunnel's: those run over a link that is shaped.
routed_links() {
	local device type
	for device in $(ip route | sed -n '/^default /s/.* dev \([^ ]*\).*/\1/p' | awk '!seen[$0]++'); do
		read -r type <"/sys/class/net/$device/type"
		# Ethernet, PPP, and a modem's raw IP.
		case $type in 1 | 512 | 519) say "$device" ;; esac
	done
}
