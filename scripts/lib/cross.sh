# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Builds the project's programs for another architecture, with Debian's Rust.

# cross_cargo TRIPLET TARGET SUBCOMMAND ARG...: Debian has no standard library for MIPS, so every
# target gets one built from rust-src.
cross_cargo() {
	local name=${2^^}
	env PATH=/usr/bin RUSTC_BOOTSTRAP=1 CARGO_TARGET_DIR="$CACHE/cross" CARGO_INCREMENTAL=0 \
		CARGO_PROFILE_DEV_OPT_LEVEL=1 "CARGO_TARGET_${name//-/_}_LINKER=$1-gcc" \
		cargo "$3" -Zbuild-std --target "$2" "${@:4}"
}

# need_cross TRIPLET ARCH
need_cross() { need_packages cargo-web rustc-web rust-web-src "gcc-$1" "libc6-dev-$2-cross"; }

# cross_lab: prints the path of the lab for the processor of the kernel that describe_stock named.
cross_lab() {
	local target=${TRIPLET/-/-unknown-}
	target=${target/#arm-/armv7-}
	need_cross "$TRIPLET" "$DEB_ARCH"
	say "Building the lab for $DEB_ARCH"
	# The libraries take most of the compiler's time, and little of the guest's.
	quietly "building the lab" cross_cargo "$TRIPLET" "$target" build --locked --manifest-path "$ROOT/lab/Cargo.toml" \
		--bin lab --config 'profile.dev.package."*".opt-level=0' --config profile.dev.debug-assertions=false
	echo "$CACHE/cross/$target/debug/lab"
}
