//! Finds the entry among the fields of a table's row or of a JSON object.

use smallvec::SmallVec;

use super::column::{Column, Field};
use super::pairs::{Pairs, two_addresses};
use super::{Fault, entry};
use crate::Error;
use crate::language::Addresses;

/// The entry and the field that it starts in, unless no field has an address.
pub(super) fn entry_among<'a>(
    fields: &[Field<'a>],
    pairs: &mut Pairs,
) -> Result<Option<(Addresses, Field<'a>)>, Fault<'a>> {
    let length = fields.iter().find(|field| is_length(field));
    let found: SmallVec<[Field; 4]> = fields.iter().copied().filter(has_address).collect();
    let only = |column| {
        let mut named = found.iter().copied().filter(move |field| field.column == column);
        named.next().filter(|_| named.next().is_none())
    };
    if let (Some(first), Some(last)) = (only(Column::First).or(only(Column::Address)), only(Column::Last)) {
        return Ok(Some((entry::between(first.text, last.text)?, first)));
    }
    let is_unknown = |field: &Field| field.column <= Column::Other;
    let chosen = match found[..] {
        [] => return Ok(None),
        [one] => sole(one, fields, length.is_some())?,
        [first, last] if found.iter().all(is_unknown) => {
            let others = fields.iter().filter(|field| !has_address(field)).map(|field| field.text);
            let range = entry::between(first.text, last.text).ok().filter(|it| pairs.accepts(*it, others));
            return range.map(|range| Some((range, first))).ok_or_else(|| two_addresses(last.text));
        }
        [_, second, ..] => {
            let has_no_rival = found.iter().filter(|field| !is_unknown(field)).count() == 1;
            let named = only(Column::Cidr).or(only(Column::Address).filter(|_| has_no_rival));
            named.ok_or_else(|| two_addresses(second.text))?
        }
    };
    Ok(Some((with_length(chosen.text, length)?, chosen)))
}

pub(super) fn has_address(field: &Field) -> bool {
    field.column != Column::Length && entry::address_at(field.text).is_some()
}

/// A column that is called `cidr` or `prefix` sometimes holds just the length.
fn is_length(field: &Field) -> bool {
    match field.column {
        Column::Length => !field.text.is_empty(),
        column => column.holds_entries() && field.text.trim_start_matches('/').parse::<u8>().is_ok(),
    }
}

/// The only address of a row is not its entry if that belongs elsewhere, or has another end.
fn sole<'a>(one: Field<'a>, fields: &[Field<'a>], has_length: bool) -> Result<Field<'a>, Fault<'a>> {
    match fields.iter().find(|field| field.column.holds_entries() && !is_length(field)) {
        _ if one.column.holds_entries() || (one.column == Column::First && has_length) => Ok(one),
        _ if matches!(one.column, Column::First | Column::Last) => {
            Err((one.text, Error::new("this range has only one end")))
        }
        Some(named) => Err(missing(named.text)),
        None => Ok(one),
    }
}

/// Why `text`, which stands where an entry belongs, is none.
pub(super) fn missing(text: &str) -> Fault<'_> {
    if text.is_empty() { (text, Error::new("the address is missing")) } else { entry::invalid(text) }
}

fn with_length<'a>(text: &'a str, length: Option<&Field<'a>>) -> Result<Addresses, Fault<'a>> {
    let entry = in_cell(text)?;
    let Some(length) = length.filter(|_| !text.contains('/') && entry.bits().low == entry.bits().high) else {
        return Ok(entry);
    };
    let prefix = entry::with_length(entry::word(text), length.text.trim_start_matches('/'))?;
    if prefix.bits().low != entry.bits().low {
        let error = Error::about(text, format_args!("could mean that host or the network {prefix}"));
        return Err((
            text,
            error.with_help("write the network's first address, or remove the column of lengths"),
        ));
    }
    Ok(prefix)
}

/// An entry, and perhaps a remark that holds no other.
pub(super) fn in_cell(text: &str) -> Result<Addresses, Fault<'_>> {
    let (entry, rest) = entry::leading(text)?;
    match entry::addresses_in(rest.split('#').next().unwrap_or_default()).next() {
        Some(_) => Err(two_addresses(text)),
        None => Ok(entry),
    }
}
