# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Boots a kernel under QEMU, and judges how it ended. The guest's side is scripts/lib/guest-init.sh.

# What a kernel prints when it stops for good, and when anything is wrong with it.
KERNEL_PANIC='Kernel panic|PANIC:'
KERNEL_TROUBLE="$KERNEL_PANIC|WARNING:|BUG:|Oops|UBSAN:|general protection|INFO: .*(blocked|stall|non-static key)"
KERNEL_TROUBLE+='|rust_kernel: panicked|unregister_netdevice: waiting|suspected memory leak'

# The options of scripts/vm, which a caller of `boot` may change.
VIRTUAL_TIME=0 TIMEOUT=3600 MEMORY=2G CPUS=1 RW_DIRS=() TAPS=() LINES_FILE=''

# boot KERNEL BASE ROOT FILES COMMAND...: runs the command, or a shell, on the image KERNEL, and exits.
# BASE/lib/modules holds that kernel's modules, ROOT is the guest's root, and the directory FILES is
# copied over it. DEB_ARCH names the processor, and BUSYBOX is a static busybox for it.
boot() {
	local status
	set +e
	[ $# -gt 4 ] || [ -t 0 ] || die "a shell needs a terminal; give a command after --"
	RUN=$(mktemp -d) || exit
	trap 'kill $(jobs -p) 2>/dev/null; rm -rf "$RUN"' EXIT
	# Whoever stops a guest that hangs still needs to see why it did.
	trap 'check_console "$RUN/console"; exit 130' INT TERM HUP
	mkdir "$RUN/io"
	touch "$RUN"/{console,io/stdout,io/stderr}
	choose_machine "$1"
	make_initramfs "$RUN" "$2" "$(basename "$4"/usr/lib/modules/*)" || die "cannot make the guest's initramfs"
	(cd "$4" && find . ! -type d | tar -cf "$RUN/io/files.tar" -T -)
	write_command "${@:5}" >"$RUN/io/command"
	share_directories "$RUN/io" "$3"
	QEMU+=(-nodefaults -no-user-config -display none -nic none -no-reboot -m "$MEMORY" -smp "$CPUS"
		-kernel "$1" -initrd "$RUN/initramfs" -serial "file:${RUN//,/,,}/console"
		-append "$APPEND ${KERNEL_OPTIONS:-} loglevel=5 panic=-1 oops=panic nokaslr cryptomgr.notests"
		-chardev "stdio,id=stdin,signal=off")
	# QEMU polls a descriptor for every queue of every possible port whenever the guest idles, which
	# would take half of an experiment's time.
	plug virtio-serial-pci,max_ports=2
	plug_taps
	[ -z "$LINES_FILE" ] || count_lines

	if [ $# = 4 ]; then
		touch "$RUN/io/terminal"
		"${QEMU[@]}" -device virtconsole,chardev=stdin
	else
		supervise "${QEMU[@]}" -device virtserialport,chardev=stdin
	fi
	status=$?
	[ -s "$RUN/io/status" ] && status=$(<"$RUN/io/status")
	judge_guest "$RUN/console" "$status"
	exit
}

# count_lines: has QEMU count cache lines into LINES_FILE.
count_lines() {
	[ "$DEB_ARCH" = amd64 ] || die "cache lines can be counted only on x86"
	quietly "building QEMU's plugin" gcc -O2 -shared -fPIC -o "$RUN/lines.so" "$ROOT/src/qdisc/tests/lines.c"
	QEMU+=(-plugin "${RUN//,/,,}/lines.so,out=${LINES_FILE//,/,,}")
}

# supervise COMMAND...: runs the emulator for at most TIMEOUT, and passes the guest's output on.
supervise() {
	local qemu status
	# QEMU would switch a terminal to raw mode, and so take Ctrl-C from the user.
	[ -t 0 ] && exec </dev/null
	setpriv --pdeathsig TERM timeout --foreground -k 3 "$TIMEOUT" "$@" <&0 >/dev/null &
	qemu=$!
	follow $qemu "$RUN/io/stdout" &
	follow $qemu "$RUN/io/stderr" >&2 &
	end_after_panic $qemu "$RUN/console" >/dev/null 2>&1 &
	wait $qemu
	status=$?
	wait
	return $((status == 137 ? 124 : status))
}

# follow PROCESS FILE: prints the file as it grows, until the process ends.
follow() { exec tail -c +1 -f -s 0.2 --pid "$1" "$2"; }

# end_after_panic PROCESS CONSOLE: a kernel that panics should stop the emulator, but may be past that.
end_after_panic() {
	grep -aqE "$KERNEL_PANIC" < <(follow "$1" "$2") || return 0
	timeout 20 tail -f -s 0.2 --pid "$1" /dev/null || kill "$1"
}

# check_console CONSOLE: fails, and shows the report, if the kernel has made one.
check_console() {
	grep -aqE "$KERNEL_TROUBLE" "$1" || return 0
	grep -aE -m1 -B3 -A100 "$KERNEL_TROUBLE" "$1" >&2
	die "the kernel reported a fault"
}

# judge_guest CONSOLE STATUS: passes the status on if the guest ended in good order.
judge_guest() {
	check_console "$1"
	grep -aq 'confucius-vm: finished' "$1" && return "$2"
	tail -n 20 "$1" >&2
	[ "$2" = 124 ] && die "the guest hung: it was still running after $TIMEOUT s"
	die "the guest stopped before its command ended"
}

# Some hosts offer /dev/kvm and then never run the guest, so try it: without a root, a kernel that
# works panics at once. The answer holds until the host reboots.
kvm_works() {
	[ -w /dev/kvm ] || return
	local answer
	answer=$CACHE/kvm-$(digest </proc/sys/kernel/random/boot_id)
	if [ ! -s "$answer" ]; then
		{ timeout 10 qemu-system-x86_64 -enable-kvm -cpu host -m 512 -nographic -nic none -no-reboot \
			-kernel "$1" -append 'console=ttyS0 panic=-1' </dev/null 2>&1 || true; } |
			grep -ac 'Unable to mount root' >"$answer.$$" || true
		mv "$answer.$$" "$answer"
	fi
	[ "$(cat "$answer")" != 0 ]
}

# choose_machine KERNEL: sets QEMU, a command line with no device PLUGGED yet, and APPEND, the kernel's.
# In virtual time, an instruction takes 2 to the power of SHIFT nanoseconds.
choose_machine() {
	local package=''
	PLUGGED=0 SHIFT=0
	case $DEB_ARCH in
	amd64)
		package=x86 APPEND="console=ttyS0 no_timer_check tsc=reliable nohpet"
		# Without these features, string instructions do not skew the count of instructions.
		QEMU=(qemu-system-x86_64 -cpu "max,-la57,-avx,-avx2,-erms,-fsrm")
		;;
	arm64)
		package=arm APPEND=console=ttyAMA0
		QEMU=(qemu-system-aarch64 -M virt -cpu "max,sve=off,pauth-impdef=on")
		;;
	armhf)
		package=arm APPEND=console=ttyAMA0
		QEMU=(qemu-system-arm -M "virt,highmem=off" -cpu cortex-a15)
		;;
	mipsel)
		# File capabilities are extended attributes: see the overlay in guest-init.sh.
		APPEND="console=ttyS0 no_file_caps"
		mips_qemu mipsel
		QEMU+=(-M malta -cpu 24Kf -rtc clock=vm)
		# The kernel times the processor by polling that clock for two seconds: 8 ns an instruction
		# keeps this short.
		SHIFT=3
		;;
	esac
	need_packages ${package:+"qemu-system-$package"} cpio kmod
	if [ "$VIRTUAL_TIME" = 1 ]; then
		QEMU+=(-icount "shift=$SHIFT,sleep=off")
	elif [ "$DEB_ARCH" = amd64 ] && kvm_works "$1"; then
		QEMU=(qemu-system-x86_64 -enable-kvm -cpu host)
	fi
}

# make_initramfs RUN BASE RELEASE
make_initramfs() {
	local dir=$1/initramfs.d module count=100
	mkdir -p "$dir"/{bin,modules}
	cp "$BUSYBOX" "$dir/busybox" || return
	install -m 755 "$ROOT/scripts/lib/guest-init.sh" "$dir/init"
	while read -r module; do
		count=$((count + 1))
		xz -dcf "$module" >"$dir/modules/$count.ko" || return
	done < <(modprobe -C /dev/null -d "$2" -S "$3" -aD virtio_pci virtio_console 9pnet_virtio 9p overlay ${TAPS[0]:+virtio_net} |
		sed -n 's/^insmod \(.*[^ ]\) *$/\1/p' | awk '!seen[$0]++')
	(cd "$dir" && find . | cpio --quiet -o -H newc -R 0:0) >"$1/initramfs"
}

# write_command COMMAND...: prints the script that the guest runs.
write_command() {
	printf 'export %q\n' CONFUCIUS_VM=1 "CONFUCIUS_INSTRUCTION_NS=$((1 << SHIFT))" "CONFUCIUS_CACHE=$CACHE" \
		"PATH=$PATH" "HOME=$HOME" "TERM=${TERM:-dumb}"
	printf 'cd %q || exit 125\nexec' "$(pwd -P)"
	printf ' %q' "${@:-bash}"
	echo
}

# share_directories IO ROOT: adds them to QEMU, and lists in IO/shares those to mount in the root.
share_directories() {
	local dir count=0
	offer io "$1"
	offer root "$2" ,readonly=on
	# Sorted, so that a directory is mounted before those inside it.
	while read -r dir; do
		if printf '%s\n' "$PWD" "${RW_DIRS[@]}" | xargs -d '\n' realpath | is_below "$dir"; then
			offer "dir$((++count))" "$dir"
			echo "dir$count cache=mmap $dir"
		else
			offer "dir$((++count))" "$dir" ,readonly=on
			echo "dir$count ro,cache=loose $dir"
		fi
	done < <(realpath "$ROOT" "$CACHE" "$PWD" "${RW_DIRS[@]}" | grep -vx / | LC_ALL=C sort -u) >"$1/shares"
}

# is_below DIR: is it, or is it inside, one of the directories on standard input?
is_below() {
	local parent
	while read -r parent; do [[ $1/ == "$parent"/* ]] && return; done
	false
}

# offer TAG DIR [OPTIONS]
offer() {
	QEMU+=(-fsdev "local,id=$1,security_model=none,multidevs=remap,path=${2//,/,,}${3:-}")
	plug "virtio-9p-pci,fsdev=$1,mount_tag=$1"
}

# plug_taps: a network card on each of TAPS. They become eth0, eth1 and so on.
plug_taps() {
	local tap
	for tap in "${TAPS[@]}"; do
		QEMU+=(-netdev "tap,id=net$PLUGGED,ifname=${tap//,/,,},script=no,downscript=no")
		plug "virtio-net-pci,netdev=net$PLUGGED,romfile="
	done
}

# plug DEVICE: eight to a PCI slot, since the MIPS board has interrupts for slots 18 to 21 alone.
plug() {
	QEMU+=(-device "$1,multifunction=on,addr=$(printf %x.%x $((18 + PLUGGED / 8)) $((PLUGGED % 8)))")
	PLUGGED=$((PLUGGED + 1))
}
