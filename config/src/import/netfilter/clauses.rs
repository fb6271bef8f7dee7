//! Writes regions as the clauses of a rule.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, Ipv6Addr};

use rustc_hash::FxHashMap;

use super::decisions::{Entry, List, MAX_RULES, Outcome, closed};
use super::narrow::Space;
use super::region::{Field, NO_MAC, Region, fragment, local, proto, state};
use super::values::Values;
use super::{Error, Result};
use crate::language::{
    Addresses, Cast, Clause, Extension, Family, Flags, Fragment, Host, IcmpType, Range, ReversePath,
    Standing, State, Value,
};

/// The same decisions, in regions that each make one rule of the language.
pub fn expressible(list: List, space: &Space) -> Result<List> {
    let mut done = VecDeque::new();
    let mut pending = list;
    while let Some(entry) = pending.pop() {
        let region = &entry.region;
        let macs = &region[Field::Mac];
        let hull = |field| match field {
            Field::Local if region[field] == Values::one(local::GROUP) => local::here(),
            Field::Local if region[field] == Values::span(local::ELSEWHERE, local::OWN) => {
                space.all[field].clone()
            }
            Field::Local => region[field].clone(),
            Field::Out if !space.asks || region[field].meets(&space.no_way_out()) => region[field].clone(),
            _ => space.interfaces.hull(&region[field]),
        };
        let mut hulls = [Field::In, Field::Out, Field::Local].into_iter().map(|field| (field, hull(field)));
        if let Some((field, hull)) = hulls.find(|(field, hull)| *hull != region[*field]) {
            // `eth*` without `eth0` is no clause: let the rules that follow decide for `eth0` first.
            let others = region.with(field, hull.without(&region[field]));
            let others = others.with(Field::Ask, space.all[Field::Ask].clone());
            let exceptions = space.budget.restrict(&done, &others)?;
            if done.len() > MAX_RULES {
                return Err(Error::TooLarge);
            }
            pending.extend(exceptions);
            pending.push(Entry { region: region.with(field, hull), ..entry });
        } else if macs.contains(NO_MAC) && macs.spans().len() > 1 && *macs != space.all[Field::Mac] {
            let bare = Values::one(NO_MAC);
            for part in [macs.without(&bare), bare] {
                pending.push(Entry { region: region.with(Field::Mac, part), ..entry.clone() });
            }
        } else {
            done.push_front(entry);
        }
    }
    Ok(closed(done.into()))
}

fn value<T>(negated: bool, items: impl IntoIterator<Item = T>) -> Value<T> {
    Value { negated, set: None, items: items.into_iter().collect() }
}

/// `values` or their complement in `all`, whichever is shorter to write.
fn shorter(values: &Values, all: &Values) -> (bool, Values) {
    let others = all.without(values);
    let width = |values: &Values| {
        values.spans().iter().fold(0u128, |sum, (low, high)| sum.saturating_add(high - low))
    };
    let is_shorter = others.spans().len() <= values.spans().len() && width(&others) < width(values);
    if !others.is_empty() && is_shorter { (true, others) } else { (false, values.clone()) }
}

pub fn address_items(values: &Values, family: Family) -> impl Iterator<Item = Addresses> {
    values.spans().iter().map(move |&(low, high)| match family {
        Family::V4 => {
            Addresses::V4(Range { low: Ipv4Addr::from(low as u32), high: Ipv4Addr::from(high as u32) })
        }
        Family::V6 => Addresses::V6(Range { low: Ipv6Addr::from(low), high: Ipv6Addr::from(high) }),
    })
}

/// Ranges of two values are written as two items, so that names can stand for them.
fn ranges<T: TryFrom<u128> + Copy>(values: &Values, all: &Values) -> Value<Range<T>> {
    let (negated, listed) = shorter(values, all);
    let split = |&(low, high): &(u128, u128)| {
        if high - low == 1 { vec![(low, low), (high, high)] } else { vec![(low, high)] }
    };
    let range =
        |(low, high): (u128, u128)| Some(Range { low: low.try_into().ok()?, high: high.try_into().ok()? });
    value(negated, listed.spans().iter().flat_map(split).filter_map(range))
}

fn chosen<T: Copy>(values: &Values, choices: [T; 3]) -> Value<T> {
    value(false, (0..).zip(choices).filter(|(number, _)| values.contains(*number)).map(|(_, choice)| choice))
}

/// Two of three as not the third.
fn briefly<T: Copy>(values: &Values, choices: [T; 3]) -> Value<T> {
    let others = chosen(&Values::span(0, 2).without(values), choices);
    if others.items.len() == 1 { Value { negated: true, ..others } } else { chosen(values, choices) }
}

/// Few tests of flags that together match just `values`: the widest that fit, while they add something.
fn flag_tests(values: &Values) -> Vec<Flags> {
    let is_in: Vec<bool> = (0..=0xff).map(|flags| values.contains(flags)).collect();
    let mut left = is_in.clone();
    let mut masks: Vec<u8> = (0..=u8::MAX).collect();
    masks.sort_by_key(|mask| mask.count_ones());
    let mut tests = Vec::new();
    for examined in masks {
        for set in (0..=examined).filter(|set| set & !examined == 0) {
            let matching = || (0..=u8::MAX).filter(|flags| flags & examined == set).map(usize::from);
            if is_in[usize::from(set)] && matching().all(|at| is_in[at]) && matching().any(|at| left[at]) {
                matching().for_each(|at| left[at] = false);
                tests.push(Flags { set, examined });
            }
        }
        if !left.contains(&true) {
            break;
        }
    }
    tests
}

/// Remembers what is slow to work out.
#[derive(Default)]
pub struct Writer {
    flags: FxHashMap<Values, Value<Flags>>,
}

impl Writer {
    /// The clauses for an [`expressible`] entry, without its family. `None` if no real packet is in it.
    pub fn clauses(&mut self, entry: &Entry, space: &Space) -> Option<Vec<Clause>> {
        use Field::*;
        let (region, all, family) = (&entry.region, &space.all, space.family());
        let is_limited = |field: Field| !region[field].covers(&all[field]);
        let needs_header =
            is_limited(State) || Field::ALL.iter().any(|field| field.is_transport() && is_limited(*field));
        if region[Fragment] == Values::one(fragment::LATER)
            && (needs_header || (family == Family::V6 && is_limited(Proto)))
        {
            return None;
        }
        // A rule that drops by the transport header skips later fragments by itself.
        let says_nothing = needs_header
            && entry.outcome != Outcome::Accept
            && region[Fragment] == Values::span(fragment::NONE, fragment::FIRST);
        let order = [
            In, Mac, Cast, Proto, From, Sport, To, Local, Dport, IcmpType, IcmpCode, Flags, Ttl, Dscp,
            Length, Fragment, Extension, State, Reverse, Out,
        ];
        // `out` says that the packet is for another machine.
        let is_implied = |field| match field {
            Fragment => says_nothing,
            Local => !region[Out].meets(&space.no_way_out()) && space.asks,
            _ => false,
        };
        if is_implied(Local) && !region[Local].contains(local::ELSEWHERE) {
            return None;
        }
        let limited = order.into_iter().filter(|field| is_limited(*field) && !is_implied(*field));
        Some(limited.filter_map(|field| self.clause(field, region, space)).collect())
    }

    fn clause(&mut self, field: Field, region: &Region, space: &Space) -> Option<Clause> {
        let (values, all, family) = (&region[field], &space.all[field], space.family());
        let addresses = || {
            let (negated, listed) = shorter(values, all);
            value(negated, address_items(&listed, family))
        };
        Some(match field {
            Field::Ask | Field::Nat | Field::Untracked => return None,
            Field::Local => {
                let negated = values.contains(local::ELSEWHERE);
                let host = if values.contains(local::GROUP) == negated { Host::Own } else { Host::Local };
                Clause::ToHost { host, negated }
            }
            Field::Out if *values == space.no_way_out() => Clause::OutNone,
            Field::Out if values.covers(&space.ways_out()) => {
                Clause::Out(value(false, [crate::language::Interface::Prefixed("".into())]))
            }
            Field::Out => {
                let (negated, items) = space.interfaces.items(values);
                Clause::Out(value(negated, items))
            }
            Field::Reverse => {
                Clause::ReversePath(briefly(values, [ReversePath::Ok, ReversePath::Other, ReversePath::None]))
            }
            Field::Cast => Clause::Cast(briefly(values, [Cast::Unicast, Cast::Broadcast, Cast::Multicast])),
            Field::Extension => Clause::Extension(briefly(
                values,
                [Extension::None, Extension::Other, Extension::SourceRoute],
            )),
            Field::In => {
                let (negated, items) = space.interfaces.items(values);
                Clause::In(value(negated, items))
            }
            Field::Mac if values.contains(NO_MAC) => {
                let (bare, others) = (Values::one(NO_MAC), values.without(&Values::one(NO_MAC)));
                let range = |&(low, high): &(u128, u128)| Range { low: low as u64, high: high as u64 };
                Clause::Mac(value(false, others.spans().iter().chain(bare.spans()).map(range)))
            }
            Field::Mac => Clause::Mac(ranges(values, &Values::span(0, NO_MAC - 1))),
            Field::Proto => Clause::Proto(ranges(values, all)),
            Field::From => Clause::From(addresses()),
            Field::To => Clause::To(addresses()),
            Field::Sport => Clause::Sport(ranges(values, all)),
            Field::Dport => Clause::Dport(ranges(values, all)),
            Field::IcmpType => {
                debug_assert!(Values::of([proto::ICMP, proto::ICMPV6]).covers(&region[Field::Proto]));
                let numbers = ranges::<u8>(values, all);
                Clause::IcmpType(value(
                    numbers.negated,
                    numbers.items.iter().map(|item| icmp_type(*item, family)),
                ))
            }
            Field::IcmpCode => Clause::IcmpCode(ranges(values, all)),
            Field::Flags => Clause::Flags(
                (self.flags.entry(values.clone()))
                    .or_insert_with(|| {
                        let (listed, others) = (flag_tests(values), flag_tests(&all.without(values)));
                        if others.len() < listed.len() { value(true, others) } else { value(false, listed) }
                    })
                    .clone(),
            ),
            Field::Ttl => Clause::Ttl(ranges(values, all)),
            Field::Dscp => Clause::Dscp(ranges(values, all)),
            Field::Length => Clause::Length(ranges(values, all)),
            Field::Fragment => {
                Clause::Fragment(chosen(values, [Fragment::None, Fragment::First, Fragment::Later]))
            }
            Field::State if space.asks && values.contains(state::NEW) != values.contains(state::INVALID) => {
                let negated = values.contains(state::NEW);
                let items = [
                    (state::ESTABLISHED, Standing::State(State::Established)),
                    (state::RELATED, Standing::State(State::Related)),
                    (state::INVALID, Standing::Invalid),
                ];
                let listed = items.into_iter().filter(|(number, _)| values.contains(*number) != negated);
                Clause::Standing(value(negated, listed.map(|(_, item)| item)))
            }
            Field::State => Clause::State(chosen(values, [State::New, State::Established, State::Related])),
        })
    }
}

/// By name where the type has one. The rule's `proto` leaves only the one family's number in force.
fn icmp_type(numbers: Range<u8>, family: Family) -> IcmpType {
    let ours = |item: &IcmpType| if family == Family::V4 { item.icmp } else { item.icmpv6 };
    let named = crate::policy::names::ICMP_TYPES
        .iter()
        .map(|(_, item)| *item)
        .find(|item| ours(item) == Some(numbers));
    named.unwrap_or(IcmpType { icmp: Some(numbers), icmpv6: Some(numbers) })
}
