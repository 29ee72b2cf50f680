# SPDX-License-Identifier: GPL-2.0
# `make help` lists the targets.

.PHONY: all demo demo-browser page test test-all soak lint bindings clean help

all: modules plugins ## build the modules for KDIR (default: the running kernel) and the tc plugins

include packaging/install.mk

demo: ## a call meets a page load under fq_codel, cake and confucius; HAR=FILE uses your own page, CALL=FILE your own call
	@scripts/lab demo --kernel amd64-6.12 $${HAR:+--har "$$HAR"} $${CALL:+--call "$$CALL"}

demo-browser: ## Chromium holds a real call while it loads a page and downloads; needs an idle machine
	@scripts/lab browser

page: ## serve the router's web page on this machine, with a recorded day
	@bash -c '. scripts/lib/common.sh && need_packages python3' && python3 -B tests/luci/serve.py

test: ## the quick tests, on the host and in the test kernel
	@scripts/test quick

test-all: ## also the debug kernel, the stock kernels and the packages
	@scripts/test all

soak: ## ten million packets under random changes, on the debug kernel
	@scripts/test-vm soak

lint: ## formatting, clippy, C warnings, shellcheck and ruff
	@scripts/lint

bindings: ## renew src/qdisc/bindings.rs after changing a header
	@scripts/bindings

clean: clean-build
	rm -rf target

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | expand -t 14
