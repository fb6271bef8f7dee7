//! What the settings ask for, given the devices that exist. Nothing here changes anything.

use std::collections::{BTreeMap, BTreeSet};

use inplay_config::settings::Mode;

use super::Target;
use super::attachments::Attachments;
use super::device::{self, Device, MacAddress, Topology, reachable};
use super::kind::{Framing, Kind};
use super::names::{self, Naming, Patterns};
use super::offload::Stripping;
use super::plan::{self, Circumstances, Plan};
use super::stations;
use crate::kernel::bpf::{AttachPoint, IfIndex};
use crate::kernel::{AnswersFor, Station};

/// What a generation is told of an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::dataplane) struct Profile {
    pub name: String,
    /// The alternative name by which `in` knows it.
    pub alias: Option<String>,
    pub ethernet: bool,
    pub hides_tags: bool,
    pub bond: Option<String>,
    /// Whether `flows.shared` names it, its bond or another member of that.
    pub is_shared_uplink: bool,
    pub answers_for: AnswersFor,
}

/// An interface that is to be filtered.
pub(super) struct Wanted<'a> {
    pub device: &'a Device,
    pub mode: Mode,
    pub plan: Plan,
    pub profile: Profile,
    pub secondary_addresses: Vec<MacAddress>,
}

/// A member of a filtered bridge or bond, which needs the port program.
pub(super) struct Port<'a> {
    pub device: &'a Device,
    pub master: &'a Device,
}

#[derive(Default)]
pub(super) struct Survey<'a> {
    pub wanted: Vec<Wanted<'a>>,
    /// Named, but there is no way to filter them.
    pub blind: Vec<&'a Device>,
    pub ports: Vec<Port<'a>>,
    pub stations: BTreeSet<Station>,
    /// The names and globs that match no device.
    pub absent: Vec<String>,
    /// Problems for which a load is refused, if it can be.
    pub refusals: Vec<String>,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

/// What [`Survey::take`] looks at.
struct Surveyor<'a, 'b, T> {
    topology: &'a Topology,
    attachments: &'b Attachments,
    target: &'b T,
    named: Patterns<'b>,
    shared: Patterns<'b>,
    survey: Survey<'a>,
}

impl<'a> Survey<'a> {
    pub(super) fn take(topology: &'a Topology, attachments: &Attachments, target: &impl Target) -> Self {
        let settings = target.settings();
        let (named, shared) = (Patterns::new(&settings.interfaces), Patterns::new(&settings.flows.shared));
        let mut surveyor = Surveyor { topology, attachments, target, named, shared, survey: Self::default() };
        topology.all().for_each(|device| surveyor.consider(device));
        surveyor.relate();
        surveyor.survey
    }

    /// Each port's master.
    pub(super) fn masters(&self) -> BTreeMap<IfIndex, IfIndex> {
        self.ports.iter().map(|port| (port.device.index, port.master.index)).collect()
    }
}

impl<'a, T: Target> Surveyor<'a, '_, T> {
    fn consider(&mut self, device: &'a Device) {
        match self.named.naming(device) {
            None => self.survey.warnings.extend(self.named.near_miss(device)),
            // Few who write `*` mean to cut the host off from itself.
            Some(Naming::Glob) if device.kind == Kind::Loopback => {}
            Some(naming) if device.kind.is_blind() => self.refuse(device, naming),
            Some(_) => self.want(device),
        }
    }

    /// A glob leaves out a blind device whose packets are all filtered where they arrive.
    fn refuse(&mut self, device: &'a Device, naming: Naming) {
        let sources: Vec<&Device> =
            self.topology.members(device).chain(self.topology.lower(device)).collect();
        let is_covered = sources.iter().all(|source| self.named.naming(source).is_some())
            && !(device.kind.has_lower() && sources.is_empty());
        if naming == Naming::Glob && is_covered {
            return;
        }
        let instead = match &sources[..] {
            [] => "the devices that its packets come from".into(),
            _ => sources.iter().map(|source| &*source.name).collect::<Vec<_>>().join(", "),
        };
        let Device { name, kind_name, .. } = device;
        self.survey.refusals.push(format!(
            "{name} ({kind_name}) cannot be filtered, since no packet arrives on it; name {instead} instead"
        ));
        self.survey.blind.push(device);
    }

    fn want(&mut self, device: &'a Device) {
        let (name, needs) = (&device.name, self.target.needs());
        let uppers = self.topology.uppers(device);
        let mode = names::mode_of(device, self.target.settings());
        let circumstances = self.circumstances(device, &uppers);
        let plan = plan::plan(device, mode, needs, &circumstances);
        let hides_tags = circumstances.stripping.customer && plan.point != AttachPoint::Ingress;
        let profile = self.profile(device, &uppers, hides_tags);

        let survey = &mut self.survey;
        survey.refusals.extend(plan.refused.then(|| format!("{name}: {}", plan.reason)));
        survey.warnings.extend(plan.warning.clone());
        if device.kind == Kind::Unknown {
            survey.problems.push(format!(
                "{name}: inplay does not know links of the kind {}, so it cannot vouch that every packet passes \
                 the filter",
                device.kind_name
            ));
        }
        if needs.reject && profile.answers_for == AnswersFor::Nobody {
            survey
                .warnings
                .push(format!("{name} has no single peer to answer to, so `reject` only drops there"));
        }
        let secondary_addresses = stations::secondary_addresses(device).unwrap_or_else(|error| {
            survey.problems.push(format!("{name}: cannot list its Ethernet addresses: {error}"));
            Vec::new()
        });
        if needs.reject && profile.answers_for == AnswersFor::Stations {
            let own = uppers.iter().chain([&device]).filter_map(|it| it.address);
            let station = |address| Station { ifindex: device.index.0, address, reserved: 0 };
            survey.stations.extend(own.chain(secondary_addresses.iter().copied()).map(station));
        }
        survey.wanted.push(Wanted { device, mode, plan, profile, secondary_addresses });
    }

    fn circumstances(&self, device: &Device, uppers: &[&Device]) -> Circumstances {
        let is_ours =
            [AttachPoint::Native, AttachPoint::Generic].map(|point| self.attachments.has(device.at(point)));
        Circumstances {
            // In doubt, TC is right either way.
            stripping: Stripping::of(&device.name).unwrap_or(Stripping { customer: true, service: false }),
            carries_vlans: uppers.iter().any(|upper| upper.kind == Kind::Vlan),
            foreign_xdp: device.xdp.filter(|_| !is_ours.contains(&true)).map(
                |id| match device::program_name(id) {
                    Some(name) => format!("the XDP program {name} (id {})", id.0),
                    None => format!("another XDP program (see `bpftool prog show id {}`)", id.0),
                },
            ),
        }
    }

    fn profile(&mut self, device: &Device, uppers: &[&Device], hides_tags: bool) -> Profile {
        let bond = self.topology.master(device).filter(|master| master.kind == Kind::Bond);
        let fellows = bond.into_iter().flat_map(|bond| self.topology.members(bond).chain([bond]));
        let alias = self.named.alias(device, self.target.mentioned());
        Profile {
            name: device.name.clone(),
            alias: alias.unwrap_or_else(|problem| {
                self.survey.problems.push(problem);
                None
            }),
            ethernet: device.has_ethernet(),
            hides_tags,
            bond: bond.map(|bond| bond.name.clone()),
            is_shared_uplink: fellows.chain([device]).any(|it| self.shared.naming(it).is_some()),
            answers_for: match device.framing {
                Framing::Addressed => AnswersFor::Nobody,
                Framing::Ethernet if !uppers.iter().any(|upper| upper.kind.relays()) => AnswersFor::Stations,
                Framing::Ethernet | Framing::Bare => AnswersFor::Anyone,
            },
        }
    }

    /// What depends on all the wanted devices together.
    fn relate(&mut self) {
        let (topology, survey) = (self.topology, &mut self.survey);
        let wanted: Vec<&Device> = survey.wanted.iter().map(|wanted| wanted.device).collect();
        let indices: BTreeSet<IfIndex> = wanted.iter().map(|device| device.index).collect();
        let is_wanted = |device: &Device| indices.contains(&device.index);
        for &device in &wanted {
            survey.refusals.extend(stacking(topology, device, is_wanted));
            survey.warnings.extend(unfiltered_fellow(topology, device, is_wanted));
            let members = reachable(device, |master| {
                topology
                    .members(master)
                    .filter(|it| master.kind.has_ports() && it.has_ethernet() && !is_wanted(it))
            });
            survey.ports.extend(members.into_iter().map(|port| Port { device: port, master: device }));
        }
        let named = [&wanted[..], &survey.blind].concat();
        survey.absent = self.named.unmatched(&named).into_iter().map(Into::into).collect();
        let absent_mentions = names::absent_mentions(self.target.mentioned(), &wanted);
        survey.warnings.extend(names::unfiltered_names(&absent_mentions, self.target.settings()));
    }
}

/// Why `device` cannot be filtered beside the others that are wanted, if so.
fn stacking(topology: &Topology, device: &Device, is_wanted: impl Fn(&Device) -> bool) -> Option<String> {
    let upper = topology.uppers(device).into_iter().find(|upper| is_wanted(upper))?;
    let (lower, kind, upper_name) = (&device.name, &upper.kind_name, &upper.name);
    let hint = match upper.kind {
        Kind::Vlan => format!("filter only {lower} and match on `vlan`, or only the VLAN devices"),
        _ => format!("filter only {upper_name}, or only what is under it"),
    };
    Some(format!("{upper_name} ({kind}) is on top of {lower}, so a frame would be judged twice; {hint}"))
}

fn unfiltered_fellow(
    topology: &Topology,
    device: &Device,
    is_wanted: impl Fn(&Device) -> bool,
) -> Option<String> {
    let bond = topology.master(device).filter(|master| master.kind == Kind::Bond && !is_wanted(master))?;
    let fellow = topology.members(bond).find(|member| !is_wanted(member))?;
    Some(format!("{} is filtered, but {}, another member of {}, is not", device.name, fellow.name, bond.name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stacking_is_seen_through_a_device_between_but_a_vrf_is_on_nothing() {
        let on = |master, device| Device { master: Some(IfIndex(master)), ..device };
        let topology = Topology::of(vec![
            on(4, Device::example(2, "eth0", "")),
            on(4, Device::example(3, "eth1", "")),
            Device::example(4, "bond0", "bond"),
            on(6, Device { lower: Some(IfIndex(4)), ..Device::example(5, "bond0.7", "vlan") }),
            Device::example(6, "red", "vrf"),
        ]);
        let eth0 = topology.named("eth0").unwrap();
        let beside = |other: &str| stacking(&topology, eth0, |device| device.name == other);
        assert_eq!((beside("eth1"), beside("red")), (None, None));
        let refusal = beside("bond0.7").unwrap();
        assert!(refusal.starts_with("bond0.7 (vlan) is on top of eth0"), "{refusal}");
    }
}
