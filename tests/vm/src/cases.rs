// SPDX-License-Identifier: GPL-2.0
//! The tests, in the order in which they run.
//!
//! The kernel's less obvious rules, and where they are checked:
//!
//! | Rule | Tests |
//! | --- | --- |
//! | `destroy`, and for a default qdisc `reset`, run after a failed `init` | `faults::` |
//! | The timer must be set up before anything can fail, and be cancelled at the end | `faults::`, `lifecycle::` |
//! | `reset` must not sleep, lock or notify, and packets flow during changes and dumps | `races::` |
//! | Any user namespace can send options, which may be absent or damaged | `netlink::`, `plugin::` |
//! | Every drop, split and trim must reach the parents, also during a peek, and a parked packet counts as queued | `parents::`, `limits::` |
//! | A drop must not make a parent look empty to its own parent, and a waiting shaper must restart its parent | `parents::` |
//! | Splitting an aggregate loses the overhead of a size table (`stab`), so each segment is charged again | `devices::` |
//! | A header may be shared, or begin with a VLAN tag | `wash::` |
//! | Some tunnels hand a packet's `cb` on to IP, so it must be left clean | `tunnels::` |
//! | A packet's hash may change, or be the same for all flows, so we mix it with addresses and ports | `flows::`, `tunnels::` |
//! | On an IFB, conntrack gives the other direction's addresses | `hosts::` |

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
