//! A predicate says only "and", so a rule that matches in several ways gets a predicate, and a rank, for each.
//!
//! A join has a way for each live set, and one for its fixed addresses. `state invalid` has one for each protocol
//! whose header can make a packet so. `reverse-path` has one for each kind of packet that is `ok` without asking,
//! or else for each kind that is not. So the tables see to all that, and the programs only look at routes.

use inplay_common::field::{Class, Family, Field, State};
use inplay_common::packet::protocol::{ICMP, ICMPV6, TCP, UDP};
use inplay_config::language::{self, Clause, Live, Range, ReversePath, Standing, Value, implied};
use inplay_diagram::{Interval, Set};

pub(super) type Conditions = Vec<(Field, Set)>;

#[derive(Clone, Copy, Default)]
pub(super) struct Way {
    /// The position of the live set that holds the address.
    pub from: Option<u8>,
    pub to: Option<u8>,
    state: u8,
    reverse_path: u8,
}

const STATE_WAYS: u8 = 4;
const REVERSE_PATH_WAYS: u8 = 4;

impl Way {
    /// Those that ask nothing come first.
    pub(super) fn all(clauses: &[Clause]) -> impl Iterator<Item = Self> + use<> {
        let (mut from, mut to, mut states, mut reverse_paths) = (None, None, 1, 1);
        for clause in clauses {
            match clause {
                Clause::FromLive(live) => from = Some(&**live),
                Clause::ToLive(live) => to = Some(&**live),
                Clause::Standing(_) => states = STATE_WAYS,
                Clause::ReversePath(_) => reverse_paths = REVERSE_PATH_WAYS,
                _ => {}
            }
        }
        let choices = |live: Option<&Live>| {
            let join = live.filter(|live| !live.fixed.negated);
            let fixed = join.is_none_or(|join| !join.fixed.items.is_empty()).then_some(None);
            fixed.into_iter().chain((0..join.map_or(0, |join| join.sets.len() as u8)).map(Some))
        };
        let to = choices(to);
        let joins = choices(from).flat_map(move |from| to.clone().map(move |to| (from, to)));
        joins.flat_map(move |(from, to)| {
            (0..states * reverse_paths).map(move |at| Self {
                from,
                to,
                state: at % states,
                reverse_path: at / states,
            })
        })
    }

    /// Where `state` is ignored, one of its ways is enough.
    pub(super) fn is_first_for_state(self) -> bool {
        self.state == 0
    }

    /// The packets that match a `state` clause with `invalid` in this way.
    pub(super) fn of_state(self, value: &Value<Standing>, family: Family) -> Option<Conditions> {
        let is_listed = |state| value.items.contains(&Standing::State(state));
        let has = |state| is_listed(state) != value.negated;
        let has_valid = has(language::State::New);
        let has_invalid =
            (is_listed(language::State::New) || value.items.contains(&Standing::Invalid)) != value.negated;
        let bytes =
            |is_valid: &dyn Fn(u8) -> bool| numbers((0..=u8::MAX).filter(|it| is_valid(*it) == has_valid));
        let (own_icmp, other_icmp) = if family == Family::V4 { (ICMP, ICMPV6) } else { (ICMPV6, ICMP) };
        let new = (Field::State, numbers([State::New as u8]));
        Some(match self.state {
            0 => {
                let whole = [
                    (State::New, has_valid && has_invalid),
                    (State::Unknown, has(language::State::Established)),
                    (State::Established, has(language::State::Established)),
                    (State::Related, has(language::State::Related)),
                ];
                vec![(Field::State, numbers(whole.into_iter().filter(|it| it.1).map(|it| it.0 as u8)))]
            }
            _ if has_valid == has_invalid => return None,
            1 => vec![new, protocol(TCP), (Field::TcpFlags, bytes(&implied::opens_tcp))],
            2 => {
                let is_valid = |icmp_type| implied::is_valid_icmp(written(family), icmp_type);
                vec![new, protocol(own_icmp), (Field::IcmpType, bytes(&is_valid))]
            }
            _ if has_valid => vec![new, other_than(Field::Protocol, numbers([TCP, ICMP, ICMPV6]), family)],
            _ => vec![new, protocol(other_icmp)],
        })
    }

    /// The packets that may match a `reverse-path` clause in this way, and whether they are asked about.
    pub(super) fn of_reverse_path(
        self,
        value: &Value<ReversePath>,
        class: Class,
    ) -> Option<(Conditions, bool)> {
        let Class { family, later_fragment } = class;
        let sources = ranges(implied::unrouted_sources(written(family)));
        let ports = ranges(&[implied::dhcp_ports(written(family))]);
        let discovery = ranges(&[implied::NEIGHBOUR_DISCOVERY]);
        let has_discovery = family == Family::V6 && !later_fragment;
        if value.items.contains(&ReversePath::Ok) != value.negated {
            let exempt = match self.reverse_path {
                0 => vec![(Field::Source, sources)],
                1 if !later_fragment => {
                    vec![protocol(UDP), (Field::SourcePort, ports.clone()), (Field::DestinationPort, ports)]
                }
                2 if has_discovery => vec![protocol(ICMPV6), (Field::IcmpType, discovery)],
                1 | 2 => return None,
                _ => return Some((Vec::new(), true)),
            };
            return Some((exempt, false));
        }
        let mut others = match self.reverse_path {
            0 if later_fragment => Vec::new(),
            0 => {
                let examined = numbers([UDP].into_iter().chain(has_discovery.then_some(ICMPV6)));
                vec![other_than(Field::Protocol, examined, family)]
            }
            1 if !later_fragment => vec![protocol(UDP), other_than(Field::SourcePort, ports, family)],
            2 if !later_fragment => vec![protocol(UDP), other_than(Field::DestinationPort, ports, family)],
            3 if has_discovery => vec![protocol(ICMPV6), other_than(Field::IcmpType, discovery, family)],
            _ => return None,
        };
        others.push(other_than(Field::Source, sources, family));
        Some((others, true))
    }
}

/// `family` as the language has it.
pub fn written(family: Family) -> language::Family {
    if family == Family::V4 { language::Family::V4 } else { language::Family::V6 }
}

/// The destinations that are local on every machine.
pub fn groups(family: Family) -> Set {
    ranges(implied::groups(written(family)))
}

fn ranges<T: Copy + Into<u128>>(ranges: &[Range<T>]) -> Set {
    ranges.iter().map(|range| Interval::new(range.low.into(), range.high.into())).collect()
}

fn numbers(numbers: impl IntoIterator<Item = u8>) -> Set {
    numbers.into_iter().map(|number| Interval::point(number.into())).collect()
}

fn protocol(number: u8) -> (Field, Set) {
    (Field::Protocol, numbers([number]))
}

fn other_than(field: Field, set: Set, family: Family) -> (Field, Set) {
    (field, set.complement(field.max(family)))
}
