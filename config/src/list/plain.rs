//! A line that starts with its entry. What follows is a count, a description, or columns that have no names.

use super::Fault;
use super::cells::{Cells, SEPARATORS};
use super::column::{Column, Field};
use super::entry::{self, resembles_address, skip_separators, word};
use super::pairs::{Pairs, is_country, two_addresses};
use super::records::Records;
use crate::Error;
use crate::language::Addresses;

const CONTINENTS: [&str; 7] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA"];

pub(super) fn read<'a>(line: &'a str, pairs: &mut Pairs, records: &mut Records) -> Result<(), Fault<'a>> {
    let (entry, rest) = entry::leading(line)?;
    let first = &line[..line.len() - rest.len()];
    let next = skip_separators(rest);
    let (second, after) = next.split_at(word(next).len());
    if resembles_address(second) {
        let entry = pair(first, second, after, pairs, records).ok_or_else(|| two_addresses(line))?;
        records.add(entry, located(after));
    } else if matches!(first, "0.0.0.0" | "127.0.0.1") && second.contains('.') {
        return Err((
            line,
            Error::new("this is a line of a hosts file, which lists names and not addresses"),
        ));
    } else {
        refuse_further(entry, rest)?;
        records.add(entry, fields(rest));
    }
    Ok(())
}

/// A network and its mask, or the two ends of a range, if anything says which.
fn pair(
    first: &str,
    second: &str,
    after: &str,
    pairs: &mut Pairs,
    records: &mut Records,
) -> Option<Addresses> {
    let third = word(skip_separators(after));
    let range = entry::between(first, second).ok();
    if range.is_some() && range == entry::with_length(first, third).ok() {
        return range;
    }
    let ends = range.filter(|_| !resembles_address(third));
    if let Some(range) = ends.filter(|range| pairs.accepts(*range, fields(after).map(|field| field.text))) {
        records.describe(range);
        return Some(range);
    }
    entry::with_length(first, second).ok().filter(|_| second.starts_with("255."))
}

/// Words that are not understood may make a range or a second entry of an address that follows them. Only a
/// comment, another column or a route's gateway is known to do neither.
fn refuse_further(entry: Addresses, rest: &str) -> Result<(), Fault<'_>> {
    let cell = rest.split(['\t', ',', ';', '|', '#']).next().unwrap_or_default();
    if cell.is_empty() || word(skip_separators(cell)).eq_ignore_ascii_case("via") {
        return Ok(());
    }
    let is_covered = |other: Addresses| {
        let (own, bits) = (entry.bits(), other.bits());
        other.family() == entry.family() && own.low <= bits.low && bits.high <= own.high
    };
    let mut others = entry::addresses_in(cell.split(" //").next().unwrap_or_default());
    match others.find(|other| !entry::published(other).is_ok_and(is_covered)) {
        Some(other) => Err((
            other,
            Error::about(other, "is a second address on this line")
                .with_help("write a range as FIRST-LAST, and put `#` before a remark"),
        )),
        None => Ok(()),
    }
}

/// The columns in `rest`, or without any its words and all of it.
fn fields(rest: &str) -> impl Iterator<Item = Field<'_>> {
    let lazily = std::iter::once(rest).flat_map(|rest| {
        let rest = rest.trim_start_matches(['"', ' ']);
        let separator = rest.chars().next().filter(|first| SEPARATORS.contains(first));
        let remark = rest.split('#').next().filter(|_| separator.is_none()).unwrap_or_default();
        let separator = separator.or_else(|| remark.chars().find(|c| SEPARATORS.contains(c)));
        let cells = Cells::new(rest, separator.unwrap_or('#'));
        cells.map(|cell| cell.split(" #").next().unwrap_or_default()).chain(remark.split(' '))
    });
    lazily.filter(|text| !text.is_empty()).map(Field::unnamed)
}

/// The fields after a range, where a continent may come before the country.
fn located(rest: &str) -> impl Iterator<Item = Field<'_>> {
    fields(rest).enumerate().map(move |(at, field)| {
        let is_continent = at == 0
            && CONTINENTS.iter().any(|code| code.eq_ignore_ascii_case(field.text))
            && fields(rest).nth(1).is_some_and(|next| is_country(next.text));
        if is_continent { Field { column: Column::Continent, ..field } } else { field }
    })
}
