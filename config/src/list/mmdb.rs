//! MaxMind's binary format, which DB-IP and IPinfo use too.
//!
//! Whatever keeps, digests or sends a policy's files takes them for text. So a database travels as Base64
//! behind a zero byte, which no decoded text has.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use maxminddb::{LookupResult, MaxMindDbError, PathElement, Reader};
use rustc_hash::FxHashMap;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::check_size;
use super::column::{Column, Field};
use super::records::{Hits, Records, needs_selection};
use crate::language::{Addresses, Family};
use crate::limits::ITEMS;
use crate::{Error, text};

/// Stored revisions have this, so it stays. Another form would get another number.
const WRAPPER: &str = "\0mmdb-base64-1 ";

/// The format puts this within its last 128 KiB.
const MARKER: &[u8] = b"\xab\xcd\xefMaxMind.com";

/// The start and the length of the IPv6 prefixes in which a database keeps or repeats IPv4: the compatible
/// and the mapped addresses, Teredo and 6to4.
const COPIES_OF_IPV4: [(u128, u32); 4] =
    [(0, 96), (0xffff << 32, 96), (0x2001 << 112, 32), (0x2002 << 112, 16)];

/// Their codes and names would pass for those of countries: CA for California, or Georgia.
const MISLEADING_KEYS: [&str; 7] =
    ["city", "subdivision", "state", "region", "postal", "location", "represented_country"];

type Lookup<'a> = LookupResult<'a, Vec<u8>>;

pub(super) fn is_database(bytes: &[u8]) -> bool {
    memchr::memmem::find(&bytes[bytes.len().saturating_sub(128 << 10)..], MARKER).is_some()
}

pub(super) fn wrapped(database: &[u8]) -> String {
    let mut text = WRAPPER.to_owned();
    STANDARD.encode_string(database, &mut text);
    text
}

pub(super) fn unwrapped(text: &str) -> Option<&str> {
    text.strip_prefix(WRAPPER)
}

pub(super) fn read(base64: &str, records: &mut Records) -> Result<(), Error> {
    let reader = Reader::from_source(STANDARD.decode(base64).map_err(damaged)?).map_err(damaged)?;
    if !records.is_selecting() {
        return Err(needs_selection());
    }
    // A sound tree has a network for each node, or several where it shares subtrees. One with a cycle has no end.
    let lookups = (reader.metadata().node_count as usize).saturating_mul(64).clamp(1 << 10, 4 * ITEMS);
    let mut walk = Walk { reader: &reader, records, hits: FxHashMap::default(), lookups };
    walk.family(Family::V4)?;
    if reader.metadata().ip_version == 6 { walk.family(Family::V6) } else { Ok(()) }
}

fn damaged(cause: impl ToString) -> Error {
    Error::new(format!("this MaxMind database is damaged: {}", text::abridged(&cause.to_string(), 200)))
}

/// Looks up the address after each network. Unlike the crate's iterator, that can be bounded in time.
struct Walk<'a, 's> {
    reader: &'a Reader<Vec<u8>>,
    records: &'a mut Records<'s>,
    /// By the offset of their data, which many networks share.
    hits: FxHashMap<usize, Hits>,
    /// How many more may be made.
    lookups: usize,
}

impl Walk<'_, '_> {
    fn family(&mut self, family: Family) -> Result<(), Error> {
        let address = |bits: u128| match family {
            Family::V4 => u32::try_from(bits).ok().map(|bits| IpAddr::V4(Ipv4Addr::from(bits))),
            Family::V6 => Some(IpAddr::V6(bits.into())),
        };
        let mut next = address(0);
        while let Some(first) = next {
            next = self.network(first)?.bits().high.checked_add(1).and_then(address);
            check_size(self.records.len())?;
        }
        Ok(())
    }

    /// Takes in the network that starts at `first`, and gives how far that has come.
    fn network(&mut self, first: IpAddr) -> Result<Addresses, Error> {
        self.lookups = self.lookups.checked_sub(1).ok_or_else(|| damaged("it has too many networks"))?;
        let found = self.reader.lookup(first).map_err(damaged)?;
        let network = found.network().map_err(damaged)?;
        // All of IPv4 can lie within one IPv6 network.
        let length = if network.is_ipv4() == first.is_ipv4() { network.prefix().into() } else { 0 };
        let copy = COPIES_OF_IPV4.iter().find(|copy| first == IpAddr::V6(copy.0.into()) && length > copy.1);
        let entry = Addresses::prefix(first, copy.map_or(length, |copy| copy.1));
        let entry = entry.ok_or_else(|| damaged("a prefix is too long"))?;
        if let Some(offset) = found.offset().filter(|_| copy.is_none()) {
            if !self.hits.contains_key(&offset) {
                let fields = fields(&found).map_err(damaged)?;
                let fields = fields.iter().map(|(column, text)| Field { column: *column, text });
                self.hits.insert(offset, self.records.hits(fields));
            }
            self.records.add_with(entry, &self.hits[&offset]);
        }
        Ok(entry)
    }
}

/// Where the network is used counts as its country. Where it is registered does only if that is unknown.
fn fields(found: &Lookup) -> Result<Vec<(Column, String)>, MaxMindDbError> {
    let keys: BTreeMap<&str, IgnoredAny> = found.decode()?.unwrap_or_default();
    let mut fields = Vec::new();
    for &key in keys.keys() {
        let is_misleading = MISLEADING_KEYS.iter().any(|start| key.starts_with(start))
            || (key == "registered_country" && keys.contains_key("country"));
        if !is_misleading && let Some(value) = found.decode_path(&[PathElement::Key(key)])? {
            gather(key, value, &mut fields);
        }
    }
    Ok(fields)
}

fn gather(key: &str, value: Value, fields: &mut Vec<(Column, String)>) {
    let column = Column::named(key);
    match value {
        Value::String(text) => fields.push((column, text)),
        Value::Number(number) if column == Column::AsNumber => fields.push((column, number.to_string())),
        Value::Bool(true) => fields.push((Column::Other, key.to_owned())),
        Value::Array(items) => items.into_iter().for_each(|item| gather(key, item, fields)),
        Value::Object(members) => {
            for (inner, mut value) in members {
                match inner.as_str() {
                    "names" => gather(key, value.get_mut("en").map(Value::take).unwrap_or_default(), fields),
                    "code" => gather(key, value, fields),
                    _ => gather(&inner, value, fields),
                }
            }
        }
        _ => {}
    }
}
