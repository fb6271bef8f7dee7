//! Puts a generation's programs where a survey wants them.
//!
//! What is slow or likely to fail comes first: making the attachments that are missing, with a fall-back to
//! TC where XDP fails and that is allowed. The swaps then follow each other closely.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use inplay_config::settings::Mode;

use super::attachment::Site;
use super::device::Device;
use super::slice::Slice;
use super::survey::{Port, Survey, Wanted};
use super::transaction::Transaction;
use super::{Target, Trigger};
use crate::kernel::Hook;
use crate::kernel::bpf::{AttachPoint, IfIndex};

/// Where an interface is filtered.
#[derive(Clone, Debug)]
pub(super) struct Placement {
    /// The point that was planned, which is not tried again while the plan stays the same.
    planned: AttachPoint,
    pub point: AttachPoint,
    pub reason: String,
}

impl Placement {
    /// Whether an interface stays at TC though its plan says XDP. Attaching to XDP can reset it, and that is
    /// itself a change that would be followed.
    pub(super) fn stays_at_tc(&self, wanted: &Wanted, trigger: Trigger) -> bool {
        let (has_failed, is_auto) = (self.planned == wanted.plan.point, wanted.mode == Mode::Auto);
        let is_settled =
            if trigger == Trigger::Follow { has_failed || is_auto } else { has_failed && is_auto };
        self.point == AttachPoint::Ingress && wanted.plan.point != AttachPoint::Ingress && is_settled
    }
}

/// What a rollout left on the interfaces.
#[derive(Default)]
pub(super) struct Deployment {
    pub placements: BTreeMap<IfIndex, Placement>,
    /// Which program runs at each site that is in use.
    pub programs: BTreeMap<Site, Hook>,
    /// The interfaces that have to wait for a later slice.
    pub waiting: BTreeSet<IfIndex>,
    pub problems: Vec<String>,
}

pub(super) struct Rollout<'a, T> {
    pub transaction: Transaction<'a>,
    pub target: &'a mut T,
    pub trigger: Trigger,
    pub slice: &'a mut Slice,
    /// Why attaching failed while the load was prepared. It is not tried again.
    pub failures: BTreeMap<Site, String>,
    pub deployment: Deployment,
}

impl<'a, T: Target> Rollout<'a, T> {
    /// Only a [`Trigger::Load`] fails, and then takes back what it did.
    pub(super) fn run(
        mut self,
        survey: &Survey<'a>,
        before: &BTreeMap<IfIndex, Placement>,
    ) -> Result<Deployment> {
        match self.deploy(survey, before) {
            Ok(()) => Ok(self.deployment),
            Err(error) => {
                self.transaction.roll_back();
                Err(error)
            }
        }
    }

    fn deploy(&mut self, survey: &Survey<'a>, before: &BTreeMap<IfIndex, Placement>) -> Result<()> {
        let mut assigned = Vec::new();
        for wanted in &survey.wanted {
            let result = self.target.assign(wanted.device.index, &wanted.profile);
            assigned.extend(result.is_ok().then_some(wanted));
            self.settle(wanted.device, result)?;
        }
        let told = self.target.set_surroundings(&survey.masters(), &survey.stations);
        self.deployment.problems.extend(told.err().map(|error| format!("{error:#}")));
        for wanted in assigned {
            self.attach(wanted, before.get(&wanted.device.index))?;
        }
        survey.ports.iter().for_each(|port| self.attach_port(port));

        let devices = survey.wanted.iter().map(|it| it.device).chain(survey.ports.iter().map(|it| it.device));
        let mut swaps = Vec::new();
        for device in devices {
            let sites = device.at(AttachPoint::Egress)..=device.at(AttachPoint::Generic);
            swaps.extend(self.deployment.programs.range(sites).map(|(site, hook)| (device, *site, *hook)));
        }
        // A recorder that has a standby serves the old filters to the last.
        swaps.sort_by_key(|(device, site, _)| {
            site.point.is_egress() && self.transaction.has(device.at(AttachPoint::StandbyEgress))
        });
        for (device, site, hook) in swaps {
            let result = self.target.program(hook).and_then(|program| self.transaction.swap(site, program));
            self.settle(device, result)?;
        }
        Ok(())
    }

    fn attach(&mut self, wanted: &Wanted<'a>, before: Option<&Placement>) -> Result<()> {
        let device = wanted.device;
        self.keep_recorder(device, AttachPoint::LastEgress);
        let at_tc = before.filter(|before| before.stays_at_tc(wanted, self.trigger));
        let point = at_tc.map_or(wanted.plan.point, |before| before.point);
        let lacks = |point| !self.transaction.has(device.at(point));
        let is_slow = lacks(point) || self.target.needs().flows && lacks(AttachPoint::Egress);
        if is_slow && self.trigger != Trigger::Load && !self.slice.admits() {
            self.put_off(device, before);
            return Ok(());
        }
        let (started, problems) = (Instant::now(), self.deployment.problems.len());
        // An interface that has just come up must not spend the egress link's grace period unfiltered. On a
        // load, flows are recorded before the policy asks for them.
        let is_urgent = self.trigger == Trigger::Follow;
        if !is_urgent {
            self.record_flows(device)?;
        }
        let placed =
            self.place(wanted, at_tc).map(|it| drop(self.deployment.placements.insert(device.index, it)));
        self.settle(device, placed)?;
        if is_urgent {
            self.record_flows(device)?;
        }
        if is_slow && self.deployment.problems.len() == problems {
            self.slice.charge(started);
        }
        Ok(())
    }

    /// Gives an interface the new programs on the attachments that it has, and leaves the rest for later.
    fn put_off(&mut self, device: &Device, before: Option<&Placement>) {
        self.deployment.waiting.insert(device.index);
        let points = [AttachPoint::Native, AttachPoint::Generic, AttachPoint::Ingress];
        let mut points = before.map(|before| before.point).into_iter().chain(points);
        if let Some(point) = points.find(|point| self.transaction.has(device.at(*point))) {
            let reason = "until its turn comes".into();
            let kept = before.filter(|before| before.point == point).cloned();
            let placement = kept.unwrap_or(Placement { planned: point, point, reason });
            self.deployment.placements.insert(device.index, placement);
            self.deployment.programs.insert(device.at(point), point.hook());
        }
        self.keep_recorder(device, AttachPoint::Egress);
    }

    fn keep_recorder(&mut self, device: &Device, point: AttachPoint) {
        if self.target.needs().flows && self.transaction.has(device.at(point)) {
            self.deployment.programs.insert(device.at(point), point.hook());
        }
    }

    /// A port never refuses a load: it is not what the settings name.
    fn attach_port(&mut self, Port { device, master }: &Port<'a>) {
        let is_slow = !self.transaction.has(device.at(AttachPoint::Ingress));
        if is_slow && !self.slice.admits() {
            self.deployment.waiting.insert(device.index);
            return;
        }
        let started = Instant::now();
        match self.occupy(device, AttachPoint::Ingress, Hook::Port) {
            Ok(()) if is_slow => self.slice.charge(started),
            Ok(()) => {}
            Err(error) => self.deployment.problems.push(format!(
                "{}: link-local frames go round the filter on its port {}: {error:#}",
                master.name, device.name
            )),
        }
    }

    fn record_flows(&mut self, device: &'a Device) -> Result<()> {
        if !self.target.needs().flows {
            return Ok(());
        }
        let result = self.occupy(device, AttachPoint::Egress, Hook::Egress).context("cannot record flows");
        self.settle(device, result)
    }

    /// Passes a failure on if the load can be refused, and otherwise notes it.
    fn settle(&mut self, device: &Device, result: Result<()>) -> Result<()> {
        match result.with_context(|| device.name.clone()) {
            Err(error) if self.trigger != Trigger::Load => {
                self.deployment.problems.push(format!("{error:#}"))
            }
            result => result?,
        }
        Ok(())
    }

    fn place(&mut self, wanted: &Wanted<'a>, at_tc: Option<&Placement>) -> Result<Placement> {
        let Wanted { device, mode, plan, .. } = wanted;
        let (planned, reason) = match at_tc {
            Some(before) if before.planned == plan.point => (plan.point, before.reason.clone()),
            Some(before) => (before.planned, "native XDP is tried at the next reload".into()),
            None => match self.occupy(device, plan.point, plan.point.hook()) {
                Ok(()) => {
                    return Ok(Placement {
                        planned: plan.point,
                        point: plan.point,
                        reason: plan.reason.clone(),
                    });
                }
                Err(error) if plan.point == AttachPoint::Ingress => return Err(error),
                Err(error) => (plan.point, format!("{error:#}")),
            },
        };
        if *mode != Mode::Auto {
            self.settle(device, Err(anyhow!("mode {mode} cannot be used: {reason}")))?;
        }
        self.occupy(device, AttachPoint::Ingress, Hook::Ingress)?;
        Ok(Placement { planned, point: AttachPoint::Ingress, reason })
    }

    /// Makes sure of an attachment at `point`, and notes that it is to run the program for `hook`.
    fn occupy(&mut self, device: &'a Device, point: AttachPoint, hook: Hook) -> Result<()> {
        if let Some(failure) = self.failures.remove(&device.at(point)) {
            return Err(anyhow!(failure));
        }
        let program = self.target.program(hook)?;
        // The kernel allows one XDP mode at a time, so TC stands in between the two.
        if let Some(rival) = point.rival().filter(|rival| self.transaction.has(device.at(*rival))) {
            let stand_in = self.target.program(Hook::Ingress)?;
            self.transaction.create(device, AttachPoint::Ingress, stand_in.clone())?;
            self.transaction.swap(device.at(AttachPoint::Ingress), stand_in)?;
            self.transaction.remove(device, rival)?;
        }
        self.transaction.create(device, point, program)?;
        self.deployment.programs.insert(device.at(point), hook);
        Ok(())
    }
}
