//! Records flows for the next generation while the one in force still records its own.
//!
//! A load may bring another table, or other keys. No order of swapping the filter and the recorder would do
//! then: in between, the answers to the newest flows are looked up where they are not. So a standby recorder
//! joins the old one first. The older flows are copied, the filters are swapped, and the old recorder is last.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::attachment::Site;
use super::attachments::Attachments;
use super::slice::{Progress, Slice};
use super::{Foreseen, Target};
use crate::kernel::Hook;
use crate::kernel::bpf::AttachPoint;

#[derive(Default)]
pub(super) struct Standbys {
    /// Those that have had their turn.
    sites: BTreeSet<Site>,
}

impl Standbys {
    pub(super) fn has(&self, site: Site) -> bool {
        self.sites.contains(&site)
    }

    /// Does one slice of giving each of `interfaces` a standby. The load can do without, so nothing fails.
    pub(super) fn advance<'a>(
        &mut self,
        attachments: &mut Attachments,
        target: &mut impl Target,
        interfaces: impl Iterator<Item = &'a Foreseen>,
    ) -> Progress {
        let mut slice = Slice::new(Duration::ZERO);
        for interface in interfaces {
            let (site, started) = (interface.device.at(AttachPoint::StandbyEgress), Instant::now());
            if self.has(site) || !slice.admits() {
                continue;
            }
            self.sites.insert(site);
            if let Err(error) = attach(attachments, target, interface) {
                let name = inplay_config::text::printable(&interface.device.name);
                tracing::warn!("{name}: flows that begin during this load may lose a packet: {error:#}");
            }
            slice.charge(started);
        }
        slice.progress()
    }
}

fn attach(attachments: &mut Attachments, target: &mut impl Target, interface: &Foreseen) -> Result<()> {
    let Foreseen { device, profile, .. } = interface;
    target.assign(device.index, profile)?;
    // TCX cannot hold one program twice.
    let program = target.twin(Hook::Egress)?;
    match attachments.get_mut(device.at(AttachPoint::StandbyEgress)) {
        Ok(left_over) => Ok(left_over.swap(program)?),
        Err(_) => attachments.create(device, AttachPoint::StandbyEgress, program),
    }
}
