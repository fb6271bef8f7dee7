//! Puts each wanted interface on its hook, falling back where the plan fails and that is allowed.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use inplay_config::settings::Mode;

use super::attachment::Site;
use super::plan::Plan;
use super::transaction::Transaction;
use super::{Device, Target, Trigger};
use crate::kernel::bpf::{AttachPoint, IfIndex, Program};

/// Where an interface is filtered.
#[derive(Clone, Debug)]
pub(super) struct Placement {
    /// The hook that was planned, which is not tried again while the plan stays the same.
    planned: AttachPoint,
    pub hook: AttachPoint,
    pub reason: String,
}

/// One pass of [`Links::converge`](super::Links::converge).
pub(super) struct Work<'a, T> {
    pub transaction: Transaction<'a>,
    pub target: &'a mut T,
    pub trigger: Trigger,
    pub problems: &'a mut Vec<String>,
    pub placements: BTreeMap<IfIndex, Placement>,
    /// What each hook that stays is to run.
    pub programs: BTreeMap<Site, Arc<Program>>,
}

impl<'a, T: Target> Work<'a, T> {
    pub(super) fn run(
        &mut self,
        wanted: &[&'a Device],
        plans: Vec<Plan>,
        before: &BTreeMap<IfIndex, Placement>,
    ) -> Result<()> {
        // What is slow or likely to fail comes first; the swaps then follow each other closely.
        for (device, plan) in wanted.iter().zip(plans) {
            let assigned = self.target.assign(device, plan.strips_tags && plan.hook != AttachPoint::Ingress);
            if assigned.is_err() {
                self.settle(device, assigned)?;
                continue;
            }
            // Attaching at TC waits for a grace period, which an interface that has just come up must not
            // spend unfiltered. On a load, flows are recorded before the policy asks for them.
            let is_urgent = self.trigger == Trigger::Follow;
            if !is_urgent {
                self.record_flows(device)?;
            }
            let result = self.place(device, plan, before.get(&device.index));
            let result = result.map(|placement| drop(self.placements.insert(device.index, placement)));
            self.settle(device, result)?;
            if is_urgent {
                self.record_flows(device)?;
            }
        }
        for (site, program) in self.programs.clone() {
            let result = self.transaction.swap(site, program);
            if let Some(device) = wanted.iter().find(|device| device.index == site.interface) {
                self.settle(device, result)?;
            }
        }
        Ok(())
    }

    fn record_flows(&mut self, device: &'a Device) -> Result<()> {
        if !self.target.needs().flows {
            return Ok(());
        }
        let result = self.occupy(device, AttachPoint::Egress).context("cannot record flows");
        self.settle(device, result)
    }

    /// Passes a failure on if the load can be refused, and otherwise notes it.
    fn settle(&mut self, device: &Device, result: Result<()>) -> Result<()> {
        match result.with_context(|| device.name.clone()) {
            Err(error) if self.trigger != Trigger::Load => self.problems.push(format!("{error:#}")),
            result => result?,
        }
        Ok(())
    }

    fn place(&mut self, device: &'a Device, plan: Plan, before: Option<&Placement>) -> Result<Placement> {
        let mode = self.target.settings().mode_of(&device.name);
        // Attaching to XDP can reset the interface, and that is itself a change that would be followed.
        let stays_at_tc = before.filter(|before| {
            let has_failed = before.planned == plan.hook;
            let is_settled = match self.trigger {
                Trigger::Follow => has_failed || mode == Mode::Auto,
                Trigger::Load | Trigger::Restore => has_failed && mode == Mode::Auto,
            };
            before.hook == AttachPoint::Ingress && plan.hook != AttachPoint::Ingress && is_settled
        });
        let (planned, reason) = match stays_at_tc {
            Some(before) if before.planned == plan.hook => (plan.hook, before.reason.clone()),
            Some(before) => (before.planned, "native XDP is tried at the next reload".into()),
            None => match self.occupy(device, plan.hook) {
                Ok(()) => return Ok(Placement { planned: plan.hook, hook: plan.hook, reason: plan.reason }),
                Err(error) if plan.hook == AttachPoint::Ingress => return Err(error),
                Err(error) => (plan.hook, format!("{error:#}")),
            },
        };
        if mode != Mode::Auto {
            self.settle(device, Err(anyhow!("mode {mode} cannot be used: {reason}")))?;
        }
        self.occupy(device, AttachPoint::Ingress)?;
        Ok(Placement { planned, hook: AttachPoint::Ingress, reason })
    }

    fn occupy(&mut self, device: &'a Device, hook: AttachPoint) -> Result<()> {
        let program = self.target.program(hook)?;
        let rival = match hook {
            AttachPoint::Native => Some(AttachPoint::Generic),
            AttachPoint::Generic => Some(AttachPoint::Native),
            AttachPoint::Ingress | AttachPoint::Egress => None,
        };
        // The kernel allows one XDP mode at a time, so TC stands in between the two.
        if let Some(rival) = rival.filter(|rival| self.transaction.has(device, *rival)) {
            let stand_in = self.target.program(AttachPoint::Ingress)?;
            self.transaction.create(device, AttachPoint::Ingress, stand_in)?;
            self.transaction.remove(device, rival)?;
        }
        self.transaction.create(device, hook, program.clone())?;
        self.programs.insert(Site { interface: device.index, hook }, program);
        Ok(())
    }
}
