# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# `confucius status`: what it shows when all is well, and the cause that it names when not.
needs_sqm || return 0

# shows_calls BY OPTION=VALUE...
shows_calls() {
	local by="$1" first
	shift
	set_up_sqm "$@"
	start_call upload 20
	first=$CALL
	start_call download 20
	sleep 4
	says 'No problem found' confucius status
	said "^wan +upload +4Mbit +$by +1[0-9]{3} kbit/s"
	said "^wan +download +6Mbit +$by +1[0-9]{3} kbit/s"
	said '^  laptop 192.168.1.2 +upload +203.0.113.1 +1[0-9]{3} kbit/s +[0-9.]+ ms'
	said '^  laptop 192.168.1.2 +download +203.0.113.1 +1[0-9]{3} kbit/s +[0-9.]+ ms'
	said '^  laptop 192.168.1.2 +1[0-9]{3} kbit/s +1[0-9]{3} kbit/s'
	[ "$(wc -l </tmp/said)" -le 24 ]
	fails said '.{81}'
	wait "$first" "$CALL"
}

blames() { refuses "$1" confucius status; }

not_enabled() {
	flash opkg
	add_stand_in
	add confucius-tools
	blames 'SQM is not enabled'
}

wrong_interface() {
	set_up_sqm interface=lan
	blames 'wrong interface: the internet is reached through wan'
	set_up_sqm interface=eth1
	blames 'eth1 +does not exist'
}

offloading() {
	set_up_sqm
	uci set 'firewall.@defaults[0].flow_offloading=1'
	says 'No call is protected' confucius
	uci set 'firewall.@defaults[0].flow_offloading_hw=1'
	blames 'Hardware flow offloading'
	uci revert firewall
}

# The guest has no PPP, so the device only says that it is of that type.
offloading_with_pppoe() {
	echo 512 >/tmp/type
	mount -o bind /tmp/type /sys/class/net/wan/type
	says 'No problem found' confucius status
	uci set 'firewall.@defaults[0].flow_offloading=1'
	blames 'With PPPoE, software flow offloading'
	says 'Warning: With PPPoE, software flow offloading' sh /release/install.sh
	uci revert firewall
	umount /sys/class/net/wan/type
}

# This filter comes before SQM's, and lets the call pass the redirect by.
bypass() {
	tc filter add dev wan parent ffff: protocol ip prio 1 u32 match ip protocol 17 0xff flowid 1:1
	start_call download 12
	blames 'Most of the download of wan bypasses the shaper'
	end_call download
}

stopped() {
	/etc/init.d/sqm stop
	blames 'SQM has not started on wan'
	said 'download +NOT SHAPED'
}

plain_cake() {
	confucius off
	blames "cake itself is serving.*confucius on"
}

# As after an install that a crash has ended.
not_at_boot() {
	rm /etc/modules.d/*confucius-cake
	blames 'cake itself is serving.*Run the installer'
	confucius on
	blames 'will not load at boot'
	confucius off
}

no_plugin() {
	ln -sf /usr/libexec/tc-tiny /sbin/tc
	blames 'tc does not load the plugin'
	/etc/init.d/sqm reload
	blames 'FALLING BACK to cake'
}

by_its_own_name() {
	add kmod-sched-confucius tc-confucius sqm-scripts-confucius
	shows_calls Confucius script=confucius.qos
}

check "status says when SQM is not enabled" not_enabled
check "it shows both calls and their host, through the stand-in" shows_calls 'Confucius, as cake' eqdisc_opts=nat iqdisc_opts=nat
check "also without the option nat" shows_calls 'Confucius, as cake' eqdisc_opts=nonat iqdisc_opts=nonat
check "it names the wrong interface" wrong_interface
check "it names hardware flow offloading" offloading
check "it and the installer name software offloading with PPPoE" offloading_with_pppoe
check "it sees traffic bypass the shaper" bypass
check "it says when SQM has stopped" stopped
check "it says when cake itself serves" plain_cake
check "it says when Confucius is not set to load at boot" not_at_boot
check "it shows the calls under confucius.qos" by_its_own_name
check "it names a missing plugin" no_plugin
