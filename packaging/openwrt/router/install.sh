#!/bin/sh
# shellcheck shell=dash disable=SC2015 # `A && B || C` here means that C follows if either fails.
# SPDX-License-Identifier: GPL-2.0
# Installs Confucius on an OpenWrt router as a stand-in for cake, so that SQM's settings stay ones
# that work without it. packaging/openwrt/build puts the libraries in place of the lines that read them.
# shellcheck source=router/common.sh
. /usr/lib/confucius/common.sh
# shellcheck source=packaging/openwrt/router/lib.sh
. /usr/lib/confucius/lib.sh

PACKAGES='confucius-tools kmod-sched-confucius-cake'
PAGE=luci-app-confucius
# Those for the qdisc's own name, each before what it depends on.
OTHER_PACKAGES='sqm-scripts-confucius tc-confucius kmod-sched-confucius'
CONFIGS='sqm confucius'

usage() {
	cat <<END
Usage: sh install.sh [--download KBITS --upload KBITS] [--interface DEVICE] [FOLDER | ADDRESS]
       sh install.sh --uninstall

Installs Confucius from a folder (by default, the one that holds this script) or from a release's
address, and has it serve SQM in place of cake. A working SQM set-up keeps its rates. Without
one, and with no rates given, it finds the rates by itself and follows them.

  --download, --upload  fixed rates to shape to, in kbit/s: about 90% and 95% of a speed test
  --interface           the device that faces the modem (default: SQM's, or else that of 'wan')
  --uninstall           removes Confucius, and leaves cake shaping the link
END
}

parse_arguments() {
	ACTION=install SOURCE='' DOWNLOAD='' UPLOAD='' INTERFACE=''
	while [ $# -gt 0 ]; do
		case $1 in
		--download | --upload)
			case ${2:-} in
			'' | *[!0-9]* | 0?* | ??????????*) die "$1 takes a whole number of kbit/s, such as 20000, not '${2:-}'" ;;
			esac
			if [ "$1" = --download ]; then DOWNLOAD=$2; else UPLOAD=$2; fi
			shift
			;;
		--interface)
			case ${2:-} in '' | . | .. | */*) die "--interface takes a device's name, such as eth1" ;; esac
			[ -d "/sys/class/net/$2" ] || die "there is no device '$2'; 'ip link' lists them"
			INTERFACE=$2
			shift
			;;
		--uninstall) ACTION=uninstall ;;
		-h | --help) usage && exit ;;
		-*) die "there is no option '$1'; --help lists them" ;;
		*)
			[ -z "$SOURCE" ] || die "give one folder or address, not both '$SOURCE' and '$1'"
			SOURCE=${1%/}
			;;
		esac
		shift
	done
	SOURCE=${SOURCE:-$(dirname "$0")}
}

# The package manager

choose_manager() {
	if command -v apk >/dev/null; then
		MANAGER='apk' FORMAT=apk ADD='apk add' ADD_FILES='apk add --allow-untrusted' REMOVE='apk del'
	elif command -v opkg >/dev/null; then
		# A power loss can leave files of ours that opkg has not yet recorded, and would not replace.
		MANAGER='opkg' FORMAT=ipk ADD='opkg install' ADD_FILES='opkg install --force-overwrite' REMOVE='opkg remove'
	else
		die "this is not an OpenWrt router: it has neither opkg nor apk"
	fi
}

# installed_version PACKAGE: fails if there is none.
installed_version() {
	if [ $MANAGER = apk ]; then
		apk list --installed "$1" 2>/dev/null | sed -n "s/^$1-\([0-9][^ ]*\) .*/\1/p"
	else
		opkg status "$1" | awk '$1 == "Version:" { version = $2 } $1 == "Status:" && $4 == "installed" { print version }'
	fi | grep .
}

# remove PACKAGE...: those of them that are installed.
remove() {
	local package
	# Whatever becomes of the packages, a boot from here on must bring cake.
	rm -f "$AUTOLOAD" && sync || return
	# apk would take SQM along, if that came only as a dependency of ours.
	if [ $MANAGER = apk ] && installed_version sqm-scripts >/dev/null && ! grep -Eq '^sqm-scripts($|[<>=~])' /etc/apk/world; then
		$ADD sqm-scripts || return
	fi
	for package; do
		! installed_version "$package" >/dev/null || $REMOVE "$package" || return
	done
}

# Finding the right packages. Nothing is changed yet.

# fetch NAME: copies that file of the release into WORK.
fetch() {
	case $SOURCE in
	http://* | https://*) wget -q -O "$WORK/$1" "$SOURCE/$1" || die "cannot download $SOURCE/$1" ;;
	*) cp "$SOURCE/$1" "$WORK/$1" 2>/dev/null || die "cannot read $1 in the folder '$SOURCE'" ;;
	esac
}

manifest() { sed -n "s/^$1=//p" "$WORK/manifest"; }

get_packages() {
	local board release target bundle wanted kernel
	board=$(ubus call system board) || die "'ubus call system board' does not say which router this is"
	release=$(say "$board" | field version) target=$(say "$board" | field target)
	say "This is $(say "$board" | field model): OpenWrt $release on $target, with $MANAGER."
	bundle=confucius-openwrt-$release-$(say "$target" | tr / -).tar.gz

	fetch SHA256SUMS
	# Editors add carriage returns, a byte order mark or UTF-16's zero bytes.
	wanted=$(tr '*\r' ' \n' <"$WORK/SHA256SUMS" | tr -cd ' -~\t\n' |
		awk -v name="$bundle" '$2 == name || $2 == "./" name { print tolower($1); exit }')
	[ -n "$wanted" ] || die "$SOURCE/SHA256SUMS lists no packages for this firmware." \
		"Build them with: packaging/openwrt/build $release $target"
	fetch "$bundle"
	[ "$(sha256sum <"$WORK/$bundle" | cut -d' ' -f1)" = "$wanted" ] ||
		die "$bundle does not match its checksum, so it is damaged or was altered. Get it again."
	tar -xzf "$WORK/$bundle" -C "$WORK" || die "cannot unpack $bundle. Is /tmp full?"
	[ "$(manifest format)" = 2 ] || die "$bundle needs the install.sh that came with it"

	# OpenWrt's kernel would load a module made for any other, and then crash.
	kernel=$(installed_version kernel) || die "$MANAGER does not say which kernel is installed"
	[ "$(manifest kernel)" = "$kernel" ] && [ "${kernel%%[~_-]*}" = "$(uname -r | cut -d- -f1)" ] ||
		die "the packages are for kernel $(manifest kernel), but this router has $kernel and runs $(uname -r)." \
			"Do not force them. Build them with the SDK that made this firmware."
	FILES=
	for wanted in $PACKAGES $PAGE; do
		[ -f "$WORK/$wanted.$FORMAT" ] || die "$bundle has no $wanted.$FORMAT, which $MANAGER needs"
		[ "$wanted" = $PAGE ] && [ ! -e /www/cgi-bin/luci ] || FILES="$FILES $WORK/$wanted.$FORMAT"
	done
}

# Sets DEVICES to those whose settings are to be written.
choose_devices() {
	local shaped
	shaped=$(queues | cut -d' ' -f2) DEVICES=$INTERFACE
	[ -z "$shaped" ] || [ -n "$DOWNLOAD$UPLOAD$INTERFACE" ] || return 0
	if [ -z "$INTERFACE" ]; then
		[ "$(say "$shaped" | wc -l)" = 1 ] || die "SQM shapes several interfaces; say which with --interface"
		DEVICES=${shaped:-$(wan_devices | sed q)}
		[ -n "$DEVICES" ] || die "cannot tell which device faces the modem; name it with --interface"
		[ -n "$DOWNLOAD$UPLOAD" ] || DEVICES=$({ say "$DEVICES" && routed_links; } | awk '!seen[$0]++')
	fi
	[ -z "$DOWNLOAD$UPLOAD" ] || { [ -n "$DOWNLOAD" ] && [ -n "$UPLOAD" ]; } || say "$shaped" | grep -qxF "$DEVICES" ||
		die "SQM is not set up on $DEVICES yet, so give both rates in kbit/s, or none to have them found."
}

# Changing SQM's settings

# use_cake SECTION: keeps the rates, the link layer, and those extra options that cake takes.
# shellcheck disable=SC2086 # The options are lists of words.
use_cake() {
	local option words probe=confucius-probe
	say "Changing SQM's script on $(setting "$1" interface) from $(setting "$1" script) to piece_of_cake.qos."
	uci set "sqm.$1.qdisc=cake" && uci set "sqm.$1.script=piece_of_cake.qos" || return
	for option in iqdisc_opts eqdisc_opts; do
		words=$(setting "$1" $option) || continue
		ip link add name $probe type ifb
		tc qdisc add dev $probe root cake $words 2>/dev/null || {
			say "cake does not take $option '$words', so that setting is removed."
			uci delete "sqm.$1.$option"
		}
		ip link delete dev $probe
	done
}

configure_device() {
	local section
	section=$(queues | awk -v device="$1" '$2 == device { print $1; exit }')
	if [ -z "$section" ]; then
		section=$(enable_queue "$1") || return
		if [ -z "$DOWNLOAD" ]; then
			say "Confucius will find the rates of $1 by itself, and follow them."
			set_rates_mode "$1" auto && set_line "$section" other || return
		fi
	fi
	[ -z "$DOWNLOAD" ] || uci set "sqm.$section.download=$DOWNLOAD" || return
	[ -z "$UPLOAD" ] || uci set "sqm.$section.upload=$UPLOAD" || return
	[ -z "$DOWNLOAD$UPLOAD" ] || set_rates_mode "$1" fixed
}

configure() {
	local section device
	for device in $DEVICES; do configure_device "$device" || return; done
	[ "$(own_setting enabled)" != 0 ] || set_own enabled 1 || return
	for section in $(enabled_sections); do
		read_shaper "$(setting "$section" interface)"
		case $KIND:$(setting "$section" script) in
		cake*:* | *:*cake* | *:confucius.qos) ;;
		*) use_cake "$section" || return ;;
		esac
	done
	commit_settings
}

# Checking the result

gateway_answers() {
	local gateway
	gateway=$(ip route | sed -n 's/^default via \([0-9.]*\) .*/\1/p' | sed q)
	[ -n "$gateway" ] && ping -c 2 -W 2 "$gateway" >/dev/null 2>&1
}

# verify TEST: does each direction that has a rate pass a shaper, of a kind that TEST accepts? A
# ping to the provider's gateway supplies traffic, in case there is no other.
verify() {
	local section interface direction device seen link rate warning checked=
	for section in $(enabled_sections); do
		interface=$(setting "$section" interface)
		[ -d "/sys/class/net/${interface:-?}" ] || {
			say "SQM is set to shape '$interface', which does not exist now."
			continue
		}
		faces_internet "$interface" ||
			say "Note: SQM shapes $interface, but the internet is reached through $(wan_devices | sed q)."
		warning=$(offloading_harm "$interface") && say "Warning: $warning"
		for direction in upload download; do
			[ "$(setting "$section" $direction)" != 0 ] || continue
			device=$(shaper_device "$interface" $direction)
			read_shaper "$device"
			if [ -z "$KIND" ] || ! "$1" "$KIND"; then
				say "The $direction of $interface is not shaped${KIND:+ by Confucius, but by $KIND}."
				return 1
			fi
			rate=$RATE
			[ "$(setting "$section" $direction)" != "$UNKNOWN_RATE" ] || rate=''
			seen=$SEEN link=$(link_bytes "$interface" $direction)
			if ! gateway_answers && [ -n "$GATEWAY_ANSWERED" ] && ! gateway_answers; then
				say "The provider's gateway no longer answers."
				return 1
			fi
			link=$(($(link_bytes "$interface" $direction) - link))
			read_shaper "$device"
			if [ "$SEEN" != "$seen" ]; then
				say "The $direction of $interface is shaped${rate:+ to $rate}, and traffic passes the shaper."
			elif [ $link = 0 ]; then
				say "The $direction of $interface is shaped${rate:+ to $rate}. There was no traffic to check it with."
			else
				say "The $direction of $interface bypasses the shaper."
				return 1
			fi
			checked=1
		done
	done
	[ -n "$checked" ] || say "SQM shapes nothing."
	[ -n "$checked" ]
}

# roll_back REASON
roll_back() {
	local config
	trap '' INT TERM
	say "$1 Rolling back."
	for config in $CONFIGS; do
		uci -q revert "$config"
		[ ! -e "$WORK/$config" ] || cmp -s "$WORK/$config" "/etc/config/$config" || put "$WORK/$config" "/etc/config/$config"
	done
	[ -e "$WORK/confucius" ] || rm -f /etc/config/confucius
	# shellcheck disable=SC2086
	remove $PAGE $PACKAGES
	if [ -x /etc/init.d/sqm ]; then
		[ -z "$WAS_DISABLED" ] || /etc/init.d/sqm disable
		[ -z "$SWITCHED" ] && ! stand_in_serves || serve sch_cake
		verify true
	fi
	die "$1 Confucius is not installed, and SQM's settings are as they were."
}

# shellcheck disable=SC2086 # The commands and packages are lists of words.
install() {
	local config missing=
	get_packages
	choose_devices
	installed_version sqm-scripts >/dev/null || missing=sqm-scripts
	if [ -e /www/cgi-bin/luci ] && ! installed_version luci-app-sqm >/dev/null; then missing="$missing luci-app-sqm"; fi
	if [ -n "$missing" ]; then
		# One feed that is down fails the update, yet the install may still work.
		$MANAGER update
		$ADD $missing || die "cannot install $missing from OpenWrt's feeds. Is the router online?"
	fi

	SWITCHED='' WAS_DISABLED=''
	for config in $CONFIGS; do
		[ ! -e /etc/config/$config ] || cp /etc/config/$config "$WORK/$config" || die "cannot save a copy of /etc/config/$config"
	done
	/etc/init.d/sqm enabled || WAS_DISABLED=1
	trap 'roll_back "Interrupted."' INT TERM
	# An earlier version's module stays loaded meanwhile. Neither manager would replace the same version.
	{ remove $PAGE $PACKAGES && $ADD_FILES $FILES; } || roll_back "$MANAGER could not install the packages."
	configure || roll_back "SQM's settings could not be changed."
	/etc/init.d/sqm enable
	# Until the module has proved itself, a router that crashes must come back with cake, and these settings.
	sync
	SWITCHED=1
	serve $STAND_IN || roll_back "Confucius could not take cake's place."
	verify is_ours || roll_back "The check failed."
	load_at_boot || roll_back "Cannot write $AUTOLOAD."
	trap '' INT TERM
	say "Confucius is installed, and serves SQM in place of cake. 'confucius status' shows it at work."
	[ ! -e /www/cgi-bin/luci ] || say "So does the web interface, under Network, Confucius."
	say "A firmware upgrade removes it; run the installer again afterwards."
}

# shellcheck disable=SC2086
uninstall() {
	local section
	trap '' INT TERM
	# cake goes on at the rates that were learnt.
	[ ! -e /usr/lib/confucius/system.sh ] || confucius remember
	for section in $(sections); do
		if [ "$(setting "$section" script)" = confucius.qos ] || [ "$(setting "$section" qdisc)" = confucius ]; then
			use_cake "$section" && uci commit sqm || die "SQM's settings could not be changed"
		fi
	done
	[ ! -x /etc/init.d/sqm ] || serve sch_cake || say "cake takes over at the next boot."
	[ ! -d /sys/module/sch_confucius ] || rmmod sch_confucius
	remove $PAGE $PACKAGES $OTHER_PACKAGES || die "$MANAGER could not remove the packages"
	rm -rf /etc/config/confucius $HISTORY $REFUSED /var/run/confucius-autoload
	[ ! -e /lib/upgrade/keep.d/confucius ] || xargs rm -f </lib/upgrade/keep.d/confucius
	[ -z "$(enabled_sections)" ] || verify true || die "Confucius is removed, but SQM needs attention: see 'logread -e SQM'"
	say "Confucius is removed."
}

main() {
	parse_arguments "$@"
	choose_manager
	need_root
	[ -z "$(uci -q changes sqm)" ] || die "SQM has unsaved changes. Run 'uci commit sqm' or 'uci revert sqm' first."
	WORK=$(mktemp -d) || die "cannot make a folder in /tmp"
	trap 'rm -rf "$WORK"' EXIT
	# Once begun, the work must finish even if the connection does not survive it.
	trap '' HUP PIPE
	GATEWAY_ANSWERED=
	! gateway_answers || GATEWAY_ANSWERED=1
	if [ $ACTION = install ]; then install; else uninstall; fi
}

main "$@"
