//! List files, as their publishers write them.
//!
//! A list is a series of *records*. Each has one *entry*, which is an address, a prefix or a range, and
//! perhaps *fields*, such as a country, by which a policy can select it. The format is told from each line
//! and not from the file's name, so lists can be joined with `cat`. A line that is not understood refuses the
//! whole list: skipping it, or a part of it, would open or close the filter unnoticed.

mod cells;
mod column;
mod entry;
mod file;
mod ipset;
mod json;
mod lines;
mod mmdb;
mod numbered;
mod p2p;
mod pairs;
mod plain;
mod reader;
mod records;
mod registry;
mod released;
mod row;
mod table;
mod tor;

use std::path::Path;

pub(crate) use file::read_plainly_within;
pub use file::{decode, read, read_within};
use lines::{Lines, is_comment};
use records::Records;

use crate::Error;
use crate::language::Addresses;
use crate::language::item::Kind;
use crate::limits::ITEMS;

/// What is wrong, and the part of the line that shows it.
type Fault<'a> = (&'a str, Error);

/// Reads a list of a kind that has formats of its own.
pub(crate) type ListReader<T> = fn(&str, &Path, &Options) -> Result<Contents<T>, Error>;

/// How a policy wants a list to be read.
#[derive(Debug, Default)]
pub(crate) struct Options {
    /// Keeps the records that have one of these values in a field. Without any, all are kept.
    pub select: Vec<String>,
    pub edition: Edition,
}

/// Whose understanding of a list counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Edition {
    #[default]
    Current,
    FirstRelease,
}

pub(crate) struct Contents<T> {
    pub items: Vec<T>,
    pub warning: Option<String>,
}

/// The addresses of a list whose [decoded](decode) text is `text`. There may be none.
pub fn addresses(text: &str, path: &Path) -> Result<Vec<Addresses>, Error> {
    selected(text, path, &[])
}

/// As [`addresses`], of the records that have one of `values` in a field. Each value must select some.
pub fn selected(text: &str, path: &Path, values: &[String]) -> Result<Vec<Addresses>, Error> {
    let mut records = Records::new(values);
    match mmdb::unwrapped(text) {
        Some(database) => mmdb::read(database, &mut records).map_err(|error| error.in_file(path))?,
        None => reader::read(text, &mut records).map_err(|(part, error)| error.at(path, text, part))?,
    }
    records.finish().map_err(|error| error.in_file(path))
}

/// One address, prefix or range, with the meaning that it has in a list.
pub fn entry(text: &str) -> Result<Addresses, Error> {
    entry::alone(text.trim()).map(entry::unmapped).map_err(|(_, error)| error)
}

/// The entries of a table or a JSON document, whose text has much in it that says nothing about them.
/// `None` for a list of any other form, and for one that cannot be read.
pub fn embedded_entries(text: &str) -> Option<Vec<Addresses>> {
    let first = text.lines().map(str::trim_ascii).find(|line| !is_comment(line))?;
    if released::entry(first).is_ok() || mmdb::unwrapped(text).is_some() {
        return None;
    }
    let mut records = Records::new(&[]);
    reader::read(text, &mut records).ok().map(|()| records.into_entries())
}

pub(crate) fn read_addresses(
    text: &str,
    path: &Path,
    options: &Options,
) -> Result<Contents<Addresses>, Error> {
    let items = match options.edition {
        Edition::FirstRelease if options.select.is_empty() => released::read(text, path)?,
        _ => selected(text, path, &options.select)?,
    };
    let warning = items.iter().find(|item| entry::is_mapped_network(item)).map(|network| {
        format!("{network} matches no IPv4 packet; write a network of IPv4-mapped addresses as IPv4")
    });
    Ok(Contents { items, warning })
}

pub(crate) fn parse<T>(
    text: &str,
    path: &Path,
    kind: &Kind<T>,
    options: &Options,
) -> Result<Contents<T>, Error> {
    if let Some(read) = kind.listed {
        return read(text, path, options);
    }
    if !options.select.is_empty() || mmdb::unwrapped(text).is_some() {
        let complaint =
            format!("this set is used as {}, but is selected from a list of addresses", kind.what);
        return Err(Error::new(complaint).in_file(path));
    }
    let items = words(text, kind).map_err(|(part, error)| error.at(path, text, part))?;
    Ok(Contents { items, warning: None })
}

/// A list of anything but addresses: items as in a rule, between spaces, commas or line ends.
fn words<'a, T>(text: &'a str, kind: &Kind<T>) -> Result<Vec<T>, Fault<'a>> {
    let mut items = Vec::new();
    for line in Lines::new(text).map(str::trim_ascii).filter(|line| !is_comment(line)) {
        if line.starts_with('<') {
            return Err((line, web_page()));
        }
        let words = line.split(['#', ';']).next().unwrap_or_default().split([' ', '\t', ',']);
        for word in words.map(|word| word.trim_matches('"')).filter(|word| !word.is_empty()) {
            items.push((kind.parse)(word).map_err(|error| (word, error))?);
        }
        check_size(items.len()).map_err(|error| (line, error))?;
    }
    Ok(items)
}

fn check_size(items: usize) -> Result<(), Error> {
    match items {
        ..=ITEMS => Ok(()),
        _ => Err(Error::new(format!("the list has more than {ITEMS} items, the limit"))),
    }
}

fn web_page() -> Error {
    Error::new("this is an HTML or XML page, not a list")
        .with_help("the download probably failed and saved an error page; `curl --fail` does not save those")
}
