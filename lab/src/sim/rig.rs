// SPDX-License-Identifier: GPL-2.0-only
//! Sets a job's link up in the simulation, as `run::Engine` does in the kernel.

use std::cell::RefCell;
use std::net::SocketAddrV4;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::path::Way;
use super::qdisc::{self, Router, Standing};
use super::sockets::Sockets;
use super::view::View;
use super::wire::Wire;
use crate::net::qdisc::{AUTORATE, Bottleneck};
use crate::run::{self, Counters, Job, Link, Queue, Rig, Stage};
use crate::traffic::Network;

pub struct Simulator {
    /// Whether to keep a view of the next run.
    wants_view: bool,
    viewed: Option<Rc<RefCell<Wire>>>,
}

impl Simulator {
    pub fn new(wants_view: bool) -> Self {
        Self {
            wants_view,
            viewed: None,
        }
    }

    /// The view of a job's first run. Any later ones are there to be compared with it.
    pub fn into_view(self) -> Option<View> {
        self.viewed?.borrow_mut().view.take()
    }
}

impl Rig for Simulator {
    fn set_up(&mut self, job: &Job, link: &Link) -> Result<Box<dyn Stage + '_>> {
        let settings = &job.setup.link;
        ensure!(!settings.gro, "the simulation has no offloads (link.gro)");
        ensure!(job.qdisc != AUTORATE, "the simulation has no {AUTORATE}");
        let bottleneck = run::bottleneck(settings, &job.qdisc, "");
        let router = Router::default();
        let tested = qdisc::build(&bottleneck, link.nominal_rate() as u64, job.seed, &router)?;
        let [mut forward, mut back] = [(); 2].map(|()| Way::new(settings.rtt.0 / 2));
        if let Some(hop) = link.before {
            forward.add(qdisc::fifo(hop, settings.mtu));
        }
        forward.add_tested(tested);
        if let Some(hop) = link.after {
            forward.add(qdisc::fifo(hop, settings.mtu));
        }
        if let Some((bottleneck, rate)) = run::way_back(job, link, "") {
            back.add(qdisc::build(&bottleneck, rate, !job.seed, &router)?);
        }
        if let Some(hop) = link.uplink {
            back.add(qdisc::fifo(hop, settings.mtu));
        }
        let mut wire = Wire::new(settings.layout(), forward, back, job.seed);
        wire.has_timestamps = !settings.no_timestamps;
        let stage = Simulation {
            sockets: Sockets {
                wire: Rc::new(wire.into()),
                ecn: settings.ecn,
            },
            bottleneck,
            router,
            seed: job.seed,
            viewed: std::mem::take(&mut self.wants_view),
        };
        if stage.viewed {
            self.viewed = Some(stage.sockets.wire.clone());
        }
        stage.set_rate(Queue::Tested, link.rate())?;
        Ok(Box::new(stage))
    }
}

struct Simulation {
    sockets: Sockets,
    bottleneck: Bottleneck,
    router: Router,
    seed: u64,
    viewed: bool,
}

impl Stage for Simulation {
    fn network(&self) -> &dyn Network {
        &self.sockets
    }

    fn set_rate(&self, queue: Queue, rate: u64) -> Result<()> {
        let wire = &mut *self.sockets.wire.borrow_mut();
        let (way, index) = match queue {
            Queue::Before => (&mut wire.forward, 0),
            Queue::Tested => (&mut wire.forward, usize::from(wire.layout.before)),
            Queue::Reverse => (&mut wire.back, 0),
            Queue::Uplink => (&mut wire.back, 1),
        };
        way.hop(index)
            .set_rate(wire.now, rate, &mut wire.fates.dropped);
        way.wake_at(wire.now);
        Ok(())
    }

    fn set_delay(&self, back: bool, delay: Duration) -> Result<()> {
        let wire = &mut *self.sockets.wire.borrow_mut();
        let way = if back {
            &mut wire.back
        } else {
            &mut wire.forward
        };
        way.delay = delay;
        Ok(())
    }

    fn replace(&self, rate: u64, generation: u32) -> Result<()> {
        if let Some(old) = self.sockets.wire.borrow_mut().forward.tested() {
            *old = qdisc::build(
                &self.bottleneck,
                rate,
                self.seed ^ u64::from(generation),
                &self.router,
            )?;
        }
        self.set_rate(Queue::Tested, rate)
    }

    fn counters(&self) -> Result<Counters> {
        Ok(self.sockets.wire.borrow().counters)
    }

    fn followed_rate(&self, back: bool) -> Result<Option<u64>> {
        let wire = &mut *self.sockets.wire.borrow_mut();
        Ok(match back {
            true => wire.back.hop(0).followed_rate(),
            false => wire
                .forward
                .tested()
                .and_then(|qdisc| qdisc.followed_rate()),
        })
    }

    fn classes(&self, ends: &[SocketAddrV4]) -> Result<Vec<Option<(String, bool)>>> {
        let standings = self.sockets.wire.borrow_mut().standings();
        let class_of = |end: &SocketAddrV4| {
            let end = (u32::from_ne_bytes(end.ip().octets()), end.port());
            let is_it = |Standing { ends, .. }: &&Standing| {
                [(ends.src[0], ends.sport), (ends.dst[0], ends.dport)].contains(&end)
            };
            let flow = standings.iter().find(is_it)?;
            Some((flow.class.clone(), flow.protected))
        };
        Ok(ends.iter().map(class_of).collect())
    }

    fn introduce(&self, names: &[&str]) {
        self.sockets.wire.borrow_mut().view = self.viewed.then(|| View::new(names));
    }
}
