//! A parsed IP packet, and how its fields become a key.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::counters::Count;
use crate::field::{Class, Family, Field, FieldSet, State};
use crate::frame::{IPV6_LEN, MAX_LENGTH};
use crate::key::Key;
use crate::machine::settle;

/// IP protocol numbers.
pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const SCTP: u8 = 132;
}

/// TCP flags.
pub mod tcp {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const ACK: u8 = 0x10;
}

/// An IP address as a number. An IPv4 address is in the low 32 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Address {
    pub high: u64,
    pub low: u64,
}

impl Address {
    #[inline(always)]
    pub const fn from_bits(bits: u128) -> Self {
        Self { high: (bits >> 64) as u64, low: bits as u64 }
    }

    #[inline(always)]
    pub const fn to_bits(self) -> u128 {
        (self.high as u128) << 64 | self.low as u128
    }

    pub const fn to_ip(self, family: Family) -> IpAddr {
        match family {
            Family::V4 => IpAddr::V4(Ipv4Addr::from_bits(self.low as u32)),
            Family::V6 => IpAddr::V6(Ipv6Addr::from_bits(self.to_bits())),
        }
    }
}

/// Which part of a datagram a packet is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Fragment {
    None,
    First,
    Later,
}

/// The IPv6 extension headers of a packet, a fragment header aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Extension {
    None,
    Other,
    /// The first routing header is of type 0.
    SourceRoute,
}

impl Extension {
    /// The bits of [`Packet::reserved`] that hold one.
    pub const MASK: u32 = 3;
}

/// The transport headers that are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Udp,
    Sctp,
    /// ICMP in IPv4, ICMPv6 in IPv6.
    Icmp,
    Other,
}

impl Transport {
    #[inline(always)]
    pub const fn of(family: Family, protocol: u8) -> Self {
        match (protocol, family) {
            (protocol::TCP, _) => Self::Tcp,
            (protocol::UDP, _) => Self::Udp,
            (protocol::SCTP, _) => Self::Sctp,
            (protocol::ICMP, Family::V4) | (protocol::ICMPV6, Family::V6) => Self::Icmp,
            _ => Self::Other,
        }
    }

    /// The length of the header, without TCP options.
    #[inline(always)]
    pub const fn header_len(self) -> u32 {
        match self {
            Self::Tcp => 20,
            Self::Sctp => 12,
            Self::Udp | Self::Icmp => 8,
            Self::Other => 0,
        }
    }
}

/// The headers of an IP packet. What the packet lacks is zero. There is no padding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Packet {
    pub source: Address,
    pub destination: Address,
    /// The source address, or [`NO_MAC`](crate::field::NO_MAC).
    pub mac: u64,
    /// Of the IP packet, up to 65,535; if the kernel has merged several, of the first.
    pub length: u32,
    /// How many packets the kernel has merged into this one, otherwise one.
    pub segments: u32,
    /// Where the IP packet ends in the frame.
    pub end: u32,
    /// TCP's sequence number. In ICMP, the four bytes after the checksum.
    pub sequence: u32,
    pub acknowledgement: u32,
    /// Where the IP header starts in the frame.
    pub ip_offset: u16,
    /// Where the upper-layer header starts in the frame.
    pub transport_offset: u16,
    pub transport_header_len: u16,
    pub source_port: u16,
    pub destination_port: u16,
    pub vlan: u16,
    pub family: Family,
    pub fragment: Fragment,
    pub protocol: u8,
    pub icmp_type: u8,
    pub icmp_code: u8,
    pub tcp_flags: u8,
    pub ttl: u8,
    pub dscp: u8,
    /// The number of an [`Extension`] in its lowest bits. The others are the parser's.
    pub reserved: u32,
}

impl Packet {
    pub const EMPTY: Self = Self {
        source: Address::from_bits(0),
        destination: Address::from_bits(0),
        mac: 0,
        length: 0,
        segments: 1,
        end: 0,
        sequence: 0,
        acknowledgement: 0,
        ip_offset: 0,
        transport_offset: 0,
        transport_header_len: 0,
        source_port: 0,
        destination_port: 0,
        vlan: 0,
        family: Family::V4,
        fragment: Fragment::None,
        protocol: 0,
        icmp_type: 0,
        icmp_code: 0,
        tcp_flags: 0,
        ttl: 0,
        dscp: 0,
        reserved: 0,
    };

    #[inline(always)]
    pub fn class(&self) -> Class {
        Class { family: self.family, later_fragment: self.fragment == Fragment::Later }
    }

    /// The header that was read after the IP headers.
    #[inline(always)]
    pub fn transport(&self) -> Transport {
        if self.fragment == Fragment::Later {
            Transport::Other
        } else {
            Transport::of(self.family, self.protocol)
        }
    }

    pub fn source_address(&self) -> IpAddr {
        self.source.to_ip(self.family)
    }

    pub fn destination_address(&self) -> IpAddr {
        self.destination.to_ip(self.family)
    }

    /// The value of a field. The interface and the state are not in the packet, and give zero.
    #[inline(always)]
    pub fn field(&self, field: Field) -> u128 {
        match field {
            Field::Interface | Field::State => 0,
            Field::Vlan => self.vlan.into(),
            Field::Mac => self.mac.into(),
            Field::Protocol => self.protocol.into(),
            Field::Source => self.source.to_bits(),
            Field::Destination => self.destination.to_bits(),
            Field::SourcePort => self.source_port.into(),
            Field::DestinationPort => self.destination_port.into(),
            Field::IcmpType => self.icmp_type.into(),
            Field::IcmpCode => self.icmp_code.into(),
            Field::TcpFlags => self.tcp_flags.into(),
            Field::Ttl => self.ttl.into(),
            Field::Dscp => self.dscp.into(),
            Field::Length => self.length.into(),
            Field::FirstFragment => (self.fragment == Fragment::First).into(),
        }
    }

    /// A key that holds at least `fields`.
    #[inline(always)]
    pub fn key(&self, fields: FieldSet, interface: u16, state: State) -> Key {
        let mut key = Key::default();
        self.pack(fields, interface, state, &mut key);
        key
    }

    /// [`Packet::key`] into a `key` that is zero, for programs with a small stack.
    #[inline(always)]
    pub fn pack(&self, fields: FieldSet, interface: u16, state: State, key: &mut Key) {
        match self.family {
            Family::V4 => pack(self, Family::V4, fields, interface, state, key),
            Family::V6 => pack(self, Family::V6, fields, interface, state, key),
        }
    }

    /// The packets and IP bytes that were on the wire.
    #[inline(always)]
    pub fn count(&self) -> Count {
        let headers = u64::from(self.segments) * u64::from(self.segment_headers_len());
        Count { packets: self.segments.into(), bytes: u64::from(self.payload_len()) + headers }
    }

    /// Makes this the first of the segments that the kernel has merged, each with `payload` bytes after
    /// the headers. `segments` is zero if the kernel has not counted them.
    #[inline(always)]
    pub fn split(&mut self, payload: u32, segments: u32) {
        let Some(counted) = self.payload_len().wrapping_add(payload).wrapping_sub(1).checked_div(payload)
        else {
            return;
        };
        self.segments = if segments == 0 { counted.max(1) } else { segments };
        self.length = self.whole_len().min(self.segment_headers_len().wrapping_add(payload)).min(MAX_LENGTH);
    }

    /// The length of the IP packet as the frame holds it.
    #[inline(always)]
    pub fn whole_len(&self) -> u32 {
        self.end.wrapping_sub(self.ip_offset.into())
    }

    /// The bytes after the transport header.
    #[inline(always)]
    pub fn payload_len(&self) -> u32 {
        self.whole_len().wrapping_sub(self.headers_len())
    }

    #[inline(always)]
    fn headers_len(&self) -> u32 {
        u32::from(self.transport_offset.wrapping_sub(self.ip_offset)) + u32::from(self.transport_header_len)
    }

    /// The headers as each segment has them on the wire. BIG TCP keeps the length of a merged IPv6 packet in
    /// a hop-by-hop header, which exists only inside the kernel.
    #[inline(always)]
    fn segment_headers_len(&self) -> u32 {
        const JUMBO_HEADER: u32 = 8;
        let has_jumbo_header = self.whole_len() > IPV6_LEN + MAX_LENGTH
            && self.family == Family::V6
            && u32::from(self.transport_offset.wrapping_sub(self.ip_offset)) == IPV6_LEN + JUMBO_HEADER;
        self.headers_len().wrapping_sub(if has_jumbo_header { JUMBO_HEADER } else { 0 })
    }

    /// Whether this is an ICMP message that reports on a packet which it quotes, other than a redirect.
    #[inline(always)]
    pub fn is_icmp_error(&self) -> bool {
        self.transport() == Transport::Icmp && is_error_type(self.family, self.icmp_type)
    }
}

/// Whether ICMP messages of this type are [errors](Packet::is_icmp_error).
#[inline(always)]
pub const fn is_error_type(family: Family, icmp_type: u8) -> bool {
    match family {
        Family::V4 => matches!(icmp_type, 3 | 4 | 11 | 12),
        Family::V6 => icmp_type < 128,
    }
}

/// Something that a key can be made from.
pub(crate) trait Fields {
    fn get(&self, field: Field) -> u128;
}

impl Fields for Packet {
    #[inline(always)]
    fn get(&self, field: Field) -> u128 {
        self.field(field)
    }
}

/// Packs into a `key` that is zero the five-tuple, and of the other fields those in `fields`.
///
/// In the kernel `fields` is a load-time constant, so the verifier removes what a policy does not use.
#[inline(always)]
pub(crate) fn pack(
    from: &impl Fields,
    family: Family,
    fields: FieldSet,
    interface: u16,
    state: State,
    key: &mut Key,
) {
    macro_rules! pack {
        (always $($field:ident),+) => { $(key.set(Field::$field, family, from.get(Field::$field));)+ };
        (if_used $($field:ident),+) => {
            if fields.0 & ($(1 << Field::$field as u32)|+) != 0 {
                pack!(always $($field),+);
                settle(key);
            }
        };
    }
    pack!(always Protocol, Source, Destination, SourcePort, DestinationPort);
    key.set(Field::State, family, state as u128);
    settle(key);
    if fields.0 & !ALWAYS_PACKED.0 != 0 {
        if fields.contains(Field::Interface) {
            key.set(Field::Interface, family, interface.into());
        }
        pack!(if_used IcmpType, IcmpCode);
        pack!(if_used TcpFlags);
        pack!(if_used Vlan, FirstFragment);
        pack!(if_used Ttl, Length, Dscp);
        pack!(if_used Mac);
    }
}

const ALWAYS_PACKED: FieldSet = FieldSet(0)
    .with(Field::Protocol)
    .with(Field::Source)
    .with(Field::Destination)
    .with(Field::SourcePort)
    .with(Field::DestinationPort)
    .with(Field::State);
