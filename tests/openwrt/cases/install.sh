# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# The installer's work when all goes well, a firmware upgrade, and the uninstall.
needs_sqm || return 0

has_none_of_ours() {
	fails grep -i confucius /proc/modules /usr/lib/packages/*.control /etc/config/sqm /etc/apk/world
	find /bin /etc /lib /sbin /usr -type f | fails grep confucius
}

takes_over() {
	flash opkg
	add sqm-scripts
	set_up_sqm script=layer_cake.qos linklayer=ethernet overhead=8 eqdisc_opts=dual-srchost
	served_by cake
	cp /etc/config/sqm /tmp/before
	says 'Confucius is installed' sh /release/install.sh
	said 'download of wan is shaped to 6Mbit, and traffic passes'
	cmp /etc/config/sqm /tmp/before
	served_by stand-in
	says 'diffserv3 dual-srchost .* overhead 8' tc qdisc show dev wan
	is_shaped
}

survives_a_reboot() {
	reboot_router
	served_by stand-in
}

installs_again() {
	sh /release/install.sh
	served_by stand-in
}

switches() {
	says 'cake serves' confucius off
	served_by cake
	says 'Confucius serves' confucius on
	served_by stand-in
}

outlives_a_bad_module() {
	echo damaged >"$MODULES/sch_confucius_cake.ko"
	reboot_router
	served_by cake
}

outlives_an_upgrade() {
	upgrade_firmware
	has_none_of_ours
	served_by cake
	is_shaped
}

sets_up_from_nothing() {
	flash apk
	touch /www/cgi-bin/luci
	httpd -p 127.0.0.1:8080 -h /release
	says 'with apk' sh /release/install.sh --download "$DOWN" --upload "$UP" http://127.0.0.1:8080/
	says installed apk list --installed luci-app-sqm
	[ "$(uci get sqm.eth1.enabled)" = 0 ]
	reboot_router
	served_by stand-in
	is_shaped
}

uninstalls() {
	says 'Confucius is removed' confucius uninstall
	has_none_of_ours
	served_by cake
	reboot_router
	served_by cake
	is_shaped
}

converts_fq_codel() {
	flash opkg
	add sqm-scripts
	set_up_sqm qdisc=fq_codel script=simplest.qos 'eqdisc_opts=quantum 300'
	served_by htb
	says "cake does not take eqdisc_opts 'quantum 300'" sh /release/install.sh
	served_by stand-in
}

uninstalls_the_script() {
	add kmod-sched-confucius tc-confucius sqm-scripts-confucius
	set_up_sqm script=confucius.qos 'eqdisc_opts=lambda 0.008' iqdisc_opts=dual-dsthost
	served_by confucius
	sh /release/install.sh --uninstall
	has_none_of_ours
	served_by cake
	says dual-dsthost tc qdisc show dev ifb4wan
}

check "with opkg, from a folder, it takes over SQM and changes no setting" takes_over
check "it still serves after a reboot" survives_a_reboot
check "installing again does no harm" installs_again
check "confucius off and on switch between it and cake" switches
check "if the module does not load at boot, cake serves" outlives_a_bad_module
check "after a firmware upgrade, cake serves" outlives_an_upgrade
check "with apk, from an address, it sets up a router that had no SQM" sets_up_from_nothing
check "the uninstall leaves cake shaping, and nothing of ours" uninstalls
check "it takes over a set-up with fq_codel" converts_fq_codel
check "the uninstall also undoes confucius.qos" uninstalls_the_script
