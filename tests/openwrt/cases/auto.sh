# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# An install with no rates, behind a provider that queues, and the sampler.
needs_sqm || return 0

# provider DOWN UP: in kbit/s, each with a queue of about a second.
provider() {
	at internet tc qdisc change dev eth0 root netem delay 30ms rate "$1kbit" limit 500
	at internet tc qdisc change dev slow root netem rate "$2kbit" limit 300
}

add_provider() {
	at internet ip link add slow up type ifb
	at internet tc -batch - <<-END
		qdisc add dev slow root netem
		qdisc add dev eth0 ingress
		filter add dev eth0 ingress u32 match u32 0 0 action mirred egress redirect dev slow
	END
	provider "$DOWN" "$UP"
}

remove_provider() {
	at internet tc qdisc del dev eth0 ingress
	at internet ip link delete slow
	at internet tc qdisc del dev eth0 root
	at internet tc qdisc add dev eth0 root netem delay 30ms
}

# shaped_to DEVICE: in kbit/s.
shaped_to() { tc -j qdisc show dev "$1" root | sed 's/.*"bandwidth":\([0-9]*\).*/\1/' | awk '{ print int($1 / 125) }'; }

# about RATE FOUND
about() { [ $(($2 * 100)) -ge $(($1 * 80)) ] && [ $(($2 * 100)) -le $(($1 * 110)) ]; }

# follows DEVICE: in both directions, as a pair. An IFB learns its direction from its first packet.
follows() {
	local way='[{]"shaped":true,"qdisc":"cake","confucius":true,"state":"(waiting|steady|rising|draining)","paired":true[^}]*[}]'
	if [ "$1" = wan ]; then ping -c 1 203.0.113.1; else ip link set far down && ip link set far up && sleep 3; fi
	confucius status --json >/tmp/said || true
	said "\"device\":\"$1\",\"exists\":true,\"rates\":\"auto\",\"line\":\"[a-z]*\",\"download\":$way,\"upload\":$way"
}

rolls_back() {
	flash opkg
	repack edit_package kmod-sched-confucius-cake data sh -c "echo damaged >.$MODULES/sch_confucius_cake.ko"
	refuses 'Rolling back' sh /release/install.sh /tmp/release
	[ ! -e /etc/config/confucius ]
	fails grep -q "enabled '1'" /etc/config/sqm
	fails says 'cake|ingress' tc qdisc show dev wan
}

finds_the_rates() {
	flash opkg
	touch /www/cgi-bin/luci
	says 'will find the rates of wan' sh /release/install.sh
	[ -e /www/luci-static/resources/view/network/confucius.js ]
	follows wan
	for way in download upload download upload; do goodput $way; done
	echo "= $(shaped_to ifb4wan) of $DOWN and $(shaped_to wan) of $UP kbit/s"
	about "$DOWN" "$(shaped_to ifb4wan)"
	about "$UP" "$(shaped_to wan)"
	says 'No problem found' confucius status
}

# A frame that takes 190 ms stalls a call, and 30 of them are the link's own.
is_smooth() {
	end_call download
	echo "= it queued for at most $WORST ms, and lost $LOST packets"
	[ "$WORST" -le 160 ] && [ "$LOST" = 0 ]
}

survives_a_page() {
	start_call download 14
	sleep 5
	at home traffic burst 203.0.113.1:5001 30 40000
	is_smooth
}

survives_a_fall() {
	start_call download 14
	sleep 4
	(sleep 3 && provider $((DOWN / 2)) "$UP") &
	goodput download
	provider "$DOWN" "$UP"
	is_smooth
}

records() {
	says '"hour":\[\[[0-9]+,"wan","upload",[0-9]+,[0-9]+,' confucius history
	start_call upload 35
	end_call upload
	says '"direction":"upload","host":"192.168.1.2","name":"laptop","peer":"203.0.113.1","rate_kbps":1[0-9]{3},"late_packets":0' \
		confucius history
}

ticks() { awk '{ print $14 + $15 }' "/proc/$1/stat"; }

# The guest runs an instruction in 8 ns, so a tick of 10 ms has 1.25 million. A router's core is several times as fast.
is_light() {
	local sampler before used memory
	read -r sampler </var/run/confucius.pid
	head -c 50000 /dev/zero | tr '\000' '\n' >>/var/run/confucius/hour
	start_call download 100
	before=$(ticks "$sampler")
	sleep 100
	used=$(($(ticks "$sampler") - before))
	end_call download
	[ "$(wc -c </var/run/confucius/hour)" -lt 5000 ]
	# With all six files of the history full.
	memory=$(awk '$1 == "VmRSS:" { print $2 + 6 * 48 }' "/proc/$sampler/status")
	echo "= $((used * 12500)) instructions a second, and $memory KB"
	[ "$used" -lt 100 ] && [ "$memory" -lt 2048 ]
}

# Its page writes the options that it shows, and deletes the others.
outlives_the_sqm_page() {
	set_up_sqm download=1000000 upload=1000000
	follows wan
	/etc/init.d/confucius stop
	for way in download upload download; do goodput $way; done
	about "$DOWN" "$(shaped_to ifb4wan)"
	/etc/init.d/confucius start
}

remembers() {
	local before
	sleep 25
	confucius remember
	about "$DOWN" "$(uci get 'sqm.@queue[0].download')"
	before=$(ls -i /etc/config/sqm && cat /etc/config/sqm)
	confucius remember
	[ "$before" = "$(ls -i /etc/config/sqm && cat /etc/config/sqm)" ]
	reboot_router
	follows wan
	about "$UP" "$(shaped_to wan)"
}

falls_back_to_them() {
	mv "$MODULES/sch_confucius_cake.ko" /tmp
	reboot_router
	mv /tmp/sch_confucius_cake.ko "$MODULES"
	[ -d /sys/module/sch_cake ]
	about "$DOWN" "$(shaped_to ifb4wan)"
	about "$UP" "$(shaped_to wan)"
	confucius on
}

# The two commands are those of SQM's hotplug script.
has_a_second_link() {
	ip link add usb-modem-long0 up type veth peer name far
	sh /release/install.sh --interface usb-modem-long0
	follows wan
	follows usb-modem-long0
	ip link delete far
	/usr/lib/sqm/run.sh stop usb-modem-long0
	follows wan
	ip link add usb-modem-long0 up type veth peer name far
	/usr/lib/sqm/run.sh start usb-modem-long0
	follows usb-modem-long0
}

changes_settings() {
	local before
	confucius set link=wan rates=fixed download=5000 upload=3000 line=cable reserve=30
	says 'bandwidth 3Mbit .*overhead 18 mpu 64' tc qdisc show dev wan
	confucius status --json | grep '"rates":"fixed","line":"cable","download":{[^}]*"state":"fixed"[^}]*"reserve":30}'
	before=$(cat /etc/config/* && tc qdisc show)
	refuses "reserve must be .*, not '91'" confucius set link=wan download=4000 reserve=91
	refuses "upload must be .*, not '3mbit'" confucius set link=wan upload=3mbit
	refuses 'say which device' confucius set rates=auto
	refuses "no device 'eth9'" confucius set link=eth9 rates=auto
	[ "$before" = "$(cat /etc/config/* && tc qdisc show)" ]
	confucius set enabled=0
	reboot_router
	refuses 'switched off' confucius status
	confucius on
	reboot_router
	[ -d /sys/module/sch_confucius_cake ]
}

sees_a_rate_that_is_too_high() {
	confucius set link=wan download=$((DOWN * 2))
	for _ in 1 2 3 4 5; do goodput download; done
	refuses 'download rate of wan is above the link' confucius status
	confucius set link=wan download=$((DOWN * 9 / 10))
	for _ in 1 2 3 4 5; do goodput download; done
	says 'No problem found' confucius status
}

leaves_nothing() {
	local sampler
	read -r sampler </var/run/confucius.pid
	says 'Confucius is removed' confucius uninstall
	fails grep -s . "/proc/$sampler/cmdline"
	find /etc /usr /var /www | fails grep confucius
}

upgrades() {
	flash opkg
	sh /earlier/install.sh --download "$DOWN" --upload "$UP"
	cp /etc/config/sqm /tmp/before
	says 'Confucius is installed' sh /release/install.sh
	cmp /etc/config/sqm /tmp/before
	reboot_router
	served_by stand-in
	says 'No problem found' confucius status
}

add_provider
check "with no rates and no SQM, a failed install rolls back" rolls_back
check "a sound one finds both rates" finds_the_rates
check "a call survives a page" survives_a_page
check "and a fall of the link to half, beside downloads" survives_a_fall
check "the history has the link, and a call with its host" records
check "the sampler takes under 1% of the processor and 2 MB" is_light
check "neither saving SQM's page nor a stopped sampler ends the following" outlives_the_sqm_page
check "the rates are remembered across a reboot, and written only if they have changed" remembers
check "without the module, cake shapes to them" falls_back_to_them
check "a second link gets its own pair, also when it comes back" has_a_second_link
ip link delete far
check "settings reach the qdiscs, and a wrong one changes nothing" changes_settings
check "status sees a fixed rate that is too high, and no other" sees_a_rate_that_is_too_high
check "the uninstall removes the page, the sampler and the settings" leaves_nothing
remove_provider
if [ -d /earlier ]; then
	check "an upgrade from the packages of 384a005 keeps the settings" upgrades
else
	echo "SKIP the upgrade: this checkout lacks the commit 384a005"
fi
