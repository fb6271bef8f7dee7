//! Index nodes: a cut divides the values of one field into equal slots, so that a shift finds the edge
//! where the paper's node would need a search. Neighbouring slots with the same rules in play share a child.

use inplay_common::key::Lane;
use inplay_common::table::Index;
use smallvec::SmallVec;

use super::rules::{AxisId, InPlay, Rules};
use super::split::Split;
use crate::Interval;

/// Each cut settles at least this many bits of its lane, which bounds the depth by the fields' widths.
pub const MIN_BITS: u32 = 4;
const MAX_BITS: u32 = 20;

/// The slots that span every rule that is open on an axis.
#[derive(Clone, Copy)]
pub struct Cut {
    pub axis: AxisId,
    /// The values that reach the node.
    cell: Interval,
    pub lane: Lane,
    /// The position in a value of the lane's lowest bit.
    below: u32,
    /// A slot is `1 << shift` values wide.
    shift: u32,
    /// The first slot's values, shifted.
    first: u128,
    pub slots: usize,
}

/// The slots that one interval reaches, and those of them that it fills. Ends are exclusive.
struct Reach {
    start: usize,
    end: usize,
    cut_start: bool,
    cut_end: bool,
}

/// The distinct children of a cut.
pub struct Children {
    /// For each child, its first slot; then the number of slots.
    starts: Vec<u32>,
    /// For each child, where its rules start and end.
    extents: Vec<(u32, u32)>,
    in_play: Vec<InPlay>,
}

impl Children {
    /// Each child's slots and rules in play.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (std::ops::Range<usize>, &mut [InPlay])> {
        let (mut rest, mut taken) = (&mut self.in_play[..], 0);
        self.starts.windows(2).zip(&self.extents).map(move |(slots, &(start, end))| {
            let (own, later) =
                std::mem::take(&mut rest)[(start - taken) as usize..].split_at_mut((end - start) as usize);
            (rest, taken) = (later, end);
            (slots[0] as usize..slots[1] as usize, own)
        })
    }
}

impl Cut {
    /// The finest cut with about `density` slots for each interval. Some rule must be open on `axis`.
    pub fn new(rules: &Rules, in_play: &[InPlay], axis: AxisId, cell: Interval, density: usize) -> Self {
        let (mut hull, mut count, mut boundaries) = (Interval::new(u128::MAX, 0), 0, 0);
        for rule in in_play.iter().filter(|rule| rule.open.contains(axis)) {
            for interval in rules.within(*rule, axis, cell) {
                hull = Interval::new(hull.low.min(interval.low), hull.high.max(interval.high));
                boundaries |= if interval.low > cell.low { interval.low } else { 0 };
                boundaries |= if interval.high < cell.high { interval.high + 1 } else { 0 };
                count += 1;
            }
        }
        let hull = Interval::new(hull.low.max(cell.low), hull.high.min(cell.high));
        let undecided = |(_, below): &(Lane, u32)| cell.low >> below != cell.high >> below;
        let (lane, below) =
            rules.axes[axis].placed_lanes().find(undecided).expect("an open axis has several values");
        // Slots finer than the rules' boundaries would tell nothing more.
        let finest = boundaries.trailing_zeros().max(below);
        let mut cut = Self { axis, cell, lane, below, shift: finest, first: 0, slots: 0 };
        cut.span(hull, count * density);
        cut
    }

    /// Widens the slots until about `wanted` of them span `hull`.
    fn span(&mut self, hull: Interval, wanted: usize) {
        let most = wanted.clamp(1 << MIN_BITS, 1 << MAX_BITS) as u128;
        let excess = (hull.high - hull.low).checked_ilog2().unwrap_or(0).saturating_sub(most.ilog2());
        self.shift = self.shift.max(excess);
        while (hull.high >> self.shift) - (hull.low >> self.shift) >= most {
            self.shift += 1;
        }
        self.first = hull.low >> self.shift;
        self.slots = ((hull.high >> self.shift) - self.first) as usize + 1;
    }

    /// Gives up the slots that were granted for intervals which turn out to be equal.
    pub fn thin(&mut self, rules: &Rules, in_play: &[InPlay], density: usize) {
        if self.slots <= 2 << MIN_BITS {
            return;
        }
        let open = in_play.iter().filter(|rule| rule.open.contains(self.axis));
        let intervals = open.flat_map(|rule| rules.within(*rule, self.axis, self.cell));
        let mut lows: Vec<u64> = intervals.map(|interval| (interval.low >> self.below) as u64).collect();
        let all = lows.len();
        lows.sort_unstable();
        lows.dedup();
        // A slot that parts many rules is worth more than one that parts two.
        let wanted = (lows.len() * all).isqrt() * density;
        self.span(Interval::new(self.values(0).low, self.values(self.slots - 1).high), wanted);
    }

    /// Where a comparison should divide the cell instead: the first value of the upper part. That is so when
    /// the cell holds one or two ends of ranges, which cuts would take several more levels to reach.
    pub fn threshold(&self, rules: &Rules, in_play: &[InPlay]) -> Option<u128> {
        let mut ends = SmallVec::<[u128; 4]>::new();
        for rule in in_play.iter().filter(|rule| rule.open.contains(self.axis)) {
            for interval in rules.within(*rule, self.axis, self.cell) {
                let low = Some(interval.low).filter(|low| *low > self.cell.low);
                for end in low.into_iter().chain((interval.high < self.cell.high).then(|| interval.high + 1))
                {
                    if !ends.contains(&end) {
                        ends.push(end);
                    }
                }
                if ends.len() > 2 {
                    return None;
                }
            }
        }
        let is_far = |end: &u128| end.trailing_zeros().max(self.below) + MIN_BITS < self.shift;
        // One comparison sees one lane, so an end in a later lane takes two: before and after its digit.
        let start = ends.into_iter().find(is_far)? >> self.below << self.below;
        Some(if start > self.cell.low { start } else { start + (1 << self.below) })
    }

    /// The values that the cut's lane takes in `part` of the cell.
    pub fn digits(&self, part: Interval) -> (u64, u64) {
        ((part.low >> self.below) as u64, (part.high >> self.below) as u64)
    }

    /// The values that reach the node and fall in `slot`.
    pub fn values(&self, slot: usize) -> Interval {
        let low = (self.first + slot as u128) << self.shift;
        Interval::new(low.max(self.cell.low), (low | ((1 << self.shift) - 1)).min(self.cell.high))
    }

    pub fn index(&self) -> Index {
        let raise = 63 - self.lane.shift - self.lane.bits;
        let low = self.lane.place(((self.first << self.shift) >> self.below) as u64) << raise;
        let shift = (self.shift - self.below) as u8 + self.lane.shift + raise;
        Index { low, slots: self.slots as u32, raise, shift, reserved: 0 }
    }

    fn reach(&self, interval: &Interval) -> Reach {
        let (low, high) = (interval.low.max(self.cell.low), interval.high.min(self.cell.high));
        let inner = (1 << self.shift) - 1;
        Reach {
            start: ((low >> self.shift) - self.first) as usize,
            end: ((high >> self.shift) - self.first) as usize + 1,
            cut_start: low > self.cell.low && low & inner != 0,
            cut_end: high < self.cell.high && high & inner != inner,
        }
    }

    /// The steps that are expected to remain below the cut, for a packet of a rule picked at random, with a
    /// surcharge for copies. `weights` has the [weight](Rules::weight) of each rule in play.
    pub fn cost(
        &self,
        rules: &Rules,
        in_play: &[InPlay],
        weights: &[u32],
        split: &Split,
        scratch: &mut Vec<Change>,
    ) -> f32 {
        scratch.clear();
        scratch.resize(self.slots + 1, Change::default());
        for rule in in_play.iter().filter(|rule| rule.open.contains(self.axis)) {
            for reach in rules.within(*rule, self.axis, self.cell).iter().map(|interval| self.reach(interval))
            {
                (scratch[reach.start].child, scratch[reach.end].child) = (1, 1);
            }
        }
        let mut children = 0;
        for change in scratch.iter_mut() {
            children += change.child;
            change.child = children;
        }

        let (mut wide, mut evicted, mut total) = (0, 0, 0);
        for (rule, &weight) in in_play.iter().zip(weights) {
            total += i64::from(weight);
            if !rule.open.contains(self.axis) {
                *if split.would_evict(*rule, children as usize) { &mut evicted } else { &mut wide } +=
                    i64::from(weight);
                continue;
            }
            let intervals = rules.within(*rule, self.axis, self.cell);
            let is_last_axis = rule.open.without(self.axis).is_empty();
            let elsewhere = if is_last_axis { 0 } else { weight as i32 + 1 - intervals.len() as i32 };
            let share = weight as f32 / intervals.len() as f32;
            let mut previous_end = 0;
            for interval in intervals {
                let reach = self.reach(interval);
                let (start, end) = (reach.start, reach.end);
                if !is_last_axis
                    && intervals.len() == 1
                    && split.would_evict(*rule, (scratch[end - 1].child - scratch[start].child) as usize)
                {
                    evicted += i64::from(weight);
                    continue;
                }
                let density = share / (end - start) as f32;
                scratch[start].share += density;
                scratch[end].share -= density;
                scratch[start.max(previous_end)].weight += elsewhere;
                scratch[end].weight -= elsewhere;
                if is_last_axis || start < previous_end {
                    let cut_both = reach.cut_start && reach.cut_end && end - start == 1;
                    scratch[start].own += i32::from(reach.cut_start);
                    scratch[end - 1].own += i32::from(reach.cut_end && !cut_both);
                }
                previous_end = end;
            }
        }

        // Packets of the rules that ignore this axis mostly land beside the others' slots.
        let mut steps =
            wide as f32 * remaining_steps(wide) + evicted as f32 * (1.0 + remaining_steps(evicted));
        let (mut weight, mut share, mut copies, mut child) = (wide, 0.0, wide + evicted, 0);
        for change in &scratch[..self.slots] {
            weight += i64::from(change.weight);
            share += change.share;
            let load = weight + i64::from(change.own);
            steps += share * remaining_steps(load);
            copies += if change.child != child && load > wide { load } else { 0 };
            child = change.child;
        }
        steps / total as f32 + 0.5 * log2((copies as f32 / total as f32).max(1.0))
    }

    /// The rules in play in each slot, less those that `split` evicts for it, and how many they are in all.
    /// `None` if they are more than `limit`.
    pub fn children(
        &self,
        rules: &Rules,
        in_play: &[InPlay],
        split: &mut Split,
        limit: usize,
    ) -> Option<(Children, usize)> {
        let reaches = |rule: &InPlay| {
            rules.within(*rule, self.axis, self.cell).iter().map(|interval| self.reach(interval))
        };
        let mut child_of = vec![0u32; self.slots + 1];
        child_of[0] = 1;
        for reach in in_play.iter().filter(|rule| rule.open.contains(self.axis)).flat_map(reaches) {
            let inner = [reach.start + usize::from(reach.cut_start), reach.end - usize::from(reach.cut_end)];
            for slot in [reach.start, reach.end, inner[0], inner[1]] {
                child_of[slot] = 1;
            }
        }
        let mut starts = Vec::new();
        for (slot, child) in child_of[..self.slots].iter_mut().enumerate() {
            if *child == 1 {
                starts.push(slot as u32);
            }
            *child = starts.len() as u32 - 1;
        }
        let count = starts.len();
        starts.push(self.slots as u32);
        let reached = |reach: &Reach| child_of[reach.start] as usize..child_of[reach.end - 1] as usize + 1;

        // By child, how many more rules it has than the one before.
        let mut changes = vec![0i32; count + 1];
        for rule in in_play {
            if !rule.open.contains(self.axis) {
                split.copy(*rule, if rule.open.is_empty() { 0 } else { count });
                changes[0] += i32::from(!split.is_evicted(*rule));
                continue;
            }
            if !rule.open.without(self.axis).is_empty() {
                split.copy(*rule, reaches(rule).map(|reach| reached(&reach).len().saturating_sub(2)).sum());
            }
            if !split.is_evicted(*rule) {
                let mut previous_end = 0;
                for children in reaches(rule).map(|reach| reached(&reach)) {
                    changes[children.start.max(previous_end)] += 1;
                    changes[children.end] -= 1;
                    previous_end = children.end;
                }
            }
        }
        let (mut extents, mut length, mut total) = (Vec::with_capacity(count), 0, 0);
        for change in &changes[..count] {
            length += change;
            extents.push((total as u32, total as u32));
            total += length as usize;
        }
        if total > limit {
            return None;
        }

        let mut lists = vec![InPlay::default(); total];
        let mut add = |extent: &mut (u32, u32), rule: InPlay| {
            let last = (extent.1 > extent.0).then(|| lists[extent.1 as usize - 1]);
            // Nothing after a rule that matches every packet of the child can win there.
            if last.is_none_or(|last| last.rule != rule.rule && !last.open.is_empty()) {
                lists[extent.1 as usize] = rule;
                extent.1 += 1;
            }
        };
        for rule in in_play.iter().filter(|rule| !split.is_evicted(**rule)) {
            if !rule.open.contains(self.axis) {
                extents.iter_mut().for_each(|extent| add(extent, *rule));
                continue;
            }
            let settled = InPlay { open: rule.open.without(self.axis), ..*rule };
            for reach in reaches(rule) {
                let children = reached(&reach);
                for (at, extent) in extents[children.clone()].iter_mut().enumerate() {
                    let open = (reach.cut_start && at == 0) || (reach.cut_end && at + 1 == children.len());
                    add(extent, if open { *rule } else { settled });
                }
            }
        }
        Some((Children { starts, extents, in_play: lists }, total))
    }
}

/// What changes at a slot, from the slot before it.
#[derive(Clone, Copy, Default)]
pub struct Change {
    weight: i32,
    share: f32,
    /// Weight in this slot alone.
    own: i32,
    /// How many intervals' ends lie in slots up to this one.
    child: u32,
}

/// A guess at the steps that it takes to decide among rules of this weight.
pub fn remaining_steps(weight: i64) -> f32 {
    if weight <= 0 { 0.0 } else { 1.0 + 0.6 * log2(weight as f32) }
}

/// Within 0.09 of the logarithm, and the same on every machine.
pub fn log2(value: f32) -> f32 {
    value.to_bits() as f32 / (1 << 23) as f32 - 127.0
}
