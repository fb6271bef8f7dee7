//! Reads the headers of any frame, and decides which frames are not for the policy to judge.
//!
//! Nothing is read beyond the end that the IP header gives, so padding is never taken for packet.

use crate::counters::DropReason;
use crate::field::{Family, NO_MAC};
use crate::packet::{Address, Extension, Fragment, Packet, Transport, protocol};

pub const ETHERTYPE_IPV4: u16 = 0x0800;
pub const ETHERTYPE_IPV6: u16 = 0x86dd;
pub const ETHERNET_LEN: u32 = 14;
pub const TAG_LEN: u32 = 4;
pub const IPV4_LEN: u32 = 20;
pub const IPV6_LEN: u32 = 40;
pub const MAX_TAGS: u32 = 2;
pub const MAX_EXTENSION_HEADERS: u32 = 8;
/// The [network offset](Frame::network_offset) of a frame in which the packet cannot be found.
pub const NOWHERE: u16 = u16::MAX;
/// The most that the length field of an IP header holds.
pub(crate) const MAX_LENGTH: u32 = 0xffff;

/// The bytes of a frame, wherever they lie.
pub trait Frame {
    /// The length of the whole frame.
    fn size(&self) -> u32;

    /// Fills `buffer` from `offset`, or says that it could not.
    fn read(&self, offset: u32, buffer: &mut [u8]) -> bool;

    /// Whether the kernel has merged segments into this frame. Above 64 KiB its IP header has no length.
    #[inline(always)]
    fn is_merged(&self) -> bool {
        false
    }

    /// Where the packet starts on a [bare](Link::Bare) link. A tunnel may leave an outer header in front.
    #[inline(always)]
    fn network_offset(&self) -> u16 {
        0
    }
}

/// The first bytes of a frame of `len` bytes.
#[derive(Clone, Copy, Debug)]
pub struct Captured<'a> {
    pub bytes: &'a [u8],
    pub len: u32,
}

impl<'a> Captured<'a> {
    pub fn whole(bytes: &'a [u8]) -> Self {
        Self { bytes, len: bytes.len() as u32 }
    }
}

impl Frame for Captured<'_> {
    fn size(&self) -> u32 {
        self.len
    }

    fn read(&self, offset: u32, buffer: &mut [u8]) -> bool {
        let bytes = self.bytes.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).is_some()
    }
}

/// What a frame starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Ethernet,
    /// No header that is read: the link itself says what the frame holds.
    Bare {
        ethertype: u16,
    },
}

impl Link {
    /// A link that carries only IP, for a frame that starts with `first_byte`.
    #[inline(always)]
    pub const fn raw(first_byte: u8) -> Self {
        Self::Bare { ethertype: if first_byte >> 4 == 6 { ETHERTYPE_IPV6 } else { ETHERTYPE_IPV4 } }
    }
}

/// Why the policy does not see a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unjudged {
    /// It passes.
    NotIp,
    Dropped(DropReason),
    /// The frame has the headers, but they could not be read: a capture was cut before their end.
    Unreadable,
}

const BAD_IP: Unjudged = Unjudged::Dropped(DropReason::BadIpHeader);

#[inline(always)]
pub const fn is_tag(ethertype: u16) -> bool {
    matches!(ethertype, 0x8100 | 0x88a8)
}

/// Parses a frame. `tag` is the control information of a VLAN tag that was moved to metadata.
#[inline(always)]
pub fn parse(frame: &impl Frame, link: Link, tag: Option<u16>) -> Result<Packet, Unjudged> {
    let mut packet = Packet::EMPTY;
    parse_into(frame, link, tag, &mut packet).map(|()| packet)
}

/// [`parse`] into a `packet` that is [empty](Packet::EMPTY), for programs with a small stack.
#[inline(always)]
pub fn parse_into(
    frame: &impl Frame,
    link: Link,
    tag: Option<u16>,
    packet: &mut Packet,
) -> Result<(), Unjudged> {
    let size = frame.size();
    let ethertype = link_layer(frame, size, link, tag, packet)?;
    let claimed = match ethertype {
        ETHERTYPE_IPV4 => ipv4(frame, size, packet)?,
        ETHERTYPE_IPV6 => ipv6(frame, size, packet)?,
        _ => return Err(Unjudged::NotIp),
    };
    let available = size.wrapping_sub(packet.ip_offset.into());
    let unset = if packet.family == Family::V4 { 0 } else { IPV6_LEN };
    // No wire carries more than the field holds, so such a frame is merged even where nothing says so:
    // in a capture, or at generic XDP.
    let is_unmeasured = claimed == unset && (available > MAX_LENGTH || frame.is_merged());
    let length = if is_unmeasured { available } else { claimed };
    packet.length = length.min(MAX_LENGTH);
    packet.end = u32::from(packet.ip_offset).wrapping_add(length);
    if length > available || packet.end < packet.transport_offset.into() {
        return Err(BAD_IP);
    }
    if packet.family == Family::V6 {
        extension_headers(frame, packet)?;
    }
    transport(frame, packet)
}

/// Parses the packet that the ICMP `error` quotes, as far as its flow is concerned, into an empty `quoted`.
#[inline(always)]
pub fn parse_quoted(frame: &impl Frame, error: &Packet, quoted: &mut Packet) -> Result<(), Unjudged> {
    quoted.ip_offset = error.transport_offset.wrapping_add(Transport::Icmp.header_len() as u16);
    quoted.end = error.end;
    quoted.vlan = error.vlan;
    if error.family == Family::V4 {
        ipv4(frame, error.end, quoted)?;
    } else {
        ipv6(frame, error.end, quoted)?;
        extension_headers(frame, quoted)?;
    }
    let kind = quoted.transport();
    if kind != Transport::Other {
        // Only eight bytes of the transport header are sure to be quoted.
        let header: Bytes<8> = read(frame, quoted.transport_offset.into(), error.end, BAD_IP)?;
        start_of_transport(kind, header.u32(0), header.u32(4), quoted);
    }
    Ok(())
}

/// Skips to the network header, and returns its type.
#[inline(always)]
fn link_layer(
    frame: &impl Frame,
    size: u32,
    link: Link,
    tag: Option<u16>,
    packet: &mut Packet,
) -> Result<u16, Unjudged> {
    const CUT: Unjudged = Unjudged::Dropped(DropReason::CutFrame);
    let (mut ethertype, mut offset);
    (ethertype, offset, packet.mac) = match link {
        Link::Bare { ethertype } => match frame.network_offset() {
            NOWHERE => return Err(Unjudged::Unreadable),
            offset => (ethertype, offset.into(), NO_MAC),
        },
        Link::Ethernet => {
            let header: Bytes<8> = read(frame, 6, size, CUT)?;
            (header.u64(0) as u16, ETHERNET_LEN, header.u64(0) >> 16)
        }
    };
    packet.vlan = tag.unwrap_or(0) & 0xfff;
    for _ in u32::from(tag.is_some())..MAX_TAGS {
        if !is_tag(ethertype) {
            break;
        }
        let header: Bytes<4> = read(frame, offset, size, CUT)?;
        if packet.vlan == 0 {
            packet.vlan = header.u16(0) & 0xfff;
        }
        ethertype = header.u16(2);
        offset += TAG_LEN;
    }
    packet.ip_offset = offset as u16;
    if is_tag(ethertype) { Err(Unjudged::Dropped(DropReason::TooManyTags)) } else { Ok(ethertype) }
}

/// Reads an IPv4 header that lies before `end`, and returns the length that it claims for the packet.
#[inline(always)]
fn ipv4(frame: &impl Frame, end: u32, packet: &mut Packet) -> Result<u32, Unjudged> {
    let header: Bytes<20> = read(frame, packet.ip_offset.into(), end, BAD_IP)?;
    if !(0x45..=0x4f).contains(&header.0[0]) {
        return Err(BAD_IP);
    }
    packet.family = Family::V4;
    packet.transport_offset = packet.ip_offset.wrapping_add(u16::from(header.0[0] & 0xf) * 4);
    packet.dscp = header.0[1] >> 2;
    packet.ttl = header.0[8];
    packet.protocol = header.0[9];
    packet.source.low = header.u32(12).into();
    packet.destination.low = header.u32(16).into();
    fragment(header.u16(6) & 0x1fff, header.u16(6) & 0x2000 != 0, packet)?;
    Ok(header.u16(2).into())
}

/// Reads an IPv6 header that lies before `end`, and returns the length that it claims for the packet.
#[inline(always)]
fn ipv6(frame: &impl Frame, end: u32, packet: &mut Packet) -> Result<u32, Unjudged> {
    let header: Bytes<40> = read(frame, packet.ip_offset.into(), end, BAD_IP)?;
    if header.0[0] >> 4 != 6 {
        return Err(BAD_IP);
    }
    packet.family = Family::V6;
    packet.transport_offset = packet.ip_offset.wrapping_add(IPV6_LEN as u16);
    packet.dscp = (header.u16(0) >> 6) as u8 & 0x3f;
    packet.protocol = header.0[6];
    packet.ttl = header.0[7];
    packet.source = Address { high: header.u64(8), low: header.u64(16) };
    packet.destination = Address { high: header.u64(24), low: header.u64(32) };
    Ok(IPV6_LEN + u32::from(header.u16(4)))
}

#[inline(always)]
pub(crate) const fn is_extension_header(next: u8) -> bool {
    matches!(
        next,
        protocol::HOP_BY_HOP | protocol::ROUTING | protocol::FRAGMENT | protocol::DESTINATION_OPTIONS
    )
}

#[inline(always)]
fn extension_headers(frame: &impl Frame, packet: &mut Packet) -> Result<(), Unjudged> {
    for _ in 0..MAX_EXTENSION_HEADERS {
        let kind = packet.protocol;
        if !is_extension_header(kind) {
            return Ok(());
        }
        let header: Bytes<8> = read(frame, packet.transport_offset.into(), packet.end, BAD_IP)?;
        let len = if kind == protocol::FRAGMENT { 8 } else { 8 + u16::from(header.0[1]) * 8 };
        packet.protocol = header.0[0];
        packet.transport_offset = packet.transport_offset.wrapping_add(len);
        if packet.end < packet.transport_offset.into() {
            return Err(BAD_IP);
        }
        if kind == protocol::FRAGMENT {
            fragment(header.u16(2) >> 3, header.u16(2) & 1 != 0, packet)?;
            if packet.fragment == Fragment::Later {
                // Reassembly takes the protocol from the first fragment, so this one's means nothing.
                packet.protocol = 0;
                return Ok(());
            }
        } else {
            note_extension(kind, header.0[2], packet);
        }
    }
    if is_extension_header(packet.protocol) {
        Err(Unjudged::Dropped(DropReason::TooManyHeaders))
    } else {
        Ok(())
    }
}

/// `third` is the third byte of a header of this `kind`, which in a routing header is its type.
#[inline(always)]
fn note_extension(kind: u8, third: u8, packet: &mut Packet) {
    const HAS_ROUTING: u32 = Extension::MASK + 1;
    if packet.reserved & HAS_ROUTING == 0 {
        packet.reserved = match (kind, third) {
            (protocol::ROUTING, 0) => Extension::SourceRoute as u32 | HAS_ROUTING,
            (protocol::ROUTING, _) => Extension::Other as u32 | HAS_ROUTING,
            _ => Extension::Other as u32,
        };
    }
}

/// Notes which part of its datagram the packet is. `offset` is in units of eight bytes.
#[inline(always)]
fn fragment(offset: u16, more: bool, packet: &mut Packet) -> Result<(), Unjudged> {
    if offset == 0 {
        if more {
            packet.fragment = Fragment::First;
        }
    } else if packet.fragment == Fragment::First {
        // A second fragment header must not make a first fragment pass for a later one.
        return Err(BAD_IP);
    } else if offset == 1 && packet.protocol == protocol::TCP {
        return Err(Unjudged::Dropped(DropReason::TcpFragmentOverlap));
    } else {
        packet.fragment = Fragment::Later;
    }
    Ok(())
}

#[inline(always)]
fn transport(frame: &impl Frame, packet: &mut Packet) -> Result<(), Unjudged> {
    const CUT: Unjudged = Unjudged::Dropped(DropReason::CutTransportHeader);
    let (kind, offset) = (packet.transport(), u32::from(packet.transport_offset));
    let mut header_len = kind.header_len();
    if offset + header_len > packet.end {
        return Err(CUT);
    }
    if kind == Transport::Tcp {
        let header: Bytes<14> = read(frame, offset, packet.end, CUT)?;
        start_of_transport(kind, header.u32(0), header.u32(4), packet);
        packet.acknowledgement = header.u32(8);
        packet.tcp_flags = header.0[13];
        header_len = header_len.max(u32::from(header.0[12] >> 4) * 4);
        if offset + header_len > packet.end {
            return Err(CUT);
        }
    } else if kind != Transport::Other {
        let header: Bytes<8> = read(frame, offset, packet.end, CUT)?;
        start_of_transport(kind, header.u32(0), header.u32(4), packet);
    }
    packet.transport_header_len = header_len as u16;
    Ok(())
}

/// Notes what the first two words of a transport header say.
#[inline(always)]
pub(crate) fn start_of_transport(kind: Transport, first: u32, second: u32, packet: &mut Packet) {
    if matches!(kind, Transport::Tcp | Transport::Udp | Transport::Sctp) {
        packet.source_port = (first >> 16) as u16;
        packet.destination_port = first as u16;
    }
    if kind == Transport::Icmp {
        packet.icmp_type = (first >> 24) as u8;
        packet.icmp_code = (first >> 16) as u8;
    }
    if matches!(kind, Transport::Tcp | Transport::Icmp) {
        packet.sequence = second;
    }
}

/// Reads `N` bytes at `offset`, which is `cut` if they go past `end`.
#[inline(always)]
fn read<const N: usize>(
    frame: &impl Frame,
    offset: u32,
    end: u32,
    cut: Unjudged,
) -> Result<Bytes<N>, Unjudged> {
    if offset + N as u32 > end {
        return Err(cut);
    }
    let mut bytes = Bytes([0; N], [0; 8]);
    if frame.read(offset, &mut bytes.0) { Ok(bytes) } else { Err(Unjudged::Unreadable) }
}

/// A copy of a header, aligned so that eBPF can load whole words from it. Offsets are constants.
///
/// Zeros follow it, since the compiler may widen a load and Linux 6.1 refuses to read unwritten stack.
#[repr(C, align(8))]
struct Bytes<const N: usize>([u8; N], [u8; 8]);

impl<const N: usize> Bytes<N> {
    #[inline(always)]
    fn at<const M: usize>(&self, offset: usize) -> [u8; M] {
        self.0.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; M])
    }

    #[inline(always)]
    fn u16(&self, offset: usize) -> u16 {
        u16::from_be_bytes(self.at(offset))
    }

    #[inline(always)]
    fn u32(&self, offset: usize) -> u32 {
        u32::from_be_bytes(self.at(offset))
    }

    #[inline(always)]
    fn u64(&self, offset: usize) -> u64 {
        u64::from_be_bytes(self.at(offset))
    }
}
