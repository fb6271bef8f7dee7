//! A real firewall, imported permissively from its iptables or nftables rules, and packets aimed at it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use fastrand::Rng;
use inplay::lower::{Lowered, field_id};
use inplay_common::decision::{self, Decision};
use inplay_common::field::{Class, Family, Field, State};
use inplay_common::frame::{Captured, Link, parse};
use inplay_common::packet::protocol::{ICMP, ICMPV6, TCP, UDP};
use inplay_common::packet::tcp::{ACK, FIN, RST, SYN};
use inplay_config::language::{Action, Interface, Policy};
use inplay_diagram::Predicate;

use super::Verdict;
use super::generate::pick;
use super::rule::Prefix;
use crate::engine::Release;
use crate::packet::{Macs, Packet, WITH_PORTS};
use crate::tools::output;

/// A chain that imports as fewer rules is no firewall to speak of.
const LEAST_RULES: usize = 10;
/// The packets that are tried on an interface to see how many rules win there.
const SAMPLE: usize = 400;

#[derive(Clone, Copy, Debug)]
pub enum Format {
    Iptables,
    Nft,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Chain {
    Input,
    Forward,
}

pub struct Firewall {
    pub path: PathBuf,
    pub format: Format,
    pub chain: Chain,
    pub family: Family,
    /// The imported policy.
    pub text: String,
    pub rules: usize,
    policy: inplay_diagram::Policy<Decision>,
    links: Vec<Arrival>,
}

/// The firewall as seen from one interface.
struct Arrival {
    name: String,
    number: u128,
    /// The rules that a stranger's packet can match there.
    aims: Vec<Predicate>,
    /// How many rules win a packet of a sample.
    winners: usize,
}

/// By the release's importer if there is one, so that both can read the result.
fn import(path: &Path, format: Format, chain: Chain) -> Result<Policy> {
    let binary = Release::find().map_or_else(|_| inplay_tests::binary(), |release| release.binary().into());
    let (format, chain) = (format!("{format:?}").to_lowercase(), format!("{chain:?}").to_uppercase());
    let arguments = ["import", "--approximate", "permissive", "--from", &format, "--chain", &chain];
    let mut policy = Policy::parse(&output(Command::new(binary).args(arguments).arg(path))?, path)?;
    // Answers, limits and logs make a verdict depend on the clock, so it could not be checked.
    for rule in &mut policy.rules {
        (rule.log, rule.limit) = (false, None);
    }
    // Today's importer also asks about a host, which these packets do not have.
    policy.rules.retain(|rule| inplay_config::policy::Rule::try_from(rule.clone()).is_ok());
    policy.default_log = false;
    for action in policy.rules.iter_mut().map(|rule| &mut rule.action).chain([&mut policy.default]) {
        if *action == Action::Reject {
            *action = Action::Drop;
        }
    }
    Ok(policy)
}

impl Firewall {
    /// The chain in which the most rules win, in IPv4 unless it treats all of that alike.
    pub fn load(path: &Path, format: Format) -> Result<Option<Self>> {
        let mut views = Vec::new();
        for chain in [Chain::Forward, Chain::Input] {
            let policy = import(path, format, chain)?;
            if policy.rules.len() >= LEAST_RULES {
                let families = [Family::V4, Family::V6].into_iter();
                let mut families = families.map(|family| Self::new(path, format, chain, family, &policy));
                views.extend(families.find(|view| view.links.iter().any(|link| link.winners > 1)));
            }
        }
        Ok(views.into_iter().max_by_key(Self::winners))
    }

    fn new(path: &Path, format: Format, chain: Chain, family: Family, written: &Policy) -> Self {
        let lowered = Lowered::new(written);
        let policy = lowered.class(Class { family, later_fragment: false }).clone();
        let names = lowered.interfaces.mentioned().iter().map(|interface| match interface {
            Interface::Named(name) => name.to_string(),
            Interface::Prefixed(prefix) => format!("{prefix}0"),
        });
        let names: BTreeSet<_> = names.chain(["other0".into()]).filter(|name| name != "lo").collect();
        let arrival = |name: String| {
            let number = lowered.interfaces.id(&name).0.into();
            let allows = |rule: &Predicate, field, value| {
                rule.get(field_id(field)).is_none_or(|set| set.contains(value))
            };
            let rules = policy.rules.iter().map(|rule| rule.predicate.clone());
            let rules = rules.filter(|rule| {
                allows(rule, Field::Interface, number) && allows(rule, Field::State, State::New as u128)
            });
            // The last aim is the default.
            Arrival { name, number, aims: rules.chain([Predicate::default()]).collect(), winners: 0 }
        };
        let links = names.into_iter().map(arrival).collect();
        let (text, rules) = (written.to_string(), written.rules.len());
        let mut firewall = Self { path: path.into(), format, chain, family, text, rules, policy, links };
        for at in 0..firewall.links.len() {
            let random = &mut Rng::with_seed(0);
            let ranks = (0..SAMPLE).map(|_| firewall.scan(&firewall.point(at, random)).rank);
            firewall.links[at].winners = ranks.collect::<BTreeSet<_>>().len();
        }
        firewall
    }

    fn winners(&self) -> usize {
        self.links.iter().map(|link| link.winners).sum()
    }

    pub fn interfaces(&self) -> Vec<String> {
        self.links.iter().map(|link| link.name.clone()).collect()
    }

    /// A random interface. Each is as likely as there are rules that win on it, since on some a check of
    /// the source decides nearly everything.
    pub fn interface(&self, random: &mut Rng) -> usize {
        let mut left = random.usize(..self.winners());
        let is_drawn = |link: &Arrival| left.checked_sub(link.winners).map(|rest| left = rest).is_none();
        self.links.iter().position(is_drawn).unwrap_or_default()
    }

    /// A random packet that a random rule matches on an interface.
    pub fn point(&self, interface: usize, random: &mut Rng) -> Packet {
        let aims = &self.links[interface].aims;
        loop {
            let packet = Packet { interface, ..self.within(&aims[random.usize(..aims.len())], random) };
            // Some protocols of a rule are IPv6 extension headers.
            if self.parse(&packet).is_some_and(|parsed| parsed.protocol == packet.protocol) {
                return packet;
            }
        }
    }

    /// Where the rule leaves the choice, the values are ordinary ones.
    fn within(&self, rule: &Predicate, random: &mut Rng) -> Packet {
        let (icmp, icmp_types) = match self.family {
            Family::V4 => (ICMP, [8, 8, 0, 3, 11]),
            Family::V6 => (ICMPV6, [128, 128, 129, 1, 135]),
        };
        let ordinary = [
            (Field::Source, self.any_host(random)),
            (Field::Destination, self.any_host(random)),
            (Field::Protocol, pick(random, &[TCP, TCP, UDP, UDP, icmp]).into()),
            (Field::SourcePort, random.u128(1024..1 << 16)),
            (Field::DestinationPort, random.u128(1..1 << 16)),
            (Field::IcmpType, pick(random, &icmp_types)),
            (Field::IcmpCode, 0),
            (Field::TcpFlags, pick(random, &[SYN, SYN, SYN, SYN, ACK, ACK, FIN | ACK, RST]).into()),
            (Field::Ttl, 64),
        ];
        let values = ordinary.map(|(field, value)| match rule.get(field_id(field)) {
            Some(set) if !set.contains(value) => {
                let interval = pick(random, set.intervals());
                random.u128(interval.low..=interval.high)
            }
            _ => value,
        });
        let [source, destination, protocol, from, to, icmp_type, icmp_code, flags, ttl] = values;
        let ports = match protocol as u8 {
            protocol if WITH_PORTS.contains(&protocol) => [from as u16, to as u16],
            protocol if protocol == icmp => [(icmp_type << 8 | icmp_code) as u16, 0],
            _ => [0; 2],
        };
        Packet {
            flags: flags as u8,
            ttl: ttl as u8,
            ..Packet::new(source, destination, protocol as u8, ports)
        }
    }

    /// An address that a stack takes for a host's.
    fn any_host(&self, random: &mut Rng) -> u128 {
        match self.family {
            Family::V4 => random.u128(1 << 24..224 << 24),
            Family::V6 => Prefix::any(Family::V6).point(random),
        }
    }

    fn parse(&self, packet: &Packet) -> Option<inplay_common::packet::Packet> {
        parse(&Captured::whole(&packet.frame(self.family, Macs::ANY)), Link::Ethernet, None).ok()
    }

    /// A linear scan of the imported rules, for a packet of no known flow.
    pub fn scan(&self, packet: &Packet) -> Verdict {
        let parsed = self.parse(packet).expect("trace frames are well formed");
        let values = Field::ALL.map(|field| match field {
            Field::Interface => self.links[packet.interface].number,
            Field::State => State::New as u128,
            _ => parsed.field(field),
        });
        let decision = self.policy.resolve(&values);
        Verdict { rank: decision.rank(), accepts: decision.action() == decision::Action::Accept }
    }
}
