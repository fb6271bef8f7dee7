//! JSON: an object on each line, as Spamhaus has it, or a document, as the clouds do.
//!
//! No two publishers share a schema, but all put an entry under a key that names it (`ip_prefix`), in an array
//! of strings, or in a key. Its fields are the values beside it, the keys on the way to it, and the values
//! beside those: Azure names a region above its prefixes, and GitHub a service by the key of its array.

mod node;

use std::borrow::Cow;

use node::Node;

use super::column::{Column, Field};
use super::lines::Lines;
use super::pairs::Pairs;
use super::records::{Hits, Records};
use super::{Fault, entry, row};
use crate::Error;

type Members<'a> = [(Cow<'a, str>, Node<'a>)];

/// Gives whether `line` starts JSON. If so, `lines` goes on after its end.
pub(super) fn read<'a>(
    line: &'a str,
    lines: &mut Lines<'a>,
    records: &mut Records,
) -> Result<bool, Fault<'a>> {
    if !line.starts_with(['{', '[']) {
        return Ok(false);
    }
    if !records.is_selecting() && read_cidr_line(line, records) {
        return Ok(true);
    }
    let mut rest = lines.onwards(line);
    while rest.starts_with(['{', '[']) {
        rest = read_value(rest, records)?.trim_start_matches([',', ' ']);
    }
    lines.resume(rest);
    Ok(true)
}

/// Gives what follows the value that `text` starts with.
fn read_value<'a>(text: &'a str, records: &mut Records) -> Result<&'a str, Fault<'a>> {
    let start = &text[..1];
    let mut values = serde_json::Deserializer::from_str(text).into_iter();
    let document = values.next().unwrap_or(Ok(Node::Null)).map_err(|error| broken(text, &error))?;
    let mut walk = Walk { records, entries: 0, has_empty_array: false };
    walk.document(&document, start).map_err(|(part, error)| (within(text, part).unwrap_or(start), error))?;
    Ok(&text[values.byte_offset()..])
}

/// The commonest form, without building a tree.
fn read_cidr_line(line: &str, records: &mut Records) -> bool {
    #[derive(serde::Deserialize)]
    struct Record<'a> {
        #[serde(borrow)]
        cidr: Cow<'a, str>,
    }
    let object = Some(line.trim_end_matches(',')).filter(|line| line.starts_with('{'));
    let record = object.and_then(|object| serde_json::from_str::<Record>(object).ok());
    let entry = record.and_then(|record| entry::published(record.cidr.trim()).ok());
    entry.inspect(|entry| records.add(*entry, [])).is_some()
}

fn broken<'a>(text: &'a str, error: &serde_json::Error) -> Fault<'a> {
    if error.is_eof() {
        let error = Error::new("the JSON that starts here is cut short");
        return (&text[..1], error.with_help("the download was probably interrupted"));
    }
    let line = text.split('\n').nth(error.line().saturating_sub(1)).unwrap_or(text);
    let at = line.floor_char_boundary(error.column().saturating_sub(1));
    let cause = error.to_string();
    let cause = cause.split(" at line ").next().unwrap_or_default();
    (&line[at..at], Error::new(format!("this is not valid JSON: {cause}")))
}

/// `part` as a slice of `text`, unless it is a copy because it had escapes.
fn within<'a>(text: &'a str, part: &str) -> Option<&'a str> {
    text.get(part.as_ptr().addr().checked_sub(text.as_ptr().addr())?..)?.get(..part.len())
}

struct Walk<'r, 's> {
    records: &'r mut Records<'s>,
    /// Selected or not.
    entries: usize,
    has_empty_array: bool,
}

impl Walk<'_, '_> {
    fn document<'a>(&mut self, document: &'a Node, start: &'a str) -> Result<(), Fault<'a>> {
        let members = if let Node::Object(members) = document { &members[..] } else { &[] };
        let member = |name: &str| members.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        if let Some((key, _)) = member("error").or(member("errors")).filter(|(_, value)| !value.is_empty()) {
            return Err((key, Error::new("this JSON reports an error, so the download probably failed")));
        }
        let kind = member("type").and_then(|(_, kind)| kind.scalar());
        if kind.is_some_and(|kind| kind.eq_ignore_ascii_case("metadata")) && member("cidr").is_none() {
            return Ok(());
        }
        self.node(document, Column::Other, &Hits::new())?;
        if self.entries == 0 && (!self.has_empty_array || member("message").is_some()) {
            return Err((start, Error::new("this JSON holds no address")));
        }
        Ok(())
    }

    fn node<'a>(&mut self, node: &'a Node, column: Column, hits: &Hits) -> Result<(), Fault<'a>> {
        match node {
            Node::Array(items) => self.array(items, column, hits),
            Node::Object(members) => self.object(node, members, hits),
            _ => Ok(()),
        }
    }

    fn array<'a>(&mut self, items: &'a [Node], column: Column, hits: &Hits) -> Result<(), Fault<'a>> {
        self.has_empty_array |= items.is_empty();
        let is_of_entries = column.holds_entries() || first_address(items).is_some();
        for item in items {
            match (item, item.scalar()) {
                (_, Some(text)) if is_of_entries => {
                    self.entries += 1;
                    self.records.add_with(entry::alone(text)?, hits);
                }
                (Node::Array(inner), _) if let Some(address) = first_address(inner) => {
                    return Err((address, Error::new("addresses in arrays within an array could be ranges")));
                }
                _ => self.node(item, column, hits)?,
            }
        }
        Ok(())
    }

    fn object<'a>(&mut self, node: &'a Node, members: &'a Members, above: &Hits) -> Result<(), Fault<'a>> {
        let before = self.entries;
        let is_record = self.record(node, members, above)?;
        let hits = self.hits(node, 1, above);
        for (key, value) in members {
            if entry::address_at(key).is_some() {
                // The values beside this one belong to other entries.
                let hits = self.hits(value, usize::MAX, above);
                self.entries += 1;
                self.records.add_with(entry::alone(key)?, &hits);
            } else if value.scalar().is_none() {
                let mut hits = hits.clone();
                hits.extend(self.records.hits([Field::other(key)]));
                self.node(value, Column::named(key), &hits)?;
            }
            if is_record && self.entries > before + 1 {
                return Err((
                    key,
                    Error::about(key, "holds more addresses within a record that has its own"),
                ));
            }
        }
        if self.entries == before { refuse_damaged(members) } else { Ok(()) }
    }

    /// Gives whether the object has an entry of its own.
    fn record<'a>(&mut self, node: &'a Node, members: &'a Members, above: &Hits) -> Result<bool, Fault<'a>> {
        let fields: Vec<Field> = scalars(members).collect();
        let Some((entry, field)) = row::entry_among(&fields, &mut Pairs::default())? else {
            return Ok(false);
        };
        if !field.column.holds_entries() && !matches!(field.column, Column::Vague | Column::First) {
            let error = Error::about(field.text, "is under a key that does not say that it is an entry");
            return Err((field.text, error.with_help("such keys are `ip`, `cidr`, `prefix` and the like")));
        }
        if fields.len() > 1 {
            self.records.describe(entry);
        }
        let hits = self.hits(node, usize::MAX, above);
        self.entries += 1;
        self.records.add_with(entry, &hits);
        Ok(true)
    }

    /// `above`, and the hits of the values in `node` and in `depth` levels of objects.
    fn hits(&mut self, node: &Node, depth: usize, above: &Hits) -> Hits {
        let mut hits = above.clone();
        if self.records.is_selecting() {
            let mut fields = Vec::new();
            gather(node, Column::Other, depth, &mut fields);
            hits.extend(self.records.hits(fields.into_iter().filter(|field| !row::has_address(field))));
        }
        hits
    }
}

/// Of an object that gave no entry.
fn refuse_damaged<'a>(members: &'a Members) -> Result<(), Fault<'a>> {
    for (key, value) in members {
        match (Column::named(key), value, value.scalar()) {
            (Column::Vague | Column::First | Column::Last, _, Some(text))
                if entry::resembles_address(text) =>
            {
                return Err(row::missing(text));
            }
            (column, _, Some(text)) if column.holds_entries() => return Err(row::missing(text)),
            (column, Node::Null, _) if column.holds_entries() => return Err(row::missing(&key[..0])),
            _ => {}
        }
    }
    Ok(())
}

/// `192.0.2/24` is not an address, but it is meant as one.
fn resembles_entry(text: &str) -> bool {
    let is_cut_prefix = text.split_once('/').is_some_and(|(address, length)| {
        address.contains(['.', ':'])
            && address.bytes().all(entry::is_address_byte)
            && length.parse::<u8>().is_ok()
    });
    is_cut_prefix || entry::address_at(text).is_some()
}

fn scalars<'a>(members: &'a Members) -> impl Iterator<Item = Field<'a>> {
    members
        .iter()
        .filter_map(|(key, value)| Some(Field { text: value.scalar()?, column: Column::named(key) }))
}

fn first_address<'a>(items: &'a [Node]) -> Option<&'a str> {
    items.iter().filter_map(Node::scalar).find(|text| resembles_entry(text))
}

fn gather<'a>(node: &'a Node, column: Column, depth: usize, fields: &mut Vec<Field<'a>>) {
    match node {
        Node::Array(items) => items.iter().for_each(|item| gather(item, column, depth, fields)),
        Node::Object(members) if depth > 0 => {
            members.iter().for_each(|(key, value)| gather(value, Column::named(key), depth - 1, fields));
        }
        _ => fields.extend(node.scalar().map(|text| Field { column, text })),
    }
}
