//! ClassBench rule sets: `@source/length destination/length low : high low : high protocol/mask ...`.
//!
//! They have no actions, so these alternate, starting with `drop`. Every line becomes one rule, and as in
//! published benchmarks, only the first five fields count.

use std::path::Path;
use std::sync::Arc;

use super::{Imported, Tally};
use crate::limits::RULES;
use crate::policy::item::number;
use crate::policy::{
    Action, Addresses, Clause, Family, Order, Origin, Policy, Range, Rule, Spelling, Value, contradiction,
};
use crate::{Error, text};

/// Reads one rule set, plain or gzip.
pub fn load(path: impl AsRef<Path>) -> Result<Imported, Error> {
    let path = path.as_ref();
    parse([(path, text::read(path)?.as_str())])
}

/// Joins rule sets, each given as its path and its decoded text.
pub fn parse<'a>(files: impl IntoIterator<Item = (&'a Path, &'a str)>) -> Result<Imported, Error> {
    let mut reader = Reader::default();
    for (path, text) in files {
        let file: Arc<Path> = path.into();
        let before = reader.rules.len();
        for (line, number) in text.lines().zip(1..) {
            let line = line.split('#').next().unwrap_or_default().trim();
            if !line.is_empty() {
                let origin = Origin { file: file.clone(), line: number };
                reader.line(line, origin).map_err(|(part, error)| error.at(path, text, part))?;
            }
        }
        if reader.rules.len() == before {
            return Err(Error::new("there are no rules in this file").in_file(path));
        }
    }
    let default_origin = reader.rules.first().ok_or_else(|| Error::new("no file is given"))?.origin.clone();
    let notes = [
        reader.flags.note("flags, in the sixth field, are left out"),
        reader.portless.note("ports are left out, since the protocol has none"),
        reader.any_protocol.note("ports with any protocol match only TCP, UDP and SCTP"),
    ];
    let (rules, expectations) = (reader.rules, Vec::new());
    Ok(Imported {
        policy: Policy {
            default: Action::Drop,
            default_origin,
            order: Order::FirstMatch,
            rules,
            expectations,
        },
        notes: notes.into_iter().flatten().collect(),
    })
}

#[derive(Default)]
struct Reader {
    rules: Vec<Rule>,
    flags: Tally,
    portless: Tally,
    any_protocol: Tally,
}

type Fault<'a> = (&'a str, Error);

impl Reader {
    fn line<'a>(&mut self, line: &'a str, origin: Origin) -> Result<(), Fault<'a>> {
        let malformed = || {
            let help = "a line is `@SOURCE/LENGTH DESTINATION/LENGTH LOW : HIGH LOW : HIGH PROTOCOL/MASK`";
            (line, Error::new("this is not a ClassBench rule").with_help(help))
        };
        if self.rules.len() == RULES {
            return Err((line, Error::new(format!("there are more than {RULES} rules, the limit"))));
        }
        let (source, rest) = word(line.strip_prefix('@').ok_or_else(malformed)?);
        let (destination, rest) = word(rest);
        let mut fields = rest.split([' ', '\t', ':']).filter(|field| !field.is_empty());
        let mut next = || fields.next().ok_or_else(malformed);
        let (sport, dport) = (ports(next()?, next()?)?, ports(next()?, next()?)?);
        let protocols = protocols(next()?)?;
        if let Ok(flags) = next()
            && masked(flags)?.1 != 0
        {
            self.flags.add(&origin);
        }

        let (source, destination) = (prefix(source)?, prefix(destination)?);
        if source.family() != destination.family() {
            return Err((line, Error::new("this rule mixes IPv4 and IPv6")));
        }
        let narrow = |addresses: Addresses| {
            let all = if addresses.family() == Family::V4 { u32::MAX.into() } else { u128::MAX };
            (addresses.bits() != Range { low: 0, high: all }).then(|| Value::of([addresses]))
        };
        let (from, to) = (narrow(source).map(Clause::From), narrow(destination).map(Clause::To));
        let family = (from.is_none() && to.is_none()).then(|| Clause::Family(Value::of([source.family()])));
        let is_any_protocol = protocols.is_none();
        let mut clauses: Vec<_> =
            [family, protocols.map(Clause::Proto), from, to].into_iter().flatten().collect();

        let without_ports = clauses.len();
        clauses.extend(sport.map(Clause::Sport).into_iter().chain(dport.map(Clause::Dport)));
        if contradiction(&clauses).is_some() {
            clauses.truncate(without_ports);
            self.portless.add(&origin);
        } else if is_any_protocol && clauses.len() > without_ports {
            self.any_protocol.add(&origin);
        }
        let action = if self.rules.len().is_multiple_of(2) { Action::Drop } else { Action::Accept };
        self.rules.push(Rule { action, clauses, name: None, log: false, limit: None, origin });
        Ok(())
    }
}

fn word(text: &str) -> (&str, &str) {
    let text = text.trim_start();
    text.split_at(text.find([' ', '\t']).unwrap_or(text.len()))
}

fn prefix(text: &str) -> Result<Addresses, Fault<'_>> {
    Addresses::parse(text, Spelling::Published).map_err(|error| (text, error))
}

/// `None` for every port.
fn ports<'a>(low: &'a str, high: &'a str) -> Result<Option<Value<Range<u16>>>, Fault<'a>> {
    let port = |text: &'a str| text.parse::<u16>().map_err(|_| (text, Error::about(text, "is not a port")));
    match (port(low)?, port(high)?) {
        (0, u16::MAX) => Ok(None),
        (low, high) if low <= high => Ok(Some(Value::of([Range { low, high }]))),
        _ => Err((low, Error::new("this range of ports runs backwards"))),
    }
}

fn masked(text: &str) -> Result<(u64, u64), Fault<'_>> {
    let parts = text.split_once('/').and_then(|(value, mask)| number(value).zip(number(mask)));
    parts.ok_or_else(|| (text, Error::about(text, "is not VALUE/MASK")))
}

/// `None` for every protocol.
fn protocols(text: &str) -> Result<Option<Value<Range<u8>>>, Fault<'_>> {
    let (value, mask) = masked(text)?;
    match (u8::try_from(value), u8::try_from(mask)) {
        (Ok(_), Ok(0)) => Ok(None),
        (Ok(value), Ok(u8::MAX)) => Ok(Some(Value::of([Range::point(value)]))),
        (Ok(value), Ok(mask)) => {
            Ok(Some(Value::of((0..=u8::MAX).filter(|other| other & mask == value & mask).map(Range::point))))
        }
        _ => Err((text, Error::about(text, "is not a protocol and mask of eight bits"))),
    }
}
