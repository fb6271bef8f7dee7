//! All that changes about a flow, in one word, and how each packet changes it.
//!
//! One word can be replaced without a lock. A packet that leaves it as it was writes nothing, so two CPUs
//! that serve the two directions of a busy flow both keep its line in their caches.

use super::phase::TimerPlace;
use super::{Direction, Phase, Segment, Tick, Timer, Timers};
use crate::packet::Transport;
use crate::packet::tcp::{ACK, FIN, RST, SYN};

/// From the top: when the flow expires (36 bits), the VLAN that it left on (12), its timer (4), its phase (4)
/// and the marks below (8). Zero is no flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress(pub(super) u64);

/// The place holds a flow, and is not merely claimed.
const FLOW: u64 = 1;
/// It is never evicted.
const PROTECTED: u64 = 1 << 1;
/// Our end reset an open connection, so nothing but a handshake revives it.
const ABORTED: u64 = 1 << 2;
/// The last data went out, or came in, and nothing has gone the other way since.
const SENT_DATA: u64 = 1 << 3;
const RECEIVED_DATA: u64 = 1 << 4;
/// Counts the data that was marked so in this tick. A flow that has used it up is busy, and is spared the
/// writes: if its peer vanishes, the retransmission is marked.
const TURNS: u64 = 0b111 << 5;

const PHASE: u32 = 8;
const TIMER: u32 = 12;
const VLAN: u32 = 16;
const EXPIRY: u32 = 28;
const VLAN_BITS: u64 = 0xfff << VLAN;

/// After about two seconds an exchange is more than a question and its answer, as conntrack has it.
const LASTING: u32 = 8;

/// The device and VLAN that a flow left by when its phase last changed. They tell the daemon where the flow
/// belongs once a name or a setting changes its [`Scope`](super::Scope).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Origin {
    /// Zero if it is not known.
    pub ifindex: u32,
    pub vlan: u32,
}

/// The interface index of a flow's [`Origin`], and a number that depends on its phase: our last sequence
/// number while we await an acknowledgement, that of the reset which arrived, or outside TCP the first tick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Note(pub(super) u64);

impl Note {
    #[inline(always)]
    pub const fn new(number: u32, ifindex: u32) -> Self {
        Self(number as u64 | (ifindex as u64) << 32)
    }

    #[inline(always)]
    pub const fn number(self) -> u32 {
        self.0 as u32
    }

    #[inline(always)]
    pub const fn ifindex(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

impl Progress {
    pub(super) const FREE: Self = Self(0);

    /// A flow in `phase`, protected as it would be after some time there.
    #[inline(always)]
    pub fn of(phase: Phase, timer: Timer, expiry: Tick) -> Self {
        let marks = if phase.is_open() && phase != Phase::Answered { FLOW | PROTECTED } else { FLOW };
        Self(expiry.0 << EXPIRY | (timer as u64) << TIMER | (phase as u64) << PHASE | marks)
    }

    /// The flow that sending `segment` starts, if any, and the number for its [`Note`].
    #[inline(always)]
    pub fn first(transport: Transport, segment: &Segment, timers: &Timers, now: Tick) -> Option<(Self, u32)> {
        let phase = Phase::starting(transport, segment.flags as u8)?;
        let number = if transport == Transport::Tcp { segment.sequence } else { now.0 as u32 };
        Some((Self::FREE.becoming(phase, Timer::of(phase, transport).place(), FLOW, timers, now), number))
    }

    /// Holds a place while its key or tag is written. It lasts minutes, in case the writer is the daemon
    /// and is held up.
    #[inline(always)]
    pub(super) fn claim(now: Tick) -> Self {
        Self((now.0 + 1024) << EXPIRY | PROTECTED)
    }

    #[inline(always)]
    pub fn expiry(self) -> Tick {
        Tick(self.0 >> EXPIRY)
    }

    #[inline(always)]
    pub fn phase(self) -> Phase {
        Phase::numbered(self.0 >> PHASE)
    }

    #[inline(always)]
    pub fn is_protected(self) -> bool {
        self.0 & PROTECTED != 0
    }

    /// The VLAN of its [`Origin`].
    pub fn vlan(self) -> u16 {
        ((self.0 & VLAN_BITS) >> VLAN) as u16
    }

    #[must_use]
    #[inline(always)]
    pub fn on_vlan(self, vlan: u16) -> Self {
        Self(self.0 & !VLAN_BITS | u64::from(vlan & 0xfff) << VLAN)
    }

    #[inline(always)]
    pub(super) fn is_flow(self, now: Tick) -> bool {
        self.0 & FLOW != 0 && self.expiry() > now
    }

    /// Rises with the time of the last packet.
    #[inline(always)]
    pub(super) fn recency(self, timers: &Timers) -> u64 {
        (self.expiry().0 + (1 << 32)).wrapping_sub(timers.ticks(self.0 >> TIMER))
    }

    /// What evicting it would cost, below 2^48. A protected flow costs more than any other.
    #[inline(always)]
    pub(super) fn worth(self, timers: &Timers) -> u64 {
        (self.0 & PROTECTED) << 40 | self.recency(timers)
    }

    /// The flow after a packet of the kind that nearly all are, which is established and needs no [`Note`].
    #[inline(always)]
    pub(super) fn after_routine(
        self,
        direction: Direction,
        segment: &Segment,
        timers: &Timers,
        now: Tick,
    ) -> Option<Self> {
        if segment.is_tcp() {
            let is_routine = self.is_in(Phase::Open) && !segment.has(SYN | FIN | RST);
            return is_routine.then(|| self.talking(direction, segment, timers, now));
        }
        let next = match direction {
            Direction::In if self.is_protected() => self,
            Direction::In if self.is_in(Phase::Unanswered) => {
                Self(self.0 & !(0xf << PHASE) | (Phase::Answered as u64) << PHASE)
            }
            Direction::Out
                if self.is_protected() && self.is_in(Phase::Stream) || self.is_in(Phase::Unanswered) =>
            {
                self
            }
            _ => return None,
        };
        Some(next.renewed(timers, now))
    }

    /// The flow after `segment` has left. `number` is that of its [`Note`].
    #[must_use]
    #[inline(always)]
    pub(super) fn after_sending(
        self,
        segment: &Segment,
        number: &mut u32,
        timers: &Timers,
        now: Tick,
    ) -> Self {
        if let Some(next) = self.after_routine(Direction::Out, segment, timers, now) {
            return next;
        }
        if !segment.is_tcp() {
            return self.exchanging(Phase::Stream, *number, timers, now);
        }
        let old = self.phase();
        // Our end reset it, or sent this before the reset that it is bound to believe had reached it.
        let is_late = self.0 & ABORTED != 0 && !segment.has(SYN)
            || segment.has(ACK) && segment.acknowledgement == *number;
        if old == Phase::Reset && is_late {
            return self.renewed(timers, now);
        }
        let phase = old.after_sending(segment.flags as u8);
        if phase.awaits_acknowledgement() {
            *number = segment.sequence;
        }
        let aborts = phase == Phase::Reset && (old.is_open() || old == Phase::Closed);
        self.entering(phase, if aborts { ABORTED } else { 0 }, timers, now)
    }

    /// Whether `segment` belongs to the flow. A SYN asks for a connection, which is for the policy to grant,
    /// unless the handshake is under way.
    #[inline(always)]
    pub(super) fn admits(self, segment: &Segment) -> bool {
        !segment.opens_connection() || self.is_in(Phase::HalfOpen)
    }

    /// The flow after `segment` has arrived. `number` is that of its [`Note`].
    #[must_use]
    #[inline(always)]
    pub(super) fn after_receiving(
        self,
        segment: &Segment,
        number: &mut u32,
        timers: &Timers,
        now: Tick,
    ) -> Self {
        if let Some(next) = self.after_routine(Direction::In, segment, timers, now) {
            return next;
        }
        if !segment.is_tcp() {
            return self.exchanging(self.phase(), *number, timers, now);
        }
        let old = self.phase();
        if old == Phase::Reset || old == Phase::Closed && !segment.has(RST) {
            return self;
        }
        let phase = old.after_receiving(segment, *number);
        if phase == Phase::Reset {
            *number = segment.sequence;
        }
        match phase {
            // What comes from outside alone does not keep an unconfirmed connection alive.
            _ if phase.awaits_acknowledgement() => self,
            Phase::Open => self.talking(Direction::In, segment, timers, now),
            _ => self.entering(phase, 0, timers, now),
        }
    }

    /// A flow other than TCP that has had an answer, and another packet now.
    #[inline(always)]
    fn exchanging(self, phase: Phase, first_tick: u32, timers: &Timers, now: Tick) -> Self {
        let (timer, is_stream) = (self.timer(), phase == Phase::Stream);
        let lasts = self.is_protected()
            || (now.0 as u32).wrapping_sub(first_tick) >= LASTING
            || is_stream && timer == Timer::Sctp;
        let timer = if timer == Timer::Udp && (lasts || is_stream) { Timer::UdpStream } else { timer };
        self.becoming(phase, timer.place(), if lasts { FLOW | PROTECTED } else { FLOW }, timers, now)
    }

    /// An open connection after a segment that leaves it open.
    ///
    /// Data that gets no reply shortens its time. Sequence numbers are not compared: that would need a
    /// write for each packet, and would let forged data cut an idle connection short.
    #[inline(always)]
    fn talking(self, direction: Direction, segment: &Segment, timers: &Timers, now: Tick) -> Self {
        let (own, other) =
            if direction == Direction::Out { (SENT_DATA, RECEIVED_DATA) } else { (RECEIVED_DATA, SENT_DATA) };
        let mut marks = self.0 & (SENT_DATA | RECEIVED_DATA | TURNS);
        if self.renewed(timers, now) != self {
            marks &= !TURNS;
        }
        if segment.has(ACK) {
            marks &= !other;
        }
        if segment.payload != 0 && marks & own == 0 && marks & TURNS != TURNS {
            marks += own + (TURNS & TURNS.wrapping_neg());
        }
        let timer = if marks & (SENT_DATA | RECEIVED_DATA) == 0 {
            Timer::TcpOpen.place()
        } else {
            TimerPlace::UNACKNOWLEDGED
        };
        self.becoming(Phase::Open, timer, marks | FLOW | PROTECTED, timers, now)
    }

    /// A TCP flow in `phase`.
    #[inline(always)]
    fn entering(self, phase: Phase, marks: u64, timers: &Timers, now: Tick) -> Self {
        let marks = if phase.is_open() { marks | FLOW | PROTECTED } else { marks | FLOW };
        self.becoming(phase, Timer::of(phase, Transport::Tcp).place(), marks, timers, now)
    }

    #[inline(always)]
    fn becoming(self, phase: Phase, timer: TimerPlace, marks: u64, timers: &Timers, now: Tick) -> Self {
        Self(self.0 & VLAN_BITS | timer.0 << TIMER | (phase as u64) << PHASE | marks).renewed(timers, now)
    }

    #[inline(always)]
    fn renewed(self, timers: &Timers, now: Tick) -> Self {
        Self((now.0 + timers.ticks(self.0 >> TIMER)) << EXPIRY | self.0 & ((1 << EXPIRY) - 1))
    }

    #[inline(always)]
    fn is_in(self, phase: Phase) -> bool {
        self.0 >> PHASE & 0xf == phase as u64
    }

    #[inline(always)]
    fn timer(self) -> Timer {
        Timer::numbered(self.0 >> TIMER)
    }
}
