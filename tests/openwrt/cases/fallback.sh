# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# confucius.qos under OpenWrt's reload, which stops the old shaper before the script runs.
needs_sqm || return 0

# warned PATTERN: in the log, and at login.
warned() {
	says "ERROR: confucius.qos: .*$1" cat /var/log
	says "^SQM warning: .*$1" sh /etc/profile.d/confucius.sh
}

# falls_back KIND PATTERN OPTION=VALUE...
falls_back() {
	local kind="$1" pattern="$2"
	shift 2
	: >/var/log
	says "$pattern" set_up_sqm script=confucius.qos "$@"
	warned "$pattern"
	served_by "$kind"
	is_shaped
}

starts() {
	flash opkg
	add kmod-sched-confucius tc-confucius sqm-scripts-confucius
	set_up_sqm script=confucius.qos
	served_by confucius
	[ -z "$(sh /etc/profile.d/confucius.sh)" ]
	is_shaped
}

bad_option() {
	falls_back cake 'tc refused the upload options.*lambda 0' 'eqdisc_opts=lambda 0' 'iqdisc_opts=lambda 0'
	warned 'FALLING BACK to cake for the download'
}

no_plugin() {
	ln -sf /usr/libexec/tc-tiny /sbin/tc
	falls_back cake 'tc-tiny cannot load plugins' eqdisc_opts=dual-srchost
	says dual-srchost tc qdisc show dev wan
	ln -sf /usr/libexec/tc-bpf /sbin/tc
}

# At boot, SQM hides its scripts' errors.
upgrade() {
	set_up_sqm script=confucius.qos
	[ -z "$(sh /etc/profile.d/confucius.sh)" ]
	for _ in first second; do
		: >/var/log
		upgrade_firmware
		warned 'the module sch_confucius does not load'
		served_by cake
	done
	is_shaped
}

no_cake() {
	/etc/init.d/sqm stop
	rmmod sch_cake
	rm "$MODULES/sch_cake.ko"
	falls_back htb 'FALLING BACK to fq_codel'
	says 'qdisc fq_codel .* parent 1:1' tc qdisc show dev ifb4wan
}

comes_back() {
	add kmod-sched-confucius tc-confucius sqm-scripts-confucius
	/etc/init.d/sqm reload
	served_by confucius
}

check "confucius.qos shapes both directions" starts
check "with a bad rate, it keeps the last good one" falls_back confucius "not '3mbit'" upload=3mbit
check "with a bad option, it falls back to cake" bad_option
check "so it does with tc-tiny" no_plugin
check "and after each of two firmware upgrades" upgrade
check "without cake, it falls back to fq_codel" no_cake
check "the packages install again over what the upgrade kept" comes_back
