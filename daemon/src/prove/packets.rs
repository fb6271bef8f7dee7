//! Which combinations of field values are packets that a policy can be asked about.
//!
//! The frame parser and the flow table decide that. Nothing that they can produce may be missing here, or a
//! proof would overlook it.

use inplay_common::field::{Class, Family, Field, State};
use inplay_common::frame::{IPV4_LEN, IPV6_LEN};
use inplay_common::host::Locality;
use inplay_common::packet::{Packet, Transport, protocol, tcp};
use inplay_config::language::Interface;
use inplay_diagram::{FieldId, Interval, Predicate, Set};

use crate::explain;
use crate::lower::{Interfaces, Lowered, NO, Question, Questions, field_id, groups};

const FRAGMENT_HEADER_LEN: u32 = 8;
const LONGEST_INTERFACE_NAME: usize = 15;

pub(super) type Conditions = Vec<(Field, Set)>;

pub(super) fn values<T: Into<u128>>(values: impl IntoIterator<Item = T>) -> Set {
    values.into_iter().map(|value| Interval::point(value.into())).collect()
}

pub(super) fn states<const N: usize>(states: [State; N]) -> (Field, Set) {
    (Field::State, values(states.map(|state| state as u8)))
}

/// The packets that meet every condition, if there are any.
pub(super) fn predicate(conditions: Conditions) -> Option<Predicate> {
    conditions.into_iter().try_fold(Predicate::default(), |all, (field, set)| all.and(field_id(field), set))
}

pub(super) const fn icmp_of(family: Family) -> u8 {
    match family {
        Family::V4 => protocol::ICMP,
        Family::V6 => protocol::ICMPV6,
    }
}

/// The real packets of a class, the most ordinary kinds first.
pub(super) fn real(class: Class, lowered: &Lowered) -> Vec<Predicate> {
    let (frames, places) = (frames(class, &lowered.interfaces), places(class.family, &lowered.questions));
    let both = |frame: &Predicate, place: &Vec<(FieldId, Set)>| {
        place.iter().cloned().try_fold(frame.clone(), |all, (field, set)| all.and(field, set))
    };
    places.iter().flat_map(|place| frames.iter().filter_map(move |frame| both(frame, place))).collect()
}

/// The answers about a destination that go together: a multicast address is local, and nothing local is forwarded.
fn places(family: Family, questions: &Questions) -> Vec<Vec<(FieldId, Set)>> {
    let (local, out) = (questions.find(&Question::Local), questions.out());
    let (destination, groups) = (field_id(Field::Destination), groups(family));
    let others = groups.complement(Field::Destination.max(family));
    let exits = |named: &Interfaces| {
        let numbers = nameable(named);
        let forwarded = numbers.intervals().iter().map(|it| Interval::new(it.low + 1, it.high + 1));
        forwarded.chain([Interval::point(NO)]).collect()
    };
    let place = |addresses: &Set, localities: &[Locality], may_leave: bool| {
        let locality = local.map(|field| (field, values(localities.iter().map(|it| *it as u8))));
        let exit = out.map(|(field, named)| (field, if may_leave { exits(named) } else { values([NO]) }));
        [(destination, addresses.clone())].into_iter().chain(locality).chain(exit).collect()
    };
    if local.is_none() && out.is_none() {
        return vec![Vec::new()];
    }
    let here = local.map(|_| place(&others, &[Locality::Own, Locality::Group], false));
    here.into_iter()
        .chain([place(&others, &[Locality::Elsewhere], true), place(&groups, &[Locality::Group], false)])
        .collect()
}

fn frames(class: Class, interfaces: &Interfaces) -> Vec<Predicate> {
    let family = class.family;
    let kinds = if class.later_fragment { vec![later_fragments(family)] } else { whole_packets(family) };
    let sized = |kind: &Kind, lengths: Interval, more: Conditions| {
        let common = [(Field::Length, lengths.into()), (Field::Interface, nameable(interfaces))];
        predicate(kind.conditions.iter().cloned().chain(common).chain(more).collect())
    };
    let fragment_header = if family == Family::V6 { FRAGMENT_HEADER_LEN } else { 0 };
    let roomy = |kind: &Kind| u128::from(kind.least_length + fragment_header);
    let usual =
        kinds.iter().map(|kind| sized(kind, Interval::new(roomy(kind), Field::Length.max(family)), vec![]));
    // The shortest IPv6 packets have no room for a fragment header.
    let short = kinds.iter().filter(|_| fragment_header > 0 && !class.later_fragment).map(|kind| {
        sized(kind, Interval::new(kind.least_length.into(), roomy(kind) - 1), zero([Field::FirstFragment]))
    });
    usual.chain(short).flatten().collect()
}

struct Kind {
    conditions: Conditions,
    least_length: u32,
}

fn zero(fields: impl IntoIterator<Item = Field>) -> Conditions {
    fields.into_iter().map(|field| (field, values([0u8]))).collect()
}

const PORTS: [Field; 2] = [Field::SourcePort, Field::DestinationPort];
const ICMP_FIELDS: [Field; 2] = [Field::IcmpType, Field::IcmpCode];

fn header_len(family: Family) -> u32 {
    if family == Family::V4 { IPV4_LEN } else { IPV6_LEN }
}

fn whole_packets(family: Family) -> Vec<Kind> {
    let kind = |transport: Transport, mut conditions: Conditions| {
        let is_walked = |number| {
            use protocol::{DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ROUTING};
            family == Family::V6 && [HOP_BY_HOP, ROUTING, FRAGMENT, DESTINATION_OPTIONS].contains(&number)
        };
        let numbers =
            (0..=u8::MAX).filter(|number| Transport::of(family, *number) == transport && !is_walked(*number));
        conditions.push((Field::Protocol, values(numbers)));
        conditions.extend(
            zero(PORTS).into_iter().filter(|_| matches!(transport, Transport::Icmp | Transport::Other)),
        );
        conditions.extend(zero(ICMP_FIELDS).into_iter().filter(|_| transport != Transport::Icmp));
        conditions.extend(zero([Field::TcpFlags]).into_iter().filter(|_| transport != Transport::Tcp));
        Kind { conditions, least_length: header_len(family) + transport.header_len() }
    };
    let in_flows = |transport| kind(transport, vec![states([State::New, State::Established])]);
    let icmp = |state, types| kind(Transport::Icmp, vec![states([state]), (Field::IcmpType, types)]);

    let echo_reply: u8 = if family == Family::V4 { 0 } else { 129 };
    let is_error = |&icmp_type: &u8| {
        Packet { family, protocol: icmp_of(family), icmp_type, ..Packet::EMPTY }.is_icmp_error()
    };
    let mut related = icmp(State::Related, values((0..=u8::MAX).filter(is_error)));
    // It quotes at least an IP header.
    related.least_length += header_len(family);
    vec![
        in_flows(Transport::Tcp),
        in_flows(Transport::Udp),
        icmp(State::New, values(0..=u8::MAX)),
        icmp(State::Established, values([echo_reply])),
        related,
        in_flows(Transport::Sctp),
        in_flows(Transport::Other),
    ]
}

fn later_fragments(family: Family) -> Kind {
    let mut conditions =
        zero(PORTS.into_iter().chain(ICMP_FIELDS).chain([Field::TcpFlags, Field::FirstFragment]));
    conditions.push(states([State::New]));
    conditions.extend(zero((family == Family::V6).then_some(Field::Protocol)));
    Kind { conditions, least_length: header_len(family) }
}

/// The interface numbers that some name has.
fn nameable(interfaces: &Interfaces) -> Set {
    let mentioned = interfaces.mentioned();
    let has_name = |number: &u32| match number.checked_sub(1).map(|at| &mentioned[at as usize]) {
        None => !mentioned.contains(&Interface::Prefixed("".into())),
        Some(Interface::Named(_)) => true,
        Some(Interface::Prefixed(prefix)) => {
            prefix.len() < LONGEST_INTERFACE_NAME || !mentioned.contains(&Interface::Named(prefix.clone()))
        }
    };
    values((0..=mentioned.len() as u32).filter(has_name))
}

/// Moves each field of `packet` to a value that looks like everyday traffic, where it still `shows` its point.
/// A search finds corners, such as port 0 of 0.0.0.0. An answer stays only if the point needs it.
pub(super) fn make_ordinary(packet: &mut [u128], family: Family, shows: impl Fn(&[u128]) -> bool) {
    for question in Field::ALL.len()..packet.len() {
        let found = std::mem::replace(&mut packet[question], NO);
        if found != NO && !shows(packet) {
            packet[question] = found;
        }
    }
    for field in Field::ALL {
        let at = field_id(field).0;
        let found = packet[at];
        let works = |value: &u128| {
            packet[at] = *value;
            *value <= field.max(family) && (*value == found || shows(packet))
        };
        packet[at] = ordinary(field, family, found).into_iter().find(works).unwrap_or(found);
    }
}

/// Values to prefer to `found`, best first. Addresses are from the ranges for documentation.
fn ordinary(field: Field, family: Family, found: u128) -> Vec<u128> {
    const IPV6_EXAMPLE: u128 = 0x2001_0db8 << 96;
    const GRE: u8 = 47;
    const ESP: u8 = 50;
    let usual = explain::Packet::usual(field, family);
    match (field, family) {
        (Field::Source, Family::V4) => vec![0xcb00_7101, 0xc633_6401, found | 1],
        (Field::Destination, Family::V4) => vec![0xc000_0201, 0xc633_6402, found | 1],
        (Field::Source, Family::V6) => vec![IPV6_EXAMPLE | 0xffff << 80 | 1, found | 1],
        (Field::Destination, Family::V6) => vec![IPV6_EXAMPLE | 1, found | 1],
        (Field::Protocol, _) => [protocol::TCP, protocol::UDP, GRE, ESP].map(u128::from).into(),
        (Field::SourcePort, _) => vec![usual, 1024, found.max(1)],
        (Field::DestinationPort, _) => vec![443, 80, 8080, found.max(1)],
        (Field::TcpFlags, _) => vec![usual, tcp::ACK.into(), (tcp::SYN | tcp::ACK).into()],
        (Field::Ttl, _) => vec![usual, 255, found.max(1)],
        (Field::Length, _) => vec![usual, 1500],
        _ => vec![usual],
    }
}
