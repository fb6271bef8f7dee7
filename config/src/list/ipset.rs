//! What `ipset save` prints.

use super::Fault;
use super::column::Field;
use super::entry::published;
use super::records::Records;
use crate::Error;
use crate::language::Addresses;

/// Gives whether `line` is of this format.
pub(super) fn read<'a>(line: &'a str, records: &mut Records) -> Result<bool, Fault<'a>> {
    let mut words = line.split_ascii_whitespace();
    let (command, set) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    if command.eq_ignore_ascii_case("create") {
        create(line, words.next().unwrap_or(line))?;
    } else if command.eq_ignore_ascii_case("add") {
        records.add(add(line, words)?, [Field::other(set)]);
    } else {
        return Ok(false);
    }
    Ok(true)
}

fn create<'a>(line: &'a str, kind: &'a str) -> Result<(), Fault<'a>> {
    if !["hash:ip", "hash:net", "bitmap:ip"].iter().any(|known| known.eq_ignore_ascii_case(kind)) {
        let error = Error::about(kind, "is not a type of ipset that holds addresses alone");
        return Err((kind, error.with_help("the types that do are hash:ip, hash:net and bitmap:ip")));
    }
    refuse_options(line.split_ascii_whitespace().skip(3), &["netmask", "bitmask"])
}

fn add<'a>(line: &'a str, mut words: impl Iterator<Item = &'a str>) -> Result<Addresses, Fault<'a>> {
    let entry = published(words.next().unwrap_or(line))?;
    // A comment is quoted, and options may follow it.
    let mut quoted = false;
    let options = words.filter(|word| {
        quoted ^= word.matches('"').count() % 2 == 1;
        !quoted
    });
    refuse_options(options, &["nomatch"]).map(|()| entry)
}

fn refuse_options<'a>(mut words: impl Iterator<Item = &'a str>, refused: &[&str]) -> Result<(), Fault<'a>> {
    match words.find(|word| refused.iter().any(|option| option.eq_ignore_ascii_case(word))) {
        Some(word) => {
            Err((word, Error::about(word, "changes what the entries mean, which a list cannot express")))
        }
        None => Ok(()),
    }
}
