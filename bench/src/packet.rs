//! The packets of a trace, and the frames that carry them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use inplay_common::field::Family;
use inplay_common::packet::protocol::{SCTP, TCP, UDP};
use inplay_common::packet::tcp::{ACK, SYN};

/// The protocols that a condition on a port can match.
pub const WITH_PORTS: [u8; 3] = [TCP, UDP, SCTP];

/// Every packet has this much after its IP header: enough for any transport header.
const TRANSPORT: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source: u128,
    pub destination: u128,
    /// Source and destination; zero in a protocol that has none. In ICMP, the first is the type and code.
    pub ports: [u16; 2],
    pub protocol: u8,
    /// Only TCP has them.
    pub flags: u8,
    pub ttl: u8,
    /// A position among the interfaces of its work.
    pub interface: usize,
}

pub type Mac = [u8; 6];

/// The addresses of an Ethernet frame.
#[derive(Clone, Copy)]
pub struct Macs {
    pub to: Mac,
    pub from: Mac,
}

impl Macs {
    /// For frames that no stack receives.
    pub const ANY: Self = Self { to: [2, 0, 0, 0, 0, 1], from: [2, 0, 0, 0, 0, 2] };
}

/// The part of a frame that differs between packets, which is all that a timed trace stores.
#[derive(Clone, Copy)]
pub struct Record {
    /// Where it starts in the frame. Addresses fall on its words, so reading one back is no slower
    /// than if a NIC had written it.
    pub offset: usize,
    pub words: usize,
    /// The bytes between records.
    pub stride: usize,
    /// Where the protocol is in the record.
    pub protocol: usize,
    /// Where the source address is in the record. The destination and the ports follow it.
    pub source: usize,
}

impl Record {
    pub fn of(family: Family) -> Self {
        match family {
            Family::V4 => Self { offset: 18, words: 4, stride: 32, protocol: 5, source: 8 },
            Family::V6 => Self { offset: 14, words: 7, stride: 64, protocol: 6, source: 8 },
        }
    }
}

pub fn address_bits(family: Family) -> u8 {
    match family {
        Family::V4 => 32,
        Family::V6 => 128,
    }
}

pub fn ether_type(family: Family) -> u16 {
    match family {
        Family::V4 => 0x0800,
        Family::V6 => 0x86dd,
    }
}

pub fn ip(family: Family, address: u128) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::from_bits(address as u32).into(),
        Family::V6 => Ipv6Addr::from_bits(address).into(),
    }
}

impl Packet {
    /// The first packet of a flow, on the first interface.
    pub fn new(source: u128, destination: u128, protocol: u8, ports: [u16; 2]) -> Self {
        Self { source, destination, ports, protocol, flags: SYN, ttl: 64, interface: 0 }
    }

    /// The packets with which the flow of this one begins, and whether each goes the same way.
    pub fn opening(&self) -> [(bool, Self); 3] {
        let answer = Self { flags: SYN | ACK, ..self.reply() };
        [(true, Self { flags: SYN, ..*self }), (false, answer), (true, Self { flags: ACK, ..*self })]
    }

    pub fn reply(self) -> Self {
        let ports = [self.ports[1], self.ports[0]];
        Self { source: self.destination, destination: self.source, ports, ..self }
    }

    /// A frame with no payload. No filter reads a transport checksum, so it has none.
    pub fn frame(&self, family: Family, macs: Macs) -> Vec<u8> {
        let mut frame = Vec::with_capacity(80);
        frame.extend(macs.to.into_iter().chain(macs.from).chain(ether_type(family).to_be_bytes()));
        let length = TRANSPORT as u8;
        match family {
            Family::V4 => {
                frame.extend([0x45, 0, 0, 20 + length, 0, 0, 0x40, 0, self.ttl, self.protocol, 0, 0]);
                frame.extend([self.source, self.destination].iter().flat_map(|a| (*a as u32).to_be_bytes()));
                let checksum = pnet_packet::util::checksum(&frame[14..], 5);
                frame[24..26].copy_from_slice(&checksum.to_be_bytes());
            }
            Family::V6 => {
                frame.extend([0x60, 0, 0, 0, 0, length, self.protocol, self.ttl]);
                frame.extend([self.source, self.destination].iter().flat_map(|a| a.to_be_bytes()));
            }
        }
        let mut transport = [0; TRANSPORT];
        transport[..4].copy_from_slice(self.ports.map(u16::to_be_bytes).as_flattened());
        match self.protocol {
            TCP => {
                // Both ends start at sequence number zero, and send no data.
                (transport[7], transport[11]) =
                    ((self.flags & SYN == 0).into(), (self.flags & ACK != 0).into());
                transport[12..16].copy_from_slice(&[5 << 4, self.flags, 0xff, 0xff]);
            }
            UDP => transport[5] = length,
            _ => {}
        }
        frame.extend(transport);
        frame.resize(frame.len().max(60), 0);
        frame
    }
}
