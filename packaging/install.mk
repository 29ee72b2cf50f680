# SPDX-License-Identifier: GPL-2.0
# Builds and installs the modules and the tc plugins. docs/install.md explains the variables.

KDIR ?= /lib/modules/$(shell uname -r)/build
BUILD ?= build
PREFIX ?= /usr/local
MAN_DIR ?= $(PREFIX)/share/man/man8
MODULE_DIR ?= /lib/modules/$(release)/updates
TC_DIR ?= $(or $(if $(CROSS_COMPILE),,$(installed-tc-dir)),$(abspath /usr/lib/$(shell $(PLUGIN_CC) -print-multiarch)/tc))
PLUGIN_CC ?= $(if $(filter default,$(origin CC)),$(CROSS_COMPILE)gcc,$(CC))

release = $(or $(shell cut -s -d'"' -f2 "$(KDIR)/include/generated/utsrelease.h" 2>/dev/null),$(shell uname -r))
# tc looks in one directory, which was chosen when it was built.
installed-tc-dir = $(shell PATH="$$PATH:/usr/sbin:/sbin"; tc=$$(command -v tc) && \
	grep -aoE '(/[a-z]+)*/lib[a-z0-9_/-]*/tc\b' "$$tc" | head -n 1)
plugin-build = $(BUILD)/tc$(if $(CROSS_COMPILE),-$(notdir $(CROSS_COMPILE:-=)))
depmod = $(if $(DESTDIR),true,PATH="$$PATH:/usr/sbin:/sbin" depmod $(release))

module-files = $(patsubst src/%.rs,%.ko,$(wildcard src/sch_*.rs))
plugin-files = $(patsubst tc-plugin/%.c,%.so,$(wildcard tc-plugin/q_*.c))
page-files = $(notdir $(wildcard tc-plugin/*.8))

modules:
	+@scripts/kbuild/modules "$(KDIR)" "$(BUILD)" $(MAKE) --no-print-directory

plugins:
	@$(MAKE) --no-print-directory -C tc-plugin CC="$(PLUGIN_CC)" O="$(if $(filter /%,$(BUILD)),,../)$(plugin-build)"

# Both are built before either is installed, so that a failure leaves the system as it was.
install: modules plugins install-modules install-plugins ## install the modules, the plugins and the manual pages

install-modules: modules | $(if $(filter install,$(MAKECMDGOALS)),plugins)
	install -D -m 644 -t "$(DESTDIR)$(MODULE_DIR)" $(module-files:%="$(BUILD)/%")
	$(depmod)

install-plugins: plugins | $(if $(filter install,$(MAKECMDGOALS)),modules)
	install -D -m 644 -t "$(DESTDIR)$(TC_DIR)" $(plugin-files:%="$(plugin-build)/%")
	install -D -m 644 -t "$(DESTDIR)$(MAN_DIR)" $(page-files:%=tc-plugin/%)

uninstall: ## remove what `make install` installed
	@DPKG_ROOT="$(DESTDIR)" sh packaging/debian/confucius-dkms.prerm remove
	rm -f $(module-files:%="$(DESTDIR)$(MODULE_DIR)/%") $(plugin-files:%="$(DESTDIR)$(TC_DIR)/%") \
		$(page-files:%="$(DESTDIR)$(MAN_DIR)/%")
	[ ! -d "$(DESTDIR)$(MODULE_DIR)" ] || { rmdir --ignore-fail-on-non-empty "$(DESTDIR)$(MODULE_DIR)" && $(depmod); }

# BUILD may be a directory with other things in it.
clean-build:
	rm -rf "$(BUILD)/objects" "$(plugin-build)"
	rm -f $(module-files:%="$(BUILD)/%") "$(BUILD)"/confucius-*.deb
	[ ! -d "$(BUILD)" ] || rmdir --ignore-fail-on-non-empty "$(BUILD)"

deb: ## build the Debian packages, into build/
	@packaging/debian/build "$(BUILD)"

.PHONY: modules plugins install install-modules install-plugins uninstall clean-build deb
