//! The life of a flow, and how long it is remembered at each stage.
//!
//! Only a packet that leaves starts a flow. Every packet that arrives for it is seen, whatever the verdict.

use super::Tick;
use crate::counters::labelled;
use crate::packet::tcp::{ACK, FIN, RST, SYN};
use crate::packet::{Packet, Transport, protocol};

labelled! {
    /// How far a flow has come.
    Phase {
        /// TCP: we sent a SYN.
        HalfOpen = "half-open",
        /// TCP: first seen in mid-stream.
        PickedUp = "picked-up",
        /// TCP: we went on after our SYN, but no answer came.
        Unconfirmed = "unconfirmed",
        /// Not TCP: no answer came.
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

/// What a packet says about its connection. Outside TCP only its protocol is looked at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Segment {
    pub sequence: u32,
    pub acknowledgement: u32,
    /// The bytes of data.
    pub payload: u32,
    /// Both are wider than they need be, so that there is no padding for Linux 6.1 to object to.
    pub flags: u16,
    pub protocol: u16,
}

impl Segment {
    #[inline(always)]
    pub fn of(packet: &Packet) -> Self {
        Self {
            sequence: packet.sequence,
            acknowledgement: packet.acknowledgement,
            payload: packet.payload_len(),
            flags: packet.tcp_flags.into(),
            protocol: packet.protocol.into(),
        }
    }

    /// The flow's phase would tell too, but a wrong guess at a branch on that costs a wait for memory.
    #[inline(always)]
    pub(super) fn is_tcp(&self) -> bool {
        self.protocol == protocol::TCP.into()
    }

    #[inline(always)]
    pub(super) fn has(&self, flag: u8) -> bool {
        self.flags & u16::from(flag) != 0
    }

    /// Whether it is the first of a handshake.
    #[inline(always)]
    pub(super) fn opens_connection(&self) -> bool {
        self.is_tcp() && self.flags as u8 & (SYN | ACK | RST) == SYN
    }
}

impl Phase {
    /// The phase whose number is in the low four bits.
    #[inline(always)]
    pub(super) fn numbered(bits: u64) -> Self {
        // SAFETY: phases are numbered from zero, and `Stream` is the last.
        unsafe { core::mem::transmute::<u8, Self>((bits as u8 & 0xf).min(Self::Stream as u8)) }
    }

    /// The phase of a flow that sending `packet` starts. A reset starts none.
    #[inline(always)]
    pub fn first(packet: &Packet) -> Option<Self> {
        Self::starting(packet.transport(), packet.tcp_flags)
    }

    #[inline(always)]
    pub(super) fn starting(transport: Transport, flags: u8) -> Option<Self> {
        if transport != Transport::Tcp {
            return Some(Self::Unanswered);
        }
        (flags & RST == 0).then(|| Self::PickedUp.after_sending(flags))
    }

    /// Whether both ends are known to take part.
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
    pub(super) fn after_sending(self, flags: u8) -> Self {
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
    pub(super) fn after_receiving(self, segment: &Segment, sent: u32) -> Self {
        let flags = segment.flags as u8;
        let confirms = flags & ACK != 0
            && segment.acknowledgement.wrapping_sub(sent).wrapping_add(CONFIRMING) < 2 * CONFIRMING;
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

/// One of the timeouts.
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

/// A place among the [`Timers`]: that of a [`Timer`], or one that no setting names.
#[derive(Clone, Copy)]
pub(super) struct TimerPlace(pub(super) u64);

impl TimerPlace {
    /// For an open connection whose last data has had no reply.
    pub(super) const UNACKNOWLEDGED: Self = Self(Timer::Other as u64 + 1);
}

impl Timer {
    #[inline(always)]
    pub(super) fn place(self) -> TimerPlace {
        TimerPlace(self as u64)
    }

    /// The timer whose number is in the low four bits.
    #[inline(always)]
    pub(super) fn numbered(bits: u64) -> Self {
        // SAFETY: timers are numbered from zero, and `Other` is the last.
        unsafe { core::mem::transmute::<u8, Self>((bits as u8 & 0xf).min(Self::Other as u8)) }
    }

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
        const UNACKNOWLEDGED: core::time::Duration = core::time::Duration::from_secs(300);
        self.0[timer as usize] = Self::ticks_in(timeout);
        if timer == Timer::TcpOpen {
            self.0[TimerPlace::UNACKNOWLEDGED.0 as usize] = Self::ticks_in(timeout.min(UNACKNOWLEDGED));
        }
    }

    pub(super) fn ticks_in(timeout: core::time::Duration) -> u32 {
        // One more, since a packet may come at the very end of a tick.
        (timeout.as_nanos().div_ceil(1 << Tick::SHIFT) + 1).try_into().unwrap_or(u32::MAX)
    }

    #[inline(always)]
    pub(super) fn ticks(&self, timer: u64) -> u64 {
        self.0[crate::machine::opaque(timer) as usize % self.0.len()].into()
    }
}
