# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Debian's stock kernels, and for each a user space to run on it and the tools to build for it.

# shellcheck source=scripts/lib/stock-apt.sh
. "$ROOT/scripts/lib/stock-apt.sh"

STOCK_KERNELS=(amd64-6.1 amd64-6.12 arm64 armhf mipsel amd64-newest)

# describe_stock NAME: sets what the functions below, and the boot, need to know of that kernel.
# shellcheck disable=SC2034
describe_stock() {
	STOCK_NAME=$1 RELEASE=bookworm SUITE='' SERIES=6.1 DEB_ARCH=${1%%-*}
	case $1 in
	amd64-6.1) FLAVOUR=amd64 ;;
	amd64-6.12) FLAVOUR=amd64 SERIES=6.12 ;;
	amd64-newest) FLAVOUR=amd64 RELEASE=trixie SUITE=trixie-backports SERIES='' ;;
	arm64) FLAVOUR=arm64 ;;
	armhf) FLAVOUR=armmp ;;
	mipsel) FLAVOUR=4kc-malta ;;
	*) die "there is no stock kernel '$1'. Choose from: ${STOCK_KERNELS[*]}" ;;
	esac
	case $DEB_ARCH in
	amd64) TRIPLET=x86_64-linux-gnu ;;
	arm64) TRIPLET=aarch64-linux-gnu ;;
	armhf) TRIPLET=arm-linux-gnueabihf ;;
	mipsel) TRIPLET=mipsel-linux-gnu ;;
	esac
}

# stock_kernel: prints the path of a directory with vmlinuz, lib/modules/*/ and, as `headers`, a KDIR.
stock_kernel() {
	need_packages kmod xz-utils debian-archive-keyring
	cached "kernel-$STOCK_NAME" unpack_stock_kernel "$RELEASE" "$DEB_ARCH" "$FLAVOUR" "$SERIES" "$SUITE"
}

unpack_stock_kernel() {
	local dir=$1 names packages release modules
	say "Downloading Debian's kernel $STOCK_NAME into $dir"
	use_archive "$2" "$3"
	names=$(kernel_packages "${@:4}") || exit
	mapfile -t packages <<<"$names"
	download "$dir/debs" "${packages[@]}"
	if [ "$3" != amd64 ]; then
		# The kernel's build tools run on this machine, not on the target.
		packages=("$(printf '%s\n' "${packages[@]}" | grep '^linux-kbuild')")
		rm "$dir"/debs/linux-kbuild*
		use_archive "$2" amd64
		download "$dir/debs" "${packages[@]}"
	fi
	extract "$dir" "$dir"/debs/*.deb
	release=$(ls "$dir/lib/modules")
	modules=$dir/lib/modules/$release
	mv "$(find "$dir/boot" "$modules" -maxdepth 1 -type f -name 'vmlinu[xz]*' | head -n 1)" "$dir/vmlinuz" || return
	ln -s "usr/src/linux-headers-$release" "$dir/headers"
	sed -i "s|/usr/src/|$dir&|" "$dir/headers/Makefile"
	# Without the drivers of real hardware, depmod takes a second. Unpacked modules load faster.
	rm -rf "$modules"/kernel/sound "$modules"/{build,source}
	find "$modules"/kernel/drivers "$modules"/kernel/drivers/net "$modules"/kernel/fs -mindepth 1 -maxdepth 1 -type d \
		-regextype egrep ! -regex '.*/(net|virtio|char|wireguard|9p|netfs|fscache|overlayfs)' -prune -exec rm -r {} +
	find "$modules" -name '*.ko.xz' -exec unxz {} +
	depmod -b "$dir" "$release"
}

# kernel_packages FLAVOUR [SERIES [SUITE]]: prints the parts of the newest kernel that can be installed
# with its headers. Debian's metapackages will not do: until a new kernel is signed, they name the one
# before it, whose headers are gone.
kernel_packages() {
	local series=${2:-} headers image plan
	for headers in $(stock_apt cache pkgnames "linux-headers-${series:+$series.}" |
		grep -E "^linux-headers-[0-9]+\.[0-9]+\.[0-9]+(-[0-9]+|\+[a-z0-9+]+)?-$1\$" | sort -rV); do
		for image in "${headers/headers/image}"{,-unsigned}; do
			plan=$(stock_apt get install --simulate ${3:+-t "$3"} "$headers" "$image" 2>/dev/null) || continue
			awk '$1 == "Inst" && $2 ~ /^linux-(image|headers|kbuild|binary|modules|base)-[0-9]/ { print $2 }' <<<"$plan"
			return
		done
	done
	die "Debian's archive has no Linux ${series:+$series }for $1 that can be installed with its headers"
}

# stock_busybox: prints the path of a static busybox for the guest.
stock_busybox() {
	local dir
	[ "$DEB_ARCH" = amd64 ] && need_packages busybox-static && echo /bin/busybox && return
	dir=$(cached "busybox-$DEB_ARCH" unpack_packages bookworm "$DEB_ARCH" busybox-static) || exit
	echo "$dir/bin/busybox"
}

# stock_root: prints the path of the guest's root. An amd64 guest runs this machine's own programs.
stock_root() {
	if [ "$DEB_ARCH" = amd64 ]; then
		need_packages iproute2 iperf3 irtt busybox-static kmod python3 jq
		echo /
	else
		need_packages python3
		cached "root-$DEB_ARCH" unpack_user_space "$DEB_ARCH" base-files bash dash coreutils diffutils findutils \
			grep sed mawk util-linux mount procps libc-bin libgcc-s1 kmod iproute2 iperf3 iputils-ping \
			ethtool busybox-static python3 jq
	fi
}

# mips_qemu mips|mipsel: sets QEMU to Debian 13's, with its libraries. In virtual time, Debian 12's
# hangs in the processor's timer.
# shellcheck disable=SC2034
mips_qemu() {
	local dir libraries
	dir=$(cached router-qemu unpack_packages trixie amd64 qemu-system-mips) || exit
	libraries=$dir/lib/x86_64-linux-gnu
	QEMU=("$libraries/ld-linux-x86-64.so.2" --library-path "$libraries" "$dir/bin/qemu-system-$1")
}

# unpack_packages DIR RELEASE ARCH PACKAGE...
unpack_packages() {
	say "Downloading from Debian $2 for $3, into $1: ${*:4}"
	use_archive "$2" "$3"
	download_all "$1/debs" "${@:4}"
	extract "$1" "$1"/debs/*.deb
}

unpack_user_space() {
	unpack_packages "$1" bookworm "${@:2}"
	ln -s mawk "$1/usr/bin/awk"
	echo 'root:x:0:0:root:/root:/bin/bash' >"$1/etc/passwd"
	echo 'root:x:0:' >"$1/etc/group"
	echo '127.0.0.1 localhost' >"$1/etc/hosts"
	# Bytecode is the same on every architecture, and slow to make under emulation.
	/usr/bin/python3 -m compileall -q "$1"/usr/lib/python3.*/ >/dev/null
}

# stock_make DIR ARG...: runs make with the compilers that this kernel wants, free to write in DIR.
stock_make() {
	local tools
	if [ "$RELEASE" = bookworm ]; then
		need_packages make gcc libc6-dev libelf1 pahole rustc-web rust-web-src
		[ "$DEB_ARCH" = amd64 ] || need_packages "gcc-$TRIPLET" "libc6-dev-$DEB_ARCH-cross"
		env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS PATH=/usr/bin:/usr/sbin make CROSS_COMPILE="$TRIPLET-" "${@:2}"
		return
	fi
	# A later release's headers need its compiler and C library, so that build runs inside it.
	need_packages bubblewrap
	tools=$(cached "tools-$RELEASE" unpack_tools "$RELEASE" amd64 bash dash coreutils diffutils findutils grep sed \
		mawk make gcc libelf1t64 libssl3t64 pahole rustc rust-src dpkg) || exit
	bwrap --ro-bind "$tools/usr" /usr --symlink usr/bin /bin --symlink usr/lib /lib --symlink usr/lib64 /lib64 \
		--dev /dev --proc /proc --tmpfs /tmp --ro-bind "$ROOT" "$ROOT" --bind "$CACHE" "$CACHE" --bind "$1" "$1" \
		--clearenv --setenv PATH /usr/bin --setenv CONFUCIUS_CACHE "$CACHE" make "${@:2}"
}

unpack_tools() {
	unpack_packages "$@"
	ln -s mawk "$1/usr/bin/awk"
}
