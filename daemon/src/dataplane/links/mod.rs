//! Keeps a generation's programs on the interfaces that the settings name.
//!
//! There is one way to change anything, and it remembers no events: list the devices (`device`), work out what
//! they need (`survey`, by `kind`, `names` and `plan`), make it so (`rollout`), and say what is still amiss
//! (`bypass`, `coverage`). A load, a revert and a new interface differ only in their [`Trigger`].
//!
//! A filtered interface is never left bare: a program is swapped in place, and when the mode changes the new
//! attachment runs before the old one is given up. Attaching and detaching are slow, so they come a `slice` at
//! a time, before and after the swaps; `attachments` says how.

mod attachment;
mod attachments;
mod bypass;
mod changes;
mod clsact;
mod coverage;
mod device;
mod exits;
mod host;
mod kind;
mod last;
mod names;
mod netfilter;
mod offload;
mod order;
mod plan;
mod preparation;
mod rollout;
mod slice;
mod standby;
mod stations;
mod survey;
mod transaction;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use attachments::Attachments;
use bypass::Bypasses;
pub(crate) use changes::Changes;
pub(super) use changes::Reminder;
pub(crate) use coverage::Coverage;
pub use coverage::{InterfaceState, InterfaceStatus};
use device::{Device, Topology};
pub(super) use exits::{Exits, Routed};
pub(super) use host::HostWatch;
pub(crate) use host::{Destination, Router};
use inplay_config::language::Interface;
use inplay_config::settings::Settings;
use last::{Company, LastPlaces};
pub(crate) use names::unfiltered_names;
pub(crate) use netfilter::count_nft_tables;
use order::Order;
pub(crate) use plan::Needs;
use preparation::Preparation;
use rollout::{Deployment, Rollout};
pub(crate) use slice::Progress;
use slice::Slice;
use standby::Standbys;
pub(super) use survey::Profile;
use survey::Survey;
use transaction::Transaction;

use super::netlink;
use super::pins::Pins;
use crate::kernel::bpf::{AttachPoint, IfIndex, Program, ProgramId};
use crate::kernel::{Hook, Station};

/// What is to run on the interfaces.
pub(super) trait Target {
    fn settings(&self) -> &Settings;
    fn needs(&self) -> Needs;
    /// What the policy's `in` clauses name.
    fn mentioned(&self) -> &[Interface];
    /// Tells the programs about an interface that they are about to run on, or that it has changed.
    fn assign(&mut self, interface: IfIndex, profile: &Profile) -> Result<()>;
    /// Has the programs forget the other interfaces.
    fn release_all_but(&mut self, is_kept: impl Fn(IfIndex) -> bool);
    /// Tells the programs the master of each port, and the stations that `reject` may answer for.
    fn set_surroundings(
        &mut self,
        masters: &BTreeMap<IfIndex, IfIndex>,
        stations: &BTreeSet<Station>,
    ) -> Result<()>;
    fn program(&mut self, hook: Hook) -> Result<Arc<Program>>;
    /// A second program that does the same.
    fn twin(&mut self, hook: Hook) -> Result<Arc<Program>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trigger {
    /// A load that can be refused: every interface gets the target, or none does.
    Load,
    /// A load that must happen, such as a revert: each interface gets the best that is possible. Those that
    /// need attaching beyond one slice are left to `Follow`.
    Restore,
    /// The interfaces changed. As `Restore`, but one that is rightly filtered at TC stays there, since
    /// attaching to XDP may reset it.
    Follow,
}

/// An interface that a load is going to filter.
pub(super) struct Foreseen {
    device: Device,
    pub profile: Profile,
    /// Whether it does so already.
    pub records_flows: bool,
}

impl Foreseen {
    pub(super) fn index(&self) -> IfIndex {
        self.device.index
    }
}

pub(super) struct Links {
    attachments: Attachments,
    deployment: Deployment,
    preparation: Preparation,
    standbys: Standbys,
    order: Order,
    last_places: LastPlaces,
    /// Whether the last load may yet be reverted. The many attachments that it may have vacated then stay, so
    /// that the revert is only swaps.
    keeps_vacant: bool,
}

impl Links {
    /// Takes over what is recorded in `pins`. `programs` are those that it may be running.
    pub(super) fn adopt(pins: &Pins, programs: &[Arc<Program>]) -> Result<Self> {
        Ok(Self {
            attachments: Attachments::adopt(pins.links(), pins.passing(), programs)?,
            deployment: Deployment::default(),
            preparation: Preparation::default(),
            standbys: Standbys::default(),
            order: Order::default(),
            last_places: LastPlaces::default(),
            keeps_vacant: false,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.attachments.occupied().next().is_none()
    }

    /// The programs that this daemon has put on interfaces.
    pub(super) fn hooks(&self) -> impl Iterator<Item = Hook> {
        self.deployment.programs.values().copied()
    }

    pub(super) fn runs(&self, program: ProgramId) -> bool {
        self.attachments.runs(program)
    }

    /// Does one slice of the attaching that a load of `target` needs. Packets notice nothing.
    pub(super) fn prepare(&mut self, target: &impl Target) -> Progress {
        let started = Instant::now();
        // Whatever is wrong here, the load will find again and report.
        let Ok(topology) = self.list() else { return Progress::Finished };
        let survey = Survey::take(&topology, &self.attachments, target);
        let mut slice = Slice::new(started.elapsed());
        if survey.refusals.is_empty() {
            let placements = &self.deployment.placements;
            self.preparation.advance(&mut self.attachments, &survey, placements, target.needs(), &mut slice);
        }
        slice.progress()
    }

    /// The interfaces that a load of `target` would filter now.
    pub(super) fn foresee(&mut self, target: &impl Target) -> Vec<Foreseen> {
        // Whatever is wrong here, the load will find again and report.
        let Ok(topology) = self.list() else { return Vec::new() };
        let occupied: BTreeSet<_> = self.attachments.occupied().collect();
        let wanted = Survey::take(&topology, &self.attachments, target).wanted.into_iter();
        let foreseen = wanted.map(|wanted| Foreseen {
            device: wanted.device.clone(),
            records_flows: occupied.contains(&wanted.device.at(AttachPoint::Egress)),
            profile: wanted.profile,
        });
        foreseen.collect()
    }

    /// Does one slice of having `target` record the flows of `interfaces` beside the generation in force.
    pub(super) fn stand_by<'a>(
        &mut self,
        target: &mut impl Target,
        interfaces: impl Iterator<Item = &'a Foreseen>,
    ) -> Progress {
        self.standbys.advance(&mut self.attachments, target, interfaces)
    }

    /// Gives up a load that was being prepared.
    pub(super) fn cancel(&mut self) {
        (self.preparation, self.standbys) = Default::default();
        let _ = self.attachments.vacate_all_but(|site| site.point != AttachPoint::StandbyEgress);
        let _ = self.sweep();
    }

    /// Says that the last load will stay.
    pub(super) fn settle(&mut self) {
        self.keeps_vacant = false;
    }

    /// Takes the filter off every interface at once, and leaves the attachments to [`Links::sweep`].
    pub(super) fn vacate(&mut self) -> Result<()> {
        (self.deployment, self.preparation, self.standbys, self.keeps_vacant) = Default::default();
        self.attachments.vacate_all_but(|_| false).context("cannot detach")
    }

    /// Removes one slice of the vacant attachments.
    pub(super) fn sweep(&mut self) -> Result<Progress> {
        let mut slice = Slice::new(Duration::ZERO);
        self.attachments
            .sweep(&self.preparation.reserved, &BTreeSet::new(), &mut slice)
            .context("cannot detach")?;
        Ok(slice.progress())
    }

    pub(super) fn converge(
        &mut self,
        target: &mut impl Target,
        trigger: Trigger,
    ) -> Result<(Coverage, Progress)> {
        let started = Instant::now();
        let topology = self.list()?;
        // Those that have come may need the room.
        target.release_all_but(|interface| topology.has(interface));
        let survey = Survey::take(&topology, &self.attachments, target);
        if trigger == Trigger::Load && !survey.refusals.is_empty() {
            bail!(survey.refusals.join("\n"));
        }
        let mut slice = Slice::new(started.elapsed());
        self.roll_out(&survey, target, trigger, &mut slice)?;

        let wanted: BTreeSet<IfIndex> = survey.wanted.iter().map(|wanted| wanted.device.index).collect();
        let detached = self.give_up_the_rest(&wanted, trigger, &mut slice);
        target.release_all_but(|interface| wanted.contains(&interface));
        let mut coverage = Coverage::of(&survey, &self.deployment);
        coverage.problems.extend(self.keep_order(&survey, target, &mut slice));
        self.keep_last(&survey, target, &mut slice, &mut coverage);
        coverage.problems.extend(self.bypasses(&topology, &survey, target.needs()));
        coverage
            .problems
            .extend(detached.err().map(|error| format!("cannot detach an unused program: {error}")));
        Ok((coverage, slice.progress()))
    }

    fn list(&mut self) -> Result<Topology> {
        let topology = Topology::read().context("cannot list the interfaces")?;
        self.attachments.forget_lost(&topology)?;
        let has = |interface, point| self.attachments.has(attachment::Site { interface, point });
        self.deployment.placements.retain(|interface, placement| has(*interface, placement.point));
        self.order.rounds.retain(|interface, _| topology.has(*interface));
        self.last_places.rounds.retain(|interface, _| topology.has(*interface));
        Ok(topology)
    }

    fn roll_out(
        &mut self,
        survey: &Survey,
        target: &mut impl Target,
        trigger: Trigger,
        slice: &mut Slice,
    ) -> Result<()> {
        let is_load = trigger != Trigger::Follow;
        let failures = if trigger == Trigger::Load {
            mem::take(&mut self.preparation).failures
        } else {
            BTreeMap::new()
        };
        let transaction = Transaction::new(&mut self.attachments);
        let rollout =
            Rollout { transaction, target, trigger, slice, failures, deployment: Deployment::default() };
        self.deployment = rollout.run(survey, &self.deployment.placements)?;
        if is_load {
            (self.order, self.last_places, self.standbys) = Default::default();
            self.keeps_vacant = true;
        }
        Ok(())
    }

    fn give_up_the_rest(
        &mut self,
        wanted: &BTreeSet<IfIndex>,
        trigger: Trigger,
        slice: &mut Slice,
    ) -> std::io::Result<()> {
        let Deployment { programs, placements, .. } = &self.deployment;
        // An interface that could not be placed keeps whatever it has.
        let is_unplaced = |interface| wanted.contains(&interface) && !placements.contains_key(&interface);
        self.attachments.vacate_all_but(|site| match site.point {
            AttachPoint::StandbyEgress => self.standbys.has(site),
            _ => programs.contains_key(&site) || is_unplaced(site.interface),
        })?;
        let reserved = &self.preparation.reserved;
        match trigger {
            Trigger::Load | Trigger::Restore => self.attachments.sweep(reserved, &BTreeSet::new(), slice),
            Trigger::Follow if self.keeps_vacant => Ok(()),
            // Removing the qdisc of a filter that failed would be a change to follow, without end.
            Trigger::Follow => self.attachments.sweep(reserved, wanted, slice),
        }
    }

    fn keep_order(&mut self, survey: &Survey, target: &mut impl Target, slice: &mut Slice) -> Vec<String> {
        let devices = survey.wanted.iter().map(|it| it.device).chain(survey.ports.iter().map(|it| it.device));
        let failures = devices.filter_map(|device| {
            let site = device.at(AttachPoint::Ingress);
            let (hook, attachment) =
                (*self.deployment.programs.get(&site)?, self.attachments.get_mut(site).ok()?);
            let error = self.order.keep_first(device, attachment, hook, target, slice).err()?;
            Some(format!("{}: {error:#}", device.name))
        });
        failures.collect()
    }

    fn keep_last(
        &mut self,
        survey: &Survey,
        target: &mut impl Target,
        slice: &mut Slice,
        coverage: &mut Coverage,
    ) {
        for device in survey.wanted.iter().map(|wanted| wanted.device) {
            if !self.deployment.programs.contains_key(&device.at(AttachPoint::Egress)) {
                continue;
            }
            match self.last_places.keep(device, &mut self.attachments, target, slice) {
                Ok(Company::None) => {}
                Ok(_) => coverage.warnings.push(last::caveat(device)),
                Err(error) => coverage.problems.push(format!("{}: {error:#}", device.name)),
            }
        }
    }

    fn bypasses(&self, topology: &Topology, survey: &Survey, needs: Needs) -> BTreeSet<String> {
        let bypasses = Bypasses::new(topology);
        let found = survey.wanted.iter().flat_map(|wanted| {
            let placement = self.deployment.placements.get(&wanted.device.index);
            let is_in_stack = placement.is_some_and(|placement| placement.point != AttachPoint::Native);
            bypasses.of(wanted.device, &wanted.secondary_addresses, needs.state && is_in_stack)
        });
        found.collect()
    }
}
