//! Which interfaces are filtered, how, and what is amiss.

use std::collections::{BTreeMap, BTreeSet};

use inplay_config::settings::Mode;
use inplay_config::text::printable;
use serde::{Deserialize, Serialize};

use super::device::Device;
use super::rollout::Deployment;
use super::survey::Survey;
use crate::kernel::bpf::{AttachPoint, IfIndex};

/// Part of the JSON of `status`, so a field may be added but never renamed or removed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InterfaceStatus {
    /// For an absent interface, the name or glob that matches none.
    pub name: String,
    pub state: InterfaceState,
    /// Never `auto`; absent unless attached.
    pub mode: Option<Mode>,
    /// Why it has this mode or state.
    pub reason: String,
    pub records_flows: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum InterfaceState {
    Attached,
    Pending,
    Failed,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Coverage {
    pub interfaces: Vec<InterfaceStatus>,
    /// Of the interfaces that are filtered, or should be.
    pub names: BTreeMap<IfIndex, String>,
    /// The interface that each port's packets are judged for.
    pub masters: BTreeMap<IfIndex, IfIndex>,
    /// The bonds whose members are filtered. Those keep their flows under its name.
    pub bonds: BTreeSet<String>,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

impl InterfaceStatus {
    fn unfiltered(name: &str, state: InterfaceState, reason: &str) -> Self {
        Self { name: name.into(), state, mode: None, reason: reason.into(), records_flows: false }
    }

    fn of(device: &Device, deployment: &Deployment) -> Self {
        match deployment.placements.get(&device.index) {
            None if deployment.waiting.contains(&device.index) => Self::unfiltered(
                &device.name,
                InterfaceState::Pending,
                "it waits for its turn to be attached",
            ),
            None => Self::unfiltered(&device.name, InterfaceState::Failed, "see the problems"),
            Some(placement) => Self {
                name: device.name.clone(),
                state: InterfaceState::Attached,
                mode: Some(match placement.point {
                    AttachPoint::Native => Mode::Native,
                    AttachPoint::Generic => Mode::Generic,
                    AttachPoint::Ingress
                    | AttachPoint::Egress
                    | AttachPoint::LastEgress
                    | AttachPoint::StandbyEgress => Mode::Tc,
                }),
                reason: placement.reason.clone(),
                records_flows: deployment.programs.contains_key(&device.at(AttachPoint::Egress)),
            },
        }
    }
}

impl Coverage {
    pub(super) fn of(survey: &Survey, deployment: &Deployment) -> Self {
        let wanted = || survey.wanted.iter().map(|wanted| wanted.device);
        let present =
            wanted().chain(survey.blind.iter().copied()).map(|it| InterfaceStatus::of(it, deployment));
        let reason = "no such interface yet; it is attached when it appears";
        let absent = survey
            .absent
            .iter()
            .map(|name| InterfaceStatus::unfiltered(name, InterfaceState::Pending, reason));
        let mut problems = [&survey.refusals[..], &deployment.problems, &survey.problems].concat();
        if !deployment.waiting.is_empty() {
            problems.push("some interfaces still wait for their turn to be attached".into());
        }
        Self {
            interfaces: present.chain(absent).collect(),
            names: wanted().map(|device| (device.index, device.name.clone())).collect(),
            masters: survey.masters(),
            bonds: survey.wanted.iter().filter_map(|wanted| wanted.profile.bond.clone()).collect(),
            problems,
            warnings: survey.warnings.clone(),
        }
    }

    pub(crate) fn log_changes_since(&self, before: &Self) {
        let known: BTreeMap<&str, _> = before.interfaces.iter().map(|it| (&*it.name, it)).collect();
        for now in self.interfaces.iter().filter(|now| known.get(&*now.name) != Some(now)) {
            let (interface, reason) = (printable(&now.name), &now.reason);
            match now.mode {
                Some(mode) => tracing::info!("filtering {interface} in mode {mode}: {reason}"),
                None => tracing::warn!("not filtering {interface}: {reason}"),
            }
        }
        news(&self.problems, &before.problems).for_each(|problem| tracing::error!("{}", printable(problem)));
        news(&self.warnings, &before.warnings).for_each(|warning| tracing::warn!("{}", printable(warning)));
    }
}

fn news<'a>(now: &'a [String], before: &'a [String]) -> impl Iterator<Item = &'a String> {
    let known: BTreeSet<_> = before.iter().collect();
    now.iter().filter(move |it| !known.contains(it))
}
