//! Records flows a second time, after the programs and filters that others have at TC egress.
//!
//! One of those may translate addresses, and answers come to the addresses on the wire. One may also end the
//! chain, as every classifier for shaping does, so the first recorder stays in front of them all. An interface
//! that is ours alone has only that one.

use std::collections::BTreeMap;
use std::io;
use std::time::Instant;

use anyhow::{Context, Result, bail};

use super::attachments::Attachments;
use super::device::Device;
use super::order::ROUNDS;
use super::slice::Slice;
use super::{Target, clsact};
use crate::kernel::Hook;
use crate::kernel::bpf::{self, AttachPoint, IfIndex, ProgramId};

/// Who is at an interface's TC egress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Company {
    None,
    /// There are others, and the last recorder follows them.
    Followed,
    /// There are others, and one of them has the last word.
    Unfollowed,
}

impl Company {
    fn of(device: &Device, attachments: &Attachments) -> io::Result<Self> {
        let ours = [AttachPoint::Egress, AttachPoint::LastEgress, AttachPoint::StandbyEgress]
            .map(|it| attachments.program(device.at(it)));
        let chain = chain(device.index)?;
        Ok(if chain.iter().all(|program| ours.contains(&Some(*program))) {
            Self::None
        } else if chain.last().copied() == ours[1] {
            Self::Followed
        } else {
            Self::Unfollowed
        })
    }
}

/// All that runs at TC egress, in order: TCX comes before the filters.
fn chain(interface: IfIndex) -> io::Result<Vec<ProgramId>> {
    let programs = match bpf::tcx_programs(interface, AttachPoint::Egress) {
        // The kernel knows no TCX.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Vec::new(),
        programs => programs?,
    };
    Ok([programs, clsact::egress_programs(interface)?].concat())
}

/// How often the last place of each interface has been taken since the latest load.
#[derive(Default)]
pub(super) struct LastPlaces {
    pub rounds: BTreeMap<IfIndex, u32>,
}

impl LastPlaces {
    /// Gives `device`, whose flows are recorded, a last recorder if it needs one, and otherwise none.
    pub(super) fn keep(
        &mut self,
        device: &Device,
        attachments: &mut Attachments,
        target: &mut impl Target,
        slice: &mut Slice,
    ) -> Result<Company> {
        const UNFOLLOWED: &str = "flows are not recorded as another program at TC egress leaves them";
        let (site, started) = (device.at(AttachPoint::LastEgress), Instant::now());
        match Company::of(device, attachments).context("cannot list its TC programs")? {
            Company::None if attachments.has(site) && slice.admits() => {
                attachments.remove(site).context("cannot detach")?;
                slice.charge(started);
                Ok(Company::None)
            }
            Company::Unfollowed => {
                let rounds = self.rounds.entry(device.index).or_default();
                // The first round is no contest.
                if *rounds > ROUNDS {
                    bail!(
                        "{UNFOLLOWED}: it keeps taking the last place; have its tool attach it earlier, and reload"
                    );
                }
                if !slice.admits() {
                    bail!(UNFOLLOWED);
                }
                let program = target.program(Hook::LastEgress).context(UNFOLLOWED)?;
                attachments.remove(site).context(UNFOLLOWED)?;
                attachments.create(device, AttachPoint::LastEgress, program).context(UNFOLLOWED)?;
                *rounds += 1;
                slice.charge(started);
                Ok(Company::Followed)
            }
            company => Ok(company),
        }
    }
}

/// Nothing tells what another's program will do, so this is all that can be said of it.
pub(super) fn caveat(device: &Device) -> String {
    format!(
        "{} has another tool's programs or filters at TC egress, so flows are recorded before and after them; one \
         that translates addresses must pass packets on to the next, or its answers count as `new`",
        device.name
    )
}
