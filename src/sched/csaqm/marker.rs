// SPDX-License-Identifier: GPL-2.0

//! The edge marker: one policy, applied to each subscriber apart.

use super::field;
use super::function::Function;
use super::meter::{Meter, Valuer};
use crate::sched::arith::count;
use crate::sched::flowkey::{Endpoints, Hasher};
use crate::sched::packet::Memory;

/// The places in the table that one subscriber may take.
pub const WAYS: u32 = 8;

/// Which packets are one subscriber's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subscriber {
    /// Those to one address or prefix.
    DstHost,
    /// Those from one address or prefix.
    SrcHost,
    /// Those of one connection.
    Flow,
    /// All of them.
    Aggregate,
}

/// The marker's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// Which packets are one subscriber's.
    pub subscriber: Subscriber,
    /// The bits of an IPv4 address that name a subscriber.
    pub prefix4: u32,
    /// Likewise for IPv6.
    pub prefix6: u32,
    /// The time over which rates are measured.
    pub window_us: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            subscriber: Subscriber::DstHost,
            prefix4: 32,
            prefix6: 64,
            window_us: 40_000,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Entry {
    hash: u32,
    meter: Meter,
}

/// The subscribers' meters.
pub struct Table<M: Memory>(M::Array<[Entry; WAYS as usize]>);

impl<M: Memory> Table<M> {
    /// Room for `buckets` subscribers, rounded up to whole sets; or `None` if memory is short.
    pub fn new(buckets: u32) -> Option<Self>
    where
        M: Default,
    {
        Self::new_in(buckets, &M::default())
    }

    /// As `new`, with tables from `memory`.
    pub fn new_in(buckets: u32, memory: &M) -> Option<Self> {
        memory
            .array(buckets.div_ceil(WAYS).max(1) as usize)
            .map(Self)
    }
}

/// The marker, with tables from `M`.
pub struct Marker<M: Memory> {
    config: Config,
    valuer: Valuer,
    hasher: Hasher,
    table: Table<M>,
    collisions: u32,
}

impl<M: Memory> Marker<M> {
    /// A marker that knows no subscriber yet.
    #[inline(always)]
    pub fn new(
        config: Config,
        function: Function,
        table: Table<M>,
        hasher: Hasher,
        seed: u32,
    ) -> Self {
        let valuer = Valuer::new(function, config.window_us, seed);
        Self {
            config,
            valuer,
            hasher,
            table,
            collisions: 0,
        }
    }

    /// Changes the settings and the policy.
    pub fn configure(&mut self, config: Config, function: Function) {
        self.valuer = Valuer::new(function, config.window_us, self.valuer.random());
        self.config = config;
    }

    /// Takes another table and gives back the old. Rates are learnt again within a few windows.
    pub fn swap_table(&mut self, table: &mut Table<M>) {
        core::mem::swap(&mut self.table, table);
    }

    /// How often a subscriber had to take over the meter of another that was sending.
    pub fn collisions(&self) -> u32 {
        self.collisions
    }

    /// Counts a packet of `size` bytes to its subscriber, and writes a value into `header`, which
    /// starts with its IP header. Returns false if it has no room for one.
    pub fn mark(&mut self, now_ns: u64, header: &mut [u8], size: u32) -> bool {
        let value = self.value(now_ns, self.hash(header), size, field::uses_ecn(header));
        field::write(header, value)
    }

    fn value(&mut self, now_ns: u64, hash: u32, size: u32, ecn: bool) -> u16 {
        let index = (u64::from(hash) * self.table.0.len() as u64) >> 32;
        let Some(set) = self.table.0.get_mut(index as usize) else {
            return 0;
        };
        let way = set.iter().position(|entry| entry.hash == hash).or_else(|| {
            // A newcomer inherits the lowest rate, so that crowding the table lowers nobody's.
            let entries = set.iter().enumerate();
            Some(
                entries
                    .min_by_key(|(_, entry)| self.valuer.level(&entry.meter, now_ns))?
                    .0,
            )
        });
        let Some(entry) = way.and_then(|way| set.get_mut(way)) else {
            return 0;
        };
        if entry.hash != hash && !self.valuer.is_idle(&entry.meter, now_ns) {
            count(&mut self.collisions);
        }
        entry.hash = hash;
        self.valuer.value(&mut entry.meter, now_ns, size, ecn)
    }

    fn hash(&self, header: &[u8]) -> u32 {
        let ends = Endpoints::parse(header)
            .or_else(|| outer_addresses(header))
            .unwrap_or_default();
        let mut address = match self.config.subscriber {
            Subscriber::DstHost => ends.dst,
            Subscriber::SrcHost => ends.src,
            Subscriber::Flow => return self.hasher.flow(&ends),
            Subscriber::Aggregate => return 0,
        };
        let mut bits = if ends.ip_version == 6 {
            self.config.prefix6
        } else {
            self.config.prefix4
        };
        for word in &mut address {
            *word &= (!u32::MAX.checked_shr(bits).unwrap_or(0)).to_be();
            bits = bits.saturating_sub(32);
        }
        self.hasher.host(address) ^ u32::from(ends.ip_version)
    }
}

/// The kernel's dissector would look into tunnels, where a subscriber picks any address it likes.
fn outer_addresses(header: &[u8]) -> Option<Endpoints> {
    let ip_version = header.first()? >> 4;
    let (start, len) = if ip_version == 6 { (8, 16) } else { (12, 4) };
    let address = |start: usize| {
        let mut words = [0; 4];
        for (word, bytes) in words
            .iter_mut()
            .zip(header.get(start..start + len)?.chunks_exact(4))
        {
            *word = u32::from_ne_bytes(bytes.try_into().ok()?);
        }
        Some(words)
    };
    Some(Endpoints {
        src: address(start)?,
        dst: address(start + len)?,
        ip_version,
        ..Endpoints::default()
    })
}
