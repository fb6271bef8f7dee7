//! What some words of the language stand for, in the fields of a packet.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Family, Range};

/// Whether a TCP segment of no known flow can open a connection. A bare ACK can, since conntrack by default
/// picks up connections in mid-stream. The others are `state invalid`.
pub const fn opens_tcp(flags: u8) -> bool {
    const FIN_SYN_RST_ACK: u8 = 0x17;
    matches!(flags & FIN_SYN_RST_ACK, 0x02 | 0x10)
}

/// The ICMPv6 types of neighbour and multicast discovery, which conntrack lets be.
pub const UNTRACKED_ICMPV6: [u8; 10] = [130, 131, 132, 133, 134, 135, 136, 143, 151, 152];

/// Whether an ICMP message of no known flow is anything but `state invalid`: a request, or untracked.
pub fn is_valid_icmp(family: Family, icmp_type: u8) -> bool {
    match family {
        Family::V4 => matches!(icmp_type, 8 | 13 | 15 | 17),
        Family::V6 => matches!(icmp_type, 128 | 139) || UNTRACKED_ICMPV6.contains(&icmp_type),
    }
}

const fn v4(low: Ipv4Addr, free_bits: u32) -> Range<u128> {
    Range { low: low.to_bits() as u128, high: low.to_bits() as u128 + (1 << free_bits) - 1 }
}

const fn v6(first: u16, free_bits: u32) -> Range<u128> {
    let low = Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0).to_bits();
    Range { low, high: low + ((1 << free_bits) - 1) }
}

/// The destinations that are `to local` on every machine, and never `to self`.
pub const fn groups(family: Family) -> &'static [Range<u128>] {
    match family {
        Family::V4 => {
            const {
                &[
                    v4(Ipv4Addr::UNSPECIFIED, 0),
                    v4(Ipv4Addr::new(224, 0, 0, 0), 28),
                    v4(Ipv4Addr::BROADCAST, 0),
                ]
            }
        }
        Family::V6 => const { &[v6(0xff00, 120)] },
    }
}

/// The sources that are `reverse-path ok` whatever the routes: none yet, and link-local ones.
pub const fn unrouted_sources(family: Family) -> &'static [Range<u128>] {
    match family {
        Family::V4 => const { &[v4(Ipv4Addr::UNSPECIFIED, 0), v4(Ipv4Addr::new(169, 254, 0, 0), 16)] },
        Family::V6 => const { &[v6(0, 0), v6(0xfe80, 118)] },
    }
}

/// UDP between these ports is `reverse-path ok` too.
pub const fn dhcp_ports(family: Family) -> Range<u16> {
    match family {
        Family::V4 => Range { low: 67, high: 68 },
        Family::V6 => Range { low: 546, high: 547 },
    }
}

/// And so are these ICMPv6 types.
pub const NEIGHBOUR_DISCOVERY: Range<u8> = Range { low: 133, high: 137 };
