//! One packet, as far as a policy can tell packets apart.

use std::net::IpAddr;
use std::sync::Arc;

use inplay_common::field::{Class, Family, Field, State};
use inplay_common::host::Locality;
use inplay_common::key::Key;
use inplay_common::packet::{self as wire, Transport, tcp};
use inplay_config::language::Interface;

use super::Answer;
use crate::lower::{Interfaces, Lowered, NO, Question, Questions, groups};

/// A value for each of [`Field::ALL`].
pub(super) type Fields = [u128; Field::ALL.len()];

/// A packet with its interface, state and answers. It parses from, and displays as, the text that `resolve` takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub(super) class: Class,
    /// Zero for what the packet lacks, and for the interface, whose number depends on the policy.
    pub(super) values: Fields,
    /// `None` is an interface that no policy mentions.
    pub(super) interface: Option<Arc<str>>,
    /// To the other questions the answer is no.
    pub(super) answers: Vec<Answer>,
}

impl Packet {
    /// The packet with a value from `values` for each of [`Field::ALL`] that it can have: the ports of an
    /// ICMP packet, for one, are ignored. Its interface gets a name that has the given number.
    pub fn from_fields(class: Class, values: &[u128], interfaces: &Interfaces) -> Self {
        let interface = name_numbered(values[Field::Interface as usize], interfaces);
        Self::new(class, |field| values[field as usize], interface)
    }

    /// The packet with the answers that `values`, one for each field, give to `questions`.
    #[must_use]
    pub fn answering(self, values: &[u128], questions: &Questions) -> Self {
        let mut answers = Answer::all_in(values, questions);
        // The address says so itself.
        if groups(self.class.family).contains(self.get(Field::Destination)) {
            answers.retain(|answer| !answer.is_to(&Question::Local, questions));
        }
        Self { answers, ..self }
    }

    pub fn answers(&self) -> &[Answer] {
        &self.answers
    }

    /// A packet that the frame parser has read, in state `new`.
    pub fn from_wire(packet: &wire::Packet, interface: Option<Arc<str>>) -> Self {
        let extension = u128::from(packet.reserved & wire::Extension::MASK);
        let answers =
            Vec::from_iter((extension != NO).then_some(Answer::Choice(Question::Extension, extension)));
        Self { answers, ..Self::new(packet.class(), |field| packet.field(field), interface) }
    }

    pub(super) fn new(class: Class, value: impl Fn(Field) -> u128, interface: Option<Arc<str>>) -> Self {
        let mut packet = Self { class, values: Field::ALL.map(value), interface, answers: Vec::new() };
        for field in Field::ALL {
            let is_unknown = field == Field::State && packet.get(field) == State::Unknown as u128;
            if field == Field::Interface || is_unknown || !packet.has(field) {
                packet.values[field as usize] = 0;
            }
        }
        packet
    }

    /// The value that a field has when the text leaves it out. Prefer it to keep an example short.
    pub fn usual(field: Field, family: Family) -> u128 {
        match (field, family) {
            (Field::SourcePort, _) => 49152,
            (Field::IcmpType, Family::V4) => 8,
            (Field::IcmpType, Family::V6) => 128,
            (Field::TcpFlags, _) => tcp::SYN.into(),
            (Field::Ttl, _) => 64,
            (Field::Length, _) => 100,
            _ => 0,
        }
    }

    pub fn class(&self) -> Class {
        self.class
    }

    /// The packet in the space of a policy that was lowered with `interfaces`.
    pub fn fields(&self, interfaces: &Interfaces) -> Fields {
        let mut values = self.values;
        values[Field::Interface as usize] = interfaces.id(self.interface.as_deref().unwrap_or("")).0.into();
        values
    }

    /// Its value in each field of `lowered`, with the questions.
    pub fn values(&self, lowered: &Lowered) -> Vec<u128> {
        let is_to_group = groups(self.class.family).contains(self.get(Field::Destination));
        let answer = |(_, question): (_, &Question)| match question {
            Question::Local if is_to_group => Locality::Group as u128,
            Question::Out(_) if is_to_group => NO,
            _ => {
                let given = self.answers.iter().find(|answer| answer.is_to(question, &lowered.questions));
                given.map_or(NO, |answer| answer.value(question))
            }
        };
        let answers = lowered.questions.iter().map(answer);
        self.fields(&lowered.interfaces).into_iter().chain(answers).collect()
    }

    pub fn key(&self, interfaces: &Interfaces) -> Key {
        let mut key = Key::default();
        for (field, value) in Field::ALL.into_iter().zip(self.fields(interfaces)) {
            key.set(field, self.class.family, value);
        }
        key
    }

    /// Whether the packet has the header, or the state, that `field` is from.
    pub fn has(&self, field: Field) -> bool {
        let Class { family, later_fragment } = self.class;
        let transport = match later_fragment {
            true => Transport::Other,
            false => Transport::of(family, self.get(Field::Protocol) as u8),
        };
        match field {
            Field::Protocol => !later_fragment || family == Family::V4,
            Field::SourcePort | Field::DestinationPort => {
                matches!(transport, Transport::Tcp | Transport::Udp | Transport::Sctp)
            }
            Field::IcmpType | Field::IcmpCode => transport == Transport::Icmp,
            Field::TcpFlags => transport == Transport::Tcp,
            Field::FirstFragment | Field::State => !later_fragment,
            _ => true,
        }
    }

    pub(super) fn get(&self, field: Field) -> u128 {
        self.values[field as usize]
    }

    pub(super) fn address(&self, field: Field) -> IpAddr {
        super::value::address(self.get(field), self.class.family)
    }
}

pub(super) fn name_numbered(number: u128, interfaces: &Interfaces) -> Option<Arc<str>> {
    const LONGEST: usize = 15;
    match interfaces.mentioned().get(usize::try_from(number).ok()?.checked_sub(1)?)? {
        Interface::Named(name) => Some(name.clone()),
        Interface::Prefixed(prefix) => {
            // The number stands for the names under the prefix that nothing more specific matches.
            let endings = ('0'..='9').chain('a'..='z').chain('A'..='Z').chain(['_']);
            let mut names = endings.map(|ending| format!("{prefix}{ending}"));
            let name =
                names.find(|name| name.len() <= LONGEST && u128::from(interfaces.id(name).0) == number);
            Some(name.map_or_else(|| prefix.clone(), Arc::from))
        }
    }
}
