//! Writes a set of packets as the clauses of a rule.

use std::net::{Ipv4Addr, Ipv6Addr};

use inplay_common::field::{self, Class, Family, Field, NO_MAC};
use inplay_common::packet::protocol;
use inplay_config::policy::{
    self, Addresses, Clause, Flags, Fragment, IcmpType, Interface, Range, State, Value,
};
use inplay_config::text;
use inplay_diagram::{Interval, Predicate, Set};

use super::packets::values;
use crate::lower::{Interfaces, field_id};

/// A rule whose clauses can be quoted where a region has the same values.
pub(super) struct Quotable<'a> {
    pub clauses: &'a [Clause],
    pub predicate: &'a Predicate,
    /// Under best match, the field in which `predicate` holds only some items of the clause.
    pub split: Option<Field>,
}

/// The clauses of a region in one family.
#[derive(Debug, PartialEq, Eq, Hash, Clone)]
pub(super) struct Words {
    clauses: Vec<String>,
    /// Whether the clauses match no packet of the other family.
    imply_family: bool,
}

impl Words {
    pub(super) fn new(
        region: &Predicate,
        class: Class,
        sources: &[Quotable],
        interfaces: &Interfaces,
    ) -> Self {
        let mut words = Self { clauses: Vec::new(), imply_family: false };
        let has = |field| region.get(field_id(field)).is_some();
        for field in Field::ALL {
            let Some(set) = region.get(field_id(field)) else { continue };
            let has_ports = has(Field::SourcePort) || has(Field::DestinationPort);
            if field == Field::Protocol
                && has_ports
                && *set == values([protocol::TCP, protocol::UDP, protocol::SCTP])
            {
                continue;
            }
            let quoted = sources.iter().find_map(|source| source.quote(field, set));
            let spelt = if quoted.is_some() { None } else { spell(field, set, class.family, interfaces) };
            words.imply_family |= matches!(&spelt, Some(Clause::From(value) | Clause::To(value)) if !value.negated)
                || matches!(&spelt, Some(Clause::IcmpType(_)));
            words.clauses.push(match quoted.or(spelt.as_ref()) {
                Some(clause) => clause.to_string(),
                None => interfaces_in_words(set, interfaces),
            });
        }
        words
            .clauses
            .extend(class.later_fragment.then(|| Clause::Fragment(Value::of([Fragment::Later])).to_string()));
        words
    }

    /// The clauses, limited to a family if one is given. They are empty for all packets.
    pub(super) fn clauses(self, only: Option<Family>) -> Vec<String> {
        let family = only.filter(|_| !self.imply_family).map(|family| {
            let family = if family == Family::V4 { policy::Family::V4 } else { policy::Family::V6 };
            Clause::Family(Value::of([family])).to_string()
        });
        family.into_iter().chain(self.clauses).collect()
    }
}

impl Quotable<'_> {
    /// The written clause that has exactly `set` in `field`, where its words say more than numbers would.
    fn quote(&self, field: Field, set: &Set) -> Option<&Clause> {
        let clause = self.clauses.iter().find(|clause| match (clause, field) {
            (Clause::In(_), Field::Interface) | (Clause::Flags(_), Field::TcpFlags) => true,
            (Clause::From(value), Field::Source) | (Clause::To(value), Field::Destination) => {
                value.set.is_some()
            }
            (Clause::Sport(value), Field::SourcePort) | (Clause::Dport(value), Field::DestinationPort) => {
                value.set.is_some()
            }
            _ => false,
        })?;
        (self.split != Some(field) && self.predicate.get(field_id(field)) == Some(set)).then_some(clause)
    }
}

/// A clause for `set`. Every set has one, except some sets of interfaces.
fn spell(field: Field, set: &Set, family: Family, interfaces: &Interfaces) -> Option<Clause> {
    let max = field.max(family);
    let address = |interval: Interval| match family {
        Family::V4 => Addresses::V4(range(interval, |bits| Ipv4Addr::from_bits(bits as u32))),
        Family::V6 => Addresses::V6(range(interval, Ipv6Addr::from_bits)),
    };
    let bytes = || shorter(set, max, |interval| range(interval, |value| value as u8));
    let shorts = || shorter(set, max, |interval| range(interval, |value| value as u16));
    Some(match field {
        Field::Interface => {
            let rest = set.complement(interfaces.mentioned().len() as u128);
            let negated = set.contains(0);
            Clause::In(Value { negated, ..Value::of(names(if negated { &rest } else { set }, interfaces)?) })
        }
        Field::Vlan => Clause::Vlan(shorts()),
        Field::Mac => {
            let item = |interval| range(interval, |value| value as u64);
            let none = Interval::point(NO_MAC.into());
            // `not` never matches a link without addresses.
            Clause::Mac(if set.covers(none) {
                Value::of(set.difference(&none.into()).intervals().iter().copied().chain([none]).map(item))
            } else {
                shorter(set, max - 1, item)
            })
        }
        Field::Protocol => Clause::Proto(bytes()),
        Field::Source => Clause::From(shorter(set, max, address)),
        Field::Destination => Clause::To(shorter(set, max, address)),
        Field::SourcePort => Clause::Sport(shorts()),
        Field::DestinationPort => Clause::Dport(shorts()),
        Field::IcmpType => Clause::IcmpType(shorter(set, max, |interval| icmp_type(interval, family))),
        Field::IcmpCode => Clause::IcmpCode(bytes()),
        Field::TcpFlags => {
            let (items, others) = (flags(set), flags(&set.complement(max)));
            let negated = others.len() < items.len();
            Clause::Flags(Value { negated, ..Value::of(if negated { others } else { items }) })
        }
        Field::Ttl => Clause::Ttl(bytes()),
        Field::Dscp => Clause::Dscp(bytes()),
        Field::Length => Clause::Length(shorter(set, max, |interval| range(interval, |value| value as u32))),
        Field::FirstFragment => {
            Clause::Fragment(Value::of([if set.contains(0) { Fragment::None } else { Fragment::First }]))
        }
        Field::State => {
            let all = [
                (field::State::New, State::New),
                (field::State::Established, State::Established),
                (field::State::Related, State::Related),
            ];
            let held = all.into_iter().filter(|(value, _)| set.contains(*value as u128));
            Clause::State(Value::of(held.map(|(_, state)| state)))
        }
    })
}

fn range<T>(interval: Interval, value: impl Fn(u128) -> T) -> Range<T> {
    Range { low: value(interval.low), high: value(interval.high) }
}

/// The region's `proto` is this family's ICMP, so the item may mean anything in the other family.
fn icmp_type(interval: Interval, family: Family) -> IcmpType {
    let types = Some(range(interval, |value| value as u8));
    let ours = |item: &IcmpType| if family == Family::V4 { item.icmp } else { item.icmpv6 };
    let mut named = policy::names::ICMP_TYPES.iter().map(|(_, item)| *item);
    named.find(|item| ours(item) == types).unwrap_or(IcmpType { icmp: types, icmpv6: types })
}

/// `set`, or `not` and its complement if that has fewer items.
fn shorter<T>(set: &Set, max: u128, item: impl Fn(Interval) -> T) -> Value<T> {
    let rest = set.complement(max);
    let negated = (1..set.intervals().len()).contains(&rest.intervals().len());
    Value { negated, ..Value::of(if negated { &rest } else { set }.intervals().iter().copied().map(item)) }
}

/// Items that match exactly `set` between them, each examining as few flags as it can.
fn flags(set: &Set) -> Vec<Flags> {
    let matches = |item: Flags, flags: u8| flags & item.examined == item.set;
    let mut items: Vec<Flags> = Vec::new();
    for value in (0..=u8::MAX).filter(|value| set.contains((*value).into())) {
        if items.iter().any(|item| matches(*item, value)) {
            continue;
        }
        let widen = |item: Flags, bit: u32| {
            let wider = Flags { set: item.set & !(1 << bit), examined: item.examined & !(1 << bit) };
            let fits = (0..=u8::MAX).all(|flags| !matches(wider, flags) || set.contains(flags.into()));
            if fits { wider } else { item }
        };
        items.push((0..u8::BITS).rev().fold(Flags { set: value, examined: u8::MAX }, widen));
    }
    items
}

/// Items that match exactly the interfaces in `set`, unless it has only a part of some prefix.
fn names(set: &Set, interfaces: &Interfaces) -> Option<Vec<Interface>> {
    let mut items = Vec::new();
    for (item, number) in interfaces.mentioned().iter().zip(1..) {
        let (Interface::Named(name) | Interface::Prefixed(name)) = item;
        let is_implied =
            matches!(items.last(), Some(Interface::Prefixed(prefix)) if name.starts_with(&**prefix));
        match (set.contains(number), is_implied) {
            (true, false) => items.push(item.clone()),
            (false, true) => return None,
            _ => {}
        }
    }
    Some(items)
}

/// What no `in` clause can say, such as `eth*` without `eth0`.
fn interfaces_in_words(set: &Set, interfaces: &Interfaces) -> String {
    let held = interfaces.mentioned().iter().zip(1..).filter(|(_, number)| set.contains(*number));
    let held = held.map(|(item, _)| match item {
        Interface::Named(name) => text::printable(name).into_owned(),
        Interface::Prefixed(prefix) => format!("any other {}*", text::printable(prefix)),
    });
    let items: Vec<_> = held.chain(set.contains(0).then(|| "any other".to_owned())).collect();
    format!("in ({})", items.join(", "))
}
