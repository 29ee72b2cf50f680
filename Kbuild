# SPDX-License-Identifier: GPL-2.0
# Each module is one Rust crate, src/sch_NAME.rs, linked with the C accessors.

MODULES := $(basename $(notdir $(wildcard $(src)/src/sch_*.rs)))
WRAPPER := shim packet filters multiqueue pair

obj-m := $(MODULES:=.o)
$(foreach module,$(MODULES),$(eval $(module)-y := src/$(module).o $(WRAPPER:%=src/qdisc/%.o)))
sch_confucius_cake-y += src/qdisc/stand_in.o

ccflags-y := $(shell $(src)/scripts/kbuild/probe $(srctree)/include $(src)/src/qdisc/compat.h)
# The name of a shared object lists all its modules, which is too long for messages that we never use.
ccflags-y += $(call cc-disable-warning,format-truncation)

# No loop on a packet's way is long enough to gain from unrolling, and the others would only grow.
rustflags-y += -Cllvm-args=-unroll-runtime=false -Cllvm-args=-unroll-full-max-count=3

# Clippy would hold us to the kernel's oldest Rust, which is older than ours.
rustflags-y += -Aclippy::incompatible_msrv

ifdef CONFUCIUS_TESTING
obj-m += sch_stopwatch.o sch_wrong.o
sch_wrong-y := src/qdisc/tests/wrong.o $(WRAPPER:%=src/qdisc/%.o)
sch_stopwatch-y := src/qdisc/tests/stopwatch.o
endif

# CONFIG_RUST is not enough: the kernel's crates must come with its headers, and only the compiler
# that built them can read them.
ifneq ($(wildcard $(objtree)/rust/libkernel.rmeta),)
ifeq ($(FREESTANDING)$(CONFIG_RUSTC_VERSION_TEXT),$(shell $(RUSTC) --version 2>/dev/null))
rust-for-linux := $(shell [ 0$(CONFIG_RUSTC_VERSION) -ge 0108500 ] && echo $(CONFIG_RUST))
endif
endif

clean-files += *.no-panic

ifndef rust-for-linux
$(if $(CONFUCIUS_TESTING),$(error The test kernels are there to cover Rust for Linux, which $(RUSTC) cannot build for))
include $(src)/scripts/kbuild/freestanding.mk
else ifndef CONFIG_RUST_DEBUG_ASSERTIONS
# A debug kernel keeps Rust's run-time checks. In any other, nothing may lead to a panic.
rustflags-y += -Coverflow-checks=n
always-m += $(MODULES:=.no-panic)

quiet_cmd_no_panic = NOPANIC $<
      cmd_no_panic = $(src)/scripts/kbuild/no-panic $(NM) $< && touch $@

$(obj)/%.no-panic: $(obj)/src/%.o
	$(call cmd,no_panic)
endif
