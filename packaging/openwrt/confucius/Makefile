# SPDX-License-Identifier: GPL-2.0
# The OpenWrt packages. Their source is in ./source, where packaging/openwrt/feed puts it, or in the
# checkout around this folder, or wherever CONFUCIUS_SOURCE says.

include $(TOPDIR)/rules.mk

CONFUCIUS_SOURCE?=$(if $(wildcard $(CURDIR)/source),$(CURDIR)/source,$(abspath $(CURDIR)/../../..))
HAS_SOURCE:=$(wildcard $(CONFUCIUS_SOURCE)/scripts/kbuild/copy-sources)

PKG_NAME:=confucius
PKG_VERSION:=$(if $(HAS_SOURCE),$(shell sed -n 's/^version = "\(.*\)"/\1/p' $(CONFUCIUS_SOURCE)/Cargo.toml),0)
PKG_RELEASE:=4
PKG_LICENSE:=GPL-2.0-only
PKG_LICENSE_FILES:=LICENSE

PKG_BUILD_DEPENDS:=!CONFUCIUS_SYSTEM_RUST:rust/host
PKG_CONFIG_DEPENDS:=CONFIG_CONFUCIUS_SYSTEM_RUST
PKG_FILE_DEPENDS:=$(wildcard $(addprefix $(CONFUCIUS_SOURCE)/,Kbuild scripts/kbuild src router tc-plugin packaging))
PKG_BUILD_PARALLEL:=1

include $(INCLUDE_DIR)/kernel.mk
include $(INCLUDE_DIR)/package.mk

# Those that scripts/kbuild/target.sh knows.
ARCHITECTURES:=@(x86_64||aarch64||arm||mips||mipsel)

# A container has no Rust of its own, so a toolchain may come along in ./rust. Of rust/host, only the
# compiler and the sources are used: its library is for user space.
CONFUCIUS_RUSTC:=$(if $(CONFIG_CONFUCIUS_SYSTEM_RUST),$(wildcard $(CURDIR)/rust/bin/rustc),$(STAGING_DIR)/host/bin/rustc)

# No package has AUTOLOAD. OpenWrt would load the module as it installs it, and if that crashed the
# router, so would every boot. The kernel loads a qdisc's module when tc asks for it.
define KernelPackage/sched-confucius
  SUBMENU:=Network Support
  TITLE:=Confucius, a qdisc that keeps calls smooth
  DEPENDS:=$(ARCHITECTURES) +kmod-sched-core
  FILES:=$(PKG_BUILD_DIR)/sch_confucius.ko
endef

define KernelPackage/sched-confucius/description
  Flow queueing and a shaper that keep a video call smooth while web pages load.
endef

define KernelPackage/sched-confucius/config
  config CONFUCIUS_SYSTEM_RUST
	bool "Build Confucius with this machine's Rust"
	default y
	help
	  Needs Rust 1.85 or later, with rust-src. Otherwise the feed's rust/host is compiled
	  first, which takes hours, and fails in older SDKs.
endef

define KernelPackage/sched-confucius-cake
  SUBMENU:=Network Support
  TITLE:=Confucius as a stand-in for cake
  DEPENDS:=$(ARCHITECTURES) +kmod-sched-core
  FILES:=$(PKG_BUILD_DIR)/sch_confucius_cake.ko
endef

define KernelPackage/sched-confucius-cake/description
  While this module is loaded, Confucius serves everything that asks for cake.
endef

# The installer writes this list once it has tried the module. Another version must not inherit it.
define Package/kmod-sched-confucius-cake/preinst
#!/bin/sh
rm -f "$${IPKG_INSTROOT}/etc/modules.d/65-sched-confucius-cake"
[ -n "$${IPKG_INSTROOT}" ] || sync
endef

define Package/kmod-sched-confucius-cake/prerm
$(Package/kmod-sched-confucius-cake/preinst)
endef

define KernelPackage/sched-csaqm
  SUBMENU:=Network Support
  TITLE:=Core-stateless AQM and its marker
  DEPENDS:=$(ARCHITECTURES) +kmod-sched-core
  FILES:=$(PKG_BUILD_DIR)/sch_csaqm.ko
endef

define KernelPackage/sched-csaqm/description
  Shares one queue by a policy that is marked on packets at the network's edge.
endef

# tc-tiny cannot load plugins. With opkg, tc-bpf takes its place as /sbin/tc. With apk the variants exclude
# one another, so asking for one would conflict with tc-full; the owner is told if the wrong one is there.
define Package/tc-confucius
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
  TITLE:=Plugins that let tc configure confucius and csaqm
  DEPENDS:=+!USE_APK:tc-bpf +USE_APK:tc
endef

define Package/tc-confucius/description
  Lets tc set the options and show the statistics of confucius and csaqm.
endef

define Package/tc-confucius/postinst
#!/bin/sh
[ -n "$${IPKG_INSTROOT}" ] || tc qdisc add dev lo root confucius help 2>&1 | grep -q '^Usage: .* confucius' ||
	echo "This tc cannot load plugins. Install tc-bpf or tc-full in place of tc-tiny."
endef

define Package/confucius-tools
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
  TITLE:=The confucius command
  DEPENDS:=+sqm-scripts
endef

define Package/confucius-tools/description
  Shows whether the link is shaped and which calls are protected, and switches between cake and Confucius.
endef

# Its files are installed as they are. luci.mk would need LuCI's host tools, which NO_DEPS does not build.
define Package/luci-app-confucius
  SECTION:=luci
  CATEGORY:=LuCI
  SUBMENU:=3. Applications
  TITLE:=A web page for Confucius
  DEPENDS:=+confucius-tools +luci-base +rpcd-mod-ucode
  PKGARCH:=all
endef

define Package/luci-app-confucius/description
  Shows the link's rates, its calls and their history, and changes Confucius's settings.
endef

define Package/luci-app-confucius/postinst
#!/bin/sh
[ -z "$${IPKG_INSTROOT}" ] || exit 0
rm -f /tmp/luci-indexcache.*
[ ! -x /etc/init.d/rpcd ] || /etc/init.d/rpcd reload
endef

define Package/sqm-scripts-confucius
  SECTION:=net
  CATEGORY:=Base system
  TITLE:=SQM script for Confucius
  DEPENDS:=$(ARCHITECTURES) +sqm-scripts +kmod-sched-confucius +tc-confucius
  PKGARCH:=all
endef

define Package/sqm-scripts-confucius/description
  Adds confucius.qos to the queue setup scripts that SQM and LuCI offer.
endef

define Build/Prepare
	$(if $(HAS_SOURCE),,$(error There is no source in $(CONFUCIUS_SOURCE). Copy this package with \
		"packaging/openwrt/feed FOLDER", which brings it along, or set CONFUCIUS_SOURCE to a checkout))
	$(CONFUCIUS_SOURCE)/scripts/kbuild/copy-sources $(PKG_BUILD_DIR)
	$(CP) $(addprefix $(CONFUCIUS_SOURCE)/,tc-plugin router packaging/sqm packaging/openwrt/luci-app-confucius LICENSE) \
		$(PKG_BUILD_DIR)/
	$(CP) $(CONFUCIUS_SOURCE)/packaging/openwrt/router/* $(PKG_BUILD_DIR)/router/
endef

define Build/Configure
endef

define Build/Compile
	+$(KERNEL_MAKE) $(PKG_JOBS) M="$(PKG_BUILD_DIR)" $(if $(CONFUCIUS_RUSTC),RUSTC="$(CONFUCIUS_RUSTC)") modules
	+$(MAKE) $(PKG_JOBS) -C $(PKG_BUILD_DIR)/tc-plugin O=$(PKG_BUILD_DIR)/plugins CC="$(TARGET_CC)" \
		CPPFLAGS="$(TARGET_CPPFLAGS)" CFLAGS="$(TARGET_CFLAGS)" LDFLAGS="$(TARGET_LDFLAGS)" all flows
endef

define Package/tc-confucius/install
	$(INSTALL_DIR) $(1)/usr/lib/tc
	$(INSTALL_BIN) $(PKG_BUILD_DIR)/plugins/q_*.so $(1)/usr/lib/tc/
endef

define Package/confucius-tools/install
	$(INSTALL_DIR) $(1)/usr/sbin $(1)/usr/lib/confucius $(1)/etc/init.d
	$(INSTALL_BIN) $(PKG_BUILD_DIR)/router/confucius $(PKG_BUILD_DIR)/plugins/confucius-flows $(1)/usr/sbin/
	$(INSTALL_BIN) $(PKG_BUILD_DIR)/router/init $(1)/etc/init.d/confucius
	$(INSTALL_DATA) $(addprefix $(PKG_BUILD_DIR)/router/,*.awk common.sh status.sh system.sh settings.sh lib.sh install.sh) \
		$(1)/usr/lib/confucius/
endef

define Package/luci-app-confucius/install
	$(INSTALL_DIR) $(1)/www
	$(CP) $(PKG_BUILD_DIR)/luci-app-confucius/htdocs/* $(1)/www/
	$(CP) $(PKG_BUILD_DIR)/luci-app-confucius/root/* $(1)/
endef

# SQM's settings name the script, so it must outlive the package and the firmware. opkg will not
# install over a file that an upgrade has kept, so the files are copied into place afterwards.
KEPT:=/usr/share/confucius/kept

define Package/sqm-scripts-confucius/install
	$(INSTALL_DIR) $(addprefix $(1)$(KEPT)/,usr/lib/sqm etc/profile.d lib/upgrade/keep.d)
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/sqm/confucius.qos $(PKG_BUILD_DIR)/sqm/confucius.qos.help $(1)$(KEPT)/usr/lib/sqm/
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/router/login.sh $(1)$(KEPT)/etc/profile.d/confucius.sh
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/router/keep $(1)$(KEPT)/lib/upgrade/keep.d/confucius
endef

define Package/sqm-scripts-confucius/postinst
#!/bin/sh
cp -R "$${IPKG_INSTROOT}$(KEPT)"/* "$${IPKG_INSTROOT}/"
endef

$(eval $(call KernelPackage,sched-confucius))
$(eval $(call KernelPackage,sched-confucius-cake))
$(eval $(call KernelPackage,sched-csaqm))
$(eval $(call BuildPackage,tc-confucius))
$(eval $(call BuildPackage,confucius-tools))
$(eval $(call BuildPackage,luci-app-confucius))
$(eval $(call BuildPackage,sqm-scripts-confucius))
