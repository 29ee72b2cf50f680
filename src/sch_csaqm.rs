// SPDX-License-Identifier: GPL-2.0

//! Both halves of CSAQM: the csaqm qdisc for a bottleneck, and csaqm_marker for the edge.

#![deny(unsafe_code)]

mod csaqm;
mod line;
#[allow(dead_code, unsafe_code)] // Every module has all of the wrapper, and uses a part.
mod qdisc;
#[allow(dead_code, unreachable_pub, unused_imports)] // Likewise; and Cargo exports it.
mod sched;

qdisc::qdisc_module! {
    name: "sch_csaqm",
    description: "Core-stateless AQM, which shares one FIFO by policy, and its edge marker",
    // Older kernels ask for `sch_` and the qdisc's name.
    alias: ["net-sch-csaqm", "net-sch-csaqm_marker", "sch_csaqm_marker"],
    qdiscs: [csaqm::Bottleneck, csaqm::Edge],
}
