# shellcheck shell=dash disable=SC2015,SC2034 # `A && B || C` here means that C follows if either fails.
# SPDX-License-Identifier: GPL-2.0
# The `confucius` command's side for OpenWrt, where SQM does the shaping.
# shellcheck source=packaging/openwrt/router/lib.sh
. /usr/lib/confucius/lib.sh
# shellcheck source=packaging/openwrt/router/settings.sh
. /usr/lib/confucius/settings.sh

LEASES=/tmp/dhcp.leases
SYSTEM_USAGE="  off        lets cake itself serve SQM, until the next boot
  on         lets Confucius serve it again
  set KEY=VALUE...
             changes settings for good: enabled=0|1 and reserve=PERCENT, and for
             one link=DEVICE, rates=auto|fixed, download=KBITS, upload=KBITS and
             line=none|cable|fibre|fibre-pppoe|vdsl|adsl|other
  uninstall  removes Confucius, and leaves cake shaping the link"

switch_on() {
	if [ "$ENABLED" = 0 ]; then change enabled=1; else serve "$STAND_IN"; fi && say "Confucius serves SQM."
}
switch_off() { serve sch_cake && say "cake serves SQM."; }

blame_unshaped() {
	local section
	section=$(section_of "$1")
	if [ "$(setting "$section" "$2")" = 0 ]; then
		problem other "The $2 speed of $1 is set to 0, which turns shaping off."
	elif [ ! -e "/usr/lib/sqm/$(setting "$section" script)" ]; then
		problem other "SQM's script $(setting "$section" script) is missing. Choose piece_of_cake.qos."
	else
		problem other "SQM has not started on $1. '/etc/init.d/sqm restart' will say why."
	fi
}

blame_other() {
	if [ "${2%_mq}" != cake ]; then
		problem other "SQM uses $2 on $1, so calls are not protected. Choose cake and piece_of_cake.qos."
	elif stand_in_serves; then
		problem other "An earlier version's module is still loaded. Run 'confucius on'."
	elif [ "$ENABLED" = 0 ]; then
		problem off "Confucius is switched off, and cake itself is serving. Run 'confucius on'."
	elif [ ! -e "/lib/modules/$(uname -r)/$STAND_IN.ko" ] || [ -e "$REFUSED" ]; then
		problem module "cake itself is serving, because the module does not fit this kernel. Run the installer for this firmware."
	elif [ -e "$AUTOLOAD" ]; then
		problem cake "cake itself is serving, so calls are not protected. Run 'confucius on'."
	else
		problem other "cake itself is serving, so calls are not protected. Run the installer for this firmware."
	fi
}

# What confucius.qos has met with.
check_script() {
	local line
	! tc qdisc show dev "$1" root | grep '^qdisc confucius ' | grep -qv bandwidth ||
		problem other "tc does not load the plugin. Install tc-confucius, and tc-bpf in place of tc-tiny."
	[ -e "/var/run/sqm/$1.confucius-warnings" ] || return 0
	while read -r line; do problem other "$line"; done <"/var/run/sqm/$1.confucius-warnings"
}

check_system() {
	local link script wans offloading right=
	wans=$(wan_devices)
	while read -r _ link _ _ _ script; do
		[ -n "$link" ] && [ -d "/sys/class/net/$link" ] || continue
		! faces_internet "$link" "$wans" || right=1
		[ "$script" != confucius.qos ] || check_script "$link"
		offloading=$(offloading_harm "$link") && problem offloading "$offloading"
	done <<END
$QUEUES
END
	if [ -z "$LINKS" ]; then
		problem other "SQM is not enabled on any interface. Run the installer, or enable it under Network, SQM QoS."
		return
	fi
	link=$(say "$wans" | sed q)
	[ -n "$right" ] || problem other "SQM is on the wrong interface${link:+: the internet is reached through $link}."
	[ -e /etc/rc.d/S50sqm ] || /etc/init.d/sqm enabled || problem other "SQM will not start at boot. Run '/etc/init.d/sqm enable'."
	! stand_in_serves || [ -e "$AUTOLOAD" ] || problem other "Confucius will not load at boot. Run the installer for this firmware."
}

run_other() {
	case $#:$1 in
	1:uninstall) exec sh /usr/lib/confucius/install.sh --uninstall ;;
	*:set) shift && change "$@" ;;
	1:prepare) tell_module ;;
	*) unknown_command "$@" ;;
	esac
}
