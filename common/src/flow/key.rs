//! What names a flow, and the hash that scatters names over the table.

use crate::field::{Family, Field};
use crate::frame::IPV4_LEN;
use crate::machine::{in_turn, opaque};
use crate::packet::{Address, Fields, Fragment, Packet, Transport, is_error_type};
use crate::plain::Plain;

/// The interfaces that share flows. It is a hash of their name, so it outlasts an interface's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Zone(pub u64);

impl Zone {
    pub fn of(name: &str) -> Self {
        // FNV-1a: names are chosen by the administrator.
        Self(
            name.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
                (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
            }),
        )
    }
}

/// Where the packets of a flow may come and go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scope {
    pub zone: Zone,
    /// Zero where VLANs are merged.
    pub vlan: u16,
}

/// Which way a packet crosses an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Out,
    In,
}

impl Direction {
    /// The fields that hold the local and the remote address.
    #[inline(always)]
    const fn ends(self) -> [Field; 2] {
        match self {
            Self::Out => [Field::Source, Field::Destination],
            Self::In => [Field::Destination, Field::Source],
        }
    }
}

/// Names a flow. The local end is the one that is reached without crossing the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct FlowKey(pub [u64; 6]);

impl FlowKey {
    /// Sets our echo replies apart from our requests. Nothing answers them, but an error may quote one.
    const ECHO_REPLY: u64 = 1 << 57;

    /// `ports` has the local port in its low half.
    #[inline(always)]
    pub fn new(
        family: Family,
        protocol: u8,
        local: Address,
        remote: Address,
        ports: u32,
        scope: Scope,
    ) -> Self {
        let rest = rest(family, protocol, ports, scope.vlan);
        Self([local.high, local.low, remote.high, remote.low, rest, scope.zone.0])
    }

    /// The flow of `packet`, unless it is of a kind that has none. An echo's identifier is the port of
    /// the end that asks.
    #[inline(always)]
    pub fn of(packet: &Packet, direction: Direction, zone: Zone, vlan: u16) -> Option<Self> {
        let (mut local, mut remote) =
            ((packet.source, packet.source_port), (packet.destination, packet.destination_port));
        if direction == Direction::In {
            (local, remote) = (remote, local);
        }
        if packet.fragment == Fragment::Later {
            return None;
        }
        let mut mark = 0;
        if packet.transport() == Transport::Icmp {
            let (identifier, (request, reply)) = ((packet.sequence >> 16) as u16, echo_types(packet.family));
            match direction {
                Direction::Out if packet.icmp_type == request => local.1 = identifier,
                Direction::In if packet.icmp_type == reply => local.1 = identifier,
                Direction::Out if packet.icmp_type == reply => {
                    (remote.1, mark) = (identifier, Self::ECHO_REPLY)
                }
                _ => return None,
            }
        }
        let ports = u32::from(local.1) | u32::from(remote.1) << 16;
        let mut key =
            Self::new(packet.family, packet.protocol, local.0, remote.0, ports, Scope { zone, vlan });
        key.0[4] |= mark;
        Some(key)
    }

    /// The flow of a plain packet, whose `ports` the caller has worked out.
    #[inline(always)]
    pub fn of_plain(plain: &Plain, direction: Direction, ports: u32, scope: Scope) -> Self {
        let [local, remote] = direction.ends().map(|field| Address::from_bits(plain.get(field)));
        Self::new(plain.family(), plain.protocol(), local, remote, ports, scope)
    }

    /// The same flow in another scope.
    #[must_use]
    pub fn within(mut self, scope: Scope) -> Self {
        self.0[4] = self.0[4] & !(0xffff << 32) | u64::from(scope.vlan) << 32;
        self.0[5] = scope.zone.0;
        self
    }

    pub fn local(&self) -> (Address, u16) {
        (Address { high: self.0[0], low: self.0[1] }, self.0[4] as u16)
    }

    pub fn remote(&self) -> (Address, u16) {
        (Address { high: self.0[2], low: self.0[3] }, (self.0[4] >> 16) as u16)
    }

    pub fn vlan(&self) -> u16 {
        (self.0[4] >> 32) as u16
    }

    #[inline(always)]
    pub fn protocol(&self) -> u8 {
        (self.0[4] >> 48) as u8
    }

    #[inline(always)]
    pub fn family(&self) -> Family {
        if self.0[4] >> 56 & 1 == 0 { Family::V4 } else { Family::V6 }
    }

    pub fn zone(&self) -> Zone {
        Zone(self.0[5])
    }
}

/// The word of a key that holds all but its addresses and zone.
#[inline(always)]
fn rest(family: Family, protocol: u8, ports: u32, vlan: u16) -> u64 {
    let upper = u32::from(vlan) | u32::from(protocol) << 16 | (family as u32) << 24;
    u64::from(ports) | u64::from(upper) << 32
}

/// How a protocol's arrivals name their flow, in a form that needs no branch on the protocol.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct Naming {
    /// Selects the ports from four bytes as they lie.
    mask: u32,
    /// A bit for each type of ICMP error; in IPv6, for each eight.
    errors: u16,
    /// How many bits of the transport header come before those four bytes.
    skipped: u8,
}

/// By family and protocol.
static NAMINGS: [[Naming; 256]; 2] = [Naming::all(Family::V4), Naming::all(Family::V6)];

impl Naming {
    const fn all(family: Family) -> [Self; 256] {
        let mut all = [Self { mask: 0, errors: 0, skipped: 0 }; 256];
        let mut at = 0;
        while at < all.len() {
            match Transport::of(family, at as u8) {
                Transport::Tcp | Transport::Udp | Transport::Sctp => all[at].mask = u32::MAX,
                Transport::Icmp => {
                    all[at] = Self { mask: 0xffff << 16, errors: Self::errors(family), skipped: 16 }
                }
                Transport::Other => {}
            }
            at += 1;
        }
        all
    }

    const fn errors(family: Family) -> u16 {
        let (mut errors, mut icmp_type) = (0, 0);
        while icmp_type < 128 {
            if is_error_type(family, icmp_type) {
                errors |= 1 << Self::error_bit(family, icmp_type);
            }
            icmp_type += 1;
        }
        errors
    }

    #[inline(always)]
    const fn error_bit(family: Family, icmp_type: u8) -> u8 {
        if matches!(family, Family::V4) { icmp_type % 32 } else { icmp_type / 8 }
    }

    #[inline(always)]
    pub fn of(plain: &Plain) -> &'static Self {
        &NAMINGS[plain.family() as usize][usize::from(plain.protocol())]
    }

    /// The `ports` of an arrival's key. Any ICMP is taken for an echo reply.
    #[inline(always)]
    pub fn ports(&self, plain: &Plain) -> u32 {
        ((plain.transport_start() >> (self.skipped % 64)) as u32 & self.mask).swap_bytes()
    }

    /// False if the packet is surely no ICMP error with a quote.
    #[inline(always)]
    pub fn may_quote(&self, plain: &Plain) -> bool {
        let is_error = u32::from(self.errors) >> Self::error_bit(plain.family(), plain.icmp_type());
        let is_long = (Transport::Icmp.header_len() + IPV4_LEN - 1).wrapping_sub(plain.transport_len()) >> 31;
        opaque((is_error & is_long).into()) != 0
    }

    /// Whether it is ICMP that answers nothing.
    #[inline(always)]
    pub fn is_unasked(&self, plain: &Plain) -> bool {
        self.errors != 0 && plain.icmp_type() != echo_types(plain.family()).1
    }
}

/// The ICMP types of an echo request and of its reply.
#[inline(always)]
const fn echo_types(family: Family) -> (u8, u8) {
    match family {
        Family::V4 => (8, 0),
        Family::V6 => (128, 129),
    }
}

/// The secret of a table's hash, without which nobody can choose flows that collide.
#[derive(Clone, Copy, Debug, Default)]
#[repr(transparent)]
pub struct Hasher(pub [u32; 12]);

impl Hasher {
    #[inline(always)]
    pub fn hash(&self, key: &FlowKey) -> Hash {
        let [local_high, local_low, remote_high, remote_low, rest, zone] = key.0;
        let word = |high: u64, low: u64, at: u32| {
            (((if at < 2 { low } else { high }) >> (at % 2 * 32)) as u32).to_be()
        };
        let words = |at| [word(local_high, local_low, at), word(remote_high, remote_low, at)];
        self.mix(key.family(), words, rest, Zone(zone))
    }

    /// The hash of [`FlowKey::of_plain`], straight from the packet: eBPF has too few registers for a key.
    #[inline(always)]
    pub fn hash_plain(&self, plain: &Plain, direction: Direction, ports: u32, scope: Scope) -> Hash {
        let [local, remote] = direction.ends();
        let words = |at| [plain.address_word(local, at), plain.address_word(remote, at)];
        self.mix(plain.family(), words, rest(plain.family(), plain.protocol(), ports, scope.vlan), scope.zone)
    }

    /// NH, the universal hash of UMAC, and then a mix so that every bit depends on all of it. That is three
    /// multiplications for IPv4. `words` gives four bytes of each address, counted from the last four.
    #[inline(always)]
    fn mix(&self, family: Family, words: impl Fn(u32) -> [u32; 2], rest: u64, zone: Zone) -> Hash {
        // Nobody outside chooses the zone, so it needs no secret.
        let mut sum = self.add(self.add(zone.0, 0, [rest as u32, (rest >> 32) as u32]), 2, words(0));
        if family == Family::V6 {
            sum = self.add(self.add(self.add(sum, 4, words(1)), 6, words(2)), 8, words(3));
        }
        Hash::of_sum(sum)
    }

    /// The hash of up to six words, for one multiplication each.
    #[inline(always)]
    pub(crate) fn hash_words<const N: usize>(&self, words: [u64; N]) -> Hash {
        let add = |sum, at: usize| self.add(sum, 2 * at, [words[at] as u32, (words[at] >> 32) as u32]);
        Hash::of_sum((0..N).fold(0, add))
    }

    #[inline(always)]
    fn add(&self, sum: u64, secret: usize, [first, second]: [u32; 2]) -> u64 {
        let factor = |word: u32, at: usize| u64::from(word.wrapping_add(self.0[at]));
        in_turn(sum.wrapping_add(factor(first, secret) * factor(second, secret + 1)))
    }
}

/// A key's hash, which chooses its two buckets and its tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Hash(pub u64);

impl Hash {
    #[inline(always)]
    fn of_sum(sum: u64) -> Self {
        Self((sum ^ sum >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }
}
