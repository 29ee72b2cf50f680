// SPDX-License-Identifier: GPL-2.0

//! The flows' addresses and ports. They are kept apart from the flows, because few packets need them.

use crate::sched::confucius::key::FlowId;
use crate::sched::flowkey::Endpoints;
use crate::sched::packet::Memory;

/// In two tables, because the kernel rounds each up to a power of two.
pub struct Names<M: Memory> {
    addresses: M::Array<[[u32; 4]; 2]>,
    /// The ports, the IP version and the protocol.
    rest: M::Array<(u16, u16, u8, u8)>,
}

impl<M: Memory> Names<M> {
    pub fn new(flows: usize, memory: &M) -> Option<Self> {
        let (addresses, rest) = (memory.array(flows)?, memory.array(flows)?);
        Some(Self { addresses, rest })
    }

    pub fn set(&mut self, id: FlowId, ends: &Endpoints) -> Option<()> {
        *self.addresses.get_mut(id)? = [ends.src, ends.dst];
        *self.rest.get_mut(id)? = (ends.sport, ends.dport, ends.ip_version, ends.protocol);
        Some(())
    }

    pub fn get(&self, id: FlowId) -> Option<Endpoints> {
        let ([src, dst], (sport, dport, ip_version, protocol)) =
            (*self.addresses.get(id)?, *self.rest.get(id)?);
        Some(Endpoints {
            src,
            dst,
            sport,
            dport,
            ip_version,
            protocol,
        })
    }
}
