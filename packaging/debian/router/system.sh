# shellcheck shell=dash disable=SC2015,SC2034 # `A && B || C` here means that C follows if either fails.
# SPDX-License-Identifier: GPL-2.0
# The `confucius` command's side for Debian, where it does the shaping itself.
# shellcheck source=packaging/debian/router/settings.sh
. /usr/lib/confucius/settings.sh

LEASES=/var/lib/misc/dnsmasq.leases
# For each device that is shaped, a file with its index.
SHAPED=/run/confucius-links
SYSTEM_USAGE="  on         shapes the links in $CONFIG, now and at every boot
  off        stops shaping"

ifb_of() { printf 'ifb4%.11s\n' "$1"; }

# shape_way DEVICE KBITS OPTION...: with cake, if Confucius cannot serve.
shape_way() {
	local device="$1" kbits="$2" bound=0
	shift 2
	case $FRAMING in
	none) set -- "$@" nat noatm raw mpu 0 ;;
	atm) set -- "$@" nat atm overhead "$OVERHEAD" mpu "$MPU" ;;
	*) set -- "$@" nat noatm overhead "$OVERHEAD" mpu "$MPU" ;;
	esac
	# Between equal bounds it keeps the rate, and still measures the provider's queue.
	[ "$mode" = auto ] || bound=${kbits}kbit
	tc qdisc replace dev "$device" root confucius start "${kbits}kbit" floor "$bound" ceiling "$bound" \
		pair "$link" reserve "$RESERVE" "$@" && return
	say "Confucius cannot serve on $device, so cake does." >&2
	tc qdisc replace dev "$device" root cake bandwidth "${kbits}kbit" besteffort "$@"
}

# shape LINK MODE DOWNLOAD UPLOAD LINE: it may run again, and then keeps the packets in the queues.
shape() {
	local link="$1" mode="$2" ifb
	ifb=$(ifb_of "$1")
	need_line line "$5"
	[ -d "/sys/class/net/$ifb" ] || ip link add name "$ifb" type ifb || return
	ip link set dev "$ifb" up &&
		shape_way "$link" "$4" egress dual-srchost && shape_way "$ifb" "$3" ingress dual-dsthost || return
	tc qdisc show dev "$link" | grep -Eq '^qdisc (ingress|clsact) ' || tc qdisc add dev "$link" ingress || return
	# A filter of this kind cannot be replaced. It comes after any of the owner's.
	tc filter del dev "$link" ingress pref 65000 2>/dev/null
	tc filter add dev "$link" ingress pref 65000 matchall action mirred egress redirect dev "$ifb" &&
		cat "/sys/class/net/$link/ifindex" >"$SHAPED/$link"
}

unshape() {
	tc filter del dev "$1" ingress pref 65000
	tc qdisc del dev "$1" root
	ip link delete dev "$(ifb_of "$1")"
	rm "$SHAPED/$1"
} 2>/dev/null

# unshape_but DEVICES
unshape_but() {
	local link
	# shellcheck disable=SC2045 # Patterns are off, and the names are those of devices.
	for link in $(ls $SHAPED 2>/dev/null); do say "$1" | grep -qxF "$link" || unshape "$link"; done
}

# shape_links all|new: those whose devices exist, or of them those that were made since they were shaped.
shape_links() {
	local link rest status=0
	mkdir -p $SHAPED
	while read -r link rest; do
		[ -n "$link" ] && [ -d "/sys/class/net/$link" ] || continue
		[ "$1" = all ] || ! cmp -s "/sys/class/net/$link/ifindex" "$SHAPED/$link" || continue
		# shellcheck disable=SC2086
		shape "$link" $rest || status=1
	done <<END
$LINKS
END
	return $status
}

switch_on() {
	local found
	if [ -z "$LINKS" ]; then
		found=$(routed_links)
		[ -n "$found" ] || die "cannot tell which device faces the modem. Name it in $CONFIG: link DEVICE auto"
		# shellcheck disable=SC2086
		{ echo && printf 'link %s auto\n' $found; } >>$CONFIG || exit
		read_settings
	fi
	systemctl --quiet --no-reload enable confucius && systemctl restart confucius || die "the service did not start: see 'journalctl -u confucius'"
	say "Confucius shapes $(devices | xargs). 'confucius status' shows it at work."
}

switch_off() {
	systemctl --quiet --no-reload disable --now confucius
	unshape_but ''
	say "Nothing is shaped."
}

blame_unshaped() {
	[ "$ENABLED" = 0 ] || problem other "The $2 of $1 is not shaped. 'confucius on' tries again, and says why."
}

blame_other() {
	if modinfo sch_confucius >/dev/null 2>&1; then
		problem cake "$2 is serving on $1, so calls are not protected. Run 'confucius on'."
	else
		problem module "$2 is serving on $1, because no module of Confucius fits this kernel. Install the kernel's headers, then run 'confucius on'."
	fi
}

check_system() {
	local link
	[ "$ENABLED" = 1 ] || problem off "Confucius is switched off. 'confucius on' starts it."
	for link in $(devices); do [ ! -d "/sys/class/net/$link" ] || return 0; done
	[ "$ENABLED" = 0 ] || problem other "No device of $CONFIG exists now."
}

# The service runs these.
run_other() {
	case $* in
	shape) remember && read_settings && unshape_but "$(devices)" && shape_links all ;;
	follow) ip -oneline monitor link | while shape_links new || true; read -r _; do :; done ;;
	unshape) unshape_but '' ;;
	*) unknown_command "$@" ;;
	esac
}
