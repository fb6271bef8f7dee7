//! What a list meant to the first release, which took the first address of a line that it did not wholly
//! understand. Policies that it stored must load for ever, so this must not change. It is for lists that the
//! release accepted, and leaves out the checks that those have passed.

use std::path::Path;

use super::Fault;
use super::entry::{between, published, resembles_address, with_length};
use super::lines::is_comment;
use crate::Error;
use crate::language::Addresses;

pub(super) fn read(text: &str, path: &Path) -> Result<Vec<Addresses>, Error> {
    let lines = text.split('\n').map(str::trim_ascii).filter(|line| !is_comment(line));
    let entries = lines.filter_map(|line| entry(line).transpose());
    entries.collect::<Result<_, _>>().map_err(|(part, error)| error.at(path, text, part))
}

pub(super) fn entry(line: &str) -> Result<Option<Addresses>, Fault<'_>> {
    if line.starts_with(['{', '[']) {
        return json_line(line).map_err(|error| (line, error));
    }
    let mut words = line.split_ascii_whitespace();
    match words.next().unwrap_or_default().to_ascii_lowercase().as_str() {
        "create" => Ok(None),
        "add" => published(words.nth(1).unwrap_or(line)).map(Some),
        _ => columns(line).map(Some),
    }
}

fn columns(line: &str) -> Result<Addresses, Fault<'_>> {
    let words = line.split('#').next().unwrap_or_default().split([' ', '\t', ',', ';']);
    let mut words = words.map(|word| word.trim_matches('"')).filter(|word| !word.is_empty());
    let [first, second, third] = [line, "", ""].map(|absent| words.next().unwrap_or(absent));
    match second {
        "-" | "–" if resembles_address(third) => between(first, third),
        _ if first.ends_with('-') => between(&first[..first.len() - 1], second),
        _ if second.strip_prefix('-').is_some_and(resembles_address) => between(first, &second[1..]),
        _ if !resembles_address(second) => published(first),
        _ if second.starts_with("255.") => with_length(first, second).or_else(|_| with_length(first, third)),
        _ => with_length(first, third),
    }
}

fn json_line(line: &str) -> Result<Option<Addresses>, Error> {
    #[derive(serde::Deserialize)]
    struct Entry {
        cidr: Option<String>,
        r#type: Option<String>,
    }
    match serde_json::from_str(line.trim_end_matches(',')) {
        Ok(Entry { cidr: Some(cidr), .. }) => published(cidr.trim()).map(Some).map_err(|(_, error)| error),
        Ok(Entry { r#type: Some(kind), .. }) if kind.trim().eq_ignore_ascii_case("metadata") => Ok(None),
        _ => Err(Error::new("this line is not a JSON object with `cidr`")),
    }
}
