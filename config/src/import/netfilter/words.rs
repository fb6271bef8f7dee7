//! The words that iptables, ipset and nft use for values. Each function gives `None` for a word that it
//! does not know, which its caller must treat as unknown.

use std::net::IpAddr;

use super::values::{Span, Values};
use crate::language::{Family, Per, Rate, Seconds, Unit, names};

/// Decimal, or hexadecimal after `0x`. A leading zero is refused: iptables reads some of them as octal.
pub fn number(word: &str, max: u128) -> Option<u128> {
    let value = match word.strip_prefix("0x").or(word.strip_prefix("0X")) {
        Some(digits) => u128::from_str_radix(digits, 16).ok()?,
        None if word.len() > 1 && word.starts_with(['0', '+']) => return None,
        None => word.parse().ok()?,
    };
    (value <= max).then_some(value)
}

fn named<T: Copy + Into<u128>>(table: names::Table<T>, word: &str, max: u128) -> Option<u128> {
    number(word, max).or_else(|| names::find(table, word).map(Into::into))
}

pub fn port(word: &str) -> Option<u128> {
    named(names::PORTS, word, 0xffff)
}

pub fn protocol(word: &str) -> Option<u128> {
    // Some hosts call protocol 4 by this name, and others 94.
    if word.eq_ignore_ascii_case("ipip") {
        return None;
    }
    #[rustfmt::skip]
    const OWN: names::Table<u8> = &[
        ("ip", 0), ("hopopt", 0), ("ipv6", 41), ("ipv6-route", 43), ("ipv6-frag", 44), ("ipv6-nonxt", 59),
        ("ipv6-opts", 60), ("ospfigp", 89), ("comp", 108), ("mh", 135), ("ipv6-mh", 135),
        ("mobility-header", 135),
    ];
    named(OWN, word, 0xff).or_else(|| named(names::PROTOCOLS, word, 0xff))
}

pub fn dscp(word: &str) -> Option<u128> {
    if word.eq_ignore_ascii_case("be") { Some(0) } else { named(names::DSCP, word, 0x3f) }
}

pub fn tcp_flag(word: &str) -> Option<u128> {
    if word.eq_ignore_ascii_case("ecn") { Some(0x40) } else { named(names::TCP_FLAGS, word, 0xff) }
}

/// A value of the field `Cast`.
pub fn cast(word: &str) -> Option<u128> {
    const KINDS: names::Table<u8> =
        &[("unicast", 0), ("host", 0), ("broadcast", 1), ("bcast", 1), ("multicast", 2), ("mcast", 2)];
    names::find(KINDS, word).map(Into::into)
}

pub fn mac(word: &str) -> Option<u128> {
    let parts: Vec<&str> = word.split([':', '-']).collect();
    let byte = |part: &str| u8::from_str_radix(part, 16).ok().filter(|_| part.len() <= 2);
    (parts.len() == 6).then_some(())?;
    parts.into_iter().try_fold(0, |value, part| Some(value << 8 | u128::from(byte(part)?)))
}

pub fn address(word: &str) -> Option<(Family, u128)> {
    Some(match word.parse().ok()? {
        IpAddr::V4(address) => (Family::V4, address.to_bits().into()),
        IpAddr::V6(address) => (Family::V6, address.to_bits()),
    })
}

/// The bits of an address that a prefix of `length` leaves free.
pub fn host_bits(family: Family, length: u128) -> Option<u128> {
    let width: u128 = if family == Family::V4 { 32 } else { 128 };
    let free = width.checked_sub(length)? as u32;
    Some(u128::MAX.checked_shr(128 - free).unwrap_or(0))
}

/// The bits that `mask` leaves free, if it is a prefix.
pub fn free_bits(mask: u128, max: u128) -> Option<u128> {
    let free = !mask & max;
    (free & free.wrapping_add(1) == 0).then_some(free)
}

/// An address, `first-last`, or a prefix with a length or a mask. Host bits are ignored, as netfilter does.
pub fn addresses(word: &str) -> Option<(Family, Span)> {
    if let Some((first, last)) = word.split_once('-') {
        let ((family, low), (other, high)) = (address(first)?, address(last)?);
        return (family == other).then_some((family, (low, high)));
    }
    let (text, mask) = word.split_once('/').map_or((word, None), |(text, mask)| (text, Some(mask)));
    let (family, value) = address(text)?;
    let free = match mask.map(|mask| (mask, address(mask))) {
        None => 0,
        Some((_, Some((other, mask)))) if other == family => free_bits(mask, host_bits(family, 0)?)?,
        Some((length, _)) => host_bits(family, number(length, 128)?)?,
    };
    Some((family, (value & !free, value | free)))
}

/// The values up to `max` for which `holds`.
pub fn values_where(max: u128, holds: impl Fn(u128) -> bool) -> Values {
    Values::of((0..=max).filter(|value| holds(*value)))
}

/// `count` packets in `seconds`; by the second, if that is a whole number.
pub fn rate(count: u128, seconds: u128, burst: u128, per: Per) -> Option<Rate> {
    let fits = |value: u128| u64::try_from(value).ok().filter(|value| (1..=1_000_000_000).contains(value));
    let period = u32::try_from(seconds).ok().filter(|seconds| (1..=Seconds::MAX.0).contains(seconds))?;
    let (count, period) = if count.is_multiple_of(seconds) { (count / seconds, 1) } else { (count, period) };
    Some(Rate {
        amount: fits(count)?,
        unit: Unit::Packets,
        period: Seconds(period),
        burst: fits(burst)?,
        per,
    })
}

/// The seconds in a unit of time, which may be abbreviated.
pub fn seconds(unit: &str) -> Option<u128> {
    let units = [("second", 1), ("minute", 60), ("hour", 3600), ("day", 86_400), ("week", 604_800)];
    let unit = unit.to_ascii_lowercase();
    units
        .into_iter()
        .find(|(name, _)| !unit.is_empty() && name.starts_with(&unit))
        .map(|(_, seconds)| seconds)
}

/// An ICMP type by number or name, with a code if the name stands for one.
pub fn icmp(word: &str, family: Family) -> Option<(u128, Option<u128>)> {
    #[rustfmt::skip]
    const V4: names::Table<(u8, Option<u8>)> = &[
        ("pong", (0, None)), ("ping", (8, None)), ("ttl-exceeded", (11, None)),
        ("network-unreachable", (3, Some(0))), ("host-unreachable", (3, Some(1))),
        ("protocol-unreachable", (3, Some(2))), ("port-unreachable", (3, Some(3))),
        ("fragmentation-needed", (3, Some(4))), ("source-route-failed", (3, Some(5))),
        ("network-unknown", (3, Some(6))), ("host-unknown", (3, Some(7))),
        ("network-prohibited", (3, Some(9))), ("host-prohibited", (3, Some(10))),
        ("tos-network-unreachable", (3, Some(11))), ("tos-host-unreachable", (3, Some(12))),
        ("communication-prohibited", (3, Some(13))), ("host-precedence-violation", (3, Some(14))),
        ("precedence-cutoff", (3, Some(15))), ("network-redirect", (5, Some(0))),
        ("host-redirect", (5, Some(1))), ("tos-network-redirect", (5, Some(2))),
        ("tos-host-redirect", (5, Some(3))), ("ttl-zero-during-transit", (11, Some(0))),
        ("ttl-zero-during-reassembly", (11, Some(1))), ("ip-header-bad", (12, Some(0))),
        ("required-option-missing", (12, Some(1))),
    ];
    #[rustfmt::skip]
    const V6: names::Table<(u8, Option<u8>)> = &[
        ("ping", (128, None)), ("pong", (129, None)), ("ttl-exceeded", (3, None)),
        ("mld-listener-reduction", (132, None)), ("ind-neighbor-solicit", (141, None)),
        ("ind-neighbor-advert", (142, None)), ("no-route", (1, Some(0))),
        ("communication-prohibited", (1, Some(1))), ("beyond-scope", (1, Some(2))),
        ("address-unreachable", (1, Some(3))), ("port-unreachable", (1, Some(4))),
        ("failed-policy", (1, Some(5))), ("reject-route", (1, Some(6))),
        ("ttl-zero-during-transit", (3, Some(0))), ("ttl-zero-during-reassembly", (3, Some(1))),
        ("bad-header", (4, Some(0))), ("unknown-header-type", (4, Some(1))), ("unknown-option", (4, Some(2))),
    ];
    if let Some(kind) = number(word, 0xff) {
        return Some((kind, None));
    }
    if let Some((kind, code)) = names::find(if family == Family::V4 { V4 } else { V6 }, word) {
        return Some((kind.into(), code.map(Into::into)));
    }
    let both = names::find(names::ICMP_TYPES, word)?;
    Some((if family == Family::V4 { both.icmp } else { both.icmpv6 }?.low.into(), None))
}

/// An ICMP code as nft names it, whatever the type.
pub fn icmp_code(word: &str, family: Family) -> Option<u128> {
    #[rustfmt::skip]
    const V4: names::Table<u8> = &[
        ("net-unreachable", 0), ("host-unreachable", 1), ("prot-unreachable", 2), ("port-unreachable", 3),
        ("frag-needed", 4), ("net-prohibited", 9), ("host-prohibited", 10), ("admin-prohibited", 13),
    ];
    #[rustfmt::skip]
    const V6: names::Table<u8> = &[
        ("no-route", 0), ("admin-prohibited", 1), ("addr-unreachable", 3), ("port-unreachable", 4),
        ("policy-fail", 5), ("reject-route", 6),
    ];
    named(if family == Family::V4 { V4 } else { V6 }, word, 0xff)
}
