//! This CPU's row of counters. No other CPU writes it, so adding needs no atomic instruction.

use aya_ebpf::helpers::generated::bpf_get_smp_processor_id;
use inplay_common::counters::{Count, Counter, DropReason, Event, Fate};
use inplay_common::decision::Rank;
use inplay_common::generation::LinkSlot;
use inplay_common::machine::opaque;

use crate::linked;

#[derive(Clone, Copy)]
pub struct Tally(*mut Count);

impl Tally {
    #[inline(always)]
    pub fn of_this_cpu() -> Option<Self> {
        // SAFETY: the helper has no arguments.
        let cpu = unsafe { bpf_get_smp_processor_id() };
        let row: *mut Count = linked::lookup(linked::counters(), &cpu);
        (!row.is_null()).then_some(Self(row))
    }

    /// Counts a packet that was `accepted` (one) or dropped (zero), from a device in its first slot.
    #[inline(always)]
    pub fn plain(self, rank: Rank, slot: LinkSlot, accepted: u64, count: Count) {
        self.rank(rank, count);
        let first = Counter::link(LinkSlot(0), Fate::Dropped);
        self.add_after(first, Counter::link(slot, Fate::Dropped).0 - first.0 + accepted, count);
    }

    #[inline(always)]
    pub fn rank(self, rank: Rank, count: Count) {
        let index = opaque(rank.0.into());
        if index < linked::ranks() {
            self.add_after(Counter::rank(Rank(0)), index, count);
        }
    }

    #[inline(always)]
    pub fn link(self, slot: LinkSlot, fate: Fate, count: Count) {
        self.add(Counter::link(slot, fate), count);
    }

    #[inline(always)]
    pub fn drop(self, reason: DropReason, count: Count) {
        self.add(Counter::drop(reason), count);
    }

    #[inline(always)]
    pub fn event(self, event: Event, count: Count) {
        self.add(Counter::event(event), count);
    }

    #[inline(always)]
    pub fn over_limit(self, limiter: u32, count: Count) {
        let index = opaque(limiter.into());
        if index < linked::limiter_count() {
            self.add_after(Counter::over_limit(linked::ranks() as u32, 0), index, count);
        }
    }

    /// For a counter before those of the ranks.
    #[inline(always)]
    fn add(self, counter: Counter, count: Count) {
        let index = opaque(counter.0);
        if index < Counter::rank(Rank(0)).0 {
            self.add_after(Counter(0), index, count);
        }
    }

    #[inline(always)]
    fn add_after(self, first: Counter, index: u64, count: Count) {
        // SAFETY: callers have checked the index, and the verifier checks it against the row's size.
        unsafe { *self.0.add(index as usize).add(first.0 as usize) += count };
    }
}
