# shellcheck shell=dash disable=SC2015,SC2034 # `A && B || C` here means that C follows if either fails.
# SPDX-License-Identifier: GPL-2.0
# Debian's settings: the owner's file, which is read and never run, and the rates that were learnt.

CONFIG=/etc/confucius.conf
CONFIG_MOST_BYTES=65536
MOST_LINKS=8
LEARNT=/var/lib/confucius

# Editors add carriage returns, a byte order mark, no-break spaces or UTF-16's zero bytes.
plain_lines() { tr -d '\000' <"$CONFIG" | sed 's/\r$//' | tr '\r' '\n' | tr -c '\n -~' ' ' | sed 's/#.*//'; }

# read_link PLACE DEVICE auto|DOWNLOAD UPLOAD [LINE]
read_link() {
	local place="$1" device="${2:-}" mode=auto download upload
	is_device_name "$device" || die "$place: '$device' is not a device's name"
	[ $# -gt 2 ] || die "$place: after the device comes auto, or two rates"
	if [ "$3" = auto ]; then
		shift 3
		{ read -r _ download upload <"$LEARNT/$device"; } 2>/dev/null
		is_number "${download:-}" 1 "$UNKNOWN_RATE" && is_number "${upload:-}" 1 "$UNKNOWN_RATE" ||
			download=$UNKNOWN_RATE upload=$UNKNOWN_RATE
	else
		need_rate "$place: the download" "$3"
		need_rate "$place: the upload" "${4:-}"
		mode=fixed download=$3 upload=$4
		shift 4
	fi
	need_line "$place: the kind of line" "${*:-other}"
	! devices | grep -qxF "$device" || die "$place: $device is named twice"
	[ "$(devices | wc -l)" -lt $MOST_LINKS ] || die "$place: there may be at most $MOST_LINKS links"
	LINKS="${LINKS:+$LINKS
}$device $mode $download $upload ${1:-other}"
}

read_settings() {
	local number=0 key rest
	LINKS='' RESERVE=50 ENABLED=0
	[ ! -e /etc/systemd/system/multi-user.target.wants/confucius.service ] || ENABLED=1
	[ -f "$CONFIG" ] && [ -r "$CONFIG" ] || die "cannot read $CONFIG"
	[ "$(stat -Lc %s "$CONFIG")" -le $CONFIG_MOST_BYTES ] || die "$CONFIG is larger than the limit of $CONFIG_MOST_BYTES bytes"
	while read -r key rest; do
		number=$((number + 1))
		# shellcheck disable=SC2086
		case $key in
		'') ;;
		version) [ "$rest" = 1 ] || die "$CONFIG, line $number: this release reads version 1, not '$rest'" ;;
		reserve) need_reserve "$CONFIG, line $number: reserve" "$rest" && RESERVE=$rest ;;
		link) read_link "$CONFIG, line $number" $rest ;;
		*) die "$CONFIG, line $number: there is no setting '$key'; there are version, link and reserve" ;;
		esac
	done <<END
$(plain_lines)
END
}

# The file begins with its format's version.
store_rates() { mkdir -p $LEARNT && say "1 $2 $3" >"$LEARNT/.new" && sync "$LEARNT/.new" && mv "$LEARNT/.new" "$LEARNT/$1"; }
