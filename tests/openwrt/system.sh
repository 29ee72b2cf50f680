# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Builds a system like OpenWrt's for big-endian MIPS, from Debian's source packages: Debian has no
# binaries for that processor. Each function named guest_* prints the path of a part, in the cache.

# shellcheck source=scripts/lib/kernel.sh
. "$ROOT/scripts/lib/kernel.sh"
# shellcheck source=scripts/lib/stock-system.sh
. "$ROOT/scripts/lib/stock-system.sh"

CROSS=mips-linux-gnu-
GUEST_CFLAGS='-Os -pipe -mips32r2 -mtune=24kc -ffunction-sections -fdata-sections'

need_guest_tools() {
	need_packages make gcc libc6-dev flex bison bc perl kmod cpio bzip2 dpkg-dev pkgconf debian-archive-keyring \
		gcc-mips-linux-gnu libc6-dev-mips-cross rustc-web rust-web-src
}

# plain_make ARG...: with Debian's tools, whatever make called us.
plain_make() { env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS PATH=/usr/bin:/usr/sbin make -j"$(nproc)" "$@"; }

# options FILE: prints its words, without the comments.
options() { grep -v '^#' "$ROOT/tests/openwrt/$1" | xargs; }

# all_kept CONFIG OPTION...: Kconfig drops an option in silence when it lacks another.
all_kept() {
	local lost
	lost=$(printf '%s\n' "${@:2}" | grep -vxFf "$1") || return 0
	die "the configuration dropped: $lost"
}

# A KDIR, with vmlinux and the modules.
guest_kernel() {
	local source
	source=$(kernel_source) || exit
	# shellcheck disable=SC2046
	cached router-kernel build_guest_kernel "$source" $(options kernel.config)
}

build_guest_kernel() {
	local make=(plain_make -C "$2" O="$1" ARCH=mips CROSS_COMPILE="$CROSS")
	say "Building a kernel for big-endian MIPS in $1. This takes about five minutes, once."
	printf '%s\n' "${@:3}" >"$1/wanted"
	quietly "configuring the kernel" "${make[@]}" KCONFIG_ALLCONFIG="$1/wanted" allnoconfig
	all_kept "$1/.config" "${@:3}"
	quietly "building the kernel" "${make[@]}" vmlinux modules
}

# The sources, unpacked and with Debian's patches.
guest_sources() { cached router-sources fetch_sources musl busybox iproute2 iptables; }

fetch_sources() {
	local name apt=(stock_apt get -o "Dir::Etc::sourcelist=$1/debs/sources.list" -o "Dir::State::lists=$1/debs/lists"
		-o "Dir::Cache=$1/debs")
	say "Downloading Debian's sources into $1: ${*:2}"
	use_archive bookworm amd64
	mkdir -p "$1/debs/lists/partial"
	sed 's/^deb /deb-src /' "$ARCHIVE/sources.list" >"$1/debs/sources.list"
	quietly "reading Debian's lists of sources" "${apt[@]}" update --error-on=any
	(cd "$1/debs" && quietly "downloading ${*:2}" "${apt[@]}" source --download-only "${@:2}") || exit
	for name in "${@:2}"; do quietly "unpacking $name" dpkg-source -x --no-copy "$1/debs/$name"_*.dsc "$1/$name"; done
}

# musl, with bin/cc to compile against it.
guest_libc() {
	local sources
	sources=$(guest_sources) || exit
	cached router-musl build_musl "$sources/musl" "$GUEST_CFLAGS"
}

build_musl() (
	say "Building musl in $1"
	mkdir "$1/debs" && cd "$1/debs" || exit
	quietly "configuring musl" "$2/configure" --target=mips-linux-gnu --prefix="$1" --syslibdir=/lib --disable-static \
		--enable-optimize=size CROSS_COMPILE="$CROSS" CFLAGS="$3"
	# `make install` would also put a link into this machine's /lib.
	quietly "building musl" plain_make install DESTDIR="$PWD/staging"
	cp -a "staging$1"/* "$1"
	sh "$2/tools/musl-gcc.specs.sh" "$1/include" "$1/lib" /lib/ld-musl-mips.so.1 >"$1/lib/musl-gcc.specs"
	ln -s /usr/mips-linux-gnu/include/{linux,asm,asm-generic} "$1/include"
	mkdir -p "$1/bin"
	printf '#!/bin/sh\nexec %sgcc -specs %q "$@"\n' "$CROSS" "$1/lib/musl-gcc.specs" >"$1/bin/cc"
	chmod +x "$1/bin/cc"
)

# guest_program NAME ARG...: what build_NAME leaves in root/ there. It runs in a copy of the source.
guest_program() {
	local sources libc
	sources=$(guest_sources) && libc=$(guest_libc) || exit
	cached "router-$1" build_program "$1" "$sources" "$libc/bin/cc" "$(declare -f "build_$1")" "${@:2}"
}

build_program() (
	say "Building $2 in $1"
	cp -a "$3/$2" "$1/debs" && cd "$1/debs" && "build_$2" "$1/root" "$4" "${@:6}"
)

guest_busybox() {
	# shellcheck disable=SC2046
	guest_program busybox $(options busybox.config)
}

build_busybox() {
	local make=(plain_make CROSS_COMPILE="$CROSS" CC="$2" CONFIG_PREFIX="$1") wanted
	mapfile -t wanted < <(printf 'CONFIG_%s=y\n' "${@:3}")
	quietly "configuring busybox" "${make[@]}" allnoconfig
	printf 's/^# CONFIG_%s is not set/&=y/\n' "${@:3}" | sed -i -f - -e 's/^# \(.*\) is not set=y/\1=y/' .config
	yes '' | "${make[@]}" oldconfig >/dev/null 2>&1
	all_kept .config "${wanted[@]}"
	quietly "building busybox" "${make[@]}" install
}

# ip, and tc twice, as OpenWrt builds them: tc-tiny loads no plugins, and tc-bpf does.
guest_iproute2() { guest_program iproute2; }

build_iproute2() {
	local make=(plain_make CC="$2" AR="${CROSS}gcc-ar" HOSTCC=gcc CCOPTS="$GUEST_CFLAGS -flto -include limits.h"
		LIBDIR=/usr/lib)
	export LDFLAGS="-s -Os -flto -Wl,--gc-sections"
	quietly "configuring iproute2" env CC="$2" PKG_CONFIG_LIBDIR=/none ./configure --libbpf_force off
	quietly "building tc with plugins" "${make[@]}" SUBDIRS='lib tc ip' SHARED_LIBS=y
	install -D ip/ip "$1/sbin/ip" && install -D tc/tc "$1/usr/libexec/tc-bpf" || return
	# Only the files that call dlopen differ.
	grep -l 'dlopen' tc/*.c | xargs touch
	quietly "building tc without plugins" "${make[@]}" SUBDIRS='lib tc' SHARED_LIBS=n
	install tc/tc "$1/usr/libexec/tc-tiny"
}

# For NAT. OpenWrt uses nftables, which needs three more libraries and fills the same table.
guest_iptables() { guest_program iptables; }

build_iptables() {
	find extensions -name 'lib*t_*.c' ! -name '*_standard.c' ! -name '*_NAT.c' ! -name '*_DNAT.c' ! -name '*_MASQUERADE.c' -delete
	quietly "configuring iptables" ./configure --host=mips-linux-gnu --disable-{nftables,shared,ipv6,connlabel,libnfnetlink} \
		--enable-static --with-xt-lock-name=/tmp/xtables.lock CC="$2" CFLAGS="-Os -D__UAPI_DEF_ETHHDR=0" PKG_CONFIG_LIBDIR=/none
	quietly "building iptables" plain_make SUBDIRS='libiptc libxtables extensions iptables'
	install -D -s --strip-program="${CROSS}strip" iptables/xtables-legacy-multi "$1/usr/sbin/iptables"
}
