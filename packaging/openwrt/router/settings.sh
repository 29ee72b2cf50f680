# shellcheck shell=dash disable=SC2034
# SPDX-License-Identifier: GPL-2.0
# OpenWrt's settings. Rates and overheads stay in SQM's file, so that cake itself can use them. What
# SQM has no word for is in ours, which saving SQM's page cannot undo.

# Sets QUEUES too, as `queues` prints them.
read_settings() {
	local link download upload line mode followed
	ENABLED=$(own_setting enabled) || ENABLED=1
	RESERVE=$(own_setting reserve) || RESERVE=50
	followed=" $(own_setting follow) " QUEUES=$(queues) LINKS=
	while read -r _ link download upload line _; do
		is_device_name "$link" || continue
		case $followed in *" $link "*) mode=auto ;; *) mode=fixed ;; esac
		LINKS="${LINKS:+$LINKS
}$link $mode $download $upload $line"
	done <<END
$QUEUES
END
}

section_of() { say "$QUEUES" | awk -v link="$1" '$2 == link { print $1; exit }'; }

# SQM is not reloaded, since the qdiscs have these rates already. A commit would also save what someone has begun.
store_rates() {
	local section
	section=$(section_of "$1")
	[ -z "$(uci -q changes sqm)" ] || return 0
	uci set "sqm.$section.download=$2" && uci set "sqm.$section.upload=$3" && uci commit sqm
}

# Sets a variable of `change` for each KEY=VALUE, or ends the program.
read_changes() {
	local each value
	[ $# -gt 0 ] || die "set takes KEY=VALUE; 'confucius --help' lists the keys"
	for each; do
		value=${each#*=}
		case $each in
		enabled=[01]) enabled=$value ;;
		enabled=*) die "enabled must be 0 or 1, not '$value'" ;;
		reserve=*) need_reserve reserve "$value" && reserve=$value ;;
		rates=auto | rates=fixed) rates=$value ;;
		rates=*) die "rates must be auto or fixed, not '$value'" ;;
		download=*) need_rate download "$value" && download=$value ;;
		upload=*) need_rate upload "$value" && upload=$value ;;
		line=*) need_line line "$value" && line=$value ;;
		link=*) if is_device_name "$value"; then link=$value; else die "link must be a device's name, not '$value'"; fi ;;
		*) die "there is no setting '${each%%=*}'; 'confucius --help' lists them" ;;
		esac
	done
}

# Finds the `link` and `section` that the changes are for, or ends the program.
choose_link() {
	if [ -z "$link" ]; then
		link=$(devices)
		is_device_name "$link" || die "say which device that is for, with link=DEVICE"
	fi
	section=$(section_of "$link")
	[ -n "$section" ] && return
	[ -d "/sys/class/net/$link" ] || die "link: there is no device '$link'"
	[ "$rates" = auto ] || { [ -n "$download" ] && [ -n "$upload" ]; } || die "$link is not shaped yet, so give rates=auto or both rates"
}

write_changes() {
	[ -z "$enabled" ] || set_own enabled "$enabled" || return
	[ -z "$reserve" ] || set_own reserve "$reserve" || return
	[ -n "$link" ] || return 0
	[ -n "$section" ] || section=$(enable_queue "$link") || return
	[ -z "$rates" ] || set_rates_mode "$link" "$rates" || return
	[ -z "$download" ] || uci set "sqm.$section.download=$download" || return
	[ -z "$upload" ] || uci set "sqm.$section.upload=$upload" || return
	[ -z "$line" ] || set_line "$section" "$line"
}

# change KEY=VALUE...: all of them, or none.
change() {
	local enabled='' reserve='' rates='' download='' upload='' line='' link='' section=''
	need_root
	read_changes "$@"
	[ -z "$link$rates$download$upload$line" ] || choose_link
	[ -z "$(uci -q changes sqm)" ] || die "SQM has unsaved changes. Save or revert them first."
	trap '' HUP INT PIPE
	remember
	if ! write_changes || ! commit_settings; then
		uci -q revert sqm
		uci -q revert confucius
		die "the settings could not be written"
	fi
	if [ "${enabled:-$ENABLED}" = 0 ]; then
		rm -f "$AUTOLOAD"
		serve sch_cake
	else
		# A module that does not load must not be tried at each boot.
		serve "$STAND_IN" && { [ "$ENABLED" = 1 ] || load_at_boot; }
	fi || die "the settings are saved, but the module could not be switched"
}
