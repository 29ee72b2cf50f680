# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# What the installer refuses, and what it rolls back. The link must stay shaped throughout.
needs_sqm || return 0

BUNDLE=confucius-openwrt-24.10.0-ath79-generic.tar.gz

# A qdisc that is made anew gets another handle.
state() {
	cat /etc/config/sqm /usr/lib/packages/*.control
	ls /etc/modules.d /etc/rc.d "$MODULES"
	[ "${1:-}" != qdiscs ] || tc qdisc show
}

# is_refused PATTERN ARGUMENT...
is_refused() {
	local pattern="$1" before
	shift
	before=$(state qdiscs)
	refuses "$pattern" sh /release/install.sh "$@"
	[ "$before" = "$(state qdiscs)" ]
}

# is_rolled_back PATTERN ARGUMENT...
is_rolled_back() {
	local pattern="$1" before
	shift
	before=$(state)
	refuses "$pattern" sh /release/install.sh "$@"
	said 'Rolling back'
	[ "$before" = "$(state)" ]
	served_by cake
	is_shaped
}

needs_rates() {
	flash opkg
	refuses 'give both rates' sh /release/install.sh --upload 5000
	[ ! -e /etc/config/sqm ]
	add sqm-scripts
	is_refused 'give both rates' --download 5000
	set_up_sqm
}

bad_arguments() {
	is_refused "not '20mbit'" --download 20mbit
	is_refused "not ''" --upload
	is_refused "no device 'eth9'" --interface eth9
	is_refused "no option '--force'" --force
	is_refused "cannot read SHA256SUMS in the folder '/no where'" '/no where'
	is_refused 'cannot download' http://127.0.0.1:8081
}

unsaved_changes() {
	uci set 'sqm.@queue[0].upload=1'
	is_refused 'unsaved changes'
	uci revert sqm
}

bad_checksum() {
	copy_release
	echo >>"$BUNDLE"
	is_refused 'does not match its checksum' /tmp/release
}

other_firmware() {
	echo 24.10.1 >/etc/release
	is_refused 'packaging/openwrt/build 24.10.1 ath79/generic'
	echo 24.10.0 >/etc/release
}

# The sums are as Windows would save them, and the refusal shows that they were understood.
other_kernel() {
	repack sed -i 's/~0/~f/' manifest
	printf '\357\273\277%s *%s\r\n' "$(cut -c1-64 SHA256SUMS | tr a-f A-F)" "$BUNDLE" >sums
	mv sums SHA256SUMS
	is_refused 'packages are for kernel .*~f123.*Do not force' /tmp/release
}

# Its package would load the module before the installer could try it.
earlier_bundle() {
	repack sed -i 's/^format=.*/format=1/' manifest
	is_refused 'needs the install.sh that came with it' /tmp/release
}

bad_package() {
	repack sh -c 'echo damaged >kmod-sched-confucius-cake.ipk'
	is_rolled_back 'could not install the packages' /tmp/release
}

bad_module() {
	repack edit_package kmod-sched-confucius-cake data sh -c "echo damaged >.$MODULES/sch_confucius_cake.ko"
	is_rolled_back 'does not load sch_confucius_cake' --upload 1000 /tmp/release
}

cake_in_use() {
	tc qdisc add dev lan root cake
	is_rolled_back 'cake on lan'
	tc qdisc del dev lan root
}

nothing_shapes() {
	add_picky_script
	is_rolled_back 'download of wan is not shaped'
}

check "the installer wants both rates or none, if SQM has none" needs_rates
check "it names a bad argument" bad_arguments
check "it leaves unsaved settings alone" unsaved_changes
check "it refuses a wrong checksum" bad_checksum
check "it refuses a firmware that it has no packages for" other_firmware
check "it refuses packages for another kernel" other_kernel
check "it refuses a bundle of the earlier format" earlier_bundle
check "after all these, the link is still shaped" is_shaped
check "it rolls back if a package does not install" bad_package
check "it rolls back if the module does not load" bad_module
check "it rolls back if something else holds cake" cake_in_use
check "it rolls back if a direction ends up unshaped" nothing_shapes
