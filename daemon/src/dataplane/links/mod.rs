//! Keeps a generation's programs on the interfaces that the settings name.
//!
//! A filtered interface is never left bare: a program is swapped in place, and when the mode changes
//! the new hook is attached before the old one is given up.

mod attachment;
mod clsact;
mod coverage;
mod device;
mod netlink;
mod offload;
mod plan;
mod transaction;
mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use attachment::{Attachment, Site};
pub(crate) use coverage::Coverage;
pub use coverage::{InterfaceState, InterfaceStatus};
pub(super) use device::Device;
use inplay_config::policy::Interface;
use inplay_config::settings::{Mode, Settings};
pub(crate) use netlink::Changes;
use offload::Stripping;
use plan::{Circumstances, Plan};
pub(crate) use plan::{Needs, unfiltered_names};
use transaction::Transaction;
use work::{Placement, Work};

use crate::kernel::bpf::{AttachPoint, IfIndex, Program, ProgramId};

/// What is to run on the interfaces.
pub(super) trait Target {
    fn settings(&self) -> &Settings;
    fn needs(&self) -> Needs;
    /// What the policy's `in` clauses name.
    fn mentioned(&self) -> &[Interface];
    /// Tells the programs about an interface that they are about to run on.
    fn assign(&mut self, device: &Device, hides_tags: bool) -> Result<()>;
    fn program(&mut self, hook: AttachPoint) -> Result<Arc<Program>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trigger {
    /// A load that can be refused: every interface gets the target, or none does.
    Load,
    /// A load that must happen, such as a revert: each interface gets the best that is possible.
    Restore,
    /// The interfaces changed. As `Restore`, but one that is rightly filtered at TC stays there, since
    /// attaching to XDP may reset it.
    Follow,
}

pub(super) struct Links {
    directory: PathBuf,
    attachments: BTreeMap<Site, Attachment>,
    placements: BTreeMap<IfIndex, Placement>,
}

impl Links {
    /// Takes over what is recorded in `directory`. `programs` are those that it may be running.
    pub(super) fn adopt(directory: PathBuf, programs: &[Arc<Program>]) -> Result<Self> {
        let mut attachments = BTreeMap::new();
        for entry in
            fs::read_dir(&directory).with_context(|| format!("cannot list {}", directory.display()))?
        {
            if let Some(site) = Site::named(&entry?.file_name().to_string_lossy()) {
                let mut attachment = Attachment::open(&directory, site)?;
                match attachment.running()? {
                    None => attachment.forget()?,
                    Some(id) => {
                        attachment.program = programs.iter().find(|program| program.id() == id).cloned();
                        attachments.insert(site, attachment);
                    }
                }
            }
        }
        Ok(Self { directory, attachments, placements: BTreeMap::new() })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.attachments.is_empty()
    }

    /// The hooks on which this daemon has placed interfaces, or records their flows.
    pub(super) fn hooks(&self) -> impl Iterator<Item = AttachPoint> {
        self.attachments
            .keys()
            .filter(|site| self.placements.contains_key(&site.interface))
            .map(|site| site.hook)
    }

    pub(super) fn runs(&self, program: ProgramId) -> bool {
        self.attachments.values().any(|it| it.program.as_ref().is_some_and(|ours| ours.id() == program))
    }

    pub(super) fn detach_all(&mut self) -> Result<()> {
        self.placements.clear();
        self.remove_all_but(&BTreeSet::new())
            .and_then(|()| self.remove_idle_qdiscs(&[]))
            .context("cannot detach")
    }

    pub(super) fn converge(&mut self, target: &mut impl Target, trigger: Trigger) -> Result<Coverage> {
        let all = Device::list().context("cannot list the interfaces")?;
        self.forget_lost(&all)?;
        let wanted: Vec<&Device> = all.iter().filter(|it| plan::is_wanted(it, target.settings())).collect();
        let plans: Vec<Plan> = wanted.iter().map(|device| self.plan(device, &all, target)).collect();

        let mut coverage = Coverage::default();
        for (device, plan) in wanted.iter().zip(&plans) {
            coverage.problems.extend(plan::stacking(device, &all, &wanted));
            coverage.problems.extend(plan.refused.then(|| format!("{}: {}", device.name, plan.reason)));
            coverage.warnings.extend(plan.warning.clone());
        }
        if trigger == Trigger::Load && !coverage.problems.is_empty() {
            return Err(anyhow!(coverage.problems.join("\n")));
        }
        coverage.warnings.extend(plan::unfiltered_names(target.mentioned(), target.settings()));

        let mut work = Work {
            transaction: Transaction::new(&self.directory, &mut self.attachments),
            target,
            trigger,
            problems: &mut coverage.problems,
            placements: BTreeMap::new(),
            programs: BTreeMap::new(),
        };
        if let Err(error) = work.run(&wanted, plans, &self.placements) {
            work.transaction.roll_back();
            let _ = self.remove_idle_qdiscs(&[]);
            return Err(error);
        }
        let Work { placements, programs, .. } = work;
        self.placements = placements;
        // An interface that could not be placed keeps whatever it has.
        let is_unplaced =
            |index| wanted.iter().any(|it| it.index == index) && !self.placements.contains_key(&index);
        let unplaced = self.attachments.keys().filter(|site| is_unplaced(site.interface));
        let kept = programs.keys().chain(unplaced).copied().collect();
        // Removing the qdisc of a filter that failed would be a change to follow, without end.
        let spared = if trigger == Trigger::Follow { &wanted[..] } else { &[] };
        if let Err(error) = self.remove_all_but(&kept).and_then(|()| self.remove_idle_qdiscs(spared)) {
            coverage.problems.push(format!("cannot detach from a hook that is no longer used: {error}"));
        }
        coverage.interfaces = self.describe(&wanted, target.settings());
        coverage.names = wanted.iter().map(|device| (device.index, device.name.clone())).collect();
        Ok(coverage)
    }

    /// Drops the attachments whose interface is gone, or that someone has taken off.
    fn forget_lost(&mut self, all: &[Device]) -> Result<()> {
        let mut lost = Vec::new();
        for (site, attachment) in &mut self.attachments {
            match attachment.running()?.filter(|_| all.iter().any(|device| device.index == site.interface)) {
                // A link follows its interface into another namespace, so it needs detaching.
                None => lost.push(attachment.remove().map(|()| *site)?),
                Some(id) => drop(attachment.program.take_if(|program| program.id() != id)),
            }
        }
        self.attachments.retain(|site, _| !lost.contains(site));
        self.placements
            .retain(|&interface, it| self.attachments.contains_key(&Site { interface, hook: it.hook }));
        Ok(())
    }

    fn plan(&self, device: &Device, all: &[Device], target: &impl Target) -> Plan {
        let has = |hook| self.attachments.contains_key(&Site { interface: device.index, hook });
        let foreign = device.xdp.filter(|_| !has(AttachPoint::Native) && !has(AttachPoint::Generic));
        let around = Circumstances {
            // In doubt, TC is right either way.
            stripping: Stripping::of(&device.name).unwrap_or(Stripping { customer: true, service: false }),
            carries_vlans: device.uppers(all).iter().any(|upper| upper.kind == "vlan"),
            foreign_xdp: foreign.map(|id| match device::program_name(id) {
                Some(name) => format!("the XDP program {name} (id {})", id.0),
                None => format!("another XDP program (see `bpftool prog show id {}`)", id.0),
            }),
        };
        plan::plan(device, target.settings().mode_of(&device.name), target.needs(), &around)
    }

    fn remove_all_but(&mut self, kept: &BTreeSet<Site>) -> std::io::Result<()> {
        let unwanted: Vec<Site> =
            self.attachments.keys().filter(|site| !kept.contains(site)).copied().collect();
        // In reverse, so that flows are recorded for as long as anything asks for them.
        for site in unwanted.iter().rev() {
            self.attachments[site].remove()?;
            self.attachments.remove(site);
        }
        Ok(())
    }

    fn remove_idle_qdiscs(&self, spared: &[&Device]) -> std::io::Result<()> {
        attachment::remove_idle_qdiscs(&self.directory, |interface| {
            spared.iter().any(|device| device.index == interface)
                || self.attachments.iter().any(|(site, it)| site.interface == interface && !it.is_link())
        })
    }

    fn describe(&self, wanted: &[&Device], settings: &Settings) -> Vec<InterfaceStatus> {
        let unfiltered = |name: &str, state, reason: &str| InterfaceStatus {
            name: name.into(),
            state,
            mode: None,
            reason: reason.into(),
            records_flows: false,
        };
        let present = wanted.iter().map(|device| match self.placements.get(&device.index) {
            None => unfiltered(&device.name, InterfaceState::Failed, "see the problems"),
            Some(placement) => InterfaceStatus {
                name: device.name.clone(),
                state: InterfaceState::Attached,
                mode: Some(match placement.hook {
                    AttachPoint::Native => Mode::Native,
                    AttachPoint::Generic => Mode::Generic,
                    AttachPoint::Ingress | AttachPoint::Egress => Mode::Tc,
                }),
                reason: placement.reason.clone(),
                records_flows: self
                    .attachments
                    .contains_key(&Site { interface: device.index, hook: AttachPoint::Egress }),
            },
        });
        let absent =
            settings.interfaces.iter().filter(|name| !wanted.iter().any(|it| name.matches(&it.name)));
        let absent: BTreeSet<_> = absent.collect();
        let reason = "no such interface yet; it is attached when it appears";
        present
            .chain(absent.iter().map(|name| unfiltered(name.as_str(), InterfaceState::Pending, reason)))
            .collect()
    }
}
