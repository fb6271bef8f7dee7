//! One entry in all its spellings, and how to tell an address from the words around it.

use std::net::{IpAddr, Ipv4Addr};

use super::Fault;
use crate::Error;
use crate::language::{Addresses, Spelling};

/// Hyphens, dashes and tildes, as keyboards and word processors make them.
const DASHES: [char; 16] =
    ['-', '~', '‐', '‑', '‒', '–', '—', '―', '−', '﹘', '﹣', '－', '～', '〜', '…', '\u{ad}'];
const RANGE_WORDS: [&str; 4] = ["to", "through", "thru", "until"];
const MASK_WORDS: [&str; 3] = ["netmask", "mask", "prefixlen"];

pub(super) fn published(text: &str) -> Result<Addresses, Fault<'_>> {
    Addresses::parse(text, Spelling::Published).map_err(|error| (text, error))
}

pub(super) fn between<'a>(first: &str, last: &'a str) -> Result<Addresses, Fault<'a>> {
    Addresses::between(first, last, Spelling::Published).map_err(|error| (last, error))
}

/// `length` is a number of bits or a dotted mask.
pub(super) fn with_length<'a>(first: &str, length: &'a str) -> Result<Addresses, Fault<'a>> {
    Addresses::parse(&format!("{first}/{length}"), Spelling::Published).map_err(|error| (length, error))
}

/// The entry that is all of `text`.
pub(super) fn alone(text: &str) -> Result<Addresses, Fault<'_>> {
    match leading(text)? {
        (entry, "") => Ok(entry),
        _ => Err((text, Error::about(text, "is more than an IP address, prefix or range"))),
    }
}

/// The entry that `text` starts with, and what follows it.
pub(super) fn leading(text: &str) -> Result<(Addresses, &str), Fault<'_>> {
    let (first, rest) = address_at(text).ok_or_else(|| invalid(text))?;
    let entry = published(first)?;
    let next = skip_separators(rest);
    let gap = &rest[..rest.len() - next.len()];
    let is_in_cell = gap.bytes().all(|byte| byte == b' ');
    if let Some(after) = after_range_sign(next).filter(|after| !is_remark(gap, next, after)) {
        let end = skip_separators(after);
        if resembles_address(word(end)) {
            let (last, rest) = address_at(end).ok_or_else(|| invalid(end))?;
            return Ok((between(first, last)?, rest));
        } else if is_in_cell && word(end).is_empty() {
            return Err((text, Error::new("this range has no end")));
        } else if is_in_cell && may_be_short_end(first, end) {
            let error = Error::about(word(end), "could be the end of a range");
            return Err((word(end), error.with_help("write both ends in full, or put `#` before a remark")));
        } else if gap.is_empty() {
            return Err(invalid(text));
        }
    } else if MASK_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word(next))) {
        let after = skip_separators(&next[word(next).len()..]);
        let mask = word(after);
        if mask.starts_with("255.") || (is_in_cell && !mask.starts_with(char::is_alphabetic)) {
            return Ok((with_length(first, mask)?, &after[mask.len()..]));
        }
    } else if next.starts_with('/') && !next.starts_with("//") {
        return Err((word(next), Error::new("a prefix cannot have a space before its slash")));
    }
    Ok((entry, rest))
}

/// Why the word that `text` starts with is no entry.
pub(super) fn invalid(text: &str) -> Fault<'_> {
    let word = Some(word(text)).filter(|word| !word.is_empty()).unwrap_or(text);
    published(word).err().unwrap_or_else(|| (text, Error::about(text, "is not an entry")))
}

/// What follows the dash or the word that `text` starts with, if that can join the ends of a range.
fn after_range_sign(text: &str) -> Option<&str> {
    if text.starts_with(DASHES) || text.starts_with("..") {
        return Some(text.trim_start_matches(DASHES).trim_start_matches('.'));
    }
    let (word, rest) = text.split_at(word(text).len());
    RANGE_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)).then_some(rest)
}

/// `A ; to B` has a comment, whereas `A;to;B` is a spreadsheet's row.
fn is_remark(gap: &str, sign: &str, after: &str) -> bool {
    gap.contains(';') && !after.starts_with(';') && !sign.starts_with(['-', '–'])
}

/// As in `192.0.2.10 - 99`. With words after it, a number that is too small for that is a count.
fn may_be_short_end(first: &str, text: &str) -> bool {
    let end = word(text);
    let is_alone = !text[end.len()..].trim_start_matches(' ').starts_with(char::is_alphabetic);
    match first.rsplit_once('.') {
        _ if first.contains('/') => false,
        Some((_, last_octet)) => match end.parse::<u8>() {
            Ok(number) => is_alone || last_octet.parse().is_ok_and(|octet: u8| number > octet),
            Err(_) => end.split('.').all(|octet| octet.parse::<u8>().is_ok()),
        },
        None => {
            let is_group = |group: &str| group.len() <= 4 && group.bytes().all(|it| it.is_ascii_hexdigit());
            end.split(':').all(is_group) && (is_alone || end.contains(|c: char| c.is_ascii_digit()))
        }
    }
}

pub(super) fn is_address_byte(byte: u8) -> bool {
    byte.is_ascii_hexdigit() || matches!(byte, b'.' | b':' | b'/')
}

fn is_separator(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b',' | b';' | b'|' | b'"')
}

pub(super) fn skip_separators(text: &str) -> &str {
    &text[text.bytes().position(|byte| !is_separator(byte)).unwrap_or(text.len())..]
}

/// What comes before the first separator or comment.
pub(super) fn word(text: &str) -> &str {
    &text[..text.bytes().position(|byte| is_separator(byte) || byte == b'#').unwrap_or(text.len())]
}

/// What has the shape of an address or a prefix at the start of `text`, and the rest.
pub(super) fn address_at(text: &str) -> Option<(&str, &str)> {
    let bytes = text.as_bytes();
    let end =
        (0..bytes.len()).find(|&at| !is_address_byte(bytes[at]) || matches!(bytes[at..], [b'.', b'.', ..]));
    let (address, rest) = text.split_at(end.unwrap_or(bytes.len()));
    let is_whole = match rest.as_bytes() {
        [] | [b'#' | b'.', ..] => true,
        [byte, ..] => is_separator(*byte) || rest.starts_with(DASHES),
    };
    (is_whole && has_address_shape(address)).then_some((address, rest))
}

/// The numbers may be out of range: a mistyped address must be refused, and not pass for a word.
fn has_address_shape(word: &str) -> bool {
    let (mut dots, mut colons, mut letters, mut previous, mut is_shortened) = (0, 0, 0, 0, false);
    for byte in word.bytes().take_while(|byte| *byte != b'/') {
        match byte {
            b'0'..=b'9' => {}
            b'.' if previous != 0 => dots += 1,
            b':' => (colons, is_shortened) = (colons + 1, is_shortened || previous == b':'),
            _ if byte.is_ascii_hexdigit() => letters += 1,
            _ => return false,
        }
        previous = byte;
    }
    is_shortened || colons == 7 || (dots == 3 && (colons == 6 || colons + letters == 0))
}

/// Whether `word` may be meant as an address, in a place where one is likely.
pub(super) fn resembles_address(word: &str) -> bool {
    let count = |wanted| word.bytes().filter(|byte| *byte == wanted).count();
    let is_dotted = word.starts_with(|c: char| c.is_ascii_digit()) && count(b'.') == 3;
    is_dotted || count(b':') == 7 || word.contains("::")
}

/// The addresses and prefixes anywhere in `text`.
pub(super) fn addresses_in(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '.' | ':' | '/'));
    words.filter(|word| word.bytes().any(|byte| byte.is_ascii_digit())).filter_map(|word| {
        let word = word.trim_matches('.');
        std::iter::once(word).chain(word.split(':')).find(|part| has_address_shape(part))
    })
}

pub(super) fn holds_address(text: &str) -> bool {
    addresses_in(text).next().is_some()
}

/// A server that listens on both families logs an IPv4 client as `::ffff:a.b.c.d`, which no packet carries.
/// Networks stay as they are: lists of bogons have `::ffff:0:0/96`, and do not mean all of IPv4 by it.
pub(super) fn unmapped(entry: Addresses) -> Addresses {
    match entry {
        Addresses::V6(range) if range.low == range.high => IpAddr::V6(range.low).to_canonical().into(),
        _ => entry,
    }
}

/// Whether `entry` is more than one of the IPv4-mapped addresses, and less than all.
pub(super) fn is_mapped_network(entry: &Addresses) -> bool {
    let Addresses::V6(range) = entry else { return false };
    let ends = range.low.to_ipv4_mapped().zip(range.high.to_ipv4_mapped());
    ends.is_some_and(|ends| ends.0 != ends.1 && ends != (Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST))
}
