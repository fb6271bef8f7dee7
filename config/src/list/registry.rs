//! The statistics of the regional registries, `delegated-*`, in the plain and the extended form:
//! `registry|country|type|start|size|date|status[|holder]`.

use std::net::Ipv4Addr;

use smallvec::SmallVec;

use super::column::Field;
use super::records::Records;
use super::{Fault, entry};
use crate::Error;
use crate::language::{Addresses, Range};

const REGISTRIES: [&str; 7] = ["afrinic", "apnic", "arin", "iana", "lacnic", "ripencc", "nro"];
const NOT_DELEGATED: [&str; 2] = ["available", "reserved"];

fn is_one_of(words: &[&str], word: &str) -> bool {
    words.iter().any(|known| known.eq_ignore_ascii_case(word))
}

/// Gives whether `line` is of this format.
pub(super) fn read<'a>(line: &'a str, records: &mut Records) -> Result<bool, Fault<'a>> {
    let cells: SmallVec<[&str; 10]> = line.split('|').map(str::trim_ascii).collect();
    match cells[..] {
        [version, registry, _, _, _, _, _]
            if is_one_of(&REGISTRIES, registry) && version.parse::<f32>().is_ok() => {}
        [registry, _, ..] if is_one_of(&REGISTRIES, registry) => record(line, &cells, records)?,
        _ => return Ok(false),
    }
    Ok(true)
}

fn record<'a>(line: &'a str, cells: &[&'a str], records: &mut Records) -> Result<(), Fault<'a>> {
    let &[registry, country, kind, start, size, _, status, ref holder @ ..] = cells else {
        let is_summary = cells.last().is_some_and(|last| last.eq_ignore_ascii_case("summary"));
        return if is_summary { Ok(()) } else { Err((line, Error::new("this record is cut short"))) };
    };
    if let Some(other) = holder.iter().chain([&status]).find(|cell| entry::address_at(cell).is_some()) {
        return Err((other, Error::about(other, "is a second address on this line")));
    }
    let entry = match (kind.to_ascii_lowercase().as_str(), start.contains(':')) {
        ("asn", _) => return Ok(()),
        ("ipv4", false) => counted(start, size)?,
        ("ipv6", true) => entry::with_length(start, size)?,
        _ => return Err((kind, Error::about(kind, "is not the type of this record"))),
    };
    if !is_one_of(&NOT_DELEGATED, status) {
        records.describe(entry);
        let fields = [registry, country, kind, status].into_iter().chain(holder.first().copied());
        records.add(entry, fields.map(Field::other));
    } else if records.is_selecting() {
        records.add(entry, [Field::other(status)]);
    }
    Ok(())
}

/// The size of an IPv4 record is a number of addresses, and not always a power of two.
fn counted<'a>(start: &'a str, size: &'a str) -> Result<Addresses, Fault<'a>> {
    let low = match entry::published(start)? {
        Addresses::V4(range) if range.low == range.high => range.low,
        _ => return Err((start, Error::about(start, "is not one address"))),
    };
    let high = size.parse::<u32>().ok().and_then(|size| low.to_bits().checked_add(size.checked_sub(1)?));
    let high =
        high.ok_or_else(|| (size, Error::about(size, "is not a number of addresses that fits here")))?;
    Ok(Addresses::V4(Range { low, high: Ipv4Addr::from(high) }))
}
