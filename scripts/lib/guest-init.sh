#!/busybox sh
# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# The first process of every guest; scripts/lib/vm.sh is the other side.
# It mounts the root and the shares that the host offers, runs the host's command, and powers off.

trap '/run/guest/busybox poweroff -f || /busybox poweroff -f' EXIT
set -e

# share TAG DIR OPTIONS
share() {
	mkdir -p "$2"
	mount -t 9p -o "trans=virtio,version=9p2000.L,msize=262144,$3" "$1" "$2"
}

# The MIPS board's PCI devices share interrupts 10 and 11, which its firmware would make level-triggered.
# Left on edges, two that overlap hold the line up for good, and the guest waits for its files for ever.
trigger_on_levels() {
	mknod /port c 1 4
	printf '\014' | dd of=/port bs=1 seek=$((0x4d1)) conv=notrunc status=none
}

mount_root() {
	/busybox --install -s /bin
	[ "$(uname -m)" != mips ] || trigger_on_levels
	for module in /modules/*; do [ ! -e "$module" ] || insmod "$module"; done
	# What the guest writes outside the shares stays in its memory.
	share root /lower ro,cache=loose
	mkdir /upper /new
	mount -t tmpfs tmpfs /upper
	mkdir /upper/files /upper/work
	layers=lowerdir=/lower,upperdir=/upper/files,workdir=/upper/work
	# QEMU refuses other extended attributes than the user's, with a number that MIPS misreads.
	[ "$(uname -m)" != mips ] || layers=$layers,userxattr
	mount -t overlay -o $layers overlay /new
	cd /new
	mkdir -p dev proc sys run tmp
	mount -t devtmpfs dev dev
	mount -t proc proc proc
	mount -t sysfs sys sys
	mount -t tmpfs -o mode=755 run run
	mount -t debugfs debug sys/kernel/debug
	mkdir dev/pts dev/shm run/guest run/lock
	mount -t devpts devpts dev/pts
	mount -t tmpfs shm dev/shm
	ln -s /proc/self/fd dev/fd
	ln -s fd/0 dev/stdin
	ln -s fd/1 dev/stdout
	ln -s fd/2 dev/stderr
	share io run/guest/io cache=none
	while read -r tag options dir; do share "$tag" "/new$dir" "$options"; done <run/guest/io/shares
	tar -xf run/guest/io/files.tar
	cp /init /busybox run/guest/
	exec switch_root /new /run/guest/busybox sh /run/guest/init run
}

run_command() {
	cd /run/guest/io
	set +e
	ip link set lo up
	if [ -e terminal ]; then
		setsid -c /bin/bash command <>/dev/hvc0 >&0 2>&0
		echo $? >status
	else
		# Through pipes, so that the command may reopen /dev/stdout.
		mkfifo ../stdout ../stderr
		cat ../stdout >stdout &
		out=$!
		cat ../stderr >stderr &
		err=$!
		setsid /bin/bash command <"$(echo /dev/vport*)" >../stdout 2>../stderr
		status=$?
		# A daemon that the command left behind would hold the pipes open for ever.
		(sleep 2 && kill $out $err) &
		wait $out $err
		echo $status >status
	fi
	echo '<3>confucius-vm: finished' >/dev/kmsg
}

export PATH=/bin:/sbin
if [ "${1:-}" = run ]; then run_command; else mount_root; fi
