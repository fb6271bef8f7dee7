//! Random policies that use every clause, and packets on the edges of their intervals.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use inplay_config::language::{
    Action, Addresses, Cast, Clause, Extension, Family, Flags, Fragment, Host, IcmpType, Interface, Policy,
    Range, Rule, Standing, State, Value, contradiction,
};

use crate::scan::Facts;

pub const CLAUSES: usize = 17;
/// The clauses that ask the machine what no route tells.
pub const OF_THE_HOST: [usize; 4] = [17, 18, 19, 20];
const CASTS: [Cast; 3] = [Cast::Unicast, Cast::Broadcast, Cast::Multicast];
const INTERFACES: [&str; 5] = ["wan0", "wan1", "wan", "lan0", "ppp12"];
const PROTOCOLS: [u8; 9] = [6, 6, 6, 17, 17, 132, 1, 58, 47];
const LONGEST: u32 = 1500;

fn pick<T: Clone>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())].clone()
}

/// `kinds` are the numbers of the clauses to use.
pub fn policy(rng: &mut Rng, rules: usize, kinds: &[usize]) -> Policy {
    let mut policy = Policy::parse(pick(rng, &["default drop", "default accept"]), "random.rules").unwrap();
    while policy.rules.len() < rules {
        let mut kinds = kinds.to_vec();
        rng.shuffle(&mut kinds);
        // Early rules are narrower, so that later ones get their turn.
        kinds.truncate(rng.usize(2..5) + usize::from(policy.rules.len() < rules / 2));
        let clauses: Vec<_> = kinds.into_iter().map(|kind| clause(rng, kind)).collect();
        if contradiction(&clauses).is_none() {
            let action = pick(rng, &[Action::Accept, Action::Drop]);
            let origin = policy.default_origin.clone();
            policy.rules.push(Rule::new(action, clauses, origin));
        }
    }
    policy
}

/// Such a policy, in which most rules also ask about live sets or a rate, and some add to a set.
pub fn asking(rng: &mut Rng, rules: usize, kinds: &[usize]) -> Policy {
    const SETS: &str = "default drop\nset a = live max 50\nset b = live max 50\nset c = live max 50\n\
                        set live = { @a, @b, @c }\nset mixed = { @b, 64.0.0.0/2, 4000::/2 }\n";
    let mut policy = policy(rng, rules, kinds);
    policy.live_sets = Policy::parse(SETS, "").unwrap().live_sets;
    for rule in &mut policy.rules {
        let mut text = String::from("drop");
        for end in ["from", "to"] {
            if rng.u8(..3) == 0 {
                rule.clauses.retain(|clause| clause.keyword() != end);
                let [not, set] =
                    [&["", "", "not"][..], &["a", "b", "c", "live", "mixed"]].map(|it| pick(rng, it));
                text += &format!(" {end} {not} @{set}");
            }
        }
        // So slow that a test sees only the burst.
        text += pick(
            rng,
            &[
                "",
                "",
                "",
                "",
                " over 1/366days burst 5",
                " over 1/366days per source",
                " over 1/366days per address",
                " over 1B/day burst 2kB",
            ],
        );
        text += pick(rng, &["", "", "", " add @a for 1h", " add @c for 1h"]);
        let asked = Policy::parse(&format!("{SETS}{text}"), "").unwrap().rules.remove(0);
        rule.clauses.extend(asked.clauses);
        rule.add = asked.add;
        // Wider rules overlap, and then one packet is asked about by several.
        if rule.clauses.len() > 3 {
            rule.clauses.drain(..rng.usize(..3));
        }
    }
    policy
}

/// Rules on a pair of prefixes each, which lie in clusters as real ones do.
pub fn prefixes(rng: &mut Rng, rules: usize) -> Policy {
    let rule = |_| {
        let (action, is_ipv4) = (pick(rng, &["accept", "drop"]), rng.u8(..3) == 0);
        format!("{action} from {} to {}\n", prefix(rng, is_ipv4), prefix(rng, is_ipv4))
    };
    Policy::parse(&format!("default drop\n{}", (0..rules).map(rule).collect::<String>()), "random.rules")
        .unwrap()
}

/// Rules for a port each, on two lists with about `length` entries of each family.
pub fn sharing(rng: &mut Rng, rules: usize, length: usize) -> Policy {
    let mut text = String::from("default drop\n");
    for name in ["a", "b"] {
        let entries: Vec<_> = (0..2 * length).map(|at| prefix(rng, at % 2 == 0)).collect();
        text += &format!("set {name} = {{ {} }}\n", entries.join(",\n"));
    }
    for port in 0..rules {
        let [action, end, list] =
            [&["accept", "drop"][..], &["from", "to"], &["@a", "@b"]].map(|choices| pick(rng, choices));
        text += &format!("{action} {end} {list} dport {}\n", 3 * port + 1);
    }
    Policy::parse(&text, "random.rules").unwrap()
}

fn prefix(rng: &mut Rng, is_ipv4: bool) -> String {
    let bits = if is_ipv4 { 32 } else { 128 };
    let cluster = u128::from(rng.u8(1..6)).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
    let address = cluster ^ rng.u128(..) >> pick(rng, &[bits / 4, bits / 2, 3 * bits / 4]).min(bits - 16);
    let length = bits - pick(rng, &[0, 0, 1, bits / 8]);
    let address = address >> (128 - length) << (bits - length);
    if is_ipv4 {
        format!("{}/{length}", Ipv4Addr::from_bits(address as u32))
    } else {
        format!("{}/{length}", Ipv6Addr::from_bits(address))
    }
}

fn clause(rng: &mut Rng, kind: usize) -> Clause {
    match kind {
        0 => Clause::Proto(value(rng, |rng| {
            if rng.u8(..8) == 0 { range(rng, 8) } else { Range::point(pick(rng, &PROTOCOLS)) }
        })),
        1 => Clause::From(value(rng, addresses)),
        2 => Clause::To(value(rng, addresses)),
        3 => Clause::Sport(value(rng, |rng| range(rng, 16))),
        4 => Clause::Dport(value(rng, |rng| range(rng, 16))),
        5 => Clause::In(value(rng, |rng| match rng.u8(..4) {
            0 => Interface::Prefixed(pick(rng, &["wan", "w", "ppp"]).into()),
            _ => Interface::Named(pick(rng, &INTERFACES).into()),
        })),
        6 => Clause::Vlan(value(rng, |rng| range(rng, 12))),
        7 => Clause::Mac(value(rng, |rng| range(rng, 48))),
        8 => Clause::Family(value(rng, |rng| pick(rng, &[Family::V4, Family::V6]))),
        9 => Clause::IcmpType(value(rng, |rng| IcmpType {
            icmp: rng.bool().then(|| range(rng, 4)),
            icmpv6: Some(range(rng, 8)),
        })),
        10 => Clause::IcmpCode(value(rng, |rng| range(rng, 8))),
        11 => Clause::Flags(value(rng, |rng| {
            let examined = rng.u8(1..);
            Flags { set: rng.u8(..) & examined, examined }
        })),
        12 => Clause::Ttl(value(rng, |rng| range(rng, 8))),
        13 => Clause::Dscp(value(rng, |rng| range(rng, 6))),
        14 => Clause::Length(value(rng, |rng| range(rng, 10))),
        15 => {
            Clause::Fragment(value(rng, |rng| pick(rng, &[Fragment::None, Fragment::First, Fragment::Later])))
        }
        17 => Clause::ToHost { host: pick(rng, &[Host::Local, Host::Own]), negated: rng.u8(..3) == 0 },
        18 => Clause::Cast(value(rng, |rng| pick(rng, &CASTS))),
        19 => Clause::Extension(value(rng, |rng| {
            pick(rng, &[Extension::None, Extension::Other, Extension::SourceRoute])
        })),
        20 => {
            let states = [State::New, State::Established, State::Related].map(Standing::State);
            let items =
                [Standing::Invalid].into_iter().chain(states.into_iter().filter(|_| rng.u8(..3) == 0));
            let items: Vec<_> = items.collect();
            Clause::Standing(Value { negated: rng.bool(), ..Value::of(items) })
        }
        _ => Clause::State(value(rng, |rng| pick(rng, &[State::New, State::Established, State::Related]))),
    }
}

fn value<T>(rng: &mut Rng, mut item: impl FnMut(&mut Rng) -> T) -> Value<T> {
    let count = pick(rng, &[1, 1, 1, 2, 4]);
    Value { negated: rng.u8(..8) == 0, ..Value::of((0..count).map(|_| item(rng)).collect::<Vec<_>>()) }
}

/// A point, a prefix or any interval, in numbers of so many bits.
fn range<T: TryFrom<u128>>(rng: &mut Rng, bits: u32) -> Range<T> {
    let max = u128::MAX >> (128 - bits);
    // Starting from a few places makes intervals nest and touch.
    let start = pick(rng, &[0, max, max / 3, max / 5]) ^ rng.u128(..=max) >> rng.u32(..bits);
    let width = max >> rng.u32(..bits);
    let (low, high) = match rng.u8(..3) {
        0 => (start, start),
        1 => (start & !width, start | width),
        _ => (start, start.saturating_add(rng.u128(..=width)).min(max)),
    };
    Range { low: narrow(low), high: narrow(high) }
}

fn narrow<T: TryFrom<u128>>(number: u128) -> T {
    T::try_from(number).ok().expect("the number fits")
}

fn addresses(rng: &mut Rng) -> Addresses {
    if rng.bool() {
        let Range { low, high } = range(rng, 32);
        Addresses::V4(Range { low: Ipv4Addr::from_bits(low), high: Ipv4Addr::from_bits(high) })
    } else {
        let Range { low, high } = range(rng, 128);
        Addresses::V6(Range { low: Ipv6Addr::from_bits(low), high: Ipv6Addr::from_bits(high) })
    }
}

/// An end of `range`, or a value just outside it.
fn edge<T: Copy + Into<u128> + TryFrom<u128>>(rng: &mut Rng, Range { low, high }: Range<T>, bits: u32) -> T {
    let (low, high) = (low.into(), high.into());
    let choices = [low, high, low, high, low, high, low.wrapping_sub(1), high.wrapping_add(1)];
    narrow(pick(rng, &choices) & u128::MAX >> (128 - bits))
}

fn edge_of<T: Copy + Into<u128> + TryFrom<u128>>(rng: &mut Rng, value: &Value<Range<T>>, bits: u32) -> T {
    let range = pick(rng, &value.items);
    edge(rng, range, bits)
}

fn address_edge(rng: &mut Rng, value: &Value<Addresses>, otherwise: IpAddr) -> IpAddr {
    let ours = value.items.iter().filter(|item| (item.family() == Family::V4) == otherwise.is_ipv4());
    match rng.choice(ours.collect::<Vec<_>>()) {
        Some(item) if otherwise.is_ipv4() => Ipv4Addr::from_bits(edge(rng, item.bits(), 32) as u32).into(),
        Some(item) => Ipv6Addr::from_bits(edge(rng, item.bits(), 128)).into(),
        None => otherwise,
    }
}

/// A packet on the edges of some rule, and in the remaining fields on those of another.
pub fn packet(rng: &mut Rng, policy: &Policy) -> Facts {
    let is_ipv4 = rng.bool();
    let mut address = || -> IpAddr {
        if is_ipv4 {
            Ipv4Addr::from_bits(rng.u32(..)).into()
        } else {
            Ipv6Addr::from_bits(rng.u128(..)).into()
        }
    };
    let mut packet = Facts {
        source: address(),
        destination: address(),
        interface: pick(rng, &INTERFACES),
        mac: Some(rng.u64(..1 << 48)),
        vlan: 0,
        protocol: pick(rng, &PROTOCOLS),
        ports: (rng.u16(..), rng.u16(..)),
        icmp: (rng.u8(..), rng.u8(..)),
        flags: rng.u8(..),
        ttl: rng.u8(..),
        dscp: rng.u8(..64),
        length: pick(rng, &[0, 0, 100, LONGEST]),
        fragment: pick(
            rng,
            &[Fragment::None, Fragment::None, Fragment::None, Fragment::First, Fragment::Later],
        ),
        state: pick(rng, &[State::New, State::Established, State::Related]),
        cast: Cast::Unicast,
        extension: Extension::None,
    };
    for rule in [(); 2].map(|()| &policy.rules[rng.usize(..policy.rules.len())]) {
        rule.clauses.iter().for_each(|clause| approach(rng, clause, &mut packet));
    }
    if rng.u8(..8) == 0 {
        (packet.mac, packet.vlan, packet.cast) = (None, 0, Cast::Unicast);
    }
    // These numbers are extension headers there.
    if !is_ipv4 && matches!(packet.protocol, 0 | 43 | 44 | 60) {
        packet.protocol = 59;
    }
    packet
}

fn approach(rng: &mut Rng, clause: &Clause, packet: &mut Facts) {
    let is_ipv4 = packet.source.is_ipv4();
    match clause {
        Clause::Vlan(value) => packet.vlan = edge_of(rng, value, 12),
        Clause::Mac(value) => packet.mac = Some(edge_of(rng, value, 48)),
        Clause::Proto(value) => packet.protocol = edge_of(rng, value, 8),
        Clause::From(value) => packet.source = address_edge(rng, value, packet.source),
        Clause::To(value) => packet.destination = address_edge(rng, value, packet.destination),
        Clause::Sport(value) => packet.ports.0 = edge_of(rng, value, 16),
        Clause::Dport(value) => packet.ports.1 = edge_of(rng, value, 16),
        Clause::IcmpType(value) => {
            let item = pick(rng, &value.items);
            packet.icmp.0 =
                if is_ipv4 { item.icmp } else { item.icmpv6 }.map_or(0, |range| edge(rng, range, 8));
        }
        Clause::IcmpCode(value) => packet.icmp.1 = edge_of(rng, value, 8),
        Clause::Flags(value) => {
            let item = pick(rng, &value.items);
            packet.flags = packet.flags & !item.examined | item.set;
        }
        Clause::Ttl(value) => packet.ttl = edge_of(rng, value, 8),
        Clause::Dscp(value) => packet.dscp = edge_of(rng, value, 6),
        Clause::Length(value) => packet.length = edge_of(rng, value, 17).min(LONGEST),
        Clause::Cast(_) => packet.cast = pick(rng, &CASTS),
        Clause::Standing(_) => {
            packet.flags = pick(rng, &[0x02, 0x10, 0x12, 0x18, 0x03, 0x14, 0xc2, packet.flags]);
            packet.icmp.0 = pick(rng, &[8, 0, 13, 128, 129, 135, 137, 151, packet.icmp.0]);
        }
        Clause::FromLive(live) => packet.source = address_edge(rng, &live.fixed, packet.source),
        Clause::ToLive(live) => packet.destination = address_edge(rng, &live.fixed, packet.destination),
        _ => {}
    }
    // Mostly the protocol that the clause needs, and sometimes another with the same bytes in that place.
    if rng.u8(..4) != 0 {
        match clause {
            Clause::IcmpType(_) | Clause::IcmpCode(_) => packet.protocol = if is_ipv4 { 1 } else { 58 },
            Clause::Flags(_) => packet.protocol = 6,
            _ => {}
        }
    }
}
