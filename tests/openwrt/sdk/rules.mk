# SPDX-License-Identifier: GPL-2.0
# Stands in for OpenWrt's rules.mk, kernel.mk and package.mk: enough to run a package's prepare,
# compile and install steps. machine.mk says where the kernel, the compiler and BUILD_DIR are.

include $(TOPDIR)/machine.mk $(TOPDIR)/.config

INCLUDE_DIR := $(TOPDIR)/include
STAGING_DIR := $(TOPDIR)/staging_dir
PKG_BUILD_DIR = $(BUILD_DIR)/$(PKG_NAME)-$(PKG_VERSION)
LINUX_VERSION := $(file < $(LINUX_DIR)/include/config/kernel.release)
TARGET_CFLAGS := -Os -mips32r2 -mtune=24kc -D_FORTIFY_SOURCE=1 -Wformat -Werror=format-security
TARGET_LDFLAGS := -znow -zrelro
KERNEL_MAKE = $(MAKE) -C $(LINUX_DIR) ARCH=mips CROSS_COMPILE=mips-linux-gnu- CORE_CACHE=$(CORE_CACHE)
CP := cp -fpR
INSTALL_DIR := install -d
INSTALL_BIN := install -m 755
INSTALL_DATA := install -m 644

AutoLoad = $(1)-$(NAME) $(2)
AutoProbe = $(NAME) $(1)

all:

prepare:
	mkdir -p $(PKG_BUILD_DIR)
	$(Build/Prepare)

compile: prepare
	$(Build/Compile)

# pack NAME VERSION DEPENDS
pack = $(TOPDIR)/scripts/pack $(TOPDIR)/files/$(1) $(1) $(2) '$(3)' \
	$(TOPDIR)/bin/$(1)$(if $(CONFIG_USE_APK),-$(2).apk,_$(2)_mips_24kc.ipk)
comma := ,
chosen = $(if $(CONFIG_USE_APK),$(subst +USE_APK:,+,$(DEPENDS)),$(subst +!USE_APK:,+,$(DEPENDS)))
depends = $(subst +,$(comma) ,$(subst $() ,,$(filter-out +USE_APK:% +!USE_APK:%,$(filter +%,$(chosen)))))

define scripts
$(1): export PREINST = $$(Package/$(1)/preinst)
$(1): export POSTINST = $$(Package/$(1)/postinst)
$(1): export PRERM = $$(Package/$(1)/prerm)
endef

define BuildPackage
$(eval $(Package/$(1)))
all: $(1)
$(call scripts,$(1))
$(1): compile
	$$(call Package/$(1)/install,$(TOPDIR)/files/$(1))
	$(call pack,$(1),$(PKG_VERSION)-r$(PKG_RELEASE),libc$(depends))
endef

define KernelPackage
$(eval NAME := $(1))$(eval AUTOLOAD :=)$(eval $(KernelPackage/$(1)))
all: kmod-$(1)
$(call scripts,kmod-$(1))
kmod-$(1): compile
	install -D -m 644 -t $(TOPDIR)/files/kmod-$(1)/lib/modules/$(LINUX_VERSION) $(FILES)
	$(if $(AUTOLOAD),mkdir -p $(TOPDIR)/files/kmod-$(1)/etc/modules.d)
	$(if $(AUTOLOAD),echo $(word 2,$(AUTOLOAD)) >$(TOPDIR)/files/kmod-$(1)/etc/modules.d/$(word 1,$(AUTOLOAD)))
	$(call pack,kmod-$(1),$(LINUX_VERSION).$(PKG_VERSION)-r$(PKG_RELEASE),kernel (=$(LINUX_VERSION)~$(LINUX_VERMAGIC)-r1)$(depends))
endef
