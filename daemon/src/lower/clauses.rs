//! What clauses mean for one class of packets, as a predicate over integer fields.

use std::sync::Arc;

use inplay_common::field::{Class, Family, Field, NO_MAC, State};
use inplay_common::host::Locality;
use inplay_common::packet::protocol::{ICMP, ICMPV6, SCTP, TCP, UDP};
use inplay_config::language::{self, Addresses, Clause, Fragment, Host, Live, Range, Value, names};
use inplay_diagram::{Domain, FieldId, Interval, Predicate, Set};
use rustc_hash::FxHashMap;

use super::questions::answer;
use super::ways::{Conditions, Way};
use super::{Interfaces, NO, Question, Questions, YES};

/// The position of `field` in every lowered policy.
pub const fn field_id(field: Field) -> FieldId {
    FieldId(field as usize)
}

/// Translates clauses for one class. A named set is translated once, however many rules use it.
pub(super) struct Translator<'a> {
    class: Class,
    interfaces: &'a Interfaces,
    questions: &'a Questions,
    with_ports: Set,
    named: FxHashMap<(Field, *const (), bool), Set>,
}

impl<'a> Translator<'a> {
    pub(super) fn new(class: Class, interfaces: &'a Interfaces, questions: &'a Questions) -> Self {
        let with_ports = [TCP, UDP, SCTP].into_iter().map(protocol).collect();
        Self { class, interfaces, questions, with_ports, named: FxHashMap::default() }
    }

    pub(super) fn domain(&self, field: Field) -> Domain {
        match field {
            Field::Interface => Domain { max: self.interfaces.mentioned().len() as u128 },
            _ => Domain { max: field.max(self.class.family) },
        }
    }

    /// Whether packets of the class lack what `clause` examines.
    pub(super) fn lacks(&self, clause: &Clause) -> bool {
        self.class.later_fragment
            && match clause {
                Clause::Sport(_) | Clause::Dport(_) | Clause::IcmpType(_) | Clause::IcmpCode(_) => true,
                Clause::Flags(_) | Clause::State(_) | Clause::Standing(_) => true,
                Clause::Proto(_) | Clause::Extension(_) => self.class.family == Family::V6,
                _ => false,
            }
    }

    /// The packets of the class that `clauses` match in one `way`, ignoring those that it [lacks](Self::lacks),
    /// and `over`, whose question depends on whose clause it is. `None` if there are none.
    pub(super) fn predicate<'c>(
        &mut self,
        clauses: impl IntoIterator<Item = &'c Clause>,
        way: Way,
    ) -> Option<Predicate> {
        let mut predicate = Predicate::default();
        for clause in clauses {
            if !self.lacks(clause) {
                predicate = self.narrow(predicate, clause, way)?;
            } else if matches!(clause, Clause::Standing(_)) && !way.is_first_for_state() {
                return None;
            }
        }
        Some(predicate)
    }

    fn narrow(&mut self, predicate: Predicate, clause: &Clause, way: Way) -> Option<Predicate> {
        let family = self.class.family;
        let predicate = match self.implied_protocols(clause) {
            Some(protocols) => predicate.and(field_id(Field::Protocol), protocols)?,
            None => predicate,
        };
        let (field, set) = match clause {
            Clause::In(value) => {
                let interfaces = self.interfaces;
                self.set(Field::Interface, value, |item| Some(interfaces.matching(item)))
            }
            Clause::Vlan(value) => self.set(Field::Vlan, value, range),
            Clause::Mac(value) => self.set(Field::Mac, value, range),
            Clause::Family(value) => {
                let ours = if family == Family::V4 { language::Family::V4 } else { language::Family::V6 };
                return holds(value, &ours).then_some(predicate);
            }
            Clause::Proto(value) => self.set(Field::Protocol, value, range),
            Clause::From(value) => self.set(Field::Source, value, |item| addresses(item, family)),
            Clause::To(value) => self.set(Field::Destination, value, |item| addresses(item, family)),
            Clause::Sport(value) => self.set(Field::SourcePort, value, range),
            Clause::Dport(value) => self.set(Field::DestinationPort, value, range),
            Clause::IcmpType(value) => self.set(Field::IcmpType, value, |item| {
                range(&if family == Family::V4 { item.icmp } else { item.icmpv6 }?)
            }),
            Clause::IcmpCode(value) => self.set(Field::IcmpCode, value, range),
            Clause::Flags(value) => self.set(Field::TcpFlags, value, |&item| {
                let matching = (0..=u8::MAX).filter(move |flags| flags & item.examined == item.set);
                matching.map(|flags| Interval::point(flags.into()))
            }),
            Clause::Ttl(value) => self.set(Field::Ttl, value, range),
            Clause::Dscp(value) => self.set(Field::Dscp, value, range),
            Clause::Length(value) => self.set(Field::Length, value, range),
            Clause::Fragment(value) if self.class.later_fragment => {
                return holds(value, &Fragment::Later).then_some(predicate);
            }
            Clause::Fragment(value) => self.set(Field::FirstFragment, value, |item| match item {
                Fragment::None => Some(Interval::point(0)),
                Fragment::First => Some(Interval::point(1)),
                Fragment::Later => None,
            }),
            Clause::State(value) => {
                // No packet is in the unknown state. Going with its neighbour, it adds no interval and no class.
                let unknown = holds(value, &language::State::Established).then_some(State::Unknown);
                let matching = states(value).chain(unknown);
                (Field::State, matching.map(|state| Interval::point(state as u128)).collect())
            }
            Clause::FromLive(live) => {
                return self.live(predicate, (Field::Source, Question::From), live, way.from);
            }
            Clause::ToLive(live) => {
                return self.live(predicate, (Field::Destination, Question::To), live, way.to);
            }
            Clause::Over(_) => return Some(predicate),
            Clause::Standing(value) => return self.within(predicate, way.of_state(value, family)?),
            Clause::ReversePath(value) => {
                let (conditions, asks) = way.of_reverse_path(value, self.class)?;
                let predicate = self.within(predicate, conditions)?;
                let answers = numbered(value, names::REVERSE_PATHS);
                return if asks {
                    self.asking(predicate, &Question::ReversePath, answers)
                } else {
                    Some(predicate)
                };
            }
            Clause::ToHost { host, negated } => {
                let last = if *host == Host::Own { Locality::Own } else { Locality::Group };
                let answers = Set::from(Interval::new(Locality::Own as u128, last as u128));
                let answers = if *negated { answers.complement(Locality::Group as u128) } else { answers };
                return self.asking(predicate, &Question::Local, answers);
            }
            Clause::Out(value) => {
                let (field, named) = self.questions.out()?;
                let listed: Set = value.items.iter().map(|item| named.matching(item)).collect();
                let numbers =
                    if value.negated { listed.complement(named.mentioned().len() as u128) } else { listed };
                let answers = numbers.intervals().iter().map(|it| Interval::new(it.low + 1, it.high + 1));
                return predicate.and(field, answers.collect());
            }
            Clause::OutNone => return predicate.and(self.questions.out()?.0, answer(NO)),
            Clause::Cast(value) => {
                return self.asking(predicate, &Question::Cast, numbered(value, names::CASTS));
            }
            Clause::Extension(value) if family == Family::V4 => {
                return holds(value, &language::Extension::None).then_some(predicate);
            }
            Clause::Extension(value) => {
                return self.asking(predicate, &Question::Extension, numbered(value, names::EXTENSIONS));
            }
            other => unreachable!("`{other}` was added to the language without a meaning"),
        };
        self.limited(predicate, field, set)
    }

    fn live(
        &mut self,
        predicate: Predicate,
        (field, question): (Field, fn(Arc<str>) -> Question),
        Live { fixed, sets }: &Live,
        chosen: Option<u8>,
    ) -> Option<Predicate> {
        let (family, questions) = (self.class.family, self.questions);
        let asking = |set: &Arc<str>| questions.field(&question(set.clone()));
        if let Some(at) = chosen {
            return predicate.and(asking(&sets[usize::from(at)]), answer(YES));
        }
        let (_, set) = self.set(field, fixed, |item| addresses(item, family));
        let predicate = self.limited(predicate, field, set)?;
        sets.iter().filter(|_| fixed.negated).try_fold(predicate, |all, set| all.and(asking(set), answer(NO)))
    }

    fn asking(&self, predicate: Predicate, question: &Question, answers: Set) -> Option<Predicate> {
        if answers.covers(question.domain().all()) {
            return Some(predicate);
        }
        predicate.and(self.questions.field(question), answers)
    }

    fn within(&self, predicate: Predicate, conditions: Conditions) -> Option<Predicate> {
        conditions.into_iter().try_fold(predicate, |all, (field, set)| self.limited(all, field, set))
    }

    fn limited(&self, predicate: Predicate, field: Field, set: Set) -> Option<Predicate> {
        if set.covers(self.domain(field).all()) {
            Some(predicate)
        } else {
            predicate.and(field_id(field), set)
        }
    }

    /// The protocols that have the header which `clause` examines.
    fn implied_protocols(&self, clause: &Clause) -> Option<Set> {
        match clause {
            Clause::Sport(_) | Clause::Dport(_) => Some(self.with_ports.clone()),
            Clause::Flags(_) => Some(protocol(TCP).into()),
            Clause::IcmpType(_) | Clause::IcmpCode(_) => {
                Some(protocol(if self.class.family == Family::V4 { ICMP } else { ICMPV6 }).into())
            }
            _ => None,
        }
    }

    fn set<T, I>(&mut self, field: Field, value: &Value<T>, intervals: impl Fn(&T) -> I) -> (Field, Set)
    where
        I: IntoIterator<Item = Interval>,
    {
        let domain = self.domain(field);
        let translate = || {
            let all = value.items.iter().flat_map(&intervals);
            let set: Set = all.filter_map(|interval| interval.intersection(domain.all())).collect();
            // `not` never matches a link without addresses.
            let max = if field == Field::Mac { u128::from(NO_MAC) - 1 } else { domain.max };
            if value.negated { set.complement(max) } else { set }
        };
        if value.set.is_none() {
            return (field, translate());
        }
        let key = (field, value.items.as_ptr().cast(), value.negated);
        (field, self.named.entry(key).or_insert_with(translate).clone())
    }
}

/// The answers that `value` matches. They are numbered as their `words` stand.
fn numbered<T: PartialEq>(value: &Value<T>, words: names::Table<T>) -> Set {
    (0..)
        .zip(words)
        .filter(|(_, (_, item))| holds(value, item))
        .map(|(number, _)| Interval::point(number))
        .collect()
}

/// The real states that a `state` clause matches.
fn states(value: &Value<language::State>) -> impl Iterator<Item = State> {
    let all = [
        (language::State::New, State::New),
        (language::State::Established, State::Established),
        (language::State::Related, State::Related),
    ];
    all.into_iter().filter(|(written, _)| holds(value, written)).map(|(_, state)| state)
}

/// The values of an address item, if it is of `family`.
pub(super) fn addresses(item: &Addresses, family: Family) -> Option<Interval> {
    match (item, family) {
        (Addresses::V4(range), Family::V4) => {
            Some(Interval::new(range.low.to_bits().into(), range.high.to_bits().into()))
        }
        (Addresses::V6(range), Family::V6) => Some(Interval::new(range.low.to_bits(), range.high.to_bits())),
        _ => None,
    }
}

fn protocol(number: u8) -> Interval {
    Interval::point(number.into())
}

fn holds<T: PartialEq>(value: &Value<T>, item: &T) -> bool {
    value.items.contains(item) != value.negated
}

fn range<T: Copy + Into<u128>>(range: &Range<T>) -> Option<Interval> {
    Some(Interval::new(range.low.into(), range.high.into()))
}
