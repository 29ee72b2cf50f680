# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# Whenever a crash or a power loss ends an install, the router must boot without the untried module,
# and shape. A real crash would end the guest, so /lib/witness keeps the files of each moment, and
# the router boots from each in turn.

# witnessed COMMAND...: a module that holds the word "crashes" leaves /tmp/crashed if it is loaded.
witnessed() {
	local applets='cp insmod mv rm sync tar' each status=0
	rm -rf /tmp/moments /tmp/synced /tmp/crashed
	mkdir -p /tmp/moments /tmp/synced/etc/modules.d
	cp /etc/modules.d/*confucius* /tmp/synced/etc/modules.d 2>/dev/null || true
	for each in $applets; do ln -s /lib/witness "/usr/sbin/$each"; done
	(hash -r && "$@") || status=$?
	for each in $applets; do /bin/rm "/usr/sbin/$each"; done
	return $status
}

# boots_from_each_moment CHECK...
boots_from_each_moment() {
	local moment count=0
	rm -rf /tmp/past
	mv /tmp/moments /tmp/past
	for moment in /tmp/past/*.tar; do
		rm -f /etc/modules.d/*confucius* "$MODULES"/sch_confucius*.ko
		[ ! -e "${moment%.tar}.unsynced" ] || tar -xf "${moment%.tar}.unsynced" -C /
		tar -xf "$moment" -C /
		stop_router
		witnessed kmodloader
		[ ! -e /tmp/crashed ]
		start_router
		"$@"
		count=$((count + 1))
	done
	echo "= $count moments"
}

# make_crash PACKAGE MODULE: among the bundle's files, turns that package into a later one that crashes.
make_crash() {
	edit_package "$1" data sh -c "echo crashes >.$MODULES/$2.ko"
	edit_package "$1" control sed -i 's/^Version: .*/&1/' control
}

# loads_nothing MANAGER NAME
loads_nothing() {
	flash "$1"
	repack make_crash "kmod-sched-$2" "sch_$2"
	witnessed add "/tmp/release/files/kmod-sched-$2.$(package_format)"
	[ ! -e /tmp/crashed ]
	witnessed kmodloader
	[ ! -e /tmp/crashed ]
	# The test would have noticed.
	witnessed fails modprobe "sch_$2"
	[ -e /tmp/crashed ]
}

upgrades_by_hand() {
	flash "$1"
	add_stand_in
	reboot_router
	[ -d /sys/module/sch_confucius_cake ]
	repack make_crash kmod-sched-confucius-cake sch_confucius_cake
	witnessed add "/tmp/release/files/kmod-sched-confucius-cake.$(package_format)"
	grep -x crashes "$MODULES/sch_confucius_cake.ko"
	boots_from_each_moment true
}

removes_by_hand() {
	flash opkg
	add_stand_in
	opkg remove kmod-sched-confucius-cake
	fails grep -r confucius /etc/modules.d
}

check "the package of confucius does not load it, then or at boot" loads_nothing opkg confucius
check "nor does that of csaqm" loads_nothing apk csaqm
for manager in opkg apk; do
	check "with $manager, a stand-in that is upgraded by hand does not load at boot" upgrades_by_hand $manager
done
check "removing it by hand leaves no list for the loader" removes_by_hand
needs_sqm || return 0

is_served() {
	if [ -d /sys/module/sch_cake ]; then served_by cake; else served_by stand-in; fi
}

with_sqm() {
	flash "$1"
	add sqm-scripts
	set_up_sqm
}

# The installer outlives this crash, so the moments of its roll-back are tried too.
installs_a_crash() {
	repack make_crash kmod-sched-confucius-cake sch_confucius_cake
	witnessed refuses 'Rolling back' sh /release/install.sh "$@" /tmp/release
	[ -e /tmp/crashed ]
	boots_from_each_moment is_served
}

first_install() {
	with_sqm "$1"
	installs_a_crash
}

upgrade_crashes() {
	with_sqm "$1"
	sh /release/install.sh
	installs_a_crash
}

# The installer adds a section for lan, which the roll-back must take out again.
restores_settings() {
	with_sqm opkg
	installs_a_crash --upload "$UP" --download "$DOWN" --interface lan
}

# The module loads, but shapes only the upload.
fails_the_check() {
	with_sqm opkg
	add_picky_script
	witnessed refuses 'The check failed' sh /release/install.sh
	boots_from_each_moment served_by cake
}

all_goes_well() {
	with_sqm apk
	witnessed sh /release/install.sh
	[ -n "$(ls /tmp/synced/etc/modules.d)" ]
	boots_from_each_moment is_served
}

# opkg records a package only after it has written the files.
resumes() {
	with_sqm opkg
	add kmod-sched-confucius-cake confucius-tools
	rm /usr/lib/packages/*confucius*
	reboot_router
	sh /release/install.sh
	served_by stand-in
}

for manager in opkg apk; do
	check "with $manager, a crash in a first install does not recur at boot" first_install $manager
	check "nor does one in an upgrade" upgrade_crashes $manager
done
check "a power loss while SQM's settings are restored does not lose them" restores_settings
check "a module that fails the check never serves at boot" fails_the_check
check "a power loss in a sound install leaves the link shaped" all_goes_well
check "the installer runs again over the files that a power loss has left" resumes
