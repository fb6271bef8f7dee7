//! A packet that is offered to both sides, as a frame for the kernel and as a key for inplay.

use std::net::{IpAddr, SocketAddr};

use inplay::compile::Compiled;
use inplay_common::decision::Decision;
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
}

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

    /// What must have left the host for this packet to have its state.
    pub fn cause(&self) -> Option<Self> {
        let first = Self { state: State::New, flags: tcp_flags::ACK, ttl: 64, padding: 0, ..self.reversed() };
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
        packet.payload(&payload).ttl(self.ttl).dscp(self.dscp).macs(mac, HOST_MAC)
    }

    /// `id` goes where no rule looks: in the IPv4 identification, or the IPv6 flow label.
    pub fn frame(&self, id: u16) -> Vec<u8> {
        let mut frame = self.packet().id(id).frame();
        if self.to.is_ipv6() {
            frame[16..18].copy_from_slice(&id.to_be_bytes());
        }
        frame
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
        let reply = Self {
            link: link.to_owned(),
            flags,
            state: State::Established,
            ttl: 64,
            padding: 0,
            ..sent.reversed()
        };
        [TCP, UDP].contains(&protocol).then_some((id, reply))
    }

    /// What the compiled policy decides.
    pub fn lookup(&self, compiled: &Compiled) -> Decision {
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
        set(Field::Length, self.length() as u128);
        set(Field::State, self.state as u128);
        compiled.lookup(Class { family, later_fragment: false }, &key).0
    }
}

pub fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}
