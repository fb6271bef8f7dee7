//! One flow in the table, in two halves of 32 bytes.
//!
//! A hit costs a wait for memory, and the wait grows steeply with the bytes that all flows take together. So
//! the front has all that a usual IPv4 packet needs, and the fronts lie apart from the backs. The back has
//! the upper parts of IPv6 addresses, and what only a change of phase asks for.

use core::time::Duration;

use super::{Direction, FlowKey, Note, Origin, Phase, Progress, Scope, Segment, Tick, Timer, Timers};
use crate::field::{Family, State};
use crate::machine::{Word, opaque};
use crate::packet::Transport;

/// A copy of one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Flow {
    pub key: FlowKey,
    pub progress: Progress,
    pub note: Note,
}

impl Flow {
    /// A flow that somebody else knows to be in `phase`, and would remember for `lasting`.
    pub fn heard_of(
        key: FlowKey,
        phase: Phase,
        origin: Origin,
        lasting: Duration,
        timers: &Timers,
        now: Tick,
    ) -> Self {
        let timer = Timer::of(phase, Transport::of(key.family(), key.protocol()));
        let ticks = timers.ticks(timer as u64).min(Timers::ticks_in(lasting).into());
        let progress = Progress::of(phase, timer, Tick(now.0 + ticks)).on_vlan(origin.vlan as u16);
        Self { key, progress, note: Note::new(now.0 as u32, origin.ifindex) }
    }

    pub fn origin(&self) -> Origin {
        Origin { ifindex: self.note.ifindex(), vlan: self.progress.vlan().into() }
    }

    /// The same flow, had it left by `origin` into `scope`.
    #[must_use]
    pub fn moved(&self, scope: Scope, origin: Origin) -> Self {
        Self {
            key: self.key.within(scope),
            progress: self.progress.on_vlan(origin.vlan as u16),
            note: Note::new(self.note.number(), origin.ifindex),
        }
    }
}

/// Three words of the key, and in front the [`Progress`] or at the back the [`Note`].
#[repr(C)]
pub(super) struct Half {
    key: [Word; 3],
    last: Word,
}

impl Half {
    #[inline(always)]
    fn holds(&self, key: [u64; 3]) -> bool {
        self.key.iter().zip(key).fold(0, |difference, (word, key)| opaque(difference | word.get() ^ key)) == 0
    }

    #[inline(always)]
    fn write(&self, key: [u64; 3]) {
        self.key.iter().zip(key).for_each(|(word, key)| word.set(key));
    }
}

const LOW: u64 = u32::MAX as u64;

#[inline(always)]
fn front_words(FlowKey([_, local, _, remote, rest, zone]): &FlowKey) -> [u64; 3] {
    [local & LOW | remote << 32, *rest, *zone]
}

#[inline(always)]
fn back_words(FlowKey([local_high, local, remote_high, remote, ..]): &FlowKey) -> [u64; 3] {
    [local >> 32 | remote & !LOW, *local_high, *remote_high]
}

/// A place in the table, whatever it holds, and its progress when it was read.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    front: &'a Half,
    back: &'a Half,
    pub progress: Progress,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub(super) fn read(front: &'a Half, back: &'a Half) -> Self {
        Self { front, back, progress: Progress(front.last.get()) }
    }

    /// Starts to read the back, which an IPv6 flow needs too.
    #[inline(always)]
    pub fn fetch_back(&self) {
        self.back.last.get();
    }

    #[inline(always)]
    pub fn holds(&self, key: &FlowKey, now: Tick) -> bool {
        self.front.holds(front_words(key))
            && self.progress.is_flow(now)
            && (key.family() == Family::V4 || self.back.holds(back_words(key)))
    }

    pub fn flow(&self) -> Flow {
        let ([low, rest, zone], [middle, local_high, remote_high]) =
            (self.front.key.each_ref().map(Word::get), self.back.key.each_ref().map(Word::get));
        let key = [local_high, middle << 32 | low & LOW, remote_high, middle & !LOW | low >> 32, rest, zone];
        Flow { key: FlowKey(key), progress: self.progress, note: Note(self.back.last.get()) }
    }

    /// Notes that `segment` has passed, if that is routine and needs only the front. Says whether it did.
    #[inline(always)]
    pub fn note_routine(self, direction: Direction, segment: &Segment, timers: &Timers, now: Tick) -> bool {
        self.progress.after_routine(direction, segment, timers, now).is_some_and(|next| self.advance(next))
    }

    /// Notes that `segment` has left by `origin`. Gives `None` if another CPU changed the flow first.
    #[inline(always)]
    pub fn sent(self, segment: &Segment, origin: Origin, timers: &Timers, now: Tick) -> Option<()> {
        let mut number = Note(self.back.last.get()).number();
        let next = self.progress.after_sending(segment, &mut number, timers, now);
        self.set_note(Note::new(number, origin.ifindex));
        self.advance(next.on_vlan(origin.vlan as u16)).then_some(())
    }

    /// Notes that `segment` has arrived, and gives its state, or `None` if another CPU changed the flow first.
    #[inline(always)]
    pub fn received(self, segment: &Segment, timers: &Timers, now: Tick) -> Option<State> {
        if !self.progress.admits(segment) {
            return Some(State::New);
        }
        let note = Note(self.back.last.get());
        let mut number = note.number();
        let next = self.progress.after_receiving(segment, &mut number, timers, now);
        if number != note.number() {
            self.set_note(Note::new(number, note.ifindex()));
        }
        self.advance(next).then_some(State::Established)
    }

    /// Replaces the progress that was read, unless another CPU has. It writes nothing without need.
    #[inline(always)]
    pub(super) fn advance(self, next: Progress) -> bool {
        next == self.progress || self.front.last.replace(self.progress.0, next.0)
    }

    /// Takes on all but the key of `flow`, unless another CPU has changed the entry. Says whether it did.
    pub(super) fn overwrite(self, flow: &Flow) -> bool {
        self.advance(flow.progress).then(|| self.set_note(flow.note)).is_some()
    }

    /// The entry once it is ours alone, unless another CPU has changed it since it was read.
    #[inline(always)]
    pub(super) fn claim(self, now: Tick) -> Option<Self> {
        let progress = Progress::claim(now);
        self.front.last.replace(self.progress.0, progress.0).then_some(Self { progress, ..self })
    }

    /// Writes all but the progress, into an entry that is claimed.
    #[inline(always)]
    pub(super) fn write(self, flow: &Flow) {
        self.front.write(front_words(&flow.key));
        self.back.write(back_words(&flow.key));
        self.back.last.set(flow.note.0);
    }

    #[inline(always)]
    fn set_note(self, note: Note) {
        if self.back.last.get() != note.0 {
            self.back.last.set(note.0);
        }
    }
}
