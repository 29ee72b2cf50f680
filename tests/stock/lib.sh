# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# What the tests of scripts/test-stock share, on the host and in guests. A test prints lines that
# begin with PASS, FAIL or SKIP, and ends with status 0 unless it could not get through them.

set -uo pipefail
# shellcheck source=scripts/lib/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../scripts/lib/common.sh"
cd "$ROOT" || exit

WORK=$(mktemp -d)
trap 'rm -rf "$WORK"' EXIT

# Each of these has a module, a plugin and a manual page of its name. The stand-in for cake has only a module.
# shellcheck disable=SC2034
QDISCS=(confucius csaqm)

# check WHAT COMMAND...: passes if every step of the command does. On success its last line of
# output is shown if it begins with "= ": that is for a measured figure.
check() {
	(
		set -eE
		trap 'echo "failed: $BASH_COMMAND"' ERR
		"${@:2}"
	) >"$WORK/output" 2>&1
	# shellcheck disable=SC2181 # Inside a condition, `set -e` would do nothing.
	if [ $? = 0 ]; then
		echo "PASS $1$(tail -n 1 "$WORK/output" | sed -n 's/^= \(.*\)/ (\1)/p')"
	else
		echo "FAIL $1"
		tail -n 40 "$WORK/output" | sed 's/^/    /'
	fi
}

# fails COMMAND...: unlike `!`, this counts under `set -e`.
fails() { ! "$@"; }

# says PATTERN COMMAND...: the command succeeds, and prints a match.
says() {
	local output status=0
	output=$("${@:2}" 2>&1) || status=$?
	echo "$output"
	[ $status = 0 ] && grep -Eq -- "$1" <<<"$output"
}

# refuses PATTERN COMMAND...: the command fails, and prints a match.
refuses() { says "$1" fails "${@:2}"; }

# no_warnings LOG
no_warnings() {
	grep -q 'sch_confucius\.ko' "$1"
	fails grep -i -A8 warning "$1"
}

# uses_no_float TRIPLET MODULE...: no instruction touches a floating point or vector register.
uses_no_float() {
	local pattern
	case $1 in
	x86*) pattern='%([xyz]?mm[0-9]|st\b)' ;;
	aarch64*) pattern='[[:space:]]([vqdsh][0-9]{1,2})[.,]' ;;
	arm*) pattern=':[[:space:]]+v[a-z]' ;;
	mips*) pattern='[$]f[0-9]' ;;
	esac
	"$1-objdump" -d --no-show-raw-insn "${@:2}" >"$WORK/code"
	grep -q rq_module_init "$WORK/code"
	fails grep -E "$pattern" "$WORK/code"
}
