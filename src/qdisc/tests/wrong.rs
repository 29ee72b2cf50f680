// SPDX-License-Identifier: GPL-2.0

//! A FIFO in safe Rust that breaks the rules on request, to show that the wrapper keeps the kernel
//! sound all the same. Only the test kernels get it.

#![deny(unsafe_code)]

#[allow(dead_code, unsafe_code)]
#[path = "../mod.rs"]
mod qdisc;
#[allow(dead_code, unreachable_pub, unused_imports)]
#[path = "../../sched/mod.rs"]
mod sched;

use qdisc::{try_init, vtable, Attribute, ClassView, Error, Init, KernelMemory, Ledger, Next};
use qdisc::{Owned, Qdisc, Rule, Skb, SkbQueue, Writer};
use sched::packet::{DropReason, Held, Memory, Packet, Queue};

qdisc::qdisc_module! {
    name: "sch_wrong",
    description: "A qdisc that breaks the rules, for tests",
    alias: ["net-sch-wrong"],
    qdiscs: [Wrong],
}

// The values of its one attribute. tests/vm/src/cases/wrapper.rs has the same list.
const FALSE_COUNTS: u32 = 1;
const FREES_A_TABLE_UNDER_THE_LOCK: u32 = 2;
const SPLITS_AND_DROPS_IN_DEQUEUE: u32 = 3;
const KEEPS_PACKETS_IN_RESET: u32 = 4;
const DROPS_IN_SECRET: u32 = 5;
const HIDES_PACKETS: u32 = 6;
const LOSES_PACKETS_IN_CHANGE: u32 = 7;

/// So large that it comes from vmalloc, which is the part that may sleep when it frees.
const TABLE_BYTES: usize = 8 << 20;

struct Wrong {
    vice: u32,
    packets: SkbQueue,
    hidden: SkbQueue,
    table: Option<Owned<[u64]>>,
    calls: u32,
}

impl Wrong {
    /// Whether it has this vice, and this is the one call in three to show it.
    fn lapses(&mut self, vice: u32) -> bool {
        self.calls = (self.calls + u32::from(self.vice == vice)) % 3;
        self.vice == vice && self.calls == 0
    }
}

#[vtable]
impl Qdisc for Wrong {
    const NAME: &'static str = "wrong";
    const POLICY: &'static [&'static [Rule]] = &[&[Rule::u32(1, 0..=7, c"No such vice")]];

    type Settings = u32;
    type Spare = (Option<Owned<[u64]>>, SkbQueue);
    type Stats = ();
    type ClassStats = ();

    fn parse(vice: &mut u32, attribute: Attribute<'_>) -> Result<(), Error> {
        *vice = attribute.u32();
        Ok(())
    }

    fn dump(_: &u32, _: &mut Writer) {}

    fn new(vice: &u32, _: &KernelMemory) -> impl Init<Self, Error> {
        try_init!(Self {
            vice: *vice,
            packets: SkbQueue::default(),
            hidden: SkbQueue::default(),
            table: None,
            calls: 0,
        }? Error)
    }

    fn settings(&self) -> u32 {
        self.vice
    }

    fn prepare(_: &u32, vice: &u32, memory: &KernelMemory) -> Result<Self::Spare, Error> {
        let table = (*vice == FREES_A_TABLE_UNDER_THE_LOCK)
            .then(|| memory.array(TABLE_BYTES / 8).ok_or(Error::NO_MEMORY));
        Ok((table.transpose()?, SkbQueue::default()))
    }

    fn change(&mut self, vice: &u32, (table, packets): &mut Self::Spare, _: &mut Ledger<'_>) {
        (self.vice, self.table) = (*vice, table.take());
        if self.vice == LOSES_PACKETS_IN_CHANGE {
            core::mem::swap(packets, &mut self.packets);
        }
    }

    fn enqueue(&mut self, skb: Skb, _: &mut Ledger<'_>) -> bool {
        self.table = None;
        if self.lapses(HIDES_PACKETS) {
            self.hidden.push(skb);
        } else if !self.lapses(DROPS_IN_SECRET) {
            self.packets.push(skb);
        }
        self.vice == FALSE_COUNTS
    }

    fn dequeue(&mut self, ledger: &mut Ledger<'_>) -> Next {
        let Some(mut skb) = self.packets.pop() else {
            return Next::Empty;
        };
        if self.vice == SPLITS_AND_DROPS_IN_DEQUEUE && skb.is_aggregate() {
            let mut segments = ledger.split(skb).unwrap_or_default();
            while let Some(segment) = segments.pop() {
                self.packets.push(segment);
            }
            return self.packets.pop().map_or(Next::Empty, Next::Packet);
        }
        if self.lapses(SPLITS_AND_DROPS_IN_DEQUEUE) {
            while let Some(next) = self.packets.pop() {
                ledger.drop(core::mem::replace(&mut skb, next), DropReason::Congested);
            }
        }
        Next::Packet(skb)
    }

    fn reset(&mut self, ledger: &mut Ledger<'_>) {
        while self.vice != KEEPS_PACKETS_IN_RESET {
            match self.packets.pop() {
                Some(skb) => ledger.discard(skb),
                None => break,
            }
        }
    }

    fn stats(&mut self) {}

    fn classes(&self) -> u32 {
        match self.vice {
            FALSE_COUNTS => u32::MAX,
            _ => 0,
        }
    }

    fn live_classes(&mut self, first: u32) -> u32 {
        (first % 0x4000 == 0).into()
    }

    fn class(&mut self, index: u32) -> Option<ClassView<()>> {
        let (packets, bytes) = (u32::MAX, index);
        (index % 0x4000 == 0).then_some(ClassView {
            held: Held { packets, bytes },
            sent_bytes: u64::MAX,
            sent_packets: u32::MAX,
            drops: u32::MAX,
            stats: (),
        })
    }
}
