//! The values of one field, in the words of the policy language.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use inplay_common::field::{Family, Field, State};
use inplay_config::language::{self, Addresses, IcmpType, Interface, Range, item, names};
use inplay_diagram::Interval;

use crate::lower::Interfaces;

/// Each state that a packet can have, and its word.
pub(super) const STATES: [(State, language::State); 3] = [
    (State::New, language::State::New),
    (State::Established, language::State::Established),
    (State::Related, language::State::Related),
];

/// An IP protocol as a policy would write it.
pub fn protocol_name(number: u8) -> String {
    names::name_of(names::PROTOCOLS, &number).map_or_else(|| number.to_string(), String::from)
}

/// The word that starts the clause which examines `field`.
pub(crate) fn keyword(field: Field) -> &'static str {
    match field {
        Field::Interface => "in",
        Field::Vlan => "vlan",
        Field::Mac => "mac",
        Field::Protocol => "proto",
        Field::Source => "from",
        Field::Destination => "to",
        Field::SourcePort => "sport",
        Field::DestinationPort => "dport",
        Field::IcmpType => "icmp-type",
        Field::IcmpCode => "icmp-code",
        Field::TcpFlags => "flags",
        Field::Ttl => "ttl",
        Field::Dscp => "dscp",
        Field::Length => "length",
        Field::FirstFragment => "fragment",
        Field::State => "state",
    }
}

/// One value of any field but the interface, whose numbers depend on the policy.
pub(super) fn value_text(field: Field, family: Family, value: u128) -> String {
    match field {
        Field::Mac => item::MAC.text(&Range::point(value as u64)),
        Field::Protocol => item::PROTOCOL.text(&Range::point(value as u8)),
        Field::Source | Field::Destination => address(value, family).to_string(),
        Field::IcmpType => named_icmp_type(Interval::point(value), family)
            .map_or_else(|| value.to_string(), |(name, _)| name.to_owned()),
        Field::TcpFlags => item::flag_names(value as u8),
        Field::FirstFragment => if value == 0 { "none" } else { "first" }.to_owned(),
        Field::State => states(|state| state == value).map(|state| item::STATE.text(&state)).collect(),
        _ => value.to_string(),
    }
}

/// An item for each interval. Interfaces and states get one each, since their order means nothing to a reader.
pub(crate) fn items(
    field: Field,
    family: Family,
    intervals: &[Interval],
    interfaces: &Interfaces,
) -> Vec<String> {
    let text = |value| value_text(field, family, value);
    let interval = |interval @ &Interval { low, high }| match field {
        Field::Source | Field::Destination => addresses(*interval, family).to_string(),
        _ if low == high => text(low),
        Field::Mac => format!("{}-{}", text(low), text(high)),
        _ => format!("{low}-{high}"),
    };
    let holds = |value| intervals.iter().any(|interval| interval.contains(value));
    match field {
        Field::Interface => {
            let mentioned = interfaces.mentioned().iter().map(|interface| match interface {
                Interface::Named(name) => name.to_string(),
                Interface::Prefixed(prefix) => format!("{prefix}*"),
            });
            let all = ["other".to_owned()].into_iter().chain(mentioned).zip(0..);
            all.filter(|(_, number)| holds(*number)).map(|(name, _)| name).collect()
        }
        Field::State => states(holds).map(|state| item::STATE.text(&state)).collect(),
        _ => intervals.iter().map(interval).collect(),
    }
}

/// The words of the states whose values are `held`.
pub(super) fn states(held: impl Fn(u128) -> bool) -> impl Iterator<Item = language::State> {
    STATES.into_iter().filter(move |(state, _)| held(*state as u128)).map(|(_, word)| word)
}

pub(super) fn range<T>(interval: Interval, value: impl Fn(u128) -> T) -> Range<T> {
    Range { low: value(interval.low), high: value(interval.high) }
}

pub(super) fn address(value: u128, family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::from_bits(value as u32).into(),
        Family::V6 => Ipv6Addr::from_bits(value).into(),
    }
}

pub(super) fn addresses(interval: Interval, family: Family) -> Addresses {
    match family {
        Family::V4 => Addresses::V4(range(interval, |bits| Ipv4Addr::from_bits(bits as u32))),
        Family::V6 => Addresses::V6(range(interval, Ipv6Addr::from_bits)),
    }
}

/// The types that an item stands for in one family.
pub(super) fn icmp_types(item: IcmpType, family: Family) -> Option<Range<u8>> {
    if family == Family::V4 { item.icmp } else { item.icmpv6 }
}

/// The name that stands for just these types in `family`, whatever it means in the other.
pub(super) fn named_icmp_type(types: Interval, family: Family) -> Option<(&'static str, IcmpType)> {
    let types = Some(range(types, |value| value as u8));
    names::ICMP_TYPES.iter().copied().find(|(_, item)| icmp_types(*item, family) == types)
}
