# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Turns the stand-in on as docs/from-cake.md says, until the script ends. For the test VM only.

fail() { echo "$*" && exit 1; }
skip() { echo "$*" && exit 77; }

[ -n "${CONFUCIUS_VM:-}" ] || fail "this changes the machine's modules; use scripts/test-vm"

# Dead namespaces are cleared away in the background, and hold a module until then.
unload() {
	for _ in {1..600}; do
		[ -d "/sys/module/$1" ] || return 0
		rmmod "$1" 2>/dev/null || sleep 0.1
	done
	fail "$1 is still in use"
}

turn_off() {
	rm -f /etc/modprobe.d/confucius-cake.conf
	ip link del wan 2>/dev/null || true
	unload sch_confucius_cake
}

# shows DEVICE PATTERN
shows() {
	local qdiscs
	qdiscs=$(tc -s qdisc show dev "$1")
	[[ $qdiscs =~ $2 ]] || fail "no '$2' in: $qdiscs"
}

is_standing_in() {
	[[ -d /sys/module/sch_confucius_cake && ! -d /sys/module/sch_cake ]] || fail "the stand-in is not serving"
}

trap turn_off EXIT
mkdir -p /etc/modprobe.d
tests/manual from-cake.md /etc/modprobe.d | sh -e
unload sch_cake
