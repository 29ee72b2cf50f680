# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# Stands in for the three functions of OpenWrt's library that SQM calls. A configuration file is
# valid shell, once `config` and `option` are commands.

config() {
	section=${2:-unnamed${#SECTIONS}}
	SECTIONS="$SECTIONS $section"
}
option() { eval "UCI_${section}_$1=\$2"; }

config_load() {
	SECTIONS=
	# shellcheck source=/dev/null
	. "/etc/config/$1"
}
config_get() { eval "echo \"\${UCI_$1_$2}\""; }
config_foreach() { for each in $SECTIONS; do "$1" "$each"; done; }
