//! The life of a flow, and how long it is remembered at each stage.
//!
//! Every packet that leaves is seen, but one that arrives only if a `state` clause asks about it. So no
//! phase relies on having seen an arrival, except those that protect a flow from eviction.

use super::Tick;
use crate::counters::labelled;
use crate::packet::tcp::{ACK, FIN, RST, SYN};
use crate::packet::{Packet, Transport};

labelled! {
    /// How far a flow has come.
    Phase {
        /// TCP: we sent a SYN.
        HalfOpen = "half-open",
        /// TCP: first seen in mid-stream.
        PickedUp = "picked-up",
        /// TCP: we went on after our SYN, but no answer was looked at.
        Unconfirmed = "unconfirmed",
        /// Not TCP: no answer was looked at.
        Unanswered = "unanswered",
        /// TCP: both ends sent a FIN, or one did before the connection was open.
        Closed = "closed",
        Reset = "reset",
        /// TCP: the other end acknowledged what we sent.
        Open = "open",
        FinSent = "fin-sent",
        FinReceived = "fin-received",
        /// Not TCP: an answer came.
        Answered = "answered",
        /// Not TCP: we went on after an answer.
        Stream = "stream",
    }
}

/// How far an acknowledgement may be from the last sequence number that we sent, to confirm a connection.
/// A forger who does not see our packets hits it once in 2,048 tries.
const CONFIRMING: u32 = 1 << 20;

impl Phase {
    /// The phase of a flow that sending `packet` starts. A reset starts none.
    #[inline(always)]
    pub fn first(packet: &Packet) -> Option<Self> {
        if packet.transport() != Transport::Tcp {
            return Some(Self::Unanswered);
        }
        (packet.tcp_flags & RST == 0).then(|| Self::PickedUp.after_sending(packet))
    }

    /// Whether both ends are known to take part. Such a flow is never evicted.
    #[inline(always)]
    pub fn is_open(self) -> bool {
        self >= Self::Open
    }

    #[inline(always)]
    pub(super) fn awaits_acknowledgement(self) -> bool {
        self <= Self::Unconfirmed
    }

    #[inline(always)]
    pub(super) fn is_over(self) -> bool {
        matches!(self, Self::Closed | Self::Reset)
    }

    #[inline(always)]
    pub(super) fn after_sending(self, packet: &Packet) -> Self {
        let flags = packet.tcp_flags;
        match self {
            Self::Unanswered => self,
            Self::Answered | Self::Stream => Self::Stream,
            _ if flags & RST != 0 => Self::Reset,
            Self::Open if flags & SYN != 0 => self,
            _ if flags & SYN != 0 => Self::HalfOpen,
            Self::Open | Self::FinSent if flags & FIN != 0 => Self::FinSent,
            _ if flags & FIN != 0 => Self::Closed,
            Self::HalfOpen => Self::Unconfirmed,
            // Our end did not believe the reset.
            Self::Reset => Self::PickedUp,
            _ => self,
        }
    }

    /// `sent` is the last sequence number that we sent while [awaiting](Self::awaits_acknowledgement).
    #[inline(always)]
    pub(super) fn after_receiving(self, packet: &Packet, sent: u32) -> Self {
        let flags = packet.tcp_flags;
        let confirms = flags & ACK != 0
            && packet.acknowledgement.wrapping_sub(sent).wrapping_add(CONFIRMING) < 2 * CONFIRMING;
        match self {
            Self::Unanswered => Self::Answered,
            Self::Answered | Self::Stream => self,
            _ if flags & RST != 0 => Self::Reset,
            _ if self.awaits_acknowledgement() && !confirms => self,
            Self::FinSent if flags & FIN != 0 => Self::Closed,
            _ if flags & FIN != 0 => Self::FinReceived,
            _ if self.awaits_acknowledgement() => Self::Open,
            _ => self,
        }
    }
}

/// Whether `packet` is the first of a TCP handshake.
#[inline(always)]
pub(super) fn opens_connection(packet: &Packet) -> bool {
    packet.tcp_flags & (SYN | ACK | RST) == SYN
}

/// One of the timeouts that can be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Timer {
    TcpHalfOpen,
    TcpOpen,
    TcpClosing,
    TcpReset,
    Udp,
    UdpStream,
    Sctp,
    Icmp,
    Other,
}

impl Timer {
    #[inline(always)]
    pub fn of(phase: Phase, transport: Transport) -> Self {
        match (transport, phase) {
            (Transport::Tcp, Phase::Open | Phase::Unconfirmed) => Self::TcpOpen,
            (Transport::Tcp, Phase::HalfOpen | Phase::PickedUp) => Self::TcpHalfOpen,
            (Transport::Tcp, Phase::Reset) => Self::TcpReset,
            (Transport::Tcp, _) => Self::TcpClosing,
            (Transport::Udp, Phase::Stream) => Self::UdpStream,
            (Transport::Udp, _) => Self::Udp,
            (Transport::Sctp, _) => Self::Sctp,
            (Transport::Icmp, _) => Self::Icmp,
            (Transport::Other, _) => Self::Other,
        }
    }
}

/// How long a flow is remembered after a packet, in [`Tick`]s, by [`Timer`].
#[derive(Clone, Copy, Debug, Default)]
#[repr(transparent)]
pub struct Timers([u32; 16]);

impl Timers {
    pub fn set(&mut self, timer: Timer, timeout: core::time::Duration) {
        // One more, since a packet may come at the very end of a tick.
        let ticks = timeout.as_nanos().div_ceil(1 << Tick::SHIFT) + 1;
        self.0[timer as usize] = ticks.try_into().unwrap_or(u32::MAX);
    }

    #[inline(always)]
    pub(super) fn ticks(&self, timer: u64) -> u64 {
        self.0[crate::machine::opaque(timer) as usize % self.0.len()].into()
    }
}
