//! Finds clauses that cannot hold together.
//!
//! What a named set holds changes with its list file, so a set that is empty, or has no address of some
//! family, is never held against a rule.

use super::item::MAX_LENGTH;
use super::rule::with_value;
use super::{Addresses, Clause, Family, Fragment, IcmpType, Range, Value, names};

/// Why the language refuses some clauses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contradiction {
    /// The position of the clause to blame.
    pub clause: usize,
    pub cause: &'static str,
    pub help: &'static str,
}

/// Kinds of packet, as bits: each of these protocols, or any other, in IPv4 (low byte) and IPv6.
type Kinds = u16;

const PROTOCOLS: [u8; 5] = [6, 17, 132, 1, 58];
const TCP: Kinds = 0x0101;
const WITH_PORTS: Kinds = 0x0707;
const ICMP: Kinds = 0x0008;
const ICMPV6: Kinds = 0x1000;
const OTHER: Kinds = 0x2020;
const V4: Kinds = 0x003f;
const V6: Kinds = 0x3f00;

/// The reason why no rule or expectation may have `clauses`, if there is one.
pub fn contradiction(clauses: &[Clause]) -> Option<Contradiction> {
    let mut possible = V4 | V6;
    let only_later = clauses.iter().any(|clause| match clause {
        Clause::Fragment(value) => {
            holds(value, &Fragment::Later)
                && !holds(value, &Fragment::None)
                && !holds(value, &Fragment::First)
        }
        _ => false,
    });
    for (at, clause) in clauses.iter().enumerate() {
        let blame = |cause, help| Some(Contradiction { clause: at, cause, help });
        if matches_nothing(clause) {
            return blame("this clause matches nothing", "its `not` excludes every value");
        }
        if only_later && needs_first_fragment(clause) {
            return blame(
                "the rule contradicts itself: a later fragment has no ports, flags, ICMP type or state",
                "remove this clause, or `fragment later`",
            );
        }
        if matches!(clause, Clause::Out(_))
            && clauses.iter().any(|other| matches!(other, Clause::ToHost { negated: false, .. }))
        {
            return blame(
                "the rule contradicts itself: a packet for this machine is not forwarded",
                "write one rule for this machine, and one with `out`",
            );
        }
        if let Clause::IcmpType(value) = clause
            && value.items.iter().any(|item| item.icmp == item.icmpv6)
            && !has_one_icmp(clauses)
        {
            return blame(
                "an ICMP type given as a number needs `proto icmp` or `proto icmpv6`",
                "the two number their types differently; a name, such as `echo-request`, works for both",
            );
        }
        let is_proto = matches!(clause, Clause::Proto(_));
        let allowed = kinds(clause) & if only_later && is_proto { V4 } else { V4 | V6 };
        if possible & allowed == 0 {
            return if families(possible) & families(allowed) == 0 {
                blame(
                    "the rule contradicts itself: its clauses leave neither IPv4 nor IPv6",
                    "one packet is of one family; write a rule for each",
                )
            } else {
                blame(
                    "the rule contradicts itself: no protocol has all that its clauses examine",
                    "ports need tcp, udp or sctp; flags need tcp; icmp-type and icmp-code need icmp in \
                     IPv4 or icmpv6 in IPv6",
                )
            };
        }
        possible &= allowed;
    }
    None
}

fn families(kinds: Kinds) -> Kinds {
    by_family(kinds & V4 != 0, kinds & V6 != 0)
}

fn by_family(v4: bool, v6: bool) -> Kinds {
    (Kinds::from(v4) * V4) | (Kinds::from(v6) * V6)
}

fn needs_first_fragment(clause: &Clause) -> bool {
    use Clause::{Dport, Flags, IcmpCode, IcmpType, Sport, Standing, State};
    matches!(clause, Sport(_) | Dport(_) | IcmpType(_) | IcmpCode(_) | Flags(_) | State(_) | Standing(_))
}

fn has_one_icmp(clauses: &[Clause]) -> bool {
    clauses.iter().any(|clause| match clause {
        Clause::Proto(value) => allows(value, 1) != allows(value, 58),
        _ => false,
    })
}

/// The kinds of packet that `clause` can match.
fn kinds(clause: &Clause) -> Kinds {
    match clause {
        Clause::Sport(_) | Clause::Dport(_) => WITH_PORTS,
        Clause::Flags(_) => TCP,
        Clause::IcmpType(value) if value.set.is_none() && !value.negated => {
            let has = |of: fn(&IcmpType) -> bool| value.items.iter().any(of);
            (ICMP | ICMPV6) & by_family(has(|item| item.icmp.is_some()), has(|item| item.icmpv6.is_some()))
        }
        Clause::IcmpType(_) | Clause::IcmpCode(_) => ICMP | ICMPV6,
        Clause::Family(value) if value.set.is_none() => {
            by_family(holds(value, &Family::V4), holds(value, &Family::V6))
        }
        Clause::From(value) | Clause::To(value) if value.set.is_none() => {
            by_family(has_family(value, Family::V4), has_family(value, Family::V6))
        }
        Clause::Proto(value) if !value.items.is_empty() => {
            let listed = PROTOCOLS.iter().enumerate().filter(|(_, protocol)| allows(value, **protocol));
            listed.fold(OTHER, |kinds, (bit, _)| kinds | TCP << bit)
        }
        _ => V4 | V6,
    }
}

fn has_family(value: &Value<Addresses>, family: Family) -> bool {
    let mut ours = value.items.iter().filter(|item| item.family() == family).map(Addresses::bits);
    match (value.negated, family) {
        (false, _) => ours.next().is_some(),
        (true, Family::V4) => !cover(ours, u32::MAX.into()),
        (true, Family::V6) => !cover(ours, u128::MAX),
    }
}

fn matches_nothing(clause: &Clause) -> bool {
    fn all<T: Copy + Into<u128>>(value: &Value<Range<T>>, max: impl Into<u128>) -> bool {
        cover(
            value.items.iter().map(|item| Range { low: item.low.into(), high: item.high.into() }),
            max.into(),
        )
    }
    fn every<T: PartialEq>(value: &Value<T>, table: names::Table<T>) -> bool {
        table.iter().all(|(_, item)| value.items.contains(item))
    }
    if with_value!(clause, |value, _kind| !value.negated || value.set.is_some(), else true) {
        return false;
    }
    match clause {
        Clause::In(value) | Clause::Out(value) => {
            value.items.contains(&super::Interface::Prefixed("".into()))
        }
        Clause::Vlan(value) => all(value, 4095u16),
        Clause::Mac(value) => all(value, (1u64 << 48) - 1),
        Clause::Sport(value) | Clause::Dport(value) => all(value, u16::MAX),
        Clause::Proto(value) | Clause::IcmpCode(value) | Clause::Ttl(value) => all(value, u8::MAX),
        Clause::Dscp(value) => all(value, 63u8),
        Clause::Length(value) => all(value, MAX_LENGTH),
        Clause::Family(value) => every(value, names::FAMILIES),
        Clause::Fragment(value) => every(value, names::FRAGMENTS),
        Clause::State(value) => every(value, names::STATES),
        Clause::From(_) | Clause::To(_) => kinds(clause) == 0,
        Clause::Standing(value) => {
            names::STATES.iter().all(|(_, state)| value.items.contains(&super::Standing::State(*state)))
        }
        Clause::ReversePath(value) => every(value, names::REVERSE_PATHS),
        Clause::Cast(value) => every(value, names::CASTS),
        Clause::Extension(value) => every(value, names::EXTENSIONS),
        Clause::FromLive(_) | Clause::ToLive(_) | Clause::Over(_) => false,
        Clause::ToHost { .. } | Clause::OutNone => false,
        Clause::Flags(value) => {
            (0..=u8::MAX).all(|flags| value.items.iter().any(|item| flags & item.examined == item.set))
        }
        Clause::IcmpType(value) => {
            let of =
                |family: fn(&IcmpType) -> Option<Range<u8>>| Value::of(value.items.iter().filter_map(family));
            all(&of(|item| item.icmp), u8::MAX) && all(&of(|item| item.icmpv6), u8::MAX)
        }
    }
}

/// Whether `ranges` hold every number from zero to `max`.
fn cover(ranges: impl Iterator<Item = Range<u128>>, max: u128) -> bool {
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_unstable();
    let mut next = 0;
    for range in ranges {
        if range.low > next {
            return false;
        }
        if range.high >= max {
            return true;
        }
        next = next.max(range.high + 1);
    }
    false
}

fn holds<T: PartialEq>(value: &Value<T>, item: &T) -> bool {
    value.items.contains(item) != value.negated
}

fn allows(value: &Value<Range<u8>>, protocol: u8) -> bool {
    value.items.iter().any(|item| (item.low..=item.high).contains(&protocol)) != value.negated
}
