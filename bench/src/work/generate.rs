//! Rule sets that the benchmark makes itself. The same arguments always give the same rules.

use std::fmt::Write;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::RangeInclusive;

use fastrand::Rng;
use inplay_common::field::Family::{V4, V6};
use inplay_common::packet::protocol::{ICMP, TCP, UDP};

use super::rule::{ANY_PORT, Prefix, Rule, RuleSet};
use crate::packet::ip;

/// The three kinds of rule set that ClassBench models. These imitate their outlines only.
#[derive(Clone, Copy, Debug)]
pub enum Style {
    /// Long prefixes on both sides.
    Acl,
    /// One side is often any address.
    Firewall,
    /// Prefixes of every length.
    Chains,
}

impl Style {
    pub const NAMED: [(&str, Self); 3] = [("acl", Self::Acl), ("fw", Self::Firewall), ("ipc", Self::Chains)];

    fn lengths(self, random: &mut Rng) -> [u8; 2] {
        let mut long = || pick(random, &[32, 32, 32, 32, 31, 30, 28, 27, 24, 23]);
        let [long, other] = [long(), long()];
        let short = random.u8(8..24);
        match (self, random.u8(..100)) {
            (Self::Acl, 0..2) | (Self::Firewall, 0..45) | (Self::Chains, 0..8) => [0, long],
            (Self::Firewall, 45..75) | (Self::Chains, 8..15) => [long, 0],
            (Self::Acl, 2..12) | (Self::Chains, 15..35) => [short, long],
            (Self::Firewall, 75..80) | (Self::Chains, 35..55) => [long, short],
            _ => [long, other],
        }
    }
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn ports(random: &mut Rng, any_percent: u8) -> RangeInclusive<u16> {
    let known = pick(random, &[22, 25, 53, 80, 123, 161, 389, 443, 993, 1521, 3306, 8080]);
    let other = random.u16(1024..60_000);
    match random.u8(..10) {
        _ if random.u8(..100) < any_percent => ANY_PORT,
        0 => 1024..=u16::MAX,
        1 => other..=other + random.u16(1..100),
        2..4 => other..=other,
        _ => known..=known,
    }
}

/// Rules between the hosts and subnets of some sites, the most specific first.
pub fn rules(style: Style, count: usize) -> Vec<Rule> {
    let random = &mut Rng::with_seed(count as u64 + style as u64);
    let sites: Vec<u32> = (0..count.isqrt()).map(|_| random.u32(1 << 24..224 << 24) & !0xffff).collect();
    let subnets: Vec<u32> = (0..count / 8).map(|_| pick(random, &sites) | random.u32(..256) << 8).collect();
    let rule = |at: usize| {
        // A few rules at the end name only a service.
        let lengths = if at < count.ilog2() as usize { [0, 0] } else { style.lengths(random) };
        let [source, destination] = lengths
            .map(|length| Prefix::new(V4, (pick(random, &subnets) | random.u32(..256)).into(), length));
        let protocol =
            pick(random, &[Some(TCP), Some(TCP), Some(TCP), Some(UDP), Some(UDP), Some(ICMP), None]);
        let has_ports = matches!(protocol, Some(TCP | UDP));
        let ports = if has_ports { [ports(random, 85), ports(random, 15)] } else { [ANY_PORT; 2] };
        Rule { source, destination, ports, protocol, accepts: false }
    };
    let mut rules: Vec<_> = (0..count).map(rule).collect();
    rules.sort_by_key(|rule| std::cmp::Reverse(rule.source.length + rule.destination.length));
    rules
}

/// Five blocked hosts and five blocked ports, which every peer can express.
pub fn ten_rules() -> RuleSet {
    let host = |last: u128| Rule { source: Prefix::new(V4, 0xc633_6400 + last, 32), ..Rule::any(V4) };
    let port =
        |(protocol, port)| Rule { protocol: Some(protocol), ports: [ANY_PORT, port..=port], ..Rule::any(V4) };
    let ports = [(TCP, 23), (TCP, 445), (TCP, 3389), (UDP, 161), (UDP, 1900)].map(port);
    let rules = [7, 33, 90, 141, 208].map(host).into_iter().chain(ports).collect();
    RuleSet::new(V4, rules, true)
}

/// The same rules in IPv6: /8 becomes /32, /16 becomes /48, /24 becomes /64 and a host /128. Prefixes
/// nest as they did, so the two sets differ in nothing but the family.
pub fn as_ipv6(set: &RuleSet) -> RuleSet {
    let widened = |length: u8| match length {
        0..=8 => 4 + length * 7 / 2,
        9..=24 => 16 + 2 * length,
        _ => 8 * (length - 16),
    };
    let hash =
        |prefix: Prefix| BuildHasherDefault::<DefaultHasher>::new().hash_one((prefix.first, prefix.length));
    let widen = |prefix: Prefix| {
        // Each bit becomes several that look random, the last of which still tells the two halves apart.
        let chunk = |length: u8| {
            let [parent, own] = [length - 1, length].map(|length| Prefix::new(V4, prefix.first, length));
            let bit = (hash(parent) & 1) ^ u64::from(own.first != parent.first);
            let bits = (hash(own) & !1 | bit) % (1 << (widened(length) - widened(length - 1)));
            u128::from(bits) << (128 - widened(length))
        };
        let address = (1..=prefix.length).map(chunk).sum::<u128>() | 2 << 124;
        Prefix::new(V6, address, if prefix.length == 0 { 0 } else { widened(prefix.length) })
    };
    let rule = |rule: &Rule| Rule {
        source: widen(rule.source),
        destination: widen(rule.destination),
        ..rule.clone()
    };
    RuleSet::new(V6, set.rules.iter().map(rule).collect(), set.default_accepts)
}

/// IPv4 prefixes, mostly /24 as in a routing table, but scattered so that few of them merge.
pub fn prefixes(count: usize) -> Vec<Prefix> {
    let random = &mut Rng::with_seed(count as u64);
    let prefix = |_| {
        let length = pick(random, &[24, 24, 24, 24, 24, 24, 23, 23, 22, 21]);
        Prefix::new(V4, random.u128(1 << 24..224 << 24), length)
    };
    (0..count).map(prefix).collect()
}

/// A policy with random overlapping ranges in every field, whose diagram explodes.
pub fn exploding(count: usize) -> String {
    let random = &mut Rng::with_seed(count as u64);
    let mut text = String::from("default drop\n");
    for at in 0..count {
        text += super::rule::verdict(at % 2 == 1);
        for (clause, bits) in
            [("from", 32), ("to", 32), ("sport", 16), ("dport", 16), ("ttl", 8), ("length", 16)]
        {
            let mut ends = [random.u128(..1 << bits), random.u128(..1 << bits)];
            ends.sort_unstable();
            let [low, high] =
                ends.map(|end| if bits == 32 { ip(V4, end).to_string() } else { end.to_string() });
            let _ = write!(text, " {clause} {low}-{high}");
        }
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv6_prefixes_nest_as_their_originals() {
        let original = RuleSet::alternating(rules(Style::Chains, 300)).unwrap();
        let nesting = |set: &RuleSet| {
            let sources: Vec<_> = set.rules.iter().map(|rule| rule.source).collect();
            let pairs = sources.iter().flat_map(|a| sources.iter().map(move |b| (a, b)));
            pairs.map(|(a, b)| a.first <= b.first && b.last() <= a.last()).collect::<Vec<_>>()
        };
        assert!(nesting(&original) == nesting(&as_ipv6(&original)));
    }
}
