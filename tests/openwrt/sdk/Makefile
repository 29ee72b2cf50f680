# SPDX-License-Identifier: GPL-2.0
# Stands in for the top of an OpenWrt SDK for ath79/generic.

include machine.mk

# A bool that the package declares, and the user has not set, takes its default.
defconfig:
	sed -i '/^CONFIG_TARGET_\|^CONFIG_USE_APK/d' .config
	printf 'CONFIG_%s\n' 'TARGET_BOARD="ath79"' 'TARGET_SUBTARGET="generic"' $(if $(USE_APK),USE_APK=y) >>.config
	awk '$$1 == "config" { name = $$2 } $$1 == "default" { print "CONFIG_" name "=" $$2 }' package/*/Makefile >>.config

package/toolchain/compile: ;

# Without NO_DEPS, a real SDK would first compile whatever the package depends on.
package/%/compile:
	$(if $(NO_DEPS),,echo dependencies >>compiled.log)
	rm -rf files
	mkdir -p bin logs
	$(MAKE) -C package/$* TOPDIR=$(CURDIR) >logs/compile.txt 2>&1 || { cat logs/compile.txt; false; }
