//! Well-formed packets of either family, with right lengths and checksums.
//!
//! ```
//! use inplay_tests::{Packet, tcp_flags};
//!
//! let packet = Packet::tcp("192.0.2.1:4000", "192.0.2.9:22").flags(tcp_flags::ACK).ttl(3);
//! assert_eq!(packet.ip().len(), 40);
//! assert_eq!(packet.vlan(7).frame().len(), 58);
//! ```

use std::net::{IpAddr, SocketAddr};

use pnet_packet::ethernet::{EtherType, EtherTypes};
use pnet_packet::ip::{IpNextHeaderProtocol as Protocol, IpNextHeaderProtocols as Protocols};
use pnet_packet::ipv4::{self, Ipv4Flags, MutableIpv4Packet};
use pnet_packet::ipv6::MutableIpv6Packet;
use pnet_packet::tcp::MutableTcpPacket;
pub use pnet_packet::tcp::TcpFlags as tcp_flags;
use pnet_packet::udp::MutableUdpPacket;
use pnet_packet::util;

/// An Ethernet frame around any payload.
pub fn ethernet(destination: [u8; 6], source: [u8; 6], ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&destination[..], &source, &ether_type.to_be_bytes(), payload].concat()
}

/// A frame with one more VLAN tag, outermost. `tpid` is 0x8100 or 0x88a8.
pub fn tagged(frame: &[u8], tpid: u16, id: u16) -> Vec<u8> {
    [&frame[..12], &tpid.to_be_bytes(), &id.to_be_bytes(), &frame[12..]].concat()
}

#[derive(Clone, Copy, Debug)]
enum Transport {
    Tcp { ports: (u16, u16), flags: u8, sequence: u32, acknowledgement: u32 },
    Udp { ports: (u16, u16) },
    Sctp { ports: (u16, u16) },
    Icmp { kind: u8, code: u8, rest: [u8; 4] },
    Other(Protocol),
}

/// Where a piece lies in its datagram.
#[derive(Clone, Copy)]
struct Fragment {
    offset: usize,
    more: bool,
}

/// A packet under construction. Its addresses choose the family.
#[derive(Clone, Debug)]
pub struct Packet {
    source: IpAddr,
    destination: IpAddr,
    transport: Transport,
    payload: Vec<u8>,
    ttl: u8,
    dscp: u8,
    id: u16,
    options: Vec<u8>,
    extensions: Vec<Protocol>,
    source_mac: [u8; 6],
    destination_mac: [u8; 6],
    vlans: Vec<u16>,
}

fn address(text: impl ToString) -> IpAddr {
    text.to_string().parse().expect("not an IP address")
}

fn endpoints(from: impl ToString, to: impl ToString) -> (IpAddr, IpAddr, (u16, u16)) {
    let [from, to] = [from.to_string(), to.to_string()]
        .map(|text| text.parse::<SocketAddr>().expect("not an address with a port"));
    (from.ip(), to.ip(), (from.port(), to.port()))
}

impl Packet {
    fn new(source: IpAddr, destination: IpAddr, transport: Transport) -> Self {
        Self {
            source,
            destination,
            transport,
            payload: Vec::new(),
            ttl: 64,
            dscp: 0,
            id: 1,
            options: Vec::new(),
            extensions: Vec::new(),
            source_mac: [2, 0, 0, 0, 0, 1],
            destination_mac: [2, 0, 0, 0, 0, 2],
            vlans: Vec::new(),
        }
    }

    /// A SYN between endpoints such as `192.0.2.1:4000` or `[2001:db8::1]:4000`.
    pub fn tcp(from: impl ToString, to: impl ToString) -> Self {
        let (from, to, ports) = endpoints(from, to);
        Self::new(from, to, Transport::Tcp { ports, flags: tcp_flags::SYN, sequence: 1, acknowledgement: 0 })
    }

    pub fn udp(from: impl ToString, to: impl ToString) -> Self {
        let (from, to, ports) = endpoints(from, to);
        Self::new(from, to, Transport::Udp { ports })
    }

    /// SCTP's common header. Its checksum is left zero.
    pub fn sctp(from: impl ToString, to: impl ToString) -> Self {
        let (from, to, ports) = endpoints(from, to);
        Self::new(from, to, Transport::Sctp { ports })
    }

    /// ICMP or ICMPv6. For an error, give the quoted packet as the payload.
    pub fn icmp(from: impl ToString, to: impl ToString, kind: u8, code: u8) -> Self {
        Self::new(address(from), address(to), Transport::Icmp { kind, code, rest: [0; 4] })
    }

    /// Any protocol; all that follows the IP headers is the payload.
    pub fn raw(from: impl ToString, to: impl ToString, protocol: u8) -> Self {
        Self::new(address(from), address(to), Transport::Other(Protocol(protocol)))
    }

    pub fn flags(mut self, value: u8) -> Self {
        let Transport::Tcp { flags, .. } = &mut self.transport else { panic!("only TCP has flags") };
        *flags = value;
        self
    }

    /// TCP's sequence and acknowledgement numbers.
    pub fn sequence(mut self, own: u32, acknowledged: u32) -> Self {
        let Transport::Tcp { sequence, acknowledgement, .. } = &mut self.transport else {
            panic!("only TCP has sequence numbers")
        };
        (*sequence, *acknowledgement) = (own, acknowledged);
        self
    }

    /// The identifier and sequence number of an echo; for "too big", zero and the MTU.
    pub fn echo(mut self, identifier: u16, sequence: u16) -> Self {
        let Transport::Icmp { rest, .. } = &mut self.transport else { panic!("only ICMP has echoes") };
        *rest = (u32::from(identifier) << 16 | u32::from(sequence)).to_be_bytes();
        self
    }

    pub fn payload(self, payload: &[u8]) -> Self {
        Self { payload: payload.to_vec(), ..self }
    }

    pub fn ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    pub fn dscp(self, dscp: u8) -> Self {
        Self { dscp, ..self }
    }

    /// The identification that its fragments share.
    pub fn id(self, id: u16) -> Self {
        Self { id, ..self }
    }

    /// IPv4 options, a multiple of four bytes long.
    pub fn options(self, options: &[u8]) -> Self {
        assert!(options.len().is_multiple_of(4) && options.len() <= 40, "options do not fit the header");
        Self { options: options.to_vec(), ..self }
    }

    /// Appends an empty IPv6 extension header of eight bytes: 0, 43, 60, or 44 for an atomic fragment.
    pub fn extension(mut self, kind: u8) -> Self {
        self.extensions.push(Protocol(kind));
        self
    }

    pub fn macs(self, source_mac: [u8; 6], destination_mac: [u8; 6]) -> Self {
        Self { source_mac, destination_mac, ..self }
    }

    /// Appends an 802.1Q tag; the first is outermost.
    pub fn vlan(mut self, id: u16) -> Self {
        self.vlans.push(id);
        self
    }

    /// The IP packet, with no link header.
    pub fn ip(&self) -> Vec<u8> {
        self.ip_around(&self.segment(), None)
    }

    /// The Ethernet frame, unpadded.
    pub fn frame(&self) -> Vec<u8> {
        self.frame_around(&self.ip())
    }

    /// The IP packet in fragments that carry `size` bytes each, a multiple of eight.
    pub fn fragments(&self, size: usize) -> Vec<Vec<u8>> {
        assert!(size.is_multiple_of(8), "fragments carry multiples of eight bytes");
        let segment = self.segment();
        let place = |offset| Fragment { offset, more: offset + size < segment.len() };
        segment
            .chunks(size)
            .enumerate()
            .map(|(n, piece)| self.ip_around(piece, Some(place(n * size))))
            .collect()
    }

    /// Puts this packet's link header before other bytes, such as one of its fragments.
    pub fn frame_around(&self, ip: &[u8]) -> Vec<u8> {
        let EtherType(kind) = if self.source.is_ipv4() { EtherTypes::Ipv4 } else { EtherTypes::Ipv6 };
        let bare = ethernet(self.destination_mac, self.source_mac, kind, ip);
        self.vlans.iter().rev().fold(bare, |frame, &id| tagged(&frame, EtherTypes::Vlan.0, id))
    }

    fn protocol(&self) -> Protocol {
        match self.transport {
            Transport::Tcp { .. } => Protocols::Tcp,
            Transport::Udp { .. } => Protocols::Udp,
            Transport::Sctp { .. } => Protocols::Sctp,
            Transport::Icmp { .. } if self.source.is_ipv4() => Protocols::Icmp,
            Transport::Icmp { .. } => Protocols::Icmpv6,
            Transport::Other(protocol) => protocol,
        }
    }

    /// The transport header and the payload.
    fn segment(&self) -> Vec<u8> {
        let with_payload = |header: &[u8]| [header, &self.payload].concat();
        match self.transport {
            Transport::Tcp { ports, flags, sequence, acknowledgement } => {
                let mut header = [0; 20];
                let mut tcp = MutableTcpPacket::new(&mut header).expect("the header fits");
                tcp.set_source(ports.0);
                tcp.set_destination(ports.1);
                tcp.set_sequence(sequence);
                tcp.set_acknowledgement(acknowledgement);
                tcp.set_data_offset(5);
                tcp.set_flags(flags);
                tcp.set_window(u16::MAX);
                self.summed(with_payload(&header), 8)
            }
            Transport::Udp { ports } => {
                let mut header = [0; 8];
                let mut udp = MutableUdpPacket::new(&mut header).expect("the header fits");
                udp.set_source(ports.0);
                udp.set_destination(ports.1);
                udp.set_length(length(8 + self.payload.len()));
                self.summed(with_payload(&header), 3)
            }
            Transport::Sctp { ports } => {
                with_payload(&[&ports.0.to_be_bytes()[..], &ports.1.to_be_bytes(), &[0; 8]].concat())
            }
            Transport::Icmp { kind, code, rest } => {
                self.summed(with_payload(&[[kind, code, 0, 0], rest].concat()), 1)
            }
            Transport::Other(_) => self.payload.clone(),
        }
    }

    /// Fills in the checksum, which is 16-bit word number `word` of the segment.
    fn summed(&self, mut segment: Vec<u8>, word: usize) -> Vec<u8> {
        let protocol = self.protocol();
        let sum = match (self.source, self.destination) {
            _ if protocol == Protocols::Icmp => util::checksum(&segment, word),
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                util::ipv4_checksum(&segment, word, &[], &from, &to, protocol)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                util::ipv6_checksum(&segment, word, &[], &from, &to, protocol)
            }
            _ => panic!("the addresses are of different families"),
        };
        // In UDP, zero means that there is no checksum.
        let sum = if sum == 0 && protocol == Protocols::Udp { u16::MAX } else { sum };
        segment[word * 2..][..2].copy_from_slice(&sum.to_be_bytes());
        segment
    }

    fn ip_around(&self, body: &[u8], fragment: Option<Fragment>) -> Vec<u8> {
        match (self.source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let header = 20 + self.options.len();
                let mut bytes = [&[0; 20][..], &self.options, body].concat();
                let mut ip = MutableIpv4Packet::new(&mut bytes).expect("the header fits");
                ip.set_version(4);
                ip.set_header_length((header / 4) as u8);
                ip.set_dscp(self.dscp);
                ip.set_total_length(length(header + body.len()));
                ip.set_identification(self.id);
                if let Some(Fragment { offset, more }) = fragment {
                    ip.set_flags(if more { Ipv4Flags::MoreFragments } else { 0 });
                    ip.set_fragment_offset(length(offset / 8));
                }
                ip.set_ttl(self.ttl);
                ip.set_next_level_protocol(self.protocol());
                ip.set_source(from);
                ip.set_destination(to);
                ip.set_checksum(ipv4::checksum(&ip.to_immutable()));
                bytes
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let (first, chain) = self.extension_chain(fragment);
                let mut bytes = [&[0; 40][..], &chain, body].concat();
                let mut ip = MutableIpv6Packet::new(&mut bytes).expect("the header fits");
                ip.set_version(6);
                ip.set_traffic_class(self.dscp << 2);
                ip.set_payload_length(length(chain.len() + body.len()));
                ip.set_next_header(first);
                ip.set_hop_limit(self.ttl);
                ip.set_source(from);
                ip.set_destination(to);
                bytes
            }
            _ => panic!("the addresses are of different families"),
        }
    }

    /// The IPv6 extension headers, and the kind of the first. Each names the next, so they are built backwards.
    fn extension_chain(&self, fragment: Option<Fragment>) -> (Protocol, Vec<u8>) {
        let (mut next, mut chain) = (self.protocol(), Vec::new());
        if let Some(Fragment { offset, more }) = fragment {
            let place = length(offset) | u16::from(more);
            chain = [[next.0, 0], place.to_be_bytes(), [0, 0], self.id.to_be_bytes()].concat();
            next = Protocols::Ipv6Frag;
        }
        for &kind in self.extensions.iter().rev() {
            chain.splice(0..0, [next.0, 0, 0, 0, 0, 0, 0, 0]);
            next = kind;
        }
        (next, chain)
    }
}

fn length(bytes: usize) -> u16 {
    bytes.try_into().expect("the packet is too long")
}
