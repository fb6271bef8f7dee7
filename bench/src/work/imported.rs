//! A real firewall, imported from an iptables dump and seen from its busiest interface.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use fastrand::Rng;
use inplay::compile::{Lowered, field_id};
use inplay_common::decision::{self, Decision};
use inplay_common::field::{Class, Family, Field, State};
use inplay_common::frame::{Captured, Link, parse};
use inplay_config::policy::{Action, Clause, Interface, Policy};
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
        let text = output(inplay_tests::inplay(["import", "--from", "iptables"]).arg(path))?;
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

        let mut mentions = BTreeMap::<&str, usize>::new();
        for clause in policy.rules.iter().flat_map(|rule| &rule.clauses) {
            if let Clause::In(value) = clause
                && let [Interface::Named(name)] = &value.items[..]
            {
                *mentions.entry(name).or_default() += 1;
            }
        }
        let interface = mentions.into_iter().max_by_key(|(_, count)| *count).map_or("eth0", |(name, _)| name);
        let lowered = Lowered::new(&policy);
        let number = lowered.interfaces.id(interface).0.into();
        let class = lowered.class(Class { family: Family::V4, later_fragment: false }).clone();
        let reachable = class.rules.iter().map(|rule| rule.predicate.clone());
        let reachable: Vec<_> = reachable
            .filter(|rule| rule.get(field_id(Field::Interface)).is_none_or(|set| set.contains(number)))
            .collect();
        reachable.first().context("the dump has no IPv4 rules")?;
        Ok(Self { text: policy.to_string(), interface: interface.into(), number, policy: class, reachable })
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
