//! List files, as their publishers write them.
//!
//! Each line is understood by itself, so lists of different formats can be joined with `cat`. A line that
//! is not understood refuses the whole list: skipping it would open or close the filter unnoticed.

use std::path::Path;

use crate::Error;
use crate::limits::ITEMS;
use crate::policy::item::{self, Kind};
use crate::policy::{Addresses, Spelling};

/// What is wrong, and the part of the line that shows it.
type Fault<'a> = (&'a str, Error);

/// Adds the items of a line that is neither blank nor a comment.
pub(crate) type LineReader<T> = for<'a> fn(&'a str, &mut Vec<T>) -> Result<(), Fault<'a>>;

/// The addresses of a list whose [decoded](crate::text::decode) text is `text`. There may be none.
pub fn addresses(text: &str, path: &Path) -> Result<Vec<Addresses>, Error> {
    parse(text, path, &item::ADDRESS)
}

pub fn entry(text: &str) -> Result<Addresses, Error> {
    text.parse()
}

pub(crate) fn parse<T>(text: &str, path: &Path, kind: &Kind<T>) -> Result<Vec<T>, Error> {
    let mut items = Vec::new();
    for line in text.split('\n').map(str::trim_ascii) {
        let read = match (line.as_bytes(), kind.listed) {
            ([] | [b'#' | b';', ..] | [b'/', b'/', ..], _) => continue,
            ([b'<', ..], _) => Err((line, web_page())),
            (_, Some(read_line)) => read_line(line, &mut items),
            (_, None) => fields(without_comment(line)).try_for_each(|field| {
                (kind.parse)(field).map(|item| items.push(item)).map_err(|error| (field, error))
            }),
        };
        read.map_err(|(part, error)| error.at(path, text, part))?;
        if items.len() > ITEMS {
            return Err(
                Error::new(format!("the list has more than {ITEMS} items, the limit")).at(path, text, line)
            );
        }
    }
    Ok(items)
}

fn web_page() -> Error {
    Error::new("this is an HTML or XML page, not a list")
        .with_help("the download probably failed and saved an error page; `curl --fail` does not save those")
}

fn without_comment(line: &str) -> &str {
    let end = line.bytes().position(|byte| byte == b'#' || byte == b';').unwrap_or(line.len());
    &line[..end]
}

fn fields(line: &str) -> impl Iterator<Item = &str> + Clone {
    line.split([' ', '\t', ',']).map(|field| field.trim_matches('"')).filter(|field| !field.is_empty())
}

fn published(text: &str) -> Result<Addresses, Fault<'_>> {
    Addresses::parse(text, Spelling::Published).map_err(|error| (text, error))
}

pub(crate) fn address_line<'a>(line: &'a str, items: &mut Vec<Addresses>) -> Result<(), Fault<'a>> {
    // Most lines of most lists are a bare prefix.
    if line.bytes().all(|byte| byte.is_ascii_hexdigit() || matches!(byte, b'.' | b':' | b'/')) {
        items.push(published(line)?);
        return Ok(());
    }
    if line.starts_with(['{', '[']) {
        items.extend(json_line(line).map_err(|error| (line, error))?);
        return Ok(());
    }
    let mut words = line.split_ascii_whitespace();
    match words.next().unwrap_or_default().to_ascii_lowercase().as_str() {
        "create" => ipset_create(line, words.nth(1).unwrap_or(line)),
        "add" => ipset_add(line, words.skip(1)).map(|item| items.push(item)),
        _ => columns(line).map(|item| items.push(item)),
    }
}

/// An entry and what follows it: a count, a level or a description.
fn columns<'a>(line: &'a str) -> Result<Addresses, Fault<'a>> {
    // A semicolon starts a comment, or in a spreadsheet's export the next column.
    let uncommented = line.split('#').next().unwrap_or_default();
    let mut fields = uncommented.split(';').flat_map(fields);
    let (first, second, third) =
        (fields.next().unwrap_or(line), fields.next().unwrap_or_default(), fields.next());
    let between =
        |low, high| Addresses::between(low, high, Spelling::Published).map_err(|error| (line, error));
    match (second, third) {
        ("-" | "–", Some(last)) if is_like_address(last) => between(first, last),
        ("-" | "–", None) => Err((line, Error::new("this range has no end"))),
        _ if first.ends_with('-') => between(&first[..first.len() - 1], second),
        _ if second.strip_prefix('-').is_some_and(is_like_address) => between(first, &second[1..]),
        _ if second.starts_with('/') && !second.starts_with("//") => {
            Err((second, Error::new("a prefix cannot have a space before its slash")))
        }
        _ if is_like_address(second) => two_addresses(line, first, second, third),
        _ if matches!(first, "0.0.0.0" | "127.0.0.1") && second.contains('.') => {
            Err((line, Error::new("this is a line of a hosts file, which lists names and not addresses")))
        }
        _ => published(first),
    }
}

/// Whether `field` is meant as an address. One with a typing error must not pass for a description.
fn is_like_address(field: &str) -> bool {
    let is_dotted = field.starts_with(|c: char| c.is_ascii_digit()) && field.matches('.').count() == 3;
    is_dotted || field.contains("::") || field.matches(':').count() == 7
}

/// A network and its mask, or the two ends of a network and its length. Otherwise two addresses could
/// be two entries or one range.
fn two_addresses<'a>(
    line: &'a str,
    first: &str,
    second: &str,
    third: Option<&str>,
) -> Result<Addresses, Fault<'a>> {
    let prefix = |length: &str| Addresses::parse(&format!("{first}/{length}"), Spelling::Published).ok();
    let masked = prefix(second).filter(|_| second.starts_with("255."));
    let range = Addresses::between(first, second, Spelling::Published).ok();
    masked.or(range.filter(|_| range == third.and_then(prefix))).ok_or_else(|| {
        let error = Error::new("this line has two addresses, which could be two entries or one range");
        (line, error.with_help("put one entry on each line, and write a range as FIRST-LAST"))
    })
}

/// Spamhaus's form: an object with `cidr` on each line, and a last one that describes the list.
fn json_line(line: &str) -> Result<Option<Addresses>, Error> {
    #[derive(serde::Deserialize)]
    struct Entry {
        cidr: Option<String>,
        r#type: Option<String>,
    }
    let help = "a JSON list has one object on each line, such as {\"cidr\": \"192.0.2.0/24\"}";
    match serde_json::from_str(line.trim_end_matches(',')) {
        Ok(Entry { cidr: Some(cidr), .. }) => Addresses::parse(cidr.trim(), Spelling::Published).map(Some),
        Ok(Entry { r#type: Some(kind), .. }) if kind.trim().eq_ignore_ascii_case("metadata") => Ok(None),
        Ok(_) => Err(Error::new("this JSON object has no `cidr`").with_help(help)),
        Err(_) => Err(Error::new("this line is not one whole JSON object").with_help(help)),
    }
}

fn ipset_create<'a>(line: &'a str, kind: &'a str) -> Result<(), Fault<'a>> {
    if !["hash:ip", "hash:net", "bitmap:ip"].iter().any(|known| known.eq_ignore_ascii_case(kind)) {
        let error = Error::about(kind, "is not a type of ipset that holds addresses alone");
        return Err((kind, error.with_help("the types that do are hash:ip, hash:net and bitmap:ip")));
    }
    refuse_options(line.split_ascii_whitespace().skip(3), &["netmask", "bitmask"])
}

fn ipset_add<'a>(line: &'a str, mut words: impl Iterator<Item = &'a str>) -> Result<Addresses, Fault<'a>> {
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
