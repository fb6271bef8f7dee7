//! A real firewall, imported from an iptables dump and seen from one of its interfaces.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result};
use fastrand::Rng;
use inplay::lower::{Lowered, field_id};
use inplay_common::decision::{self, Decision};
use inplay_common::field::{Class, Family, Field, State};
use inplay_common::frame::{Captured, Link, parse};
use inplay_config::policy::{Action, Interface, Policy};
use inplay_diagram::Predicate;

use super::Verdict;
use super::rule::Rule;
use crate::packet::{Macs, Packet, WITH_PORTS};
use crate::tools::output;

pub struct Imported {
    pub text: String,
    pub interface: String,
    number: u128,
    policy: inplay_diagram::Policy<Decision>,
    /// The rules that packets on the interface can match.
    reachable: Vec<Predicate>,
}

impl Imported {
    pub fn new(path: &Path) -> Result<Self> {
        let import = "import --from iptables --chain FORWARD --approximate permissive";
        let text = output(inplay_tests::inplay(import.split(' ')).arg(path))?;
        let mut policy = Policy::parse(&text, path)?;
        // Answers, limits and logs make a verdict depend on the clock, so it could not be checked.
        for rule in &mut policy.rules {
            (rule.log, rule.limit) = (false, None);
        }
        for action in policy.rules.iter_mut().map(|rule| &mut rule.action).chain([&mut policy.default]) {
            if *action == Action::Reject {
                *action = Action::Drop;
            }
        }

        let (lowered, text) = (Lowered::new(&policy), policy.to_string());
        let class = lowered.class(Class { family: Family::V4, later_fragment: false });
        let seen_from = |interface: &str| {
            let number = lowered.interfaces.id(interface).0.into();
            let rules = class.rules.iter().map(|rule| rule.predicate.clone());
            let reachable: Vec<_> = rules
                .filter(|rule| rule.get(field_id(Field::Interface)).is_none_or(|set| set.contains(number)))
                .collect();
            let (text, interface, policy) = (text.clone(), interface.into(), class.clone());
            (!reachable.is_empty()).then_some(Self { text, interface, number, policy, reachable })
        };
        let names = lowered
            .interfaces
            .mentioned()
            .iter()
            .map(|(Interface::Named(name) | Interface::Prefixed(name))| &**name);
        // On most interfaces a check of the source would decide nearly the whole trace.
        names
            .chain(["eth0"])
            .filter_map(seen_from)
            .max_by_key(Self::winners)
            .context("the dump has no IPv4 rules")
    }

    /// How many rules win some packet of a sample.
    fn winners(&self) -> usize {
        let random = &mut Rng::with_seed(0);
        (0..1000).map(|_| self.scan(&self.point(random)).rank).collect::<BTreeSet<_>>().len()
    }

    pub fn rules(&self) -> usize {
        self.policy.rules.len()
    }

    /// A random packet within the five-tuple of a random rule.
    pub fn point(&self, random: &mut Rng) -> Packet {
        let rule = &self.reachable[random.usize(..self.reachable.len())];
        let any = Rule::any(Family::V4).point(random);
        let mut value = |field: Field| {
            let intervals = rule.get(field_id(field))?.intervals();
            let interval = intervals[random.usize(..intervals.len())];
            Some(random.u128(interval.low..=interval.high))
        };
        let protocol = value(Field::Protocol).map_or(any.protocol, |protocol| protocol as u8);
        let ports = [(Field::SourcePort, any.ports[0]), (Field::DestinationPort, any.ports[1])]
            .map(|(field, any)| value(field).map_or(any, |port| port as u16));
        Packet {
            source: value(Field::Source).unwrap_or(any.source),
            destination: value(Field::Destination).unwrap_or(any.destination),
            ports: if WITH_PORTS.contains(&protocol) { ports } else { [0; 2] },
            protocol,
        }
    }

    /// A linear scan of the imported rules, for a packet of no known flow.
    pub fn scan(&self, packet: &Packet) -> Verdict {
        let frame = packet.frame(Family::V4, Macs::ANY);
        let parsed =
            parse(&Captured::whole(&frame), Link::Ethernet, None).expect("trace frames are well formed");
        let values = Field::ALL.map(|field| match field {
            Field::Interface => self.number,
            Field::State => State::New as u128,
            _ => parsed.field(field),
        });
        let decision = self.policy.resolve(&values);
        Verdict { rank: decision.rank(), accepts: decision.action() == decision::Action::Accept }
    }
}
