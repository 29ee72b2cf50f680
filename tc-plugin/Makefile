# SPDX-License-Identifier: GPL-2.0
# Builds each q_*.c, with the helpers beside it, into $(O)/q_*.so. `make flows` builds $(O)/confucius-flows.

O ?= ../build/tc
CFLAGS ?= -O2

PLUGINS := $(patsubst %.c,$(O)/%.so,$(wildcard q_*.c))
HELPERS := $(filter-out q_%,$(wildcard *.c))
HEADERS := $(wildcard *.h ../src/qdisc/*uapi*.h)

all: $(PLUGINS)

# Symbols are hidden so that tc's cannot take the place of ours. The rename keeps a tc that is
# running meanwhile from loading half a file.
$(O)/%.so: %.c $(HELPERS) $(HEADERS) Makefile
	@mkdir -p "$(O)"
	$(CC) -std=gnu11 -Wall -Wextra $(CPPFLAGS) $(CFLAGS) -fPIC -fvisibility=hidden -shared \
		$(LDFLAGS) -o "$@.$$$$" $< $(HELPERS) && mv "$@.$$$$" "$@"

$(O)/q_confucius_mq.so: q_confucius.c

flows: $(O)/confucius-flows

$(O)/confucius-flows: $(wildcard flows/*) $(HEADERS) Makefile
	@mkdir -p "$(O)"
	$(CC) -std=gnu11 -Wall -Wextra $(CPPFLAGS) $(CFLAGS) $(LDFLAGS) -o "$@" flows/*.c

clean:
	rm -f $(PLUGINS) $(O)/confucius-flows

.PHONY: all flows clean
