//! Addresses, prefixes and ranges of addresses, as text.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use super::{Addresses, Family, Range};
use crate::Error;

/// Who wrote an address, which decides what to make of the doubtful forms.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spelling {
    /// A person, who can be asked: `10.1.2.3/8` and `010.0.0.1` are refused.
    Typed,
    /// A program: bits beyond the prefix are ignored, and padded octets are decimal.
    Published,
}

impl Addresses {
    /// The prefix of `length` bits that holds `address`, or `None` if the address is not that long.
    pub fn prefix(address: IpAddr, length: u32) -> Option<Self> {
        Some(match address {
            IpAddr::V4(address) if length <= 32 => {
                let (bits, host) = (address.to_bits(), u32::MAX.checked_shr(length).unwrap_or(0));
                Self::V4(Range { low: (bits & !host).into(), high: (bits | host).into() })
            }
            IpAddr::V6(address) if length <= 128 => {
                let (bits, host) = (address.to_bits(), u128::MAX.checked_shr(length).unwrap_or(0));
                Self::V6(Range { low: (bits & !host).into(), high: (bits | host).into() })
            }
            _ => return None,
        })
    }

    pub fn family(&self) -> Family {
        match self {
            Self::V4(_) => Family::V4,
            Self::V6(_) => Family::V6,
        }
    }

    /// The first and the last address, as numbers.
    pub fn bits(&self) -> Range<u128> {
        match self {
            Self::V4(range) => Range { low: range.low.to_bits().into(), high: range.high.to_bits().into() },
            Self::V6(range) => Range { low: range.low.to_bits(), high: range.high.to_bits() },
        }
    }

    fn ends(&self) -> (IpAddr, IpAddr) {
        match *self {
            Self::V4(range) => (range.low.into(), range.high.into()),
            Self::V6(range) => (range.low.into(), range.high.into()),
        }
    }

    /// The addresses from `low` to `high`.
    pub(crate) fn between(low: &str, high: &str, spelling: Spelling) -> Result<Self, Error> {
        match (address(low, spelling)?, address(high, spelling)?) {
            (IpAddr::V4(low), IpAddr::V4(high)) if low <= high => Ok(Self::V4(Range { low, high })),
            (IpAddr::V6(low), IpAddr::V6(high)) if low <= high => Ok(Self::V6(Range { low, high })),
            (low, high) if low.is_ipv4() == high.is_ipv4() => {
                Err(Error::new(format!("the range {low}-{high} runs backwards"))
                    .with_help(format!("write `{high}-{low}`")))
            }
            (low, high) => Err(Error::new(format!("the range {low}-{high} mixes IPv4 and IPv6"))),
        }
    }

    pub(crate) fn parse(text: &str, spelling: Spelling) -> Result<Self, Error> {
        let Some(at) = text.bytes().position(|byte| byte == b'/' || byte == b'-') else {
            return address(text, spelling).map(Self::from);
        };
        let (first, second) = (&text[..at], &text[at + 1..]);
        let first_address = address(first, spelling).map_err(|error| match first {
            "" => not_an_address(text),
            _ if !first.contains(['.', ':']) => not_an_address(text),
            _ => error,
        })?;
        if text.as_bytes()[at] == b'-' {
            return Self::between(first, second, spelling).map_err(|error| {
                match second.contains(['.', ':']) {
                    true => error,
                    false => not_an_address(text).with_help("write both ends of a range in full"),
                }
            });
        }
        let length = prefix_length(second, first_address.is_ipv4());
        let prefix = length.and_then(|length| Self::prefix(first_address, length)).ok_or_else(|| {
            Error::about(text, "has no valid prefix length").with_help(match first_address {
                IpAddr::V4(_) => "after the slash comes 0 to 32, or a mask such as 255.255.255.0",
                IpAddr::V6(_) => "after the slash comes 0 to 128",
            })
        })?;
        if spelling == Spelling::Typed && prefix.ends().0 != first_address {
            return Err(Error::about(text, "has bits set beyond its prefix length")
                .with_help(format!("write `{prefix}` for the network, or `{first_address}` for the host")));
        }
        Ok(prefix)
    }
}

fn prefix_length(text: &str, is_v4: bool) -> Option<u32> {
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return text.parse().ok();
    }
    let mask = dotted(text).filter(|_| is_v4)?.0.to_bits();
    (mask.leading_ones() == mask.count_ones()).then_some(mask.count_ones())
}

fn address(text: &str, spelling: Spelling) -> Result<IpAddr, Error> {
    match dotted(text) {
        Some((address, true)) if spelling == Spelling::Typed => {
            Err(Error::about(text, "has leading zeros, which some programs read as octal")
                .with_help(format!("if it is decimal, write `{address}`")))
        }
        Some((address, _)) => Ok(address.into()),
        None => text.parse::<Ipv6Addr>().map(IpAddr::V6).map_err(|_| not_an_address(text)),
    }
}

fn not_an_address(text: &str) -> Error {
    Error::about(text, "is not an IP address, prefix or range").with_help(match text {
        _ if text.eq_ignore_ascii_case("any") => "leave the clause out to match every address",
        _ if text.contains(['–', '—', '−']) => "write a range with a plain hyphen",
        _ => "write 192.0.2.1, 192.0.2.0/24, 192.0.2.1-192.0.2.9 or 2001:db8::/32; host names are not looked up",
    })
}

/// Four decimal octets, and whether any has a leading zero.
fn dotted(text: &str) -> Option<(Ipv4Addr, bool)> {
    let (mut bits, mut octet, mut digits, mut dots, mut padded) = (0u32, 0u32, 0, 0, false);
    for byte in text.bytes() {
        match byte {
            b'0'..=b'9' if digits < 3 => {
                padded |= digits > 0 && octet == 0;
                octet = octet * 10 + u32::from(byte - b'0');
                digits += 1;
            }
            b'.' if digits > 0 && octet < 256 && dots < 3 => {
                (bits, octet, digits) = (bits << 8 | octet, 0, 0);
                dots += 1;
            }
            _ => return None,
        }
    }
    (dots == 3 && digits > 0 && octet < 256).then(|| ((bits << 8 | octet).into(), padded))
}

impl From<IpAddr> for Addresses {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::V4(Range::point(address)),
            IpAddr::V6(address) => Self::V6(Range::point(address)),
        }
    }
}

/// As in a rule.
impl FromStr for Addresses {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text, Spelling::Typed)
    }
}

impl fmt::Display for Addresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, last) = self.ends();
        let Range { low, high } = self.bits();
        let host = low ^ high;
        if host == 0 {
            write!(f, "{first}")
        } else if host.trailing_ones() == host.count_ones() && low & host == 0 {
            write!(f, "{first}/{}", if first.is_ipv4() { 32 } else { 128 } - host.count_ones())
        } else {
            write!(f, "{first}-{last}")
        }
    }
}
