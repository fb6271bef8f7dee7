//! A packet that is offered to both sides, as a frame for the kernel and as a key for inplay.

use std::net::{IpAddr, SocketAddr};

use inplay::compile::Compiled;
use inplay::lower::{NO, Question, RuleId};
use inplay_common::decision::Action;
use inplay_common::field::{Class, Family, Field, State};
use inplay_common::key::Key;
use inplay_tests::{Packet, tcp_flags};

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const SCTP: u8 = 132;

/// The address of every link of the test host.
pub const HOST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

#[derive(Clone, Debug)]
pub struct Probe {
    pub link: String,
    pub mac: u64,
    pub from: IpAddr,
    pub to: IpAddr,
    pub protocol: u8,
    pub sport: u16,
    pub dport: u16,
    pub icmp: (u8, u8),
    pub flags: u8,
    pub ttl: u8,
    pub dscp: u8,
    /// Bytes of payload.
    pub padding: usize,
    pub state: State,
    /// The frame's destination.
    pub station: [u8; 6],
    /// The kind of an IPv6 extension header. A routing header is of type 0.
    pub extension: Option<u8>,
    /// Whether it is sent in fragments.
    pub is_split: bool,
}

/// What the kernel says of a packet's addresses, as the numbers of inplay's answers.
#[derive(Clone, Debug, Default)]
pub struct Routing {
    pub locality: u128,
    pub reverse_path: u128,
    pub out: Option<String>,
}

/// What a policy does with a packet.
pub struct Verdict {
    pub accepts: bool,
    /// The one that decides, or drops a fragment.
    pub rule: RuleId,
    /// Whether a rate could have changed it.
    pub has_rate: bool,
}

/// What each fragment carries: enough for a TCP header.
const FRAGMENT_SIZE: usize = 48;

impl Probe {
    pub fn is_icmp(&self) -> bool {
        self.protocol == if self.to.is_ipv4() { ICMP } else { ICMPV6 }
    }

    fn has_ports(&self) -> bool {
        [TCP, UDP, SCTP].contains(&self.protocol)
    }

    /// The packet that would answer this one, or that this one answers.
    pub fn reversed(&self) -> Self {
        let request = if self.to.is_ipv4() { 8 } else { 128 };
        Self {
            from: self.to,
            to: self.from,
            sport: self.dport,
            dport: self.sport,
            icmp: (request, 0),
            ..self.clone()
        }
    }

    fn plain(self) -> Self {
        Self { ttl: 64, padding: 0, station: HOST_MAC, extension: None, is_split: false, ..self }
    }

    /// Whether `reverse-path` passes it whatever the routes, as the manual says.
    pub fn is_never_spoofed(&self) -> bool {
        let is_dhcp = |port| if self.to.is_ipv4() { [67, 68] } else { [546, 547] }.contains(&port);
        self.from.is_unspecified()
            || (self.protocol == UDP && is_dhcp(self.sport) && is_dhcp(self.dport))
            || match self.from {
                IpAddr::V4(from) => from.is_link_local(),
                IpAddr::V6(from) => {
                    from.is_unicast_link_local() || (self.is_icmp() && (133..=137).contains(&self.icmp.0))
                }
            }
    }

    /// What must have left the host for this packet to have its state.
    pub fn cause(&self) -> Option<Self> {
        let first = Self { state: State::New, flags: tcp_flags::ACK, ..self.reversed().plain() };
        match self.state {
            State::Established => Some(first),
            State::Related => Some(Self { protocol: UDP, ..first }),
            _ => None,
        }
    }

    /// The same for all packets of a flow, in both directions, and for errors about it.
    pub fn flow(&self) -> (u8, [(IpAddr, u16); 2]) {
        let first = self.cause().unwrap_or_else(|| self.clone());
        let port = |port| if first.is_icmp() { first.sport ^ first.dport } else { port };
        let mut ends = [(first.from, port(first.sport)), (first.to, port(first.dport))];
        ends.sort_unstable();
        (first.protocol, ends)
    }

    fn packet(&self) -> Packet {
        let (from, to) = (SocketAddr::new(self.from, self.sport), SocketAddr::new(self.to, self.dport));
        let mut payload = vec![0; self.padding];
        let packet = match self.protocol {
            TCP => {
                Packet::tcp(from, to).flags(self.flags).sequence(1, if self.flags == 0x12 { 2 } else { 1 })
            }
            UDP => Packet::udp(from, to),
            SCTP => {
                // An INIT chunk, without which conntrack would call the packet invalid.
                payload = [1, 0, 0, 20, 0, 0, 0, 1, 0, 0, 16, 0, 0, 1, 0, 1, 0, 0, 0, 1].to_vec();
                Packet::sctp(from, to)
            }
            _ if self.is_icmp() => {
                if let (State::Related, Some(cause)) = (self.state, self.cause()) {
                    payload = cause.packet().ip();
                }
                Packet::icmp(self.from, self.to, self.icmp.0, self.icmp.1).echo(self.sport ^ self.dport, 0)
            }
            protocol => {
                payload.resize(self.padding + 16, 0);
                Packet::raw(self.from, self.to, protocol)
            }
        };
        let mac = self.mac.to_be_bytes()[2..].try_into().expect("six bytes are left");
        let packet = self.extension.into_iter().fold(packet, Packet::extension);
        packet.payload(&payload).ttl(self.ttl).dscp(self.dscp).macs(mac, self.station)
    }

    /// The IP packet, or its fragments.
    fn parts(&self, id: u16) -> Vec<Vec<u8>> {
        let packet = self.packet().id(id);
        if self.is_split { packet.fragments(FRAGMENT_SIZE) } else { vec![packet.ip()] }
    }

    /// `id` goes where no rule looks: in the IPv4 identification, or the IPv6 flow label.
    pub fn frames(&self, id: u16) -> Vec<Vec<u8>> {
        let framed = |mut part: Vec<u8>| {
            if self.to.is_ipv6() {
                part[2..4].copy_from_slice(&id.to_be_bytes());
            }
            self.packet().frame_around(&part)
        };
        self.parts(id).into_iter().map(framed).collect()
    }

    pub fn length(&self) -> usize {
        self.packet().ip().len()
    }

    /// The id of a TCP or UDP frame that the host has sent, and the reply to it.
    pub fn reply_to(link: &str, frame: &[u8], like: &Self) -> Option<(u16, Self)> {
        let ip = frame.get(14..)?;
        let word = |at: usize| Some(u16::from_be_bytes(*ip.get(at..)?.first_chunk()?));
        let (id, protocol, from, to, ports): (_, _, IpAddr, IpAddr, _) = if ip.first()? >> 4 == 4 {
            let address = |at: usize| Some((*ip.get(at..)?.first_chunk::<4>()?).into());
            (word(4)?, ip[9], address(12)?, address(16)?, 20)
        } else {
            let address = |at: usize| Some((*ip.get(at..)?.first_chunk::<16>()?).into());
            (word(2)?, *ip.get(6)?, address(8)?, address(24)?, 40)
        };
        let sent = Self { protocol, from, to, sport: word(ports)?, dport: word(ports + 2)?, ..like.clone() };
        let flags = tcp_flags::SYN | tcp_flags::ACK;
        let reply =
            Self { link: link.to_owned(), flags, state: State::Established, ..sent.reversed().plain() };
        [TCP, UDP].contains(&protocol).then_some((id, reply))
    }

    /// A datagram is accepted if all its fragments are.
    pub fn lookup(&self, compiled: &Compiled, routing: &Routing) -> Verdict {
        let parts = self.parts(0);
        let kind = |at: usize| if parts.len() == 1 { 0 } else { 1 + u128::from(at > 0) };
        let mut verdicts =
            parts.iter().enumerate().map(|(at, part)| self.part(compiled, routing, kind(at), part.len()));
        let first = verdicts.next().expect("there is a first fragment");
        verdicts.find(|later| first.accepts && !later.accepts).unwrap_or(first)
    }

    fn part(&self, compiled: &Compiled, routing: &Routing, fragment: u128, length: usize) -> Verdict {
        let family = if self.to.is_ipv4() { Family::V4 } else { Family::V6 };
        let mut key = Key::default();
        let mut set = |field, value: u128| key.set(field, family, value);
        set(Field::Interface, compiled.lowered.interfaces.id(&self.link).0.into());
        set(Field::Mac, self.mac.into());
        set(Field::Protocol, self.protocol.into());
        set(Field::Source, bits(self.from));
        set(Field::Destination, bits(self.to));
        if self.has_ports() {
            set(Field::SourcePort, self.sport.into());
            set(Field::DestinationPort, self.dport.into());
        }
        if self.is_icmp() {
            set(Field::IcmpType, self.icmp.0.into());
            set(Field::IcmpCode, self.icmp.1.into());
        }
        if self.protocol == TCP {
            set(Field::TcpFlags, self.flags.into());
        }
        set(Field::Ttl, self.ttl.into());
        set(Field::Dscp, self.dscp.into());
        set(Field::Length, length as u128);
        set(Field::State, self.state as u128);
        set(Field::FirstFragment, u128::from(fragment == 1));
        let mut has_rate = false;
        let ask = |field| match compiled.lowered.questions.get(field).expect("only questions are asked") {
            Question::Local => routing.locality,
            Question::ReversePath => routing.reverse_path,
            Question::Out(named) => routing.out.as_ref().map_or(NO, |name| u128::from(named.id(name).0) + 1),
            Question::Cast if self.station == [0xff; 6] => 1,
            Question::Cast => u128::from(self.station[0] & 1) * 2,
            Question::Extension => self.extension.map_or(0, |kind| 1 + u128::from(kind == 43)),
            Question::Over { .. } => {
                has_rate = true;
                NO
            }
            Question::From(_) | Question::To(_) => NO,
        };
        let decision = compiled.lookup_asking(Class { family, later_fragment: fragment == 2 }, &key, ask).0;
        let (accepts, rule) = (decision.action() == Action::Accept, compiled.lowered.rule(decision));
        Verdict { accepts, rule, has_rate: has_rate || decision.is_limited() }
    }
}

pub fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}
