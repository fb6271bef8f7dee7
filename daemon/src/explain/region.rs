//! Writes a set of packets as the clauses of a rule.
//!
//! Where a region has just the values of a clause that the author wrote, such as `from @office`, that clause
//! is quoted. Otherwise the values are spelt out, or their complement if that is shorter.

use std::sync::Arc;

use inplay_common::field::{Class, Family, Field, NO_MAC};
use inplay_common::packet::protocol;
use inplay_config::language::{self, Clause, Flags, Fragment, IcmpType, Interface, Value};
use inplay_config::text;
use inplay_diagram::{Interval, Predicate, Set};
use rustc_hash::FxHashMap;

use super::answers;
use super::value::{addresses, named_icmp_type, range, states};
use crate::lower::{Interfaces, Questions, field_id};

/// A set of more intervals than this is written once, however many regions have it.
const LONG: usize = 128;

/// A rule whose clauses can be quoted where a region has the same values.
pub(crate) struct Quotable<'a> {
    pub clauses: &'a [Clause],
    pub predicate: &'a Predicate,
    /// Under best match, the field in which `predicate` holds only some items of the clause.
    pub split: Option<Field>,
}

/// The clauses of a region in one family.
#[derive(Debug, PartialEq, Eq, Hash, Clone)]
pub(crate) struct Words {
    clauses: Vec<Arc<str>>,
    /// Whether the clauses match no packet of the other family.
    imply_family: bool,
}

/// Puts the regions of policies that share `interfaces` and `questions` into words.
pub(crate) struct Writer<'a> {
    interfaces: &'a Interfaces,
    questions: &'a Questions,
    /// By the address of a long set, which the copy beside its words keeps from being used again.
    long: FxHashMap<(Field, *const Interval), (Set, Words)>,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(interfaces: &'a Interfaces, questions: &'a Questions) -> Self {
        Self { interfaces, questions, long: FxHashMap::default() }
    }

    pub(crate) fn words(&mut self, region: &Predicate, class: Class, rules: &[Quotable]) -> Words {
        let has_ports =
            [Field::SourcePort, Field::DestinationPort].iter().any(|it| region.get(field_id(*it)).is_some());
        let with_ports =
            [protocol::TCP, protocol::UDP, protocol::SCTP].map(|number| Interval::point(number.into()));
        let mut words = Words { clauses: Vec::new(), imply_family: false };
        for field in Field::ALL {
            let Some(set) = region.get(field_id(field)) else { continue };
            if field == Field::Protocol && has_ports && set.intervals() == with_ports {
                continue;
            }
            if let Some(quoted) = rules.iter().find_map(|rule| rule.quote(field, set)) {
                words.clauses.push(quoted.to_string().into());
            } else {
                let spelt = self.spelt(field, set, class.family);
                words.clauses.extend(spelt.clauses);
                words.imply_family |= spelt.imply_family;
            }
        }
        let later = class.later_fragment.then(|| Clause::Fragment(Value::of([Fragment::Later])));
        words.clauses.extend(later.map(|clause| clause.to_string().into()));
        for (field, question) in self.questions.iter() {
            words.clauses.extend(region.get(field).map(|set| answers::clause(question, set).into()));
        }
        words
    }

    fn spelt(&mut self, field: Field, set: &Set, family: Family) -> Words {
        let interfaces = self.interfaces;
        let write = || {
            let clause = spell(field, set, family, interfaces);
            let imply_family = match &clause {
                Some(Clause::From(value) | Clause::To(value)) => !value.negated,
                other => matches!(other, Some(Clause::IcmpType(_))),
            };
            let text = clause.map_or_else(
                || format!("in {}", interfaces_in_words(set, interfaces)),
                |clause| clause.to_string(),
            );
            Words { clauses: vec![text.into()], imply_family }
        };
        if set.intervals().len() <= LONG {
            return write();
        }
        self.long.entry((field, set.intervals().as_ptr())).or_insert_with(|| (set.clone(), write())).1.clone()
    }
}

impl Words {
    /// The clauses, limited to a family if one is given. They are empty for all packets.
    pub(crate) fn clauses(self, only: Option<Family>) -> Vec<Arc<str>> {
        let family = only.filter(|_| !self.imply_family).map(|family| {
            let family = if family == Family::V4 { language::Family::V4 } else { language::Family::V6 };
            Clause::Family(Value::of([family])).to_string().into()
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
    let address = |interval| addresses(interval, family);
    let bytes = || shorter(set, max, |interval| range(interval, |value| value as u8));
    let shorts = || shorter(set, max, |interval| range(interval, |value| value as u16));
    Some(match field {
        Field::Interface => Clause::In(interfaces_listed(set, interfaces)?),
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
        Field::State => Clause::State(Value::of(states(|state| set.contains(state)))),
    })
}

/// The region's `proto` is this family's ICMP, so the item may mean anything in the other family.
fn icmp_type(interval: Interval, family: Family) -> IcmpType {
    let types = Some(range(interval, |value| value as u8));
    named_icmp_type(interval, family).map_or(IcmpType { icmp: types, icmpv6: types }, |(_, item)| item)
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

pub(super) fn interfaces_listed(set: &Set, interfaces: &Interfaces) -> Option<Value<Interface>> {
    let (rest, negated) = (set.complement(interfaces.mentioned().len() as u128), set.contains(0));
    Some(Value { negated, ..Value::of(names(if negated { &rest } else { set }, interfaces)?) })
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
pub(super) fn interfaces_in_words(set: &Set, interfaces: &Interfaces) -> String {
    let held = interfaces.mentioned().iter().zip(1..).filter(|(_, number)| set.contains(*number));
    let held = held.map(|(item, _)| match item {
        Interface::Named(name) => text::printable(name).into_owned(),
        Interface::Prefixed(prefix) => format!("any other {}*", text::printable(prefix)),
    });
    let items: Vec<_> = held.chain(set.contains(0).then(|| "any other".to_owned())).collect();
    format!("({})", items.join(", "))
}
