# shellcheck shell=bash
# Builds the test kernels, which have CONFIG_RUST, from Debian's Linux 6.12 source.

BINDGEN_VERSION=0.71.1

# Kbuild compiles `core` from source, so it needs a rustc with its sources: Debian's.
KERNEL_PATH=$CACHE/bindgen-$BINDGEN_VERSION/bin:/usr/lib/llvm-19/bin:/usr/bin:/usr/sbin:/bin:/sbin

# kmake ARG...: make, with the toolchain that builds the test kernels.
kmake() { env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS PATH="$KERNEL_PATH" make LLVM=1 "$@"; }

need_kernel_toolchain() {
	need_packages rustc-web rust-web-src rust-web-clippy rustfmt-web clang-19 libclang-19-dev \
		lld-19 llvm-19 flex bison bc libelf-dev libssl-dev make gcc libc6-dev perl kmod
	[ -x "$CACHE/bindgen-$BINDGEN_VERSION/bin/bindgen" ] && return
	need_cargo
	say "Installing with cargo, into $CACHE: bindgen-cli $BINDGEN_VERSION"
	locked bindgen quietly "installing bindgen" \
		cargo install --locked bindgen-cli --version "$BINDGEN_VERSION" --root "$CACHE/bindgen-$BINDGEN_VERSION"
}

# kernel_source: prints the path of the unpacked source.
kernel_source() {
	need_packages linux-source-6.12 xz-utils
	local dir
	dir=$CACHE/linux-$(dpkg-query -Wf '${Version}' linux-source-6.12 | tr -c 'a-z0-9.\n' -)
	[ -d "$dir" ] || locked source unpack_kernel "$dir" || exit
	echo "$dir"
}

unpack_kernel() {
	[ -d "$1" ] && return
	say "Unpacking the kernel's source into $1"
	rm -rf "$1.part"
	mkdir -p "$1.part"
	quietly "unpacking the kernel" tar -xf /usr/src/linux-source-6.12.tar.xz -C "$1.part" --strip-components=1
	mv "$1.part" "$1"
}

# test_kernel test|debug: prints the path of that kernel's build directory.
test_kernel() {
	local source dir configs=("$ROOT/tests/kernel/test.config")
	[ "$1" = debug ] && configs+=("$ROOT/tests/kernel/debug.config")
	need_kernel_toolchain
	source=$(kernel_source) || exit
	dir=$CACHE/kernel-$1-$({
		grep -h CONFIG_ "${configs[@]}"
		echo "$source $BINDGEN_VERSION"
		dpkg-query -W rustc-web clang-19
	} | digest)
	[ -e "$dir/done" ] || locked "kernel-$1" build_kernel "$source" "$dir" "${configs[@]}" || exit
	echo "$dir"
}

# wanted_options CONFIG...: prints the options that are set, unless a later line unsets them.
wanted_options() {
	awk -F '[= ]' '/^CONFIG_/ { set[$1] = $0 } /^# CONFIG_/ { delete set[$2] }
		END { for (name in set) print set[name] }' "$@"
}

build_kernel() {
	local source=$1 dir=$2 lost files=0
	[ -e "$dir/done" ] && return
	say "Building a kernel in $dir. This takes ten minutes or more, once."
	mkdir -p "$dir"
	quietly "configuring the kernel" kmake -C "$source" O="$dir" tinyconfig
	cat "${@:3}" >>"$dir/.config"
	quietly "configuring the kernel" kmake -C "$source" O="$dir" olddefconfig
	lost=$(wanted_options "${@:3}" | grep -vxFf "$dir/.config" || true)
	[ -z "$lost" ] || die "the kernel's configuration dropped: $lost"
	kmake -C "$source" O="$dir" -j"$(nproc)" bzImage modules 2>&1 </dev/null | tee "$dir/build.log" |
		while read -r step _; do
			[ "$step" = CC ] && ((++files % 100 == 0)) && say "Kernel: $files of about 1400 files compiled"
			true
		done
	if [ "${PIPESTATUS[0]}" != 0 ]; then
		tail -n 40 "$dir/build.log" >&2
		die "building the kernel failed; see $dir/build.log"
	fi
	touch "$dir/done"
}

# test_modules KERNEL: prints the path of a root for `modprobe -d` that holds our modules and cake.
test_modules() {
	local kernel=$1
	cached_build modules "$kernel" build_modules Kbuild scripts/kbuild 'src/*.rs' src/qdisc \
		src/cake src/csaqm 'src/sched/*.rs' src/sched/{confucius,csaqm,follow,shaper}
}

build_modules() {
	local release dir
	say "Building the modules"
	quietly "building the modules" kmake -C "$kernel" M="$1" -j"$(nproc)" CONFUCIUS_TESTING=1 modules
	release=$(cat "$kernel/include/config/kernel.release")
	dir=$1/out/lib/modules/$release
	mkdir -p "$dir"
	cp "$1"/*.ko "$kernel"/net/sched/sch_cake.ko "$kernel"/modules.{order,builtin,builtin.modinfo} "$dir"
	depmod -b "$1/out" "$release"
}

# host_plugins: prints the path of a directory with our tc plugins.
host_plugins() {
	cached_build plugins "" build_plugins tc-plugin 'src/qdisc/uapi*.h'
}

build_plugins() {
	quietly "building the tc plugins" env -u MAKEFLAGS make -C "$1/tc-plugin" O="$1/out"
}

# test_files MODULES: prints the path of a tree that puts those modules and the plugins where a guest
# looks for them.
test_files() {
	local modules=$1 plugins
	plugins=$(host_plugins) || exit
	cached_build files "$modules $plugins" link_files scripts/lib/kernel.sh
}

link_files() {
	mkdir -p "$1"/out/usr/lib/{modules,x86_64-linux-gnu/tc} &&
		ln -s "$modules"/lib/modules/* "$1/out/usr/lib/modules" &&
		ln -s "$plugins"/q_*.so "$1/out/usr/lib/x86_64-linux-gnu/tc"
}
