//! What is counted, and where each counter lies in the row that every CPU has to itself.

use core::iter::Sum;
use core::ops::{Add, AddAssign};

use crate::decision::Rank;
use crate::generation::LinkSlot;

/// Packets, and their bytes: those of the IP packet, or of the frame if it holds no valid one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

impl Count {
    #[inline(always)]
    pub const fn one(bytes: u32) -> Self {
        Self { packets: 1, bytes: bytes as u64 }
    }
}

impl Add for Count {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self {
            packets: self.packets.wrapping_add(other.packets),
            bytes: self.bytes.wrapping_add(other.bytes),
        }
    }
}

impl AddAssign for Count {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Count {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        counts.fold(Self::default(), Add::add)
    }
}

/// Defines an enum whose variants have the names that statistics and metrics show.
macro_rules! labelled {
    ($(#[$doc:meta])* $kind:ident { $($(#[$variant_doc:meta])* $variant:ident = $name:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[repr(u8)]
        pub enum $kind {
            $($(#[$variant_doc])* $variant,)+
        }

        impl $kind {
            /// Every variant, in the order of their numbers.
            pub const ALL: [Self; [$($name),+].len()] = [$(Self::$variant),+];

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }
    };
}
pub(crate) use labelled;

labelled! {
    /// Why a frame was dropped, other than by the action of a rule.
    DropReason {
        /// It ends inside its Ethernet header or a VLAN tag.
        CutFrame = "cut_frame",
        TooManyTags = "too_many_tags",
        /// The IP header or an extension header is cut, or disagrees with itself or the frame.
        BadIpHeader = "bad_ip_header",
        TooManyHeaders = "too_many_headers",
        /// A whole packet or first fragment ends inside its TCP, UDP, SCTP or ICMP header.
        CutTransportHeader = "cut_transport_header",
        /// A TCP fragment at offset 8, which could rewrite the flags that were judged.
        TcpFragmentOverlap = "tcp_fragment_overlap",
        OverLimit = "over_limit",
        /// The policy has `in`, and the frame came through a device that the daemon has not named.
        UnknownInterface = "unknown_interface",
        /// The lookup or a read of the frame failed. This is a fault in inplay.
        Internal = "internal",
    }
}

labelled! {
    /// Something that happened to a packet besides its verdict.
    Event {
        /// An `accept` rule matched a later fragment by ignoring a clause.
        LaterFragmentAccepted = "later_fragment_accepted",
        /// Not logged because of the rate limit.
        LogSuppressed = "log_suppressed",
        /// Not logged because the daemon had not emptied the buffer.
        LogLost = "log_lost",
        RejectSent = "reject_sent",
        /// Dropped without an answer: one is forbidden, or over the rate limit.
        RejectSuppressed = "reject_suppressed",
        /// Its flow was not recorded, since every place for it held an open connection.
        FlowTableFull = "flow_table_full",
        /// Its flow took the place of one that was not open.
        FlowEvicted = "flow_evicted",
    }
}

/// What became of a frame. The first three are numbered like [`Action`](crate::decision::Action).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Fate {
    Dropped,
    Accepted,
    Rejected,
    NotIp,
}

/// A position in a row of [`Count`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counter(pub u64);

impl Counter {
    const EVENTS: u64 = 16;
    const LINKS: u64 = 32;
    const FATES: u64 = 4;
    const RANKS: u64 = Self::LINKS + (LinkSlot::UNKNOWN.0 as u64 + 1) * Self::FATES;

    #[inline(always)]
    pub const fn drop(reason: DropReason) -> Self {
        const { assert!(DropReason::ALL.len() as u64 <= Self::EVENTS) };
        Self(reason as u64)
    }

    #[inline(always)]
    pub const fn event(event: Event) -> Self {
        const { assert!(Self::EVENTS + Event::ALL.len() as u64 <= Self::LINKS) };
        Self(Self::EVENTS + event as u64)
    }

    #[inline(always)]
    pub const fn link(slot: LinkSlot, fate: Fate) -> Self {
        Self(Self::LINKS + slot.0 as u64 * Self::FATES + fate as u64)
    }

    #[inline(always)]
    pub const fn rank(rank: Rank) -> Self {
        Self(Self::RANKS + rank.0 as u64)
    }

    /// What exceeded a limit. These counters follow those of all `ranks`.
    #[inline(always)]
    pub const fn over_limit(ranks: u32, limiter: u32) -> Self {
        Self(Self::RANKS + ranks as u64 + limiter as u64)
    }
}
