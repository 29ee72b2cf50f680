# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# The modules, stripped and packed as for OpenWrt, set up with tc alone.

is_like_a_router() {
	[ "$(uname -m)" = mips ]
	says 'MIPS 24Kc' cat /proc/cpuinfo
	[ "$(awk '/MemTotal/ { print $2 }' /proc/meminfo)" -le 131072 ]
	grep -q '^nf_conntrack ' /proc/modules
	echo "= Linux $(uname -r)"
}

is_fast() {
	local out in
	out=$((2000000 * 8 / $(at internet traffic burst 192.168.1.2:5001 1 2000000)))
	in=$((2000000 * 8 / $(at home traffic burst 203.0.113.1:5001 1 2000000)))
	echo "= up $out, down $in kbit/s"
	[ "$out" -gt $((UP * 2)) ] && [ "$in" -gt $((DOWN * 2)) ]
}

# shape KIND COMMAND...: the command installs it.
shape() {
	local kind="$1"
	shift
	flash opkg
	"$@"
	tc qdisc add dev wan root "$kind" bandwidth "${UP}kbit" besteffort nat
	ip link add ifb4wan up type ifb
	tc qdisc add dev ifb4wan root "$kind" bandwidth "${DOWN}kbit" besteffort nat ingress
	tc qdisc add dev wan ingress
	tc filter add dev wan parent ffff: protocol all u32 match u32 0 0 action mirred egress redirect dev ifb4wan
	is_shaped
}

# meet upload|download: a call of five seconds' standing meets thirty new connections.
meet() {
	local took
	start_call "$1" 11
	sleep 5
	if [ "$1" = upload ]; then
		took=$(at internet nice -n 19 traffic burst 192.168.1.2:5001 30 40000)
	else
		took=$(at home nice -n 19 traffic burst 203.0.113.1:5001 30 40000)
	fi
	end_call "$1"
	echo "= worst queueing $WORST ms, $LOST packets lost; the burst took $took ms"
}

# A frame is late at 190 ms, of which the path takes 30.
protects() {
	meet "$1"
	[ "$WORST" -lt 160 ] && [ "$LOST" = 0 ]
}

stalls() {
	meet "$1"
	[ "$WORST" -ge 160 ] || [ "$LOST" -gt 0 ]
}

tiny_has_no_plugins() {
	refuses 'Unknown qdisc "confucius"' /usr/libexec/tc-tiny qdisc replace dev lan root confucius bandwidth 1mbit
}

uses_the_stand_in() {
	shape cake add_stand_in
	[ "$(readlink /sbin/tc)" = /usr/libexec/tc-tiny ]
	served_by stand-in
}

csaqm_shapes() {
	flash opkg
	add kmod-sched-csaqm tc-confucius
	tc qdisc add dev wan root csaqm bandwidth "${UP}kbit"
	near "$UP" "$(goodput upload)"
}

check "the guest is a 24Kc with 128 MB, and conntrack is a module" is_like_a_router
check "TCP is fast without a shaper" is_fast
check "cake shapes both directions" shape cake add kmod-sched-cake
for direction in upload download; do check "under cake, a burst stalls a call's $direction" stalls $direction; done
check "confucius shapes both directions, through the plugin on musl" shape confucius add kmod-sched-confucius tc-confucius
for direction in upload download; do check "and protects a call's $direction" protects $direction; done
check "tc-tiny cannot load that plugin" tiny_has_no_plugins
check "the stand-in shapes both directions, through tc-tiny" uses_the_stand_in
for direction in upload download; do check "and protects a call's $direction" protects $direction; done
check "csaqm shapes" csaqm_shapes
