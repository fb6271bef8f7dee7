//! The oracle: a scan of the rules as they were written, straight from the language's definition.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use inplay_config::language::{
    Action, Addresses, Cast, Clause, Extension, Family, Fragment, Host, Interface, Live, Per, Policy, Range,
    Rate, Standing, State, Unit, Value,
};

/// A packet by its fields, each of which is meaningful only where the packet has it.
#[derive(Clone, Debug)]
pub struct Facts {
    pub interface: &'static str,
    /// Absent on a link without headers.
    pub mac: Option<u64>,
    pub vlan: u16,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub ports: (u16, u16),
    pub icmp: (u8, u8),
    pub flags: u8,
    pub ttl: u8,
    pub dscp: u8,
    pub length: u32,
    pub fragment: Fragment,
    pub state: State,
    pub cast: Cast,
    pub extension: Extension,
}

impl Facts {
    pub fn has_ports(&self) -> bool {
        matches!(self.protocol, 6 | 17 | 132)
    }

    /// What counts as one source.
    pub fn sender(&self) -> Addresses {
        Addresses::prefix(self.source, if self.source.is_ipv4() { 32 } else { 64 }).unwrap()
    }

    pub fn is_invalid(&self) -> bool {
        let has = |flag: u8| self.flags & flag != 0;
        let (fin, syn, rst, ack) = (has(1), has(2), has(4), has(16));
        self.state == State::New
            && match (self.protocol, self.source.is_ipv4()) {
                (6, _) => fin || rst || syn == ack,
                (1, true) => !matches!(self.icmp.0, 8 | 13 | 15 | 17),
                (58, false) => !matches!(self.icmp.0, 128 | 130..=136 | 139 | 143 | 151 | 152),
                (protocol, _) => protocol == 1 || protocol == 58,
            }
    }

    pub fn is_icmp(&self) -> bool {
        self.protocol == if self.source.is_ipv4() { 1 } else { 58 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Winner {
    Rule(usize),
    /// An `accept` rule that ignored a clause for a later fragment.
    Lenient(usize),
    Default,
}

/// What a packet does not tell. No time passes here, so a rate allows its burst and nothing more.
#[derive(Clone, Debug, Default)]
pub struct World {
    pub entries: Vec<(Arc<str>, Addresses)>,
    /// The machine's addresses, each with whether it is its own alone.
    pub local: Vec<(Addresses, bool)>,
    /// By rule, and by source if its rate is.
    spent: HashMap<(usize, Option<Addresses>), u64>,
    /// The rules whose rate the last packet was measured against.
    pub measured: Vec<usize>,
}

impl World {
    pub fn covers(&self, set: &str, address: IpAddr) -> bool {
        self.entries.iter().any(|(name, entry)| **name == *set && covers(entry, address))
    }

    /// If `address` is local, whether it is the machine's own.
    pub fn locality(&self, address: IpAddr) -> Option<bool> {
        let is_broadcast = matches!(address, IpAddr::V4(it) if it.is_broadcast() || it.is_unspecified());
        let listed = || self.local.iter().find(|(item, _)| covers(item, address)).map(|(_, is_own)| *is_own);
        if address.is_multicast() || is_broadcast { Some(false) } else { listed() }
    }

    pub fn is_over(&mut self, rule: usize, rate: Rate, packet: &Facts) -> bool {
        self.measured.push(rule);
        let owner = if rate.per == Per::Address { packet.source.into() } else { packet.sender() };
        let spent = self.spent.entry((rule, (rate.per != Per::Rule).then_some(owner))).or_default();
        let is_over = *spent >= rate.burst;
        *spent += if rate.unit == Unit::Bytes { packet.length.into() } else { 1 };
        is_over
    }

    fn holds(&self, live: &Live, address: IpAddr) -> bool {
        let is_fixed = live.fixed.items.iter().any(|item| covers(item, address));
        (is_fixed || live.sets.iter().any(|set| self.covers(set, address))) != live.fixed.negated
    }
}

pub fn winner(policy: &Policy, packet: &Facts, world: &mut World) -> Winner {
    world.measured.clear();
    for (index, rule) in policy.rules.iter().enumerate() {
        let (ignored, examined): (Vec<_>, Vec<_>) =
            rule.clauses.iter().partition(|clause| lacks(packet, clause));
        if !examined.iter().all(|clause| holds(clause, packet, world)) {
            continue;
        }
        if ignored.is_empty() && rule.over().is_none_or(|rate| world.is_over(index, rate, packet)) {
            world.entries.extend(rule.add.iter().map(|add| (add.set.clone(), packet.sender())));
            return Winner::Rule(index);
        } else if !ignored.is_empty() && rule.action == Action::Accept {
            return Winner::Lenient(index);
        }
    }
    Winner::Default
}

fn lacks(packet: &Facts, clause: &Clause) -> bool {
    use Clause::{Dport, Flags, IcmpCode, IcmpType, Proto, Sport, State};
    packet.fragment == Fragment::Later
        && (matches!(clause, Sport(_) | Dport(_) | Flags(_) | IcmpType(_) | IcmpCode(_) | State(_))
            || matches!(clause, Clause::Standing(_))
            || matches!(clause, Proto(_) | Clause::Extension(_)) && packet.source.is_ipv6())
}

/// `over` is left to the caller, since it comes after all the others.
fn holds(clause: &Clause, packet: &Facts, world: &World) -> bool {
    let is_ipv4 = packet.source.is_ipv4();
    match clause {
        Clause::In(value) => any(value, |item| match item {
            Interface::Named(name) => packet.interface == &**name,
            Interface::Prefixed(prefix) => packet.interface.starts_with(&**prefix),
        }),
        Clause::Vlan(value) => among(value, packet.vlan),
        Clause::Mac(value) => match packet.mac {
            Some(mac) => among(value, mac),
            None => false,
        },
        Clause::Family(value) => any(value, |family| (*family == Family::V4) == is_ipv4),
        Clause::Proto(value) => among(value, packet.protocol),
        Clause::From(value) => any(value, |item| covers(item, packet.source)),
        Clause::To(value) => any(value, |item| covers(item, packet.destination)),
        Clause::Sport(value) => packet.has_ports() && among(value, packet.ports.0),
        Clause::Dport(value) => packet.has_ports() && among(value, packet.ports.1),
        Clause::IcmpType(value) => {
            packet.is_icmp()
                && any(value, |item| {
                    if is_ipv4 { item.icmp } else { item.icmpv6 }
                        .is_some_and(|range| within(&range, packet.icmp.0))
                })
        }
        Clause::IcmpCode(value) => packet.is_icmp() && among(value, packet.icmp.1),
        Clause::Flags(value) => {
            packet.protocol == 6 && any(value, |item| packet.flags & item.examined == item.set)
        }
        Clause::Ttl(value) => among(value, packet.ttl),
        Clause::Dscp(value) => among(value, packet.dscp),
        Clause::Length(value) => among(value, packet.length),
        Clause::Fragment(value) => any(value, |item| *item == packet.fragment),
        Clause::State(value) => any(value, |item| *item == packet.state),
        Clause::FromLive(live) => world.holds(live, packet.source),
        Clause::ToLive(live) => world.holds(live, packet.destination),
        Clause::Over(_) => true,
        Clause::Standing(value) => any(value, |item| match item {
            Standing::State(state) => *state == packet.state,
            Standing::Invalid => packet.is_invalid(),
        }),
        Clause::Cast(value) => any(value, |item| *item == packet.cast),
        Clause::Extension(value) => any(value, |item| *item == packet.extension),
        Clause::ToHost { host, negated } => {
            world.locality(packet.destination).is_some_and(|is_own| is_own || *host == Host::Local)
                != *negated
        }
        other => panic!("the scan does not know `{other}`"),
    }
}

fn any<T>(value: &Value<T>, matches: impl Fn(&T) -> bool) -> bool {
    value.items.iter().any(matches) != value.negated
}

fn among<T: Copy + Ord>(value: &Value<Range<T>>, number: T) -> bool {
    any(value, |range| within(range, number))
}

fn within<T: Copy + Ord>(range: &Range<T>, number: T) -> bool {
    range.low <= number && number <= range.high
}

fn covers(item: &Addresses, address: IpAddr) -> bool {
    match (item, address) {
        (Addresses::V4(range), IpAddr::V4(address)) => within(range, address),
        (Addresses::V6(range), IpAddr::V6(address)) => within(range, address),
        _ => false,
    }
}
