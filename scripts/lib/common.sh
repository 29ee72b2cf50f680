# shellcheck shell=bash
# What every script needs: the checkout, the cache, messages and installing.
# Messages go to standard error, because standard output belongs to the user's command.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
CACHE=${CONFUCIUS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/confucius}
export ROOT CACHE
PATH=$PATH:/usr/sbin:/sbin

say() { printf '%s\n' "==> $*" >&2; }
die() {
	printf '%s\n' "${0##*/}: $*" >&2
	exit 125
}

# A short digest of standard input, to name a cache entry after its inputs.
digest() { sha256sum | cut -c1-12; }

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# locked NAME COMMAND...: runs the command while no other process holds NAME.
locked() {
	mkdir -p "$CACHE/locks"
	(
		flock -n 9 || ticking "waiting for another process, which holds $CACHE/locks/$1" flock 9
		"${@:2}" 9>&-
	) 9>"$CACHE/locks/$1"
}

# ticking WHAT COMMAND...: runs the command, and says every half minute that WHAT goes on.
ticking() {
	local pipe status=0
	# Nothing is written to the pipe. It only closes, however we end.
	exec {pipe}> >(
		SECONDS=0
		while read -rt 30 || [ $? -gt 128 ]; do say "Still $1 ($SECONDS s)"; done
	)
	"${@:2}" {pipe}>&- || status=$?
	exec {pipe}>&-
	return "$status"
}

# quietly WHAT COMMAND...: hides the command's output unless it fails. WHAT is like "building it".
quietly() {
	local log
	log=$(mktemp)
	if ! ticking "$1" logged "$log" "${@:2}"; then
		tail -n 60 "$log" >&2
		rm -f "$log"
		die "$1 failed"
	fi
	rm -f "$log"
}

# logged FILE COMMAND...
logged() { "${@:2}" >"$1" 2>&1 </dev/null; }

# need_packages NAME...: installs those Debian packages that are missing.
need_packages() {
	command -v dpkg-query >/dev/null || die "set-up needs Debian 12; elsewhere, install these by hand: $*"
	[ -z "$(missing_packages "$@")" ] || locked apt apt_install "$@"
}

missing_packages() {
	comm -23 <(printf '%s\n' "$@" | sort -u) \
		<(dpkg-query -Wf '${db:Status-Status} ${Package}\n' "$@" 2>/dev/null | sed -n 's/^installed //p' | sort -u)
}

apt_install() {
	# Guests start side by side, and the one that held the lock may have installed them by now.
	local missing
	mapfile -t missing < <(missing_packages "$@")
	[ ${#missing[@]} = 0 ] && return
	say "Installing with apt: ${missing[*]}"
	# One unreachable third-party source fails the update, yet the install may still work.
	as_root apt-get update -qq >/dev/null 2>&1 || true
	quietly "installing with apt" as_root env DEBIAN_FRONTEND=noninteractive \
		apt-get install -y --no-install-recommends -o DPkg::Lock::Timeout=600 "${missing[@]}"
}

# need_cargo: any Cargo will do for the programs; Debian's serves if there is none.
need_cargo() {
	need_packages gcc libc6-dev make
	command -v cargo >/dev/null || need_packages cargo-web rustc-web rust-web-clippy rustfmt-web
}

# cached_build NAME KEY BUILDER PATH...: prints the path of what BUILDER makes from a copy of those
# paths of the checkout. BUILDER gets the copy's path, and leaves its results in out/ there.
cached_build() {
	local copy dir
	mkdir -p "$CACHE/builds"
	copy=$(mktemp -d "$CACHE/builds/copy-XXXXXX")
	# shellcheck disable=SC2068 # patterns are expanded in the checkout
	(cd "$ROOT" && cp -r --parents ${@:4} "$copy")
	dir=$CACHE/builds/$1-$(cd "$copy" && { echo "$2" && find . -type f | sort | xargs -d '\n' sha256sum; } | digest)
	[ -d "$dir" ] || locked "build-$1" build_once "$3" "$copy" "$dir" || { rm -rf "$copy" && exit 125; }
	rm -rf "$copy"
	touch "$dir"
	find "$CACHE/builds" -mindepth 1 -maxdepth 1 -mtime +7 -exec rm -rf {} + 2>/dev/null
	echo "$dir"
}

build_once() {
	[ -d "$3" ] || { "$1" "$2" && mv "$2/out" "$3"; }
}
