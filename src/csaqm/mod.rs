// SPDX-License-Identifier: GPL-2.0

//! Joins CSAQM's algorithms to the kernel.

mod bottleneck;
mod edge;

pub(crate) use bottleneck::Bottleneck;
pub(crate) use edge::Edge;

use crate::qdisc::{Ledger, Skb, SkbQueue};
use crate::sched::packet::{DropReason, Queue};

/// Offers `admit` the packet, or with `split` each of its segments, and drops what it hands back.
/// Returns whether anything was dropped.
#[inline(always)]
fn offer(
    skb: Skb,
    split: bool,
    ledger: &mut Ledger<'_>,
    mut admit: impl FnMut(Skb) -> Result<(), Skb>,
) -> bool {
    let packets = match split {
        true => ledger.split(skb).map(|segments| (None, segments)),
        false => Some((Some(skb), SkbQueue::default())),
    };
    let Some((mut next, mut rest)) = packets else {
        return true;
    };
    let mut lost = false;
    while let Some(skb) = next.take().or_else(|| rest.pop()) {
        if let Err(skb) = admit(skb) {
            ledger.drop(skb, DropReason::Overlimit);
            lost = true;
        }
    }
    lost
}
