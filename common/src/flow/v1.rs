//! The flow table of format version 1, which the daemon reads in order to take its flows over.
//!
//! A flow lies in either of two buckets. A bucket has a line of eight statuses and then the eight keys.

use super::{Flow, FlowKey, Hasher, Note, Phase, Progress, Recorded, Segment, Tick, Timer, Timers, WAYS};
use crate::field::State;
use crate::machine::Word;
use crate::packet::Packet;

/// The version of this layout and hash.
pub const VERSION: u32 = 1;

/// From the top: when the flow expires (36 bits), its timer (4), its phase (4) and a tag from its hash (20).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(u64);

impl Status {
    const TAG: u64 = (1 << 20) - 1;

    fn new(tag: u64, phase: Phase, timer: Timer, timers: &Timers, now: Tick) -> Self {
        let expiry = now.0 + timers.ticks(timer as u64);
        Self(expiry << 28 | (timer as u64) << 24 | (phase as u64) << 20 | tag)
    }

    /// Holds a slot while its key is written. No flow has the tag zero, and an open one is not evicted.
    fn claimed(now: Tick) -> Self {
        Self((now.0 + 8) << 28 | (Phase::Open as u64) << 20)
    }

    pub fn expiry(self) -> Tick {
        Tick(self.0 >> 28)
    }

    pub fn phase(self) -> Phase {
        Phase::numbered(self.0 >> 20)
    }

    fn is_live(self, now: Tick) -> bool {
        self.expiry() > now
    }

    fn last_seen(self, timers: &Timers) -> u64 {
        self.expiry().0.saturating_sub(timers.ticks(self.0 >> 24))
    }
}

#[derive(Debug, Default)]
#[repr(C)]
struct Entry {
    key: [Word; 6],
    sequence: Word,
}

#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Bucket {
    statuses: [Word; WAYS],
    entries: [Entry; WAYS],
}

impl Bucket {
    /// The flows in the bucket.
    pub fn flows(&self, now: Tick) -> impl Iterator<Item = Slot<'_>> {
        let slots = (0..WAYS).map(|way| self.slot(way));
        slots.filter(move |slot| slot.status.is_live(now) && slot.status.0 & Status::TAG != 0)
    }

    fn slot(&self, way: usize) -> Slot<'_> {
        let word = &self.statuses[way % WAYS];
        Slot { status: Status(word.get()), word, entry: &self.entries[way % WAYS] }
    }

    /// A bit for each way for whose status `test` sets the top bit.
    fn ways(&self, test: impl Fn(u64) -> u64) -> u64 {
        (0..WAYS).fold(0, |found, way| found | test(self.statuses[way].get()) >> 63 << way)
    }

    fn tagged(&self, tag: u64) -> u64 {
        self.ways(|status| ((status ^ tag) & Status::TAG).wrapping_sub(1))
    }

    fn free(&self, now: Tick) -> u64 {
        self.ways(|status| Status(status).expiry().0.wrapping_sub(now.0 + 1))
    }
}

/// A flow in the table, and its status when it was found.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    pub status: Status,
    word: &'a Word,
    entry: &'a Entry,
}

impl Slot<'_> {
    pub fn key(&self) -> FlowKey {
        FlowKey(self.entry.key.each_ref().map(Word::get))
    }

    /// The flow as the current table holds it. The device that it left by is not known.
    pub fn flow(&self) -> Flow {
        let (key, phase) = (self.key(), self.status.phase());
        let progress = Progress::of(phase, Timer::numbered(self.status.0 >> 24), self.status.expiry());
        Flow { key, progress: progress.on_vlan(key.vlan()), note: Note::new(self.sequence(), 0) }
    }

    /// Forgets the flow, even if a packet has renewed it since it was found.
    pub fn remove(&self) {
        let mut status = self.status.0;
        while (status ^ self.status.0) & Status::TAG == 0 && !self.word.replace(status, 0) {
            status = self.word.get();
        }
    }

    fn holds(&self, key: &FlowKey) -> bool {
        let mut difference = 0;
        for (word, expected) in self.entry.key.iter().zip(&key.0) {
            difference |= word.get() ^ expected;
        }
        difference == 0
    }

    fn sequence(&self) -> u32 {
        self.entry.sequence.get() as u32
    }

    fn set_sequence(&self, sequence: u32) {
        self.entry.sequence.set(sequence.into());
    }

    /// If another CPU has changed the status meanwhile, its change stands.
    fn renew(&self, phase: Phase, timer: Timer, timers: &Timers, now: Tick) {
        let status = Status::new(self.status.0 & Status::TAG, phase, timer, timers, now);
        if status != self.status {
            self.word.replace(self.status.0, status.0);
        }
    }
}

impl Hasher {
    /// The two of `buckets` buckets in which `key` may lie, and its tag.
    pub fn locate(&self, key: &FlowKey, buckets: u32) -> ([u32; 2], u64) {
        // NH, the universal hash of UMAC, and then a mix so that every bit depends on all of it.
        let mut hash = 0_u64;
        for (word, secret) in key.0.iter().zip(self.0.as_chunks::<2>().0) {
            let (low, high) =
                ((*word as u32).wrapping_add(secret[0]), ((word >> 32) as u32).wrapping_add(secret[1]));
            hash = hash.wrapping_add(u64::from(low) * u64::from(high));
        }
        let first = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let second = (first ^ first >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let bucket = |hash: u64| (((hash >> 32) * u64::from(buckets)) >> 32) as u32;
        ([bucket(first), bucket(second)], second >> 12 & Status::TAG | 1)
    }
}

/// Where a flow may lie.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub buckets: [&'a Bucket; 2],
    pub tag: u64,
}

impl<'a> Place<'a> {
    /// How many slots with the right tag are compared, and how often a claim is tried.
    const ATTEMPTS: u32 = 3;

    pub fn find(&self, key: &FlowKey, now: Tick) -> Option<Slot<'a>> {
        let mut candidates = self.tagged();
        for _ in 0..Self::ATTEMPTS {
            if candidates == 0 {
                break;
            }
            let slot = self.slot(candidates.trailing_zeros().into());
            if slot.status.0 & Status::TAG == self.tag && slot.status.is_live(now) && slot.holds(key) {
                return Some(slot);
            }
            candidates &= candidates - 1;
        }
        None
    }

    /// Records a flow that was not [found](Self::find). `sequence` is TCP's.
    pub fn record(
        &self,
        key: &FlowKey,
        sequence: u32,
        phase: Phase,
        timer: Timer,
        timers: &Timers,
        now: Tick,
    ) -> Recorded {
        self.insert(key, sequence, Status::new(self.tag, phase, timer, timers, now), timers, now)
    }

    /// Records a flow from another table, unless this one has heard of it more recently.
    pub fn adopt(&self, flow: Slot, timers: &Timers, now: Tick) {
        let (key, status) = (flow.key(), Status(flow.status.0 & !Status::TAG | self.tag));
        match self.find(&key, now) {
            None => _ = self.insert(&key, flow.sequence(), status, timers, now),
            Some(ours)
                if (ours.status.last_seen(timers), ours.status.phase().is_open())
                    < (status.last_seen(timers), status.phase().is_open()) =>
            {
                ours.word.replace(ours.status.0, status.0);
            }
            Some(_) => {}
        }
    }

    fn insert(&self, key: &FlowKey, sequence: u32, status: Status, timers: &Timers, now: Tick) -> Recorded {
        let claim = Status::claimed(now);
        for _ in 0..Self::ATTEMPTS {
            let slot = self.slot(self.choose(timers, now));
            let evicts = slot.status.is_live(now);
            if evicts && slot.status.phase().is_open() || !slot.word.replace(slot.status.0, claim.0) {
                continue;
            }
            for (word, value) in slot.entry.key.iter().zip(&key.0) {
                word.set(*value);
            }
            slot.set_sequence(sequence);
            slot.word.replace(claim.0, status.0);
            return if evicts { Recorded::ByEviction } else { Recorded::InFreeSlot };
        }
        Recorded::Not
    }

    /// The best slot for a new flow. It holds an open flow only if all do.
    fn choose(&self, timers: &Timers, now: Tick) -> u64 {
        let (first, second) = (self.buckets[0].free(now), self.buckets[1].free(now));
        // Taking the flow's own expired slot keeps old copies from using up the attempts of `find`.
        let own = (first | second << WAYS) & self.tagged();
        if own != 0 {
            return own.trailing_zeros().into();
        }
        if first | second != 0 {
            let emptier = if first.count_ones() >= second.count_ones() { first } else { second << WAYS };
            return emptier.trailing_zeros().into();
        }
        let loss = |number: &u64| {
            let status = self.slot(*number).status;
            (status.phase().is_open(), status.last_seen(timers))
        };
        (0..2 * WAYS as u64).min_by_key(loss).unwrap_or(0)
    }

    fn tagged(&self) -> u64 {
        self.buckets[0].tagged(self.tag) | self.buckets[1].tagged(self.tag) << WAYS
    }

    /// The slots of the second bucket are numbered after those of the first.
    fn slot(&self, number: u64) -> Slot<'a> {
        let bucket = if number < WAYS as u64 { self.buckets[0] } else { self.buckets[1] };
        bucket.slot(number as usize)
    }
}

/// Notes that `packet` was sent on the flow in `slot`.
pub fn sent(slot: Slot, packet: &Packet, timers: &Timers, now: Tick) {
    let phase = slot.status.phase().after_sending(packet.tcp_flags);
    if phase.awaits_acknowledgement() {
        slot.set_sequence(packet.sequence);
    }
    slot.renew(phase, Timer::of(phase, packet.transport()), timers, now);
}

/// Notes that `packet` arrived on the flow in `slot`, and gives its state.
pub fn received(slot: Slot, packet: &Packet, timers: &Timers, now: Tick) -> State {
    let old = slot.status.phase();
    if old.is_over() {
        return if Segment::of(packet).opens_connection() { State::New } else { State::Established };
    }
    let phase = old.after_receiving(&Segment::of(packet), slot.sequence());
    // What comes from outside alone does not keep an unconfirmed connection alive.
    if !phase.awaits_acknowledgement() {
        slot.renew(phase, Timer::of(phase, packet.transport()), timers, now);
    }
    State::Established
}
