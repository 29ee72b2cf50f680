// SPDX-License-Identifier: GPL-2.0
//! The tests, in the order in which they run.

mod aqm;
mod auto;
mod cake_options;
mod classes;
mod csaqm;
mod devices;
mod faults;
mod floods;
mod flows;
mod hosts;
mod leaks;
mod lifecycle;
mod limits;
mod multiqueue;
mod netlink;
mod overhead;
mod parents;
mod plugin;
mod races;
mod random;
mod shaper;
mod soak;
mod spec;
mod stand_in;
mod tins;
mod tunnels;
mod wash;
mod weights;
mod wrapper;

pub fn tests() -> impl Iterator<Item = crate::suite::Test> {
    [
        plugin::tests(),
        netlink::tests(),
        spec::tests(),
        flows::tests(),
        limits::tests(),
        weights::tests(),
        classes::tests(),
        aqm::tests(),
        shaper::tests(),
        auto::tests(),
        overhead::tests(),
        hosts::tests(),
        parents::tests(),
        devices::tests(),
        cake_options::tests(),
        tins::tests(),
        stand_in::tests(),
        multiqueue::tests(),
        tunnels::tests(),
        wash::tests(),
        wrapper::tests(),
        csaqm::tests(),
        lifecycle::tests(),
        faults::tests(),
        races::tests(),
        floods::tests(),
        soak::tests(),
        // Last, to find what any of the others leaked.
        leaks::tests(),
    ]
    .into_iter()
    .flatten()
}
