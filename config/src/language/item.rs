//! The items that values are made of: for each kind, how one is read and how it is printed.

use std::fmt::{self, Write};
use std::sync::Arc;

use super::lexer::{is_word, quote, unquote};
use super::names::{self, Table};
use super::{
    Addresses, Cast, Extension, Family, Flags, Fragment, IcmpType, Interface, Range, ReversePath, Standing,
    State, rule,
};
use crate::text::is_unprintable;
use crate::{Error, list};

/// A kind of item.
pub struct Kind<T> {
    /// What one is called, with its article.
    pub what: &'static str,
    pub parse: fn(&str) -> Result<T, Error>,
    pub print: fn(&T, &mut dyn Write) -> fmt::Result,
    /// Reads a list file, if the kind has formats of its own.
    pub(crate) listed: Option<list::ListReader<T>>,
}

impl<T> Kind<T> {
    const fn new(
        what: &'static str,
        parse: fn(&str) -> Result<T, Error>,
        print: fn(&T, &mut dyn Write) -> fmt::Result,
    ) -> Self {
        Self { what, parse, print, listed: None }
    }

    pub fn text(&self, item: &T) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = (self.print)(item, &mut text);
        text
    }
}

macro_rules! numeric {
    ($what:literal, $max:expr, $names:expr) => {
        Kind::new($what, |text| range(text, $what, $max, $names), print_range)
    };
}

macro_rules! keyword {
    ($what:literal, $names:expr) => {
        Kind::new(
            $what,
            |text| keyword(text, $what, $names),
            |item, out| out.write_str(names::name_of($names, item).unwrap_or_default()),
        )
    };
}

pub const ADDRESS: Kind<Addresses> = Kind {
    listed: Some(list::read_addresses),
    ..Kind::new("an address", str::parse, |item, out| write!(out, "{item}"))
};
pub const PORT: Kind<Range<u16>> = numeric!("a port", u16::MAX, names::PORTS);
pub const VLAN: Kind<Range<u16>> = numeric!("a VLAN ID", 4095, &[]);
pub const ICMP_CODE: Kind<Range<u8>> = numeric!("an ICMP code", u8::MAX, &[]);
pub const TTL: Kind<Range<u8>> = numeric!("a TTL", u8::MAX, &[]);
pub const DSCP: Kind<Range<u8>> = numeric!("a DSCP value", 63, names::DSCP);
pub const LENGTH: Kind<Range<u32>> = numeric!("a packet length", MAX_LENGTH, &[]);
pub const PROTOCOL: Kind<Range<u8>> =
    Kind { print: print_protocol, ..numeric!("a protocol", u8::MAX, names::PROTOCOLS) };
pub const FAMILY: Kind<Family> = keyword!("a family", names::FAMILIES);
pub const FRAGMENT: Kind<Fragment> = keyword!("a kind of fragment", names::FRAGMENTS);
pub const STATE: Kind<State> = keyword!("a state", names::STATES);
pub const STANDING: Kind<Standing> = keyword!("a state", names::STANDINGS);
pub const REVERSE_PATH: Kind<ReversePath> = keyword!("a kind of reverse path", names::REVERSE_PATHS);
pub const CAST: Kind<Cast> = keyword!("a kind of frame", names::CASTS);
pub const EXTENSION: Kind<Extension> = keyword!("a kind of extension header", names::EXTENSIONS);
pub const INTERFACE: Kind<Interface> = Kind::new("an interface", interface, print_interface);
/// An interface after `out`, where `none` is a word of the language.
pub const WAY_OUT: Kind<Interface> = Kind::new(INTERFACE.what, way_out, print_way_out);
pub const MAC: Kind<Range<u64>> = Kind::new("a MAC address", macs, print_macs);
pub const ICMP_TYPE: Kind<IcmpType> = Kind::new("an ICMP type", icmp_type, print_icmp_type);
pub const FLAGS: Kind<Flags> = Kind::new("a test of TCP flags", flags, print_flags);

/// `mac none`: a link without Ethernet headers.
pub const NO_MAC: Range<u64> = Range::point(1 << 48);

/// An IPv6 packet's payload length does not count its header.
pub(super) const MAX_LENGTH: u32 = 0xffff + 40;

/// A decimal or `0x` number. One that is too large for the result comes out as its largest value.
pub(crate) fn number(text: &str) -> Option<u64> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', digits @ ..] => (digits, 16),
        digits => (digits, 10),
    };
    let value = digits.iter().try_fold(0u64, |value, digit| {
        Some(value.saturating_mul(radix.into()).saturating_add(char::from(*digit).to_digit(radix)?.into()))
    });
    value.filter(|_| !digits.is_empty())
}

fn range<T>(text: &str, what: &str, max: T, table: Table<T>) -> Result<Range<T>, Error>
where
    T: Copy + Into<u64> + TryFrom<u64>,
{
    let one = |text: &str| number(text).or_else(|| names::find(table, text).map(Into::into));
    // Names have hyphens too, so each one is tried as the middle of a range.
    let ends = one(text).map(|value| (value, value)).or_else(|| {
        text.match_indices('-').take(4).find_map(|(at, _)| Some((one(&text[..at])?, one(&text[at + 1..])?)))
    });
    let max: u64 = max.into();
    let Some((low, high)) = ends else {
        let error = Error::about(text, format_args!("is not {what}"));
        return Err(if text.contains([':', '–', '—']) || text.contains("..") || text.ends_with('-') {
            error.with_help("write a range as LOW-HIGH, with a plain hyphen and no spaces")
        } else if text.eq_ignore_ascii_case("any") || text.eq_ignore_ascii_case("all") {
            error.with_help("leave the clause out to match everything")
        } else {
            error.with_help(format!("write a number from 0 to {max}")).suggesting(text, names::all(table))
        });
    };
    match (T::try_from(low), T::try_from(high)) {
        (Ok(first), Ok(last)) if low <= high && high <= max => Ok(Range { low: first, high: last }),
        _ if low.max(high) > max => {
            Err(Error::about(text, format_args!("is too large: {what} is 0 to {max}")))
        }
        _ => Err(Error::about(text, "runs backwards").with_help(format!("write `{high}-{low}`"))),
    }
}

fn print_range<T: fmt::Display + PartialEq>(range: &Range<T>, out: &mut dyn Write) -> fmt::Result {
    match range {
        Range { low, high } if low == high => write!(out, "{low}"),
        Range { low, high } => write!(out, "{low}-{high}"),
    }
}

fn print_protocol(range: &Range<u8>, out: &mut dyn Write) -> fmt::Result {
    match names::name_of(names::PROTOCOLS, &range.low) {
        Some(name) if range.low == range.high => out.write_str(name),
        _ => print_range(range, out),
    }
}

fn keyword<T: Clone>(text: &str, what: &str, table: Table<T>) -> Result<T, Error> {
    names::find(table, text).ok_or_else(|| {
        Error::about(text, format_args!("is not {what}"))
            .with_help(format!("the choices are {}", names::all(table).collect::<Vec<_>>().join(", ")))
            .suggesting(text, names::all(table))
    })
}

fn interface(text: &str) -> Result<Interface, Error> {
    const LONGEST: usize = 15;
    let (mut name, is_prefix) = if text.starts_with('"') {
        (unquote(text)?, text.ends_with("*\""))
    } else if rule::is_keyword(text) {
        return Err(Error::about(text, "is a keyword, where an interface should be")
            .with_help("if an interface has this name, put it in double quotes"));
    } else if text.ends_with('+')
        || text.contains(is_unprintable)
        || text.strip_suffix('*').unwrap_or(text).contains(['*', '?', '[', '!', '\''])
    {
        return Err(Error::about(text, "is not an interface").with_help(
            "the only pattern is a `*` at the end, as in `eth*`; put an unusual name in double quotes",
        ));
    } else {
        (text.to_owned(), text.ends_with('*'))
    };
    if is_prefix {
        name.pop();
    }
    if name.len() > LONGEST || (name.is_empty() && !is_prefix) || name.contains(['/', ' ', '“', '”']) {
        return Err(Error::about(text, "is not an interface")
            .with_help(format!("a name has 1 to {LONGEST} bytes, without `/` or spaces")));
    }
    let name = Arc::from(name);
    Ok(if is_prefix { Interface::Prefixed(name) } else { Interface::Named(name) })
}

fn print_interface(item: &Interface, out: &mut dyn Write) -> fmt::Result {
    let (name, star) = match item {
        Interface::Named(name) => (name, ""),
        Interface::Prefixed(prefix) => (prefix, "*"),
    };
    let bare = format!("{name}{star}");
    if is_word(&bare) && !bare.starts_with('@') && interface(&bare).is_ok_and(|read| read == *item) {
        return out.write_str(&bare);
    }
    let quoted = quote(name).replace('*', r"\u{2a}");
    write!(out, "{}{star}\"", &quoted[..quoted.len() - 1])
}

fn way_out(text: &str) -> Result<Interface, Error> {
    if !text.eq_ignore_ascii_case("none") {
        return interface(text);
    }
    Err(Error::new("`out none` stands alone, without `not` and outside a list").with_help(
        "`out *` matches every packet that is forwarded; put an interface of this name in double quotes",
    ))
}

fn print_way_out(item: &Interface, out: &mut dyn Write) -> fmt::Result {
    match item {
        Interface::Named(name) if name.eq_ignore_ascii_case("none") => out.write_str(&quote(name)),
        _ => print_interface(item, out),
    }
}

fn macs(text: &str) -> Result<Range<u64>, Error> {
    const WRITTEN: usize = "00:00:00:00:00:00".len();
    if text.eq_ignore_ascii_case("none") {
        return Ok(NO_MAC);
    }
    let one = |text: &str| {
        let octets = text.split([':', '-']).try_fold(0u64, |value, octet| {
            let is_hex = octet.len() == 2 && octet.bytes().all(|byte| byte.is_ascii_hexdigit());
            Some(value << 8 | u64::from_str_radix(octet, 16).ok().filter(|_| is_hex)?)
        });
        octets.filter(|_| text.len() == WRITTEN)
    };
    let ends = text.split_at_checked(WRITTEN).and_then(|(first, rest)| match rest {
        "" => Some(Range::point(one(first)?)),
        _ => Some(Range { low: one(first)?, high: one(rest.strip_prefix('-')?)? }),
    });
    match ends {
        Some(range) if range.low <= range.high => Ok(range),
        Some(_) => Err(Error::about(text, "runs backwards")),
        None => Err(Error::about(text, "is not a MAC address").with_help("write it as 02:00:5e:10:00:01")),
    }
}

fn print_macs(range: &Range<u64>, out: &mut dyn Write) -> fmt::Result {
    if *range == NO_MAC {
        return out.write_str("none");
    }
    let text = |mac: u64| {
        let [_, _, a, b, c, d, e, f] = mac.to_be_bytes();
        format!("{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    };
    print_range(&Range { low: text(range.low), high: text(range.high) }, out)
}

fn icmp_type(text: &str) -> Result<IcmpType, Error> {
    let numbers = |text| range(text, "an ICMP type", u8::MAX, &[]).map(Some);
    match text.split_once(':') {
        Some((proto, rest)) if proto.eq_ignore_ascii_case("icmp") => {
            Ok(IcmpType { icmp: numbers(rest)?, icmpv6: None })
        }
        Some((proto, rest)) if proto.eq_ignore_ascii_case("icmpv6") => {
            Ok(IcmpType { icmp: None, icmpv6: numbers(rest)? })
        }
        _ => names::find(names::ICMP_TYPES, text).map(Ok).unwrap_or_else(|| match numbers(text) {
            Ok(both) => Ok(IcmpType { icmp: both, icmpv6: both }),
            Err(error) => Err(error.suggesting(text, names::all(names::ICMP_TYPES))),
        }),
    }
}

/// An item that only a program would make, with other numbers in each family, prints as two.
fn print_icmp_type(item: &IcmpType, out: &mut dyn Write) -> fmt::Result {
    if let Some(name) = names::name_of(names::ICMP_TYPES, item) {
        return out.write_str(name);
    }
    if let Some(both) = item.icmp.filter(|_| item.icmp == item.icmpv6) {
        return print_range(&both, out);
    }
    if let Some(range) = item.icmp {
        out.write_str("icmp:")?;
        print_range(&range, out)?;
    }
    if let Some(range) = item.icmpv6 {
        out.write_str(if item.icmp.is_some() { ", icmpv6:" } else { "icmpv6:" })?;
        print_range(&range, out)?;
    }
    Ok(())
}

/// TCP flags joined by commas, `none` or `all`.
pub fn flag_bits(text: &str) -> Result<u8, Error> {
    match text {
        _ if text.eq_ignore_ascii_case("none") => Ok(0),
        _ if text.eq_ignore_ascii_case("all") => Ok(u8::MAX),
        _ => text
            .split(',')
            .try_fold(0, |bits, name| Ok(bits | keyword(name, "a TCP flag", names::TCP_FLAGS)?)),
    }
}

/// What [`flag_bits`] reads.
pub fn flag_names(bits: u8) -> String {
    let set = names::TCP_FLAGS.iter().filter(|(_, bit)| bits & bit != 0);
    match bits {
        0 => "none".to_owned(),
        u8::MAX => "all".to_owned(),
        _ => set.map(|(name, _)| *name).collect::<Vec<_>>().join(","),
    }
}

fn flags(text: &str) -> Result<Flags, Error> {
    let Some((set, examined)) = text.split_once('/') else {
        let set = flag_names(flag_bits(text)?);
        return Err(Error::about(text, "does not say which flags are examined").with_help(format!(
            "write SET/EXAMINED: `{set}/all` for exactly these flags, `syn/syn,ack` for SYN without ACK"
        )));
    };
    if examined.contains('/') {
        return Err(Error::about(text, "is more than one test of flags")
            .with_help("put a space after the comma between two items"));
    }
    let flags = Flags { set: flag_bits(set)?, examined: flag_bits(examined)? };
    match flags.set & !flags.examined {
        0 => Ok(flags),
        unseen => {
            Err(Error::about(text, format_args!("asks for {} without examining it", flag_names(unseen)))
                .with_help("every flag before the slash must also come after it"))
        }
    }
}

fn print_flags(flags: &Flags, out: &mut dyn Write) -> fmt::Result {
    write!(out, "{}/{}", flag_names(flags.set), flag_names(flags.examined))
}
