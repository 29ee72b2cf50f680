# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# Inside the guest: the network, what the cases share, and the run of those in /tests/parts.
#
#   namespace "home"              the router, with NAT               namespace "internet"
#   192.168.1.2  ------  192.168.1.1 lan     wan 203.0.113.2  ------  203.0.113.1, 30 ms away
#   fd00:1::2            fd00:1::1               2001:db8::2          2001:db8::1
# shellcheck disable=SC2034,SC2317 # The cases use these variables and functions.

UP=4000 DOWN=6000
MODULES=/lib/modules/$(uname -r)

# check WHAT COMMAND...: as in tests/stock/lib.sh.
check() {
	local what="$1"
	shift
	(set -ex && "$@") >/tmp/output 2>&1
	# shellcheck disable=SC2181 # Inside a condition, `set -e` would do nothing.
	if [ $? = 0 ]; then
		echo "PASS $what$(sed -n 's/^= \(.*\)/ (\1)/p' /tmp/output | tail -n 1)"
	else
		echo "FAIL $what"
		tail -n 60 /tmp/output | sed 's/^/    /'
	fi
}

fails() { ! "$@"; }

# says PATTERN COMMAND...: the command succeeds and prints a match. `said` looks for more.
says() {
	local pattern="$1" status=0
	shift
	(set +x && "$@") >/tmp/said 2>&1 || status=$?
	cat /tmp/said
	[ $status = 0 ] && said "$pattern"
}
said() { grep -Eq -- "$1" /tmp/said; }
refuses() {
	local pattern="$1"
	shift
	says "$pattern" fails "$@"
}

at() { ip netns exec "$@"; }

connect() {
	kmodloader
	syslogd -O /var/log
	ip -batch - <<-END
		netns add home
		netns add internet
		link set lo up
		link add lan up type veth peer name eth0 netns home
		link add wan up type veth peer name eth0 netns internet
		address add 192.168.1.1/24 dev lan
		address add fd00:1::1/64 dev lan nodad
		address add 203.0.113.2/24 dev wan
		address add 2001:db8::2/64 dev wan nodad
		route add default via 203.0.113.1
	END
	join home 192.168.1.2 fd00:1::2 192.168.1.1 fd00:1::1
	join internet 203.0.113.1 2001:db8::1 203.0.113.2 2001:db8::2
	at internet tc qdisc add dev eth0 root netem delay 30ms
	echo 1 >/proc/sys/net/ipv4/ip_forward
	echo 1 >/proc/sys/net/ipv6/conf/all/forwarding
	iptables -t nat -A POSTROUTING -o wan -j MASQUERADE
	echo '0 02:00:00:00:00:01 192.168.1.2 laptop *' >/tmp/dhcp.leases
}

# join NAMESPACE ADDRESS ADDRESS6 GATEWAY GATEWAY6
join() {
	ip -n "$1" -batch - <<-END
		link set lo up
		link set eth0 up
		address add $2/24 dev eth0
		address add $3/64 dev eth0 nodad
		route add default via $4
		route add default via $5
	END
	# The one processor is also both ends' computer, and a call's ends must not wait for it.
	at "$1" nice -n 19 traffic serve '[::]:5001' >/dev/null 2>&1 &
}

# The router's life

# What a reboot does to shaping: all of its state goes, and the boot scripts run.
reboot_router() {
	stop_router
	kmodloader
	start_router
}

stop_router() {
	local each
	for each in wan lan; do
		tc qdisc del dev $each root 2>/dev/null || true
		tc qdisc del dev $each ingress 2>/dev/null || true
	done
	for each in /sys/class/net/ifb*; do [ ! -e "$each" ] || ip link delete "${each##*/}"; done
	for each in sch_cake sch_confucius sch_confucius_cake sch_csaqm; do [ ! -d /sys/module/$each ] || rmmod $each; done
	[ ! -e /var/run/confucius.pid ] || xargs kill </var/run/confucius.pid || true
	rm -rf /var/run/sqm /var/run/confucius* /tmp/.uci* /tmp/package-lists
}

start_router() {
	local each
	for each in /etc/rc.d/S*; do [ ! -e "$each" ] || "$(readlink "$each")" boot; done
}

# As after sysupgrade: of what was added, only the settings and the files listed to be kept remain.
wipe_packages() {
	local list
	cat /lib/upgrade/keep.d/* 2>/dev/null | xargs tar -cf /tmp/kept.tar /etc/config 2>/dev/null
	for list in /usr/lib/packages/*.list; do
		[ ! -e "$list" ] || { xargs rm -f <"$list" && rm "${list%.list}".*; }
	done
	rm -rf /usr/lib/sqm /etc/profile.d /lib/upgrade /etc/rc.d/S* /etc/modules.d/*confucius* "$MODULES"/sch_confucius*.ko
	ln -sf /usr/libexec/tc-tiny /sbin/tc
	: >/etc/apk/world
}

# flash opkg|apk: a router as it comes, with the release that has that package manager.
flash() {
	wipe_packages
	rm -f /etc/config/sqm /etc/config/confucius /bin/opkg /bin/apk /www/cgi-bin/luci
	ln -s /lib/package-manager "/bin/$1"
	if [ "$1" = opkg ]; then echo 24.10.0; else echo 25.12.0; fi >/etc/release
	reboot_router
}

# To a firmware that has SQM built in.
upgrade_firmware() {
	wipe_packages
	tar -xf /tmp/kept.tar -C /
	add sqm-scripts
	reboot_router
}

package_format() { if [ -e /bin/apk ]; then echo apk; else echo ipk; fi; }
bundle() { echo "confucius-openwrt-$(cat /etc/release)-ath79-generic.tar.gz"; }

# add PACKAGE...: by hand, from a file, from OpenWrt's feed or from our bundle.
add() {
	local name command='apk add --allow-untrusted'
	[ -e /bin/apk ] || { command='opkg install' && opkg update; }
	mkdir -p /tmp/bundle
	for name; do
		if [ ! -f "$name" ] && [ ! -e "/feed/$name.ipk" ]; then
			name=/tmp/bundle/$name.$(package_format)
			[ -e "$name" ] || tar -xzf "/release/$(bundle)" -C /tmp/bundle
		fi
		$command "$name"
	done
}

# As the manual says to, without the installer.
add_stand_in() {
	add kmod-sched-confucius-cake
	sh -e /tests/by-hand
}

copy_release() {
	cd / && rm -rf /tmp/release
	cp -r /release /tmp/release
	cd /tmp/release || return
}

# repack COMMAND...: runs it among the bundle's files, and gives the result a right checksum.
repack() {
	copy_release
	mkdir files
	tar -xzf "$(bundle)" -C files
	(cd files && "$@" && tar -czf "../$(bundle)" ./*)
	sha256sum "$(bundle)" >SHA256SUMS
}

# edit_package NAME control|data COMMAND...: runs it in that part of a package in this folder.
edit_package() {
	local file part="$2.tar.gz"
	file=$1.$(package_format)
	shift 2
	mkdir package part
	tar -xzf "$file" -C package
	tar -xzf "package/$part" -C part
	(cd part && "$@")
	tar -czf "package/$part" -C part .
	tar -czf "$file" -C package .
	rm -r package part
}

# set_up_sqm [OPTION=VALUE...]: as LuCI would, in a section with no name.
set_up_sqm() {
	local each
	printf '%s\n' '' 'config queue' >/etc/config/sqm
	for each in enabled=1 interface=wan upload=$UP download=$DOWN qdisc=cake script=piece_of_cake.qos "$@"; do
		printf "\toption %s '%s'\n" "${each%%=*}" "${each#*=}"
	done >>/etc/config/sqm
	/etc/init.d/sqm reload
}

# Under the stand-in, SQM reports success with this script, although tc has refused the download's qdisc.
add_picky_script() {
	cp /usr/lib/sqm/piece_of_cake.qos /usr/lib/sqm/picky_cake.qos
	echo '[ ! -d /sys/module/sch_confucius_cake ] || IQDISC_OPTS=nonsense' >>/usr/lib/sqm/picky_cake.qos
	set_up_sqm script=picky_cake.qos
}

needs_sqm() {
	[ -e /tests/has-sqm ] && return
	echo "SKIP $part: SQM_SCRIPTS does not name a checkout of sqm-scripts"
	return 1
}

# Traffic

# goodput upload|download: in kbit/s.
goodput() {
	if [ "$1" = upload ]; then at internet traffic goodput 192.168.1.2:5001; else at home traffic goodput 203.0.113.1:5001; fi
}

# near RATE MEASURED: headers take 4% of the rate.
near() { [ $(($2 * 100)) -ge $(($1 * 85)) ] && [ "$2" -le "$1" ]; }

is_shaped() {
	local up down
	up=$(goodput upload)
	down=$(goodput download)
	echo "= up $up of $UP, down $down of $DOWN kbit/s"
	near $UP "$up" && near $DOWN "$down"
}

# served_by cake|stand-in|confucius|htb: both directions have that shaper, at their rates.
served_by() {
	local kind="$1" show='tc qdisc show'
	case $1 in
	cake) [ -d /sys/module/sch_cake ] ;;
	stand-in) kind=cake && [ -d /sys/module/sch_confucius_cake ] ;;
	htb) show='tc class show' ;;
	esac
	$show dev wan | grep -E "^[a-z]+ $kind .*(bandwidth|rate) $((UP / 1000))Mbit"
	$show dev ifb4wan | grep -E "^[a-z]+ $kind .*(bandwidth|rate) $((DOWN / 1000))Mbit"
	tc filter show dev wan ingress | grep 'Redirect to device ifb4wan'
}

# start_call upload|download SECONDS: `end_call` sets WORST, in ms, and LOST.
start_call() {
	if [ "$1" = upload ]; then
		at internet traffic listen 203.0.113.1:3478 203.0.113.2:9 >"/tmp/call-$1" &
		CALL=$!
		sleep 1
		at home traffic call 192.168.1.2:40001 203.0.113.1:3478 "$2" &
	else
		at home traffic listen 192.168.1.2:40002 203.0.113.1:3479 >"/tmp/call-$1" &
		CALL=$!
		sleep 1
		at internet traffic call 203.0.113.1:3479 203.0.113.2:40002 "$2" &
	fi
}

end_call() {
	wait "$CALL"
	read -r WORST LOST <"/tmp/call-$1"
}

connect
read -r parts </tests/parts
for part in $parts; do
	# shellcheck source=/dev/null
	. "/tests/$part.sh"
done
true
