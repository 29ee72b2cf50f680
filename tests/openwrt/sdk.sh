# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# A stand-in for OpenWrt's SDK, which builds for the guest's kernel and musl.

# shellcheck source=tests/openwrt/system.sh
. "$ROOT/tests/openwrt/system.sh"

# In place of the hash of the kernel's configuration.
VERMAGIC=0123456789abcdef0123456789abcdef

# No test may reach OpenWrt's server.
export OPENWRT_MIRROR=file:///nonexistent

# make_sdk FOLDER. Builds of the same sources share their objects, so hold the lock "router-sdk".
make_sdk() {
	local kernel libc objects
	kernel=$(guest_kernel) && libc=$(guest_libc) || exit
	objects=$CACHE/builds/router-$(cd "$ROOT" && {
		echo "$kernel $libc"
		find Kbuild scripts/kbuild src tc-plugin -type f ! -path '*/target/*' | sort | xargs -d '\n' sha256sum
	} | digest)
	cp -r "$ROOT/tests/openwrt/sdk" "$1"
	mkdir -p "$1"/{include,package}
	touch "$1"/include/{kernel,package}.mk
	printf '%s\n' "LINUX_DIR := $kernel" "LINUX_VERMAGIC := $VERMAGIC" "TARGET_CC := $libc/bin/cc" \
		"BUILD_DIR := $objects" "CORE_CACHE := $CACHE/core" >"$1/machine.mk"
}

# build_packages ARG...
build_packages() { locked router-sdk "$ROOT/packaging/openwrt/build" "$@"; }
