//! The short way for nearly all traffic: a sound, whole packet without IP options or extension headers.
//!
//! Its headers are read in place at fixed offsets, and no branch depends on the protocol. Whatever is
//! recognised here, [`frame::parse`] would have parsed alike; everything else is left to that.

use core::marker::PhantomData;

use crate::field::{Family, Field, FieldSet, NO_MAC, State};
use crate::flow::Segment;
use crate::frame::{self, ETHERNET_LEN, IPV4_LEN, IPV6_LEN};
use crate::key::Key;
use crate::packet::{self, Address, Fields, Packet, Transport};

/// Bytes of a frame that lie together in memory. It is a pair of pointers because that is how the
/// verifier follows bounds.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    start: *const u8,
    end: *const u8,
    bytes: PhantomData<&'a [u8]>,
}

impl<'a> Window<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let range = bytes.as_ptr_range();
        Self { start: range.start, end: range.end, bytes: PhantomData }
    }

    /// # Safety
    ///
    /// The bytes from `start` to `end` must be readable during `'a`.
    #[inline(always)]
    pub unsafe fn from_raw(start: *const u8, end: *const u8) -> Self {
        Self { start, end, bytes: PhantomData }
    }

    #[inline(always)]
    pub fn size(self) -> u64 {
        (self.end.addr() - self.start.addr()) as u64
    }

    /// The number in network byte order at `offset`.
    #[inline(always)]
    pub fn u16(self, offset: u32) -> Option<u16> {
        // SAFETY: the bytes were just checked.
        self.holds(offset + 2).then(|| u16::from_be(unsafe { self.load(offset) }))
    }

    /// The window without its first `offset` bytes, which it must have.
    #[inline(always)]
    pub fn after(self, offset: u32) -> Self {
        let start = self.start.wrapping_add(offset as usize);
        // The verifier follows the bounds of this one sum, and not of others that the compiler derives.
        #[cfg(target_arch = "bpf")]
        let start = crate::machine::opaque(start as u64) as *const u8;
        Self { start, ..self }
    }

    #[inline(always)]
    fn holds(self, len: u32) -> bool {
        self.start.wrapping_add(len as usize) <= self.end
    }

    /// # Safety
    ///
    /// `T` must be an integer, and the window must hold it at `offset`.
    #[inline(always)]
    unsafe fn load<T>(self, offset: u32) -> T {
        // SAFETY: the caller's promise. eBPF would read an unaligned value byte by byte, but its verifier
        // lets these reads pass as they are.
        unsafe {
            let at = self.start.add(offset as usize).cast::<T>();
            if cfg!(target_arch = "bpf") { at.read() } else { at.read_unaligned() }
        }
    }
}

/// The start of the transport header that every plain packet has.
const LEAST_TRANSPORT: u32 = 8;

/// What a protocol needs after the IP header.
#[derive(Clone, Copy)]
#[repr(C, align(2))]
struct Needs {
    /// Zero for what is never plain.
    header_len: u8,
    /// Selects the data offset in the thirteenth byte of a TCP header.
    data_offset: u8,
}

/// By family and protocol.
static NEEDS: [[Needs; 256]; 2] = [needs(Family::V4), needs(Family::V6)];

const fn needs(family: Family) -> [Needs; 256] {
    let mut all = [Needs { header_len: LEAST_TRANSPORT as u8, data_offset: 0 }; 256];
    let mut protocol = 0;
    while protocol < all.len() {
        match Transport::of(family, protocol as u8) {
            kind @ Transport::Tcp => {
                all[protocol] = Needs { header_len: kind.header_len() as u8, data_offset: 0xf0 };
            }
            kind @ Transport::Sctp => all[protocol].header_len = kind.header_len() as u8,
            _ if matches!(family, Family::V6) && frame::is_extension_header(protocol as u8) => {
                all[protocol].header_len = 0;
            }
            _ => {}
        }
        protocol += 1;
    }
    all
}

/// A plain packet in a window, which holds its IP header and [`LEAST_TRANSPORT`] more bytes.
#[derive(Clone, Copy)]
pub struct Plain<'a> {
    /// From the IP header on.
    window: Window<'a>,
    frame: Window<'a>,
    family: Family,
    /// Zero on a link without Ethernet headers.
    ip_offset: u32,
    vlan: u16,
    length: u32,
    /// The bytes where TCP has its data offset and flags, or zero if the window ends before them.
    tcp_control: [u8; 2],
}

impl<'a> Plain<'a> {
    /// The packet at `ip_offset`, if it is plain. `window` starts a frame of `size` bytes, with an Ethernet
    /// header unless `ip_offset` is zero.
    #[inline(always)]
    pub fn new(window: Window<'a>, size: u64, family: Family, ip_offset: u32, vlan: u16) -> Option<Self> {
        let (frame, window) = (window, window.after(ip_offset));
        let mut plain = Self { window, frame, family, ip_offset, vlan, length: 0, tcp_control: [0; 2] };
        let transport = plain.ip_header_len();
        if !window.holds(transport + LEAST_TRANSPORT) {
            return None;
        }
        plain.length = match family {
            Family::V4 if plain.ip::<u8>(0) == 0x45 && plain.ip::<u16>(6) & 0x3fff_u16.to_be() == 0 => {
                u16::from_be(plain.ip(2)).into()
            }
            Family::V6 if plain.ip::<u8>(0) >> 4 == 6 => IPV6_LEN + u32::from(u16::from_be(plain.ip(4))),
            _ => return None,
        };
        let end = u64::from(plain.length);
        let needs = &NEEDS[family as usize][usize::from(plain.get(Field::Protocol) as u8)];
        if end + u64::from(ip_offset) > size
            || end < u64::from(transport) + u64::from(needs.header_len)
            || family == Family::V6 && needs.header_len == 0
        {
            return None;
        }
        if window.holds(transport + 14) {
            // SAFETY: the bytes were just checked.
            plain.tcp_control = unsafe { [window.load(transport + 12), window.load(transport + 13)] };
            let with_options = u64::from(plain.tcp_control[0] & needs.data_offset) >> 2;
            (end >= u64::from(transport) + with_options).then_some(plain)
        } else {
            (needs.data_offset == 0).then_some(plain)
        }
    }

    /// A packet that was found to be plain, in a window that starts with its IP header. It has no VLAN, and
    /// only its [segment](Self::segment) tells its TCP flags.
    #[inline(always)]
    pub fn again(window: Window<'a>, family: Family) -> Option<Self> {
        let mut plain =
            Self { window, frame: window, family, ip_offset: 0, vlan: 0, length: 0, tcp_control: [0; 2] };
        if !window.holds(plain.ip_header_len() + LEAST_TRANSPORT) {
            return None;
        }
        plain.length = match family {
            Family::V4 => u16::from_be(plain.ip(2)).into(),
            Family::V6 => IPV6_LEN + u32::from(u16::from_be(plain.ip(4))),
        };
        Some(plain)
    }

    #[inline(always)]
    pub fn ip_offset(&self) -> u32 {
        self.ip_offset
    }

    #[inline(always)]
    pub fn vlan(&self) -> u16 {
        self.vlan
    }

    /// Like [`Packet::field`], with the exception that [`Plain::pack`] has.
    #[inline(always)]
    pub fn field(&self, field: Field) -> u128 {
        self.get(field)
    }

    /// The length of the IP packet.
    #[inline(always)]
    pub fn length(&self) -> u32 {
        self.length
    }

    #[inline(always)]
    pub fn family(&self) -> Family {
        self.family
    }

    #[inline(always)]
    pub fn protocol(&self) -> u8 {
        self.get(Field::Protocol) as u8
    }

    /// The first byte of the transport header.
    #[inline(always)]
    pub fn icmp_type(&self) -> u8 {
        self.transport(0)
    }

    /// The first eight bytes of the transport header, the first one lowest.
    #[inline(always)]
    pub fn transport_start(&self) -> u64 {
        u64::from_le(self.transport(0))
    }

    /// Four bytes of the source or else the destination, as they lie, counted from the last four.
    #[inline(always)]
    pub(crate) fn address_word(&self, field: Field, at: u32) -> u32 {
        match (self.family, field) {
            (Family::V4, Field::Source) => self.ip(12),
            (Family::V4, _) => self.ip(16),
            (Family::V6, Field::Source) => self.ip(20 - at % 4 * 4),
            (Family::V6, _) => self.ip(36 - at % 4 * 4),
        }
    }

    /// The bytes after the IP header.
    #[inline(always)]
    pub fn transport_len(&self) -> u32 {
        self.length.wrapping_sub(self.ip_header_len())
    }

    #[inline(always)]
    pub fn segment(&self) -> Segment {
        let (at, protocol) = (self.ip_header_len(), self.protocol().into());
        if protocol != packet::protocol::TCP.into() || !self.window.holds(at + 14) {
            return Segment { protocol, ..Segment::default() };
        }
        // SAFETY: the bytes were just checked.
        let (acknowledgement, data_offset, flags): (u32, u8, u8) =
            unsafe { (self.window.load(at + 8), self.window.load(at + 12), self.window.load(at + 13)) };
        Segment {
            sequence: u32::from_be(self.transport(4)),
            acknowledgement: u32::from_be(acknowledgement),
            payload: self.transport_len().wrapping_sub(u32::from(data_offset >> 4) * 4),
            flags: flags.into(),
            protocol,
        }
    }

    /// Like [`Packet::pack`], except that transport fields which the protocol lacks hold whatever bytes
    /// lie in their place. No rule can tell, since each clause on them also names the protocols.
    #[inline(always)]
    pub fn pack(&self, fields: FieldSet, interface: u16, state: State, key: &mut Key) {
        packet::pack(self, self.family, fields, interface, state, key);
    }

    /// Fills a `packet` that is [empty](Packet::EMPTY).
    #[inline(always)]
    pub fn unpack(&self, packet: &mut Packet) {
        packet.family = self.family;
        packet.source = Address::from_bits(self.get(Field::Source));
        packet.destination = Address::from_bits(self.get(Field::Destination));
        packet.mac = self.get(Field::Mac) as u64;
        packet.vlan = self.vlan;
        packet.protocol = self.get(Field::Protocol) as u8;
        packet.ttl = self.get(Field::Ttl) as u8;
        packet.dscp = self.get(Field::Dscp) as u8;
        packet.length = self.length;
        packet.end = self.ip_offset + self.length;
        packet.ip_offset = self.ip_offset as u16;
        packet.transport_offset = (self.ip_offset + self.ip_header_len()) as u16;
        let kind = Transport::of(self.family, packet.protocol);
        let (first, second) = (u32::from_be(self.transport(0)), u32::from_be(self.transport(4)));
        frame::start_of_transport(kind, first, second, packet);
        packet.transport_header_len = kind.header_len() as u16;
        if kind == Transport::Tcp && self.window.holds(self.ip_header_len() + 12) {
            // SAFETY: the bytes were just checked.
            packet.acknowledgement = u32::from_be(unsafe { self.window.load(self.ip_header_len() + 8) });
            packet.tcp_flags = self.tcp_control[1];
            packet.transport_header_len =
                packet.transport_header_len.max(u16::from(self.tcp_control[0] >> 4) * 4);
        }
    }

    #[inline(always)]
    fn ip_header_len(&self) -> u32 {
        if self.family == Family::V4 { IPV4_LEN } else { IPV6_LEN }
    }

    #[inline(always)]
    fn ip<T>(&self, offset: u32) -> T {
        // SAFETY: this module asks only for integers inside the IP header.
        unsafe { self.window.load(offset) }
    }

    #[inline(always)]
    fn transport<T>(&self, offset: u32) -> T {
        // SAFETY: this module asks only for integers inside the first `LEAST_TRANSPORT` bytes.
        unsafe { self.window.load(self.ip_header_len() + offset) }
    }

    #[inline(always)]
    fn ipv6_address(&self, offset: u32) -> u128 {
        Address { high: u64::from_be(self.ip(offset)), low: u64::from_be(self.ip(offset + 8)) }.to_bits()
    }
}

impl Fields for Plain<'_> {
    #[inline(always)]
    fn get(&self, field: Field) -> u128 {
        match (field, self.family) {
            (Field::Interface | Field::State | Field::FirstFragment, _) => 0,
            (Field::Vlan, _) => self.vlan.into(),
            (Field::Mac, _) if self.ip_offset == 0 || !self.frame.holds(ETHERNET_LEN) => NO_MAC.into(),
            // SAFETY: the bytes were just checked.
            (Field::Mac, _) => (u64::from_be(unsafe { self.frame.load(6) }) >> 16).into(),
            (Field::Protocol, Family::V4) => self.ip::<u8>(9).into(),
            (Field::Protocol, Family::V6) => self.ip::<u8>(6).into(),
            (Field::Source, Family::V4) => u32::from_be(self.ip(12)).into(),
            (Field::Source, Family::V6) => self.ipv6_address(8),
            (Field::Destination, Family::V4) => u32::from_be(self.ip(16)).into(),
            (Field::Destination, Family::V6) => self.ipv6_address(24),
            (Field::SourcePort, _) => u16::from_be(self.transport(0)).into(),
            (Field::DestinationPort, _) => u16::from_be(self.transport(2)).into(),
            (Field::IcmpType, _) => self.transport::<u8>(0).into(),
            (Field::IcmpCode, _) => self.transport::<u8>(1).into(),
            (Field::TcpFlags, _) => self.tcp_control[1].into(),
            (Field::Ttl, Family::V4) => self.ip::<u8>(8).into(),
            (Field::Ttl, Family::V6) => self.ip::<u8>(7).into(),
            (Field::Dscp, Family::V4) => (self.ip::<u8>(1) >> 2).into(),
            (Field::Dscp, Family::V6) => (u16::from_be(self.ip(0)) >> 6 & 0x3f).into(),
            (Field::Length, _) => self.length.into(),
        }
    }
}
