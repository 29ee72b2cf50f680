# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# Every number that crosses netlink or lies in a packet, where the processor's byte order is the
# network's. A parser that only suits a little-endian one passes everywhere else, and fails here.

on_wan() {
	tc qdisc del dev wan root 2>/dev/null || true
	tc qdisc add dev wan root handle 1: "$@"
}

# counter KEY: the last of that name in the qdisc's statistics.
counter() { tc -s -j qdisc show dev wan root | sed -n "s/.*\"$1\":\([0-9]*\).*/\1/p"; }

# round_trip KIND OPTIONS...: tc shows each group of options as it was given.
round_trip() {
	local kind="$1" each
	shift
	# shellcheck disable=SC2048,SC2086
	on_wan "$kind" $*
	for each; do says " $each( |\$)" tc qdisc show dev wan root; done
}

keeps_options() {
	flash opkg
	add_stand_in
	add kmod-sched-confucius kmod-sched-csaqm tc-confucius confucius-tools
	round_trip confucius 'bandwidth 40Gbit' 'overhead -14' 'mpu 84' 'rtt 30ms' 'limit 70000' 'lambda 0.008' dual-dsthost
	round_trip cake 'bandwidth 40Gbit' diffserv4 'rtt 30ms' 'overhead -14' 'mpu 84' 'fwmark 0xff00' 'memlimit 5Mb'
	round_trip csaqm 'bandwidth 40Gbit'
	round_trip csaqm_marker 'function 1Mbit:50000,1Mbit:9000,50Gbit:0' 'prefix4 24' 'window 100ms'
}

# names_flows KIND nat|nonat SOURCE: the source is the host's, or the router's.
names_flows() {
	on_wan "$1" bandwidth 10mbit "$2"
	at home traffic call 192.168.1.2:40001 203.0.113.1:3478 6 &
	at home traffic call '[fd00:1::2]:40003' '[2001:db8::1]:3480' 6 &
	sleep 4
	says "^protected 17 $3 40001 203.0.113.1 3478 1[0-9]{6} " confucius-flows wan
	said '^protected 17 fd00:1::2 40003 2001:db8::1 3480 1[0-9]{6} '
	[ "$1" = cake ] || says "proto udp src $3 sport 40001 dst 203.0.113.1 dport 3478" tc -s class show dev wan
	wait $!
}

# delivers FROM TO TOS: a second of a call arrives whole, so its checksums are right.
delivers() {
	local listener
	at internet traffic listen "$2:3478" "$2:9" >/tmp/call &
	listener=$!
	sleep 1
	at home traffic call "$1:40005" "$2:3478" 1 "$3"
	wait $listener
	grep ' 0$' /tmp/call
}

# A second of the call is 165 packets. EF is voice, the last tin; CS1 is bulk, the first.
sorts_by_dscp() {
	on_wan cake bandwidth 40mbit diffserv3 wash
	delivers 192.168.1.2 203.0.113.1 184
	delivers '[fd00:1::2]' '[2001:db8::1]' 184
	delivers 192.168.1.2 203.0.113.1 32
	says '^  pkts +165 +[0-9] +33[0-9]$' tc -s qdisc show dev wan root
}

marks_values() {
	on_wan csaqm_marker
	delivers 192.168.1.2 203.0.113.1 0
	delivers '[fd00:1::2]' '[2001:db8::1]' 0
	[ "$(counter marked)" -ge 330 ]
}

marks_congestion() {
	on_wan confucius bandwidth "${UP}kbit"
	at internet sh -c 'echo 1 >/proc/sys/net/ipv4/tcp_ecn'
	near "$UP" "$(goodput upload)"
	at internet sh -c 'echo 2 >/proc/sys/net/ipv4/tcp_ecn'
	[ "$(counter ecn_marks)" -gt 0 ]
}

# The acknowledgements of a fast download do not fit into 100 kbit/s.
filters_acks() {
	local rate
	on_wan cake bandwidth 100kbit besteffort ack-filter
	rate=$(goodput download)
	echo "= $(counter ack_drops) dropped, $rate kbit/s"
	[ "$(counter ack_drops)" -gt 100 ] && [ "$rate" -gt "$DOWN" ]
}

check "options come back as they were given" keeps_options
check "confucius reads addresses and ports" names_flows confucius nonat 203.0.113.2
check "and finds the host behind NAT" names_flows confucius nat 192.168.1.2
check "so does the stand-in" names_flows cake nat 192.168.1.2
check "the DSCP chooses the tin, and washing keeps packets sound" sorts_by_dscp
check "so does CSAQM's marker" marks_values
check "ECN marks reach the sender" marks_congestion
check "the ACK filter drops what a later one repeats" filters_acks
