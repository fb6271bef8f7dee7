//! The answer to a rejected packet: a TCP reset, or else an ICMP port unreachable.

use crate::field::{Family, NO_MAC};
use crate::frame::{ETHERNET_LEN, Frame, IPV4_LEN, IPV6_LEN, MAX_TAGS, TAG_LEN};
use crate::machine::bounded;
use crate::packet::tcp::{ACK, FIN, RST, SYN};
use crate::packet::{Address, Fragment, Packet, Transport, protocol};

/// How much of the packet an ICMP answer quotes at most.
const QUOTE: usize = 256;
const MAX_LINK_LEN: usize = (ETHERNET_LEN + MAX_TAGS * TAG_LEN) as usize;
const HOP_LIMIT: u32 = 64;

/// An answer, in the three parts that are written over the frame one after the other. Words are in
/// network byte order.
#[repr(C, align(8))]
pub struct Answer {
    link: [u8; MAX_LINK_LEN + 2],
    ip: [u32; IPV6_LEN as usize / 4],
    transport: [u32; 2 + QUOTE / 4],
    lengths: [u32; 3],
}

/// Whether `packet` may be answered at all: it is between two single hosts, and no complaint itself.
#[inline(always)]
pub fn is_answerable(frame: &impl Frame, packet: &Packet) -> bool {
    let is_complaint = match (packet.transport(), packet.family) {
        (Transport::Tcp, _) => packet.tcp_flags & RST != 0,
        // Redirects, and types that may be errors for all we know.
        (Transport::Icmp, Family::V4) => {
            packet.is_icmp_error() || packet.icmp_type == 5 || packet.icmp_type > 18
        }
        (Transport::Icmp, Family::V6) => packet.is_icmp_error() || packet.icmp_type == 137,
        _ => false,
    };
    !is_complaint
        && packet.fragment != Fragment::Later
        && is_host(packet.source, packet.family)
        && is_host(packet.destination, packet.family)
        && (packet.mac == NO_MAC || is_between_stations(frame))
}

/// Whether the packet is of IPv6, or its header has the right checksum.
#[inline(always)]
pub fn has_sound_header(frame: &impl Frame, packet: &Packet) -> bool {
    const MOST_WORDS: u32 = 15;
    let (mut total, mut word) = (0, [0; 4]);
    for at in (0..MOST_WORDS).map(|number| number * 4) {
        let offset = u32::from(packet.ip_offset) + at;
        if packet.family == Family::V6 || offset >= packet.transport_offset.into() {
            break;
        }
        if !frame.read(offset, &mut word) {
            return false;
        }
        total += u64::from(u32::from_ne_bytes(word));
    }
    packet.family == Family::V6 || checksum(total) == 0
}

/// Whether neither Ethernet address is that of a group.
#[inline(always)]
fn is_between_stations(frame: &impl Frame) -> bool {
    let mut addresses = [0; 7];
    frame.read(0, &mut addresses) && (addresses[0] | addresses[6]) & 1 == 0
}

#[inline(always)]
fn is_host(address: Address, family: Family) -> bool {
    match family {
        Family::V4 => !matches!(address.low >> 24, 0 | 127 | 224..),
        Family::V6 => address.high >> 56 != 0xff && (address.high != 0 || address.low > 1),
    }
}

impl Answer {
    /// Composes the answer to `packet`, which lies in `frame` and [is answerable](is_answerable).
    #[inline(always)]
    pub fn compose(&mut self, frame: &impl Frame, packet: &Packet) -> Option<()> {
        self.turn_link_header(frame, packet)?;
        for word in &mut self.transport {
            // SAFETY: a write through a reference. Being volatile keeps it from becoming a call of `memset`.
            unsafe { core::ptr::write_volatile(word, 0) };
        }
        let is_ipv4 = packet.family == Family::V4;
        let (protocol, len) = if packet.transport() == Transport::Tcp {
            (protocol::TCP, self.reset(packet))
        } else {
            (if is_ipv4 { protocol::ICMP } else { protocol::ICMPV6 }, self.unreachable(frame, packet)?)
        };
        let addresses =
            if is_ipv4 { self.ipv4(packet, protocol, len) } else { self.ipv6(packet, protocol, len) };
        let pseudo_header = addresses + u64::from(u32::from(protocol).to_be()) + u64::from(len.to_be());
        let covered = sum(&self.transport) + if protocol == protocol::ICMP { 0 } else { pseudo_header };
        if protocol == protocol::TCP {
            self.transport[4] = (checksum(covered) << 16).to_be();
        } else {
            self.transport[0] |= checksum(covered).to_be();
        }
        self.lengths = [packet.ip_offset.into(), if is_ipv4 { IPV4_LEN } else { IPV6_LEN }, len];
        Some(())
    }

    /// The length of the whole frame.
    #[inline(always)]
    pub fn size(&self) -> u32 {
        self.lengths[0].wrapping_add(self.lengths[1]).wrapping_add(self.lengths[2])
    }

    /// Gives `write` each part with its offset in the frame, for as long as it succeeds.
    #[inline(always)]
    pub fn write(&self, mut write: impl FnMut(u32, &[u8]) -> bool) -> bool {
        let [link, ip, transport] = self.lengths;
        let mut part = |offset: u32, bytes: &[u8], len: u32| match bounded(len, bytes.len()) {
            Some(len) => bytes.get(..len).is_some_and(|bytes| write(offset, bytes)),
            None => len == 0,
        };
        part(0, &self.link, link)
            && part(link, bytes(&self.ip), ip)
            && part(link.wrapping_add(ip), bytes(&self.transport), transport)
    }

    /// Keeps the tags, and swaps the addresses. What a tunnel left in front of the packet is treated alike,
    /// and the kernel takes it off again.
    #[inline(always)]
    fn turn_link_header(&mut self, frame: &impl Frame, packet: &Packet) -> Option<()> {
        if packet.ip_offset == 0 {
            return Some(());
        }
        let len = bounded(packet.ip_offset.into(), MAX_LINK_LEN)?;
        let read = frame.read(0, self.link.get_mut(..len)?)
            && frame.read(6, &mut self.link[..6])
            && frame.read(0, &mut self.link[6..12]);
        read.then_some(())
    }

    /// As RFC 9293 has a closed port answer.
    #[inline(always)]
    fn reset(&mut self, packet: &Packet) -> u32 {
        let flags = packet.tcp_flags;
        let (sequence, acknowledgement, flags) = if flags & ACK != 0 {
            (packet.acknowledgement, 0, RST)
        } else {
            let len = packet.payload_len() + u32::from(flags & SYN != 0) + u32::from(flags & FIN != 0);
            (0, packet.sequence.wrapping_add(len), RST | ACK)
        };
        self.transport[0] =
            (u32::from(packet.destination_port) << 16 | u32::from(packet.source_port)).to_be();
        self.transport[1] = sequence.to_be();
        self.transport[2] = acknowledgement.to_be();
        self.transport[3] = (5 << 28 | u32::from(flags) << 16).to_be();
        Transport::Tcp.header_len()
    }

    #[inline(always)]
    fn unreachable(&mut self, frame: &impl Frame, packet: &Packet) -> Option<u32> {
        let kind: u32 = if packet.family == Family::V4 { 0x0303_0000 } else { 0x0104_0000 };
        self.transport[0] = kind.to_be();
        let len = bounded(packet.whole_len().min(QUOTE as u32), QUOTE)?;
        // SAFETY: `len` is at most the size of the words after the header, and any bytes are valid in them.
        let quote = unsafe { core::slice::from_raw_parts_mut(self.transport[2..].as_mut_ptr().cast(), len) };
        frame.read(packet.ip_offset.into(), quote).then_some(Transport::Icmp.header_len() + len as u32)
    }

    /// Returns the sum of the addresses.
    #[inline(always)]
    fn ipv4(&mut self, packet: &Packet, protocol: u8, len: u32) -> u64 {
        const DONT_FRAGMENT: u32 = 0x4000;
        self.ip[0] = (0x4500_0000 | (IPV4_LEN + len)).to_be();
        self.ip[1] = DONT_FRAGMENT.to_be();
        self.ip[2] = (HOP_LIMIT << 24 | u32::from(protocol) << 16).to_be();
        self.ip[3] = (packet.destination.low as u32).to_be();
        self.ip[4] = (packet.source.low as u32).to_be();
        self.ip[2] |= checksum(sum(&self.ip[..5])).to_be();
        sum(&self.ip[3..5])
    }

    /// Returns the sum of the addresses.
    #[inline(always)]
    fn ipv6(&mut self, packet: &Packet, protocol: u8, len: u32) -> u64 {
        self.ip[0] = 0x6000_0000_u32.to_be();
        self.ip[1] = (len << 16 | u32::from(protocol) << 8 | HOP_LIMIT).to_be();
        let halves = [packet.destination.high, packet.destination.low, packet.source.high, packet.source.low];
        for (words, half) in self.ip[2..].as_chunks_mut::<2>().0.iter_mut().zip(halves) {
            *words = [((half >> 32) as u32).to_be(), (half as u32).to_be()];
        }
        sum(&self.ip[2..])
    }
}

#[inline(always)]
fn bytes(words: &[u32]) -> &[u8] {
    // SAFETY: the same memory, as a type without alignment or invalid values.
    unsafe { core::slice::from_raw_parts(words.as_ptr().cast(), size_of_val(words)) }
}

#[inline(always)]
fn sum(words: &[u32]) -> u64 {
    words.iter().map(|word| u64::from(*word)).sum()
}

/// The Internet checksum, as a number, of words in network byte order that add up to `sum`.
#[inline(always)]
fn checksum(mut sum: u64) -> u32 {
    for _ in 0..4 {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    u16::from_be(!(sum as u16)).into()
}
