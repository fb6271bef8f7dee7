//! Five-tuple rules in the benchmark's own terms, which share no code with inplay's.

use std::fmt::Write;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use inplay_common::field::Family;
use inplay_common::packet::protocol::{ICMP, TCP, UDP};

use crate::packet::{Packet, WITH_PORTS, address_bits, ip};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    pub family: Family,
    pub first: u128,
    pub length: u8,
}

impl Prefix {
    /// The prefix of this length that holds `address`.
    pub fn new(family: Family, address: u128, length: u8) -> Self {
        let prefix = Self { family, first: 0, length };
        Self { first: address & !prefix.host_bits(), ..prefix }
    }

    pub fn any(family: Family) -> Self {
        Self::new(family, 0, 0)
    }

    pub fn parse(text: &str) -> Result<Self> {
        let (address, length) = text.split_once('/').map_or((text, None), |(a, length)| (a, Some(length)));
        let (family, address) = match address.parse()? {
            IpAddr::V4(address) => (Family::V4, address.to_bits().into()),
            IpAddr::V6(address) => (Family::V6, address.to_bits()),
        };
        let length = length.map_or(Ok(address_bits(family)), str::parse)?;
        ensure!(length <= address_bits(family), "the prefix is too long");
        Ok(Self::new(family, address, length))
    }

    fn host_bits(self) -> u128 {
        u128::MAX.unbounded_shr(u32::from(128 - address_bits(self.family) + self.length))
    }

    pub fn last(self) -> u128 {
        self.first | self.host_bits()
    }

    /// A random address in it. For all of IPv6 that is a global one, since stacks discard some others.
    pub fn point(self, random: &mut Rng) -> u128 {
        match (self.family, self.length) {
            (Family::V6, 0) => 1 << 125 | random.u128(..) >> 3,
            _ => self.first | random.u128(..) & self.host_bits(),
        }
    }
}

impl std::fmt::Display for Prefix {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}/{}", ip(self.family, self.first), self.length)
    }
}

pub const ANY_PORT: RangeInclusive<u16> = 0..=u16::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub source: Prefix,
    pub destination: Prefix,
    pub ports: [RangeInclusive<u16>; 2],
    pub protocol: Option<u8>,
    pub accepts: bool,
}

impl Rule {
    /// A rule that drops everything of a family.
    pub fn any(family: Family) -> Self {
        let any = Prefix::any(family);
        Self { source: any, destination: any, ports: [ANY_PORT; 2], protocol: None, accepts: false }
    }

    /// Reads a line of ClassBench. Ports are ignored in a protocol that has none, as the importer does.
    pub fn parse(line: &str) -> Result<Self> {
        let fields: Vec<_> = line.trim_start_matches('@').split_whitespace().collect();
        let [source, destination, a, ":", b, c, ":", d, protocol, ..] = fields[..] else {
            bail!("this is not a ClassBench rule");
        };
        let (protocol, mask) = protocol.split_once('/').context("the protocol has no mask")?;
        let byte = |text: &str| u8::from_str_radix(text.trim_start_matches("0x"), 16);
        let protocol = match byte(mask)? {
            0 => None,
            0xff => Some(byte(protocol)?),
            _ => bail!("the protocol's mask is neither 0x00 nor 0xFF"),
        };
        let has_ports = protocol.is_none_or(|protocol| WITH_PORTS.contains(&protocol));
        Ok(Self {
            source: Prefix::parse(source)?,
            destination: Prefix::parse(destination)?,
            ports: if has_ports { [a.parse()?..=b.parse()?, c.parse()?..=d.parse()?] } else { [ANY_PORT; 2] },
            protocol,
            accepts: false,
        })
    }

    fn examines_ports(&self) -> bool {
        self.ports != [ANY_PORT; 2]
    }

    /// The protocols of the rules that stand for this one in a peer that needs one for ports.
    pub fn protocols(&self) -> Vec<Option<u8>> {
        match self.protocol {
            None if self.examines_ports() => WITH_PORTS.map(Some).into(),
            protocol => vec![protocol],
        }
    }

    pub fn matches(&self, packet: &Packet) -> bool {
        let holds = |prefix: Prefix, address| (prefix.first..=prefix.last()).contains(&address);
        holds(self.source, packet.source)
            && holds(self.destination, packet.destination)
            && self.protocol.is_none_or(|protocol| protocol == packet.protocol)
            && (!self.examines_ports() || WITH_PORTS.contains(&packet.protocol))
            && self.ports.iter().zip(&packet.ports).all(|(range, port)| range.contains(port))
    }

    /// A random packet that matches.
    pub fn point(&self, random: &mut Rng) -> Packet {
        let common = [TCP, TCP, UDP, UDP, if self.examines_ports() { TCP } else { ICMP }];
        let protocol = self.protocol.unwrap_or(common[random.usize(..common.len())]);
        let ports = self.ports.clone().map(|range| random.u16(range));
        let ports = if WITH_PORTS.contains(&protocol) { ports } else { [0; 2] };
        Packet::new(self.source.point(random), self.destination.point(random), protocol, ports)
    }

    /// The rule as one line, in a language where each condition is a keyword and a value.
    pub fn spell(&self, keywords: [&str; 5], range: char, protocol: Option<u8>) -> String {
        let prefix = |prefix: Prefix| (prefix.length > 0).then(|| prefix.to_string());
        let [sport, dport] = self.ports.clone().map(|ports| match ports.into_inner() {
            (0, u16::MAX) => None,
            (low, high) if low == high => Some(low.to_string()),
            (low, high) => Some(format!("{low}{range}{high}")),
        });
        let protocol = protocol.map(|protocol| protocol.to_string());
        let values = [prefix(self.source), prefix(self.destination), protocol, sport, dport];
        let mut line = String::new();
        for (keyword, value) in keywords.iter().zip(values) {
            if let Some(value) = value {
                let _ = write!(line, " {keyword} {value}");
            }
        }
        line
    }
}

/// Ordered rules of one family.
pub struct RuleSet {
    pub family: Family,
    pub rules: Vec<Rule>,
    pub default_accepts: bool,
    /// By rule: the [`heads`] of its first addresses, and which of those bits it examines. A scan
    /// dismisses most rules by these alone.
    sieve: Vec<[u64; 2]>,
}

/// The top 32 bits of a source and of a destination.
fn heads(family: Family, addresses: [u128; 2]) -> u64 {
    let [source, destination] = addresses.map(|address| (address >> (address_bits(family) - 32)) as u64);
    source << 32 | destination
}

impl RuleSet {
    pub fn new(family: Family, rules: Vec<Rule>, default_accepts: bool) -> Self {
        let sieve = rules.iter().map(|rule| {
            let prefixes = [rule.source, rule.destination];
            [
                heads(family, prefixes.map(|prefix| prefix.first)),
                !heads(family, prefixes.map(Prefix::host_bits)),
            ]
        });
        Self { family, default_accepts, sieve: sieve.collect(), rules }
    }

    /// Gives the rules ClassBench's actions as inplay imports them: alternating, from `drop`.
    pub fn alternating(mut rules: Vec<Rule>) -> Result<Self> {
        let family = rules.first().context("there are no rules")?.source.family;
        for (at, rule) in rules.iter_mut().enumerate() {
            ensure!([rule.source.family, rule.destination.family] == [family; 2], "the rules mix families");
            rule.accepts = at % 2 == 1;
        }
        Ok(Self::new(family, rules, false))
    }

    /// The position of the first rule that matches, or the one after the last.
    pub fn scan(&self, packet: &Packet) -> usize {
        let heads = heads(self.family, [packet.source, packet.destination]);
        let mut rules = self.sieve.iter().zip(&self.rules);
        rules
            .position(|([first, mask], rule)| heads & mask == *first && rule.matches(packet))
            .unwrap_or(self.rules.len())
    }

    pub fn policy(&self) -> String {
        let mut text = format!("default {}\n", verdict(self.default_accepts));
        for rule in &self.rules {
            let clauses = rule.spell(["from", "to", "proto", "sport", "dport"], '-', rule.protocol);
            let family = match (rule.source.length, rule.destination.length, self.family) {
                (0, 0, Family::V4) => " family ipv4",
                (0, 0, Family::V6) => " family ipv6",
                _ => "",
            };
            let _ = writeln!(text, "{}{family}{clauses}", verdict(rule.accepts));
        }
        text
    }
}

pub fn verdict(accepts: bool) -> &'static str {
    if accepts { "accept" } else { "drop" }
}
