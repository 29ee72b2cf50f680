# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# `scripts/vm --kernel NAME`: our modules and plugins, built for one of Debian's kernels and run on it.

# shellcheck source=scripts/lib/stock-system.sh
. "$ROOT/scripts/lib/stock-system.sh"
# shellcheck source=scripts/lib/vm.sh
. "$ROOT/scripts/lib/vm.sh"

# stock_vm NAME COMMAND...: boots it, and exits.
stock_vm() {
	local kernel system build
	describe_stock "$1"
	kernel=$(stock_kernel) && system=$(stock_root) && build=$(stock_build) && BUSYBOX=$(stock_busybox) || exit
	[ "${PREPARE:-0}" = 1 ] || boot "$kernel/vmlinuz" "$kernel" "$system" "$build/files" "${@:2}"
	exit
}

# boot_stock KERNEL BASE ROOT FILES COMMAND...: as `boot`, on what describe_stock named, but it returns.
boot_stock() (BUSYBOX=$(stock_busybox) && boot "$@")

# stock_build: prints the path of a directory with build.log and, as files/, what the guest gets.
stock_build() {
	local kernel
	kernel=$(stock_kernel) || exit
	cached_build "$STOCK_NAME" "$kernel $(declare -f build_for_stock stock_make)" build_for_stock \
		packaging/install.mk Kbuild scripts/kbuild tc-plugin src
}

build_for_stock() {
	local files=$1/out/files modules
	say "Building the modules and plugins for $STOCK_NAME"
	modules=$(echo "$kernel"/usr/lib/modules/*)
	mkdir -p "$files/usr/lib/modules/${modules##*/}"
	cp "$modules"/modules.{order,builtin,builtin.modinfo} "$files/usr/lib/modules/${modules##*/}"
	ln -s "$modules/kernel" "$files/usr/lib/modules/${modules##*/}/"
	if ! {
		stock_make "$1" -C "$1" -f packaging/install.mk -j"$(nproc)" KDIR="$kernel/headers" DESTDIR="$files" CORE_CACHE="$CACHE/core" \
			MODULE_DIR="/usr/lib/modules/${modules##*/}/updates" install-modules &&
			stock_make "$1" -C "$kernel/headers" M="$1/src/qdisc/tests" modules &&
			cp "$1/src/qdisc/tests/sch_stopwatch.ko" "$files/usr/lib/modules/${modules##*/}" &&
			RELEASE=bookworm stock_make "$1" -C "$1" -f packaging/install.mk DESTDIR="$files" TC_DIR="/usr/lib/$TRIPLET/tc" install-plugins
	} >"$1/out/build.log" 2>&1 </dev/null; then
		tail -n 60 "$1/out/build.log" >&2
		die "building for $STOCK_NAME failed"
	fi
	depmod -b "$files/usr" "${modules##*/}"
}
