# SPDX-License-Identifier: GPL-2.0
#
# The netlink interface of uapi.h and uapi_csaqm.h, in the kernel's netlink-raw schema.
# `scripts/test-vm spec::` holds it to those headers, and to the policy of the loaded modules.
---
name: confucius
protocol: netlink-raw
protonum: 0
doc: The options and statistics of the qdiscs confucius, csaqm and csaqm_marker.

definitions:
  - name: tcmsg
    type: struct
    header: linux/rtnetlink.h
    members:
      - {name: family, type: u8}
      - {name: pad, type: pad, len: 3}
      - {name: ifindex, type: s32}
      - {name: handle, type: u32}
      - {name: parent, type: u32}
      - {name: info, type: u32}

  - {name: confucius-overhead-min, type: const, value: -64}

  - {name: confucius-framing, type: enum, entries: [none, atm, ptm]}
  - name: confucius-flow
    type: enum
    entries: [flows, dual-srchost, dual-dsthost, triple-isolate, blind, srchost, dsthost, hosts]
  - {name: confucius-diffserv, type: enum, entries: [besteffort, "3", "4", "8", precedence]}
  - {name: confucius-ack-filter, type: enum, entries: ["off", "on", aggressive]}
  - {name: confucius-xstats, type: enum, entries: [qdisc, flow]}
  - {name: confucius-class, type: enum, entries: [new, q1, q2, q3]}
  - name: confucius-guard
    type: enum
    doc: Why a flow is protected, or is not. From trial on, it is.
    entries: [unknown, "off", new, no-frames, bulk, flood, no-seat, trial, call, over-reserve]
  - name: confucius-auto
    type: enum
    doc: What a qdisc that follows the link is doing.
    entries: ["off", waiting, steady, rising, draining]
  - {name: csaqm-policy, type: enum, entries: [custom, gold, silver, background, voice]}
  - {name: csaqm-subscriber, type: enum, entries: [dsthost, srchost, flows, aggregate]}

  - name: tc-confucius-class-stats
    type: struct
    members:
      - {name: sent-bytes, type: u64}
      - {name: flows, type: u32, doc: Those heard from lately.}
      - {name: weight, type: u32, doc: "Their sum, times 65536."}
      - {name: backlog, type: u32, doc: Bytes.}
      - {name: delay-us, type: u32, doc: The mean time in the queue over the last interval.}
      - {name: drops, type: u32}
      - {name: marks, type: u32}

  - name: tc-confucius-tin-stats
    type: struct
    members:
      - {name: threshold, type: u64, doc: "Bytes per second, or 0 without a shaper."}
      - {name: sent-bytes, type: u64}
      - {name: backlog, type: u32, doc: Bytes.}
      - {name: delay-us, type: u32, doc: The longest of its classes'.}
      - {name: drops, type: u32}
      - {name: marks, type: u32}
      - {name: ack-drops, type: u32}
      - {name: protected-flows, type: u32}

  - name: tc-confucius-qdisc-stats
    type: struct
    members:
      - {name: type, type: u32, enum: confucius-xstats}
      - {name: memory-used, type: u32, doc: Bytes held by packets.}
      - {name: classes, type: binary, len: 128, doc: One tc-confucius-class-stats for each class.}
      - {name: new-flows, type: u32}
      - {name: graduations, type: u32}
      - {name: promotions, type: u32, doc: Single flows moved towards Q3.}
      - {name: demotions, type: u32, doc: Single flows moved towards Q1.}
      - {name: queue-moves, type: u32, doc: Whole classes moved.}
      - {name: collisions, type: u32, doc: Packets that had to share another flow's queue.}
      - {name: overlimit-drops, type: u32}
      - {name: aqm-drops, type: u32}
      - {name: ecn-marks, type: u32}
      - {name: protected-flows, type: u32}
      - {name: guard-episodes, type: u32, doc: Times that the guard began to serve flows out of turn.}
      - {name: guard-packets, type: u32, doc: Packets that it served out of turn.}
      - {name: protections-won, type: u32}
      - {name: protections-lost, type: u32, doc: Other than by falling silent.}
      - {name: missed-deadlines, type: u32, doc: Protected packets that waited for over 100 ms.}
      - {name: held-handshakes, type: u32, doc: Those that had to wait on ingress.}
      - {name: l4s-marks, type: u32, doc: Packets marked at ce-threshold.}
      - {name: backlogged-flows, type: u32, doc: Those that hold packets now.}
      - {name: ack-drops, type: u32, doc: ACKs that the filter dropped.}
      - {name: tin-count, type: u32, doc: 0 under besteffort.}
      - {name: tins, type: binary, len: 320, doc: "Eight tc-confucius-tin-stats, the least urgent first."}
      - {name: repairs, type: u32, doc: Times that the scheduler found its own lists broken.}
      - {name: reserve, type: u16, doc: The percentage that calls may keep.}
      - {name: auto-is-pinned, type: u16, doc: "Its floor is its ceiling, so it only measures."}
      - {name: auto-rate, type: u64, doc: "Bytes per second, or 0 until the link has been full."}
      - {name: auto-delay-us, type: u32, doc: The wait in the provider's queue.}
      - {name: auto-state, type: u16, enum: confucius-auto}
      - {name: auto-is-paired, type: u16}

  - name: tc-confucius-flow-stats
    type: struct
    doc: Each live flow is listed as a class, with this where the qdisc has its own statistics.
    members:
      - {name: type, type: u32, enum: confucius-xstats}
      - {name: queue, type: u32, enum: confucius-class}
      - {name: rate, type: u64, doc: Bytes per second.}
      - {name: is-protected, type: u32}
      - {name: weight, type: u32, doc: Times 65536.}
      - {name: delay-us, type: u32}
      - {name: age-ms, type: u32}
      - {name: ip-version, type: u8, doc: "4, 6, or 0 while the addresses are unknown."}
      - {name: protocol, type: u8}
      - {name: reason, type: u16, enum: confucius-guard}
      - {name: sport, type: u16}
      - {name: dport, type: u16}
      - {name: src, type: binary, len: 16, doc: IPv4 takes the first four bytes.}
      - {name: dst, type: binary, len: 16}
      - {name: tin, type: u32, doc: "From 1, or 0 under besteffort."}
      - {name: missed-deadlines, type: u32, doc: "As for the qdisc, but counted in 8 bits."}

  - name: tc-csaqm-stats
    type: struct
    members:
      - {name: rate, type: u64, doc: "The link's bytes per second, or 0 until it is known."}
      - {name: threshold-value, type: u32, doc: From 0 to 65536.}
      - {name: delay-us, type: u32, doc: "Of the last packet sent, while others wait."}
      - {name: memory-used, type: u32}
      - {name: ecn-marks, type: u32}
      - {name: aqm-drops, type: u32}
      - {name: pushout-drops, type: u32}
      - {name: overlimit-drops, type: u32}
      - {name: unmarked, type: u32, doc: Packets that came without a value.}

  - name: tc-csaqm-point
    type: struct
    members:
      - {name: rate, type: u64, doc: Bytes per second.}
      - {name: value, type: u32}
      - {name: reserved, type: pad, len: 4}

  - name: tc-csaqm-marker-stats
    type: struct
    members:
      - {name: marked, type: u32}
      - {name: unmarked, type: u32, doc: Packets with no room for a value.}
      - {name: collisions, type: u32, doc: Subscribers that took over the meter of an active one.}

attribute-sets:
  - name: tc-attrs
    attributes:
      - {name: kind, type: string}
      - {name: options, type: sub-message, sub-message: options-msg, selector: kind}
      - {name: stats, type: binary}
      - {name: xstats, type: sub-message, sub-message: stats-msg, selector: kind}
      - {name: stats2, type: binary, value: 7}
      - {name: stab, type: binary}
      - {name: pad, type: pad}
      - {name: hw-offload, type: u8, value: 12}

  - name: confucius-attrs
    name-prefix: tca-confucius-
    doc: A change alters only the attributes that it carries.
    attributes:
      - {name: pad, type: pad}
      - {name: lambda, type: u32, checks: {min: 1000, max: 100000000}, doc: "Doublings per ms, times 10^8."}
      - {name: interval, type: u32, checks: {min: 1000, max: 10000000}, doc: Microseconds.}
      - &limit {name: limit, type: u32, checks: {min: 1, max: 1000000}, doc: Packets.}
      - {name: buckets, type: u32, checks: {min: 8, max: 32768}, doc: Rounded up to a multiple of 8.}
      - {name: memlimit, type: u32, doc: "Bytes, or 0 to follow the rate."}
      - {name: guard, type: u32, checks: &flag {max: 1}}
      - {name: aqm, type: u32, checks: *flag}
      - {name: ecn, type: u32, checks: *flag}
      - {name: bandwidth, type: u64, doc: "Bytes per second, or 0 for no limit."}
      - &overhead
        name: overhead
        type: s32
        checks: {min: confucius-overhead-min, max: 32767}
        doc: Bytes added to each packet.
      - &raw
        name: raw
        type: u32
        checks: *flag
        doc: Whether the overhead adds to the kernel's length of a packet, and not to its IP length.
      - &mpu {name: mpu, type: u32, checks: {max: 256}, doc: Bytes.}
      - &framing {name: framing, type: u32, enum: confucius-framing}
      - {name: ingress, type: u32, checks: *flag}
      - &split-gso {name: split-gso, type: u32, checks: *flag}
      - {name: flow-mode, type: u32, enum: confucius-flow}
      - {name: nat, type: u32, checks: *flag}
      - {name: rtt, type: u32, checks: {min: 1}, doc: Microseconds.}
      - {name: wash, type: u32, checks: *flag}
      - {name: reserve, type: u32, checks: {max: 90}, doc: Percent of the link.}
      - {name: l4s, type: u32, checks: *flag}
      - {name: ce-threshold, type: u32, checks: {min: 1, max: 1000000}, doc: Microseconds.}
      - {name: diffserv, type: u32, enum: confucius-diffserv}
      - {name: fwmark, type: u32, doc: The bits of the firewall's mark that name a tin.}
      - {name: ack-filter, type: u32, enum: confucius-ack-filter}
      - {name: autorate, type: u32, checks: *flag, doc: A bandwidth that does not precede it sets 0.}
      - {name: auto, type: u32, checks: *flag, doc: Likewise. The bandwidth is then the present one.}
      - {name: floor, type: u64, checks: {max: 50000000000}, doc: "The least bytes per second under auto, or 0."}
      - {name: ceiling, type: u64, checks: {max: 50000000000}, doc: Likewise the most.}
      - {name: pair, type: binary, checks: {exact-len: 16}, doc: "A name, filled up with zeros."}

  - name: csaqm-attrs
    name-prefix: tca-csaqm-
    doc: Those below 32 are confucius's, under the same names in the header.
    attributes:
      - {name: pad, type: pad}
      - {name: limit, type: u32, value: 4, checks: {min: 1, max: 1000000}, doc: Packets.}
      - {name: memlimit, type: u32, value: 6, checks: {min: 16384, max: 1073741824}, doc: Bytes.}
      - {name: ecn, type: u32, value: 9, checks: *flag}
      - name: bandwidth
        type: u64
        checks: {max: 50000000000}
        doc: Bytes per second, at least 1000; or 0 for no limit.
      - *overhead
      - *raw
      - *mpu
      - *framing
      - {name: ingress, type: u32, checks: {max: 0}}
      - *split-gso
      - {name: wash, type: u32, value: 20, checks: *flag}
      - {name: threshold, type: u32, value: 32, checks: {min: 100, max: 10000000}, doc: Microseconds.}
      - name: max-delay
        type: u32
        checks: {max: 60000000}
        doc: Microseconds, at least the threshold; or 0 for four times that.
      - {name: update, type: u32, checks: {min: 10, max: 1000000}, doc: Microseconds.}

  - name: csaqm-marker-attrs
    name-prefix: tca-csaqm-marker-
    attributes:
      - {name: policy, type: u32, enum: csaqm-policy, doc: A custom one comes with a function.}
      - name: function
        type: binary
        checks: {min-len: 16, max-len: 256}
        doc: From 1 to 16 of tc-csaqm-point, whose rates do not fall and whose values do not rise.
      - {name: subscriber, type: u32, enum: csaqm-subscriber}
      - {name: prefix4, type: u32, checks: {max: 32}, doc: Bits.}
      - {name: prefix6, type: u32, checks: {max: 128}, doc: Bits.}
      - {name: window, type: u32, checks: {min: 1000, max: 1000000}, doc: Microseconds.}
      - {name: buckets, type: u32, checks: {min: 8, max: 262144}, doc: Rounded up to a multiple of 8.}
      - *limit

sub-messages:
  - name: options-msg
    formats:
      - {value: confucius, attribute-set: confucius-attrs}
      - {value: confucius_mq, attribute-set: confucius-attrs}
      - {value: csaqm, attribute-set: csaqm-attrs}
      - {value: csaqm_marker, attribute-set: csaqm-marker-attrs}
  - name: stats-msg
    formats:
      - {value: confucius, fixed-header: tc-confucius-qdisc-stats}
      - {value: csaqm, fixed-header: tc-csaqm-stats}
      - {value: csaqm_marker, fixed-header: tc-csaqm-marker-stats}

operations:
  enum-model: directional
  list:
    - name: newqdisc
      doc: Adds or changes a qdisc.
      attribute-set: tc-attrs
      fixed-header: tcmsg
      do:
        request: {value: 36, attributes: [kind, options]}
    - name: getqdisc
      doc: Lists qdiscs.
      attribute-set: tc-attrs
      fixed-header: tcmsg
      dump:
        request: {value: 38, attributes: []}
        reply: {value: 36, attributes: [kind, options, xstats]}
