//! A packet as text: `tcp 192.0.2.1:4000 > 192.0.2.9:22 in wan0 state new`.
//!
//! What follows the addresses is written as in a rule, with one value a clause. Printing leaves out the
//! [usual](Packet::usual) values, and reading puts them back. [Answers](Answer) may stand among the clauses.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use inplay_common::field::{Class, Family, Field, State};
use inplay_common::packet::{protocol, tcp};
use inplay_config::language::item::{self, Kind};
use inplay_config::language::{self, Fragment, Interface, Range, implied, names};
use inplay_config::{Error, text};

use super::value::{STATES, icmp_types, keyword, value_text};
use super::{Answer, Packet};
use crate::lower::written;

/// The clauses that may follow the addresses, in the order of printing.
const CLAUSES: [(&str, Field); 11] = [
    ("in", Field::Interface),
    ("vlan", Field::Vlan),
    ("mac", Field::Mac),
    ("icmp-type", Field::IcmpType),
    ("icmp-code", Field::IcmpCode),
    ("flags", Field::TcpFlags),
    ("ttl", Field::Ttl),
    ("dscp", Field::Dscp),
    ("length", Field::Length),
    ("fragment", Field::FirstFragment),
    ("state", Field::State),
];

/// In place of the protocol of an IPv6 later fragment, which has none.
const NO_PROTOCOL: &str = "ip";

const FORM: &str = "a packet is written as 'tcp 192.0.2.1:4000 > 192.0.2.9:22 in wan0', \
                    or 'icmpv6 2001:db8::1 > 2001:db8::9'; an IPv6 address with a port is [2001:db8::1]:4000";

/// What is wrong, and the word that shows it.
type Fault<'a> = (&'a str, Error);

/// What a capture does not record about its packets: `in`, `state` and the other answers.
#[derive(Clone, Debug, Default)]
pub struct Circumstances {
    interface: Option<Arc<str>>,
    state: Option<State>,
    answers: Vec<Answer>,
}

impl Circumstances {
    pub fn has_state(&self) -> bool {
        self.state.is_some()
    }

    pub fn answers(&self) -> &[Answer] {
        &self.answers
    }

    pub fn apply(&self, packet: &mut Packet) {
        packet.answers.splice(0..0, self.answers.iter().cloned());
        if self.interface.is_some() {
            packet.interface.clone_from(&self.interface);
        }
        if let Some(state) = self.state.filter(|_| packet.has(Field::State)) {
            packet.values[Field::State as usize] = state as u128;
        }
    }
}

impl FromStr for Circumstances {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        located(text, |words| {
            let (clauses, answers) = clauses(words)?;
            let mut given = Self { answers, ..Self::default() };
            for Clause { field, keyword, value } in clauses {
                match field {
                    Field::Interface => {
                        given.interface = Some(interface(value).map_err(|error| (value, error))?)
                    }
                    Field::State => given.state = Some(state(value).map_err(|error| (value, error))?),
                    _ => {
                        return Err((
                            keyword,
                            Error::new(
                                "only `in` and `state` can be given for a capture, and answers such as `over`",
                            ),
                        ));
                    }
                }
            }
            Ok(given)
        })
    }
}

impl FromStr for Packet {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        located(text, packet)
    }
}

/// Runs `read` on the words of `text`, and points its error at the text.
fn located<T>(text: &str, read: impl for<'a> Fn(&[&'a str]) -> Result<T, Fault<'a>>) -> Result<T, Error> {
    let text = text.replace(char::is_whitespace, " ");
    let words: Vec<&str> = text.split_whitespace().collect();
    read(&words).map_err(|(word, error)| error.at(Path::new("packet"), &text, word))
}

struct Clause<'a> {
    field: Field,
    keyword: &'a str,
    value: &'a str,
}

fn clauses<'a>(mut words: &[&'a str]) -> Result<(Vec<Clause<'a>>, Vec<Answer>), Fault<'a>> {
    let (mut clauses, mut answers) = (Vec::<Clause>::new(), Vec::new());
    while let &[keyword, ..] = words {
        if let Some((answer, length)) = Answer::parse(words)? {
            answers.push(answer);
            words = &words[length..];
            continue;
        }
        let field = names::find(&CLAUSES, keyword).ok_or_else(|| {
            let choices = names::all(&CLAUSES).chain(Answer::KEYWORDS).collect::<Vec<_>>().join(", ");
            let error = Error::about(keyword, "is not a clause of a packet");
            (
                keyword,
                error
                    .with_help(format!("the choices are {choices}"))
                    .suggesting(keyword, names::all(&CLAUSES)),
            )
        })?;
        let value = words.get(1).ok_or_else(|| (keyword, Error::about(keyword, "has no value")))?;
        if value.starts_with(['{', '@']) || value.eq_ignore_ascii_case("not") {
            return Err((value, Error::new("a packet has one value for each clause: no list, set or `not`")));
        }
        if clauses.iter().any(|clause| clause.field == field) {
            return Err((keyword, Error::about(keyword, "comes twice")));
        }
        clauses.push(Clause { field, keyword, value });
        words = &words[2..];
    }
    Ok((clauses, answers))
}

fn packet<'a>(words: &[&'a str]) -> Result<Packet, Fault<'a>> {
    let &[protocol, source, ">" | "->", destination, ref rest @ ..] = words else {
        let error = Error::new("expected PROTOCOL SOURCE > DESTINATION").with_help(FORM);
        return Err((words.first().copied().unwrap_or_default(), error));
    };
    let ((from, sport), (to, dport)) = (endpoint(source)?, endpoint(destination)?);
    let (family, from, to) = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => (Family::V4, from.to_bits().into(), to.to_bits().into()),
        (IpAddr::V6(from), IpAddr::V6(to)) => (Family::V6, from.to_bits(), to.to_bits()),
        _ => return Err((destination, Error::new("one address is IPv4 and the other IPv6"))),
    };
    let (clauses, answers) = clauses(rest)?;
    let is_later =
        |clause: &Clause| clause.field == Field::FirstFragment && clause.value.eq_ignore_ascii_case("later");
    let is_invalid =
        |clause: &Clause| clause.field == Field::State && clause.value.eq_ignore_ascii_case("invalid");
    let class = Class { family, later_fragment: clauses.iter().any(is_later) };
    let number = match protocol {
        _ if class.later_fragment && protocol.eq_ignore_ascii_case(NO_PROTOCOL) => 0,
        _ => single(&item::PROTOCOL, protocol).map_err(|error| (protocol, error))?,
    };
    let value = |field| match field {
        Field::Protocol => number,
        Field::Source => from,
        Field::Destination => to,
        _ => Packet::usual(field, family),
    };
    let mut packet = Packet { answers, ..Packet::new(class, value, None) };

    let lacks = |word: &'a str, what: &str| {
        let (kind, family) =
            (text::abridged(protocol, 20), if family == Family::V4 { "IPv4" } else { "IPv6" });
        let message = match class.later_fragment {
            true => format!("a later fragment has no {what}"),
            false => format!("{kind} in {family} has no {what}"),
        };
        (word, Error::new(message))
    };
    for (field, port, word) in
        [(Field::SourcePort, sport, source), (Field::DestinationPort, dport, destination)]
    {
        match (port, packet.has(field)) {
            (Some(port), true) => packet.values[field as usize] = port,
            (Some(_), false) => return Err(lacks(word, "ports")),
            (None, true) if field == Field::DestinationPort => {
                return Err((word, Error::new("the destination needs a port").with_help(FORM)));
            }
            (None, _) => {}
        }
    }
    for clause in clauses.iter().filter(|clause| !is_later(clause)) {
        if !packet.has(clause.field) {
            return Err(lacks(clause.keyword, clause.keyword));
        }
        if !is_invalid(clause) {
            packet.set(clause.field, clause.value).map_err(|error| (clause.value, error))?;
        }
    }
    if let Some(clause) = clauses.iter().find(|clause| is_invalid(clause)) {
        let is_given = |field| clauses.iter().any(|clause| clause.field == field);
        packet.make_invalid(is_given).map_err(|error| (clause.value, error))?;
    }
    Ok(packet)
}

fn endpoint(word: &str) -> Result<(IpAddr, Option<u128>), Fault<'_>> {
    let (address, port) = match word.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, "")) => (address, None),
        Some((address, rest)) => (address, Some(rest.strip_prefix(':').unwrap_or(word))),
        None => match word.split_once(':') {
            Some((address, port)) if !port.contains(':') => (address, Some(port)),
            _ => (word, None),
        },
    };
    let address =
        address.parse().map_err(|_| (word, Error::about(address, "is not an IP address").with_help(FORM)))?;
    let port = port.map(|port| single(&item::PORT, port).map_err(|error| (port, error))).transpose()?;
    Ok((address, port))
}

fn single<T: Copy + PartialEq + Into<u128>>(kind: &Kind<Range<T>>, word: &str) -> Result<u128, Error> {
    point((kind.parse)(word)?, word)
}

fn point<T: Copy + PartialEq + Into<u128>>(range: Range<T>, word: &str) -> Result<u128, Error> {
    match range.low == range.high {
        true => Ok(range.low.into()),
        false => Err(Error::about(word, "is a range, and a packet has one value")),
    }
}

pub(super) fn interface(word: &str) -> Result<Arc<str>, Error> {
    match (item::INTERFACE.parse)(word)? {
        Interface::Named(name) => Ok(name),
        Interface::Prefixed(_) => Err(Error::about(word, "is a pattern, and a packet has one interface")),
    }
}

fn state(word: &str) -> Result<State, Error> {
    let written = (item::STATE.parse)(word)?;
    Ok(STATES.iter().find(|(_, state)| *state == written).map_or(State::New, |(state, _)| *state))
}

impl Packet {
    /// `state invalid` is no answer: the header tells. Where that was left out, this picks one.
    fn make_invalid(&mut self, is_given: impl Fn(Field) -> bool) -> Result<(), Error> {
        let family = written(self.class.family);
        let echo_reply = if family == language::Family::V4 { 0 } else { 129 };
        for (field, value) in [(Field::TcpFlags, tcp::RST), (Field::IcmpType, echo_reply)] {
            if self.has(field) && !is_given(field) {
                self.values[field as usize] = value.into();
            }
        }
        let is_valid = match self.get(Field::Protocol) as u8 {
            protocol::TCP => implied::opens_tcp(self.get(Field::TcpFlags) as u8),
            _ if self.has(Field::IcmpType) => implied::is_valid_icmp(family, self.get(Field::IcmpType) as u8),
            number => ![protocol::ICMP, protocol::ICMPV6].contains(&number),
        };
        if !is_valid {
            return Ok(());
        }
        let help = "only TCP flags or an ICMP type that can open no connection make a packet invalid";
        Err(Error::new("this packet could open a connection, so it is not invalid").with_help(help))
    }

    fn set(&mut self, field: Field, word: &str) -> Result<(), Error> {
        let family = self.class.family;
        let value = match field {
            Field::Interface => return interface(word).map(|name| self.interface = Some(name)),
            Field::Vlan => single(&item::VLAN, word)?,
            Field::Mac => single(&item::MAC, word)?,
            Field::IcmpType => {
                let types = icmp_types((item::ICMP_TYPE.parse)(word)?, family);
                point(types.ok_or_else(|| Error::about(word, "is a type of the other family's ICMP"))?, word)?
            }
            Field::IcmpCode => single(&item::ICMP_CODE, word)?,
            // A test copied from a rule gives the packet that has just the flags which it asks for.
            Field::TcpFlags if word.contains('/') => (item::FLAGS.parse)(word)?.set.into(),
            Field::TcpFlags => item::flag_bits(word)?.into(),
            Field::Ttl => single(&item::TTL, word)?,
            Field::Dscp => single(&item::DSCP, word)?,
            Field::Length => single(&item::LENGTH, word)?,
            Field::FirstFragment => ((item::FRAGMENT.parse)(word)? == Fragment::First).into(),
            Field::State => state(word)? as u128,
            Field::Protocol
            | Field::Source
            | Field::Destination
            | Field::SourcePort
            | Field::DestinationPort => {
                unreachable!("{field:?} is not among the clauses")
            }
        };
        if value > field.max(family) {
            return Err(Error::about(word, "is too large for IPv4"));
        }
        self.values[field as usize] = value;
        Ok(())
    }

    /// The keyword of the clause that examines `field`, and the packet's value as that clause has it.
    pub fn describe(&self, field: Field) -> (&'static str, String) {
        let text = match (field, &self.interface) {
            (Field::Interface, Some(name)) => item::INTERFACE.text(&Interface::Named(name.clone())),
            (Field::Interface, None) => "(any other)".to_owned(),
            (Field::Protocol, _) if !self.has(field) => NO_PROTOCOL.to_owned(),
            (Field::FirstFragment, _) if self.class.later_fragment => "later".to_owned(),
            _ => value_text(field, self.class.family, self.get(field)),
        };
        (keyword(field), text)
    }

    /// The protocol and the two ends, with only what stands in for ports. It reads back as a packet.
    pub(crate) fn outline(&self) -> impl fmt::Display {
        let is_shown = |field| match field {
            Field::IcmpType | Field::IcmpCode => self.has(field),
            _ => field == Field::FirstFragment && self.class.later_fragment,
        };
        fmt::from_fn(move |f| self.write(is_shown, f))
    }

    fn write(&self, is_shown: impl Fn(Field) -> bool, f: &mut fmt::Formatter) -> fmt::Result {
        let endpoint = |address, port| match self.has(port) {
            true => std::net::SocketAddr::new(self.address(address), self.get(port) as u16).to_string(),
            false => self.address(address).to_string(),
        };
        let from = endpoint(Field::Source, Field::SourcePort);
        let to = endpoint(Field::Destination, Field::DestinationPort);
        write!(f, "{} {from} > {to}", self.describe(Field::Protocol).1)?;
        let shown = CLAUSES.into_iter().filter(|(_, field)| is_shown(*field));
        shown
            .map(|(_, field)| self.describe(field))
            .try_for_each(|(keyword, value)| write!(f, " {keyword} {value}"))
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_shown = |field| match field {
            Field::Interface => self.interface.is_some(),
            Field::IcmpType => self.has(field),
            Field::FirstFragment if self.class.later_fragment => true,
            _ => self.has(field) && self.get(field) != Self::usual(field, self.class.family),
        };
        self.write(is_shown, f)?;
        self.answers.iter().try_for_each(|answer| write!(f, " {answer}"))
    }
}
