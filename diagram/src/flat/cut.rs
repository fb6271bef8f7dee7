//! Index nodes: a cut divides the values of one field into equal slots, so that a shift finds the edge
//! where the paper's node would need a search. Neighbouring slots with the same rules in play share a child.

use inplay_common::key::Lane;
use inplay_common::table::Index;

use super::rules::{AxisId, InPlay, Rules};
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
    lane: Lane,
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

/// What a cut is expected to leave.
#[derive(Clone, Copy)]
pub struct Estimate {
    /// The steps that remain below it, for a packet of a rule picked at random.
    pub steps: f32,
    /// The weight of its distinct children over the weight of the node.
    pub growth: f32,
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

    /// The values that reach the node and fall in `slot`.
    pub fn values(&self, slot: usize) -> Interval {
        let low = (self.first + slot as u128) << self.shift;
        Interval::new(low.max(self.cell.low), (low | ((1 << self.shift) - 1)).min(self.cell.high))
    }

    pub fn index(&self) -> Index {
        let raise = 63 - self.lane.shift - self.lane.bits;
        let low = self.lane.place(((self.first << self.shift) >> self.below) as u64) << raise;
        let shift = (self.shift - self.below) as u8 + self.lane.shift + raise;
        Index { low, slots: self.slots as u32, word: self.lane.word, raise, shift, reserved: 0 }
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

    /// `weights` has the [weight](Rules::weight) of each rule in play.
    pub fn estimate(
        &self,
        rules: &Rules,
        in_play: &[InPlay],
        weights: &[u32],
        scratch: &mut Vec<Change>,
    ) -> Estimate {
        scratch.clear();
        scratch.resize(self.slots + 1, Change::default());
        let (mut wide, mut wide_share, mut total) = (0, 0.0, 0);
        for (rule, &weight) in in_play.iter().zip(weights) {
            total += weight as i64;
            if !rule.open.contains(self.axis) {
                wide += weight as i64;
                wide_share += weight as f32;
                continue;
            }
            let intervals = rules.within(*rule, self.axis, self.cell);
            let elsewhere = if rule.open.without(self.axis).is_empty() {
                0
            } else {
                weight as i32 + 1 - intervals.len() as i32
            };
            let share = weight as f32 / intervals.len() as f32;
            let mut previous_end = 0;
            for interval in intervals {
                let reach = self.reach(interval);
                let (start, end) = (reach.start, reach.end);
                let density = share / (end - start) as f32;
                scratch[start].share += density;
                scratch[end].share -= density;
                scratch[start.max(previous_end)].weight += elsewhere;
                scratch[end].weight -= elsewhere;
                (scratch[start].boundary, scratch[end].boundary) = (true, true);
                if elsewhere == 0 || start < previous_end {
                    let cut_both = reach.cut_start && reach.cut_end && end - start == 1;
                    scratch[start].own += i32::from(reach.cut_start);
                    scratch[end - 1].own += i32::from(reach.cut_end && !cut_both);
                }
                previous_end = end;
            }
        }
        // Packets of the rules that ignore this axis mostly land beside the others' slots.
        let (mut steps, mut copies) = (wide_share * remaining_steps(wide), wide);
        let (mut weight, mut share) = (wide, 0.0);
        for change in &scratch[..self.slots] {
            weight += i64::from(change.weight);
            share += change.share;
            let load = weight + i64::from(change.own);
            steps += share * remaining_steps(load);
            copies += if change.boundary && load > wide { load } else { 0 };
        }
        Estimate { steps: steps / total as f32, growth: copies as f32 / total as f32 }
    }

    /// The rules in play in each slot, or how many there would be in all if that is over `limit`.
    pub fn children(
        &self,
        rules: &Rules,
        in_play: &[InPlay],
        limit: usize,
    ) -> Result<(Children, usize), usize> {
        let reaches = |rule: &InPlay| {
            rules.within(*rule, self.axis, self.cell).iter().map(|interval| self.reach(interval))
        };
        // First the slots at which a new child starts, and how the number of rules changes there.
        let mut marks = vec![(0u32, 0i32); self.slots + 1];
        marks[0].0 = 1;
        for rule in in_play {
            if !rule.open.contains(self.axis) {
                marks[0].1 += 1;
                continue;
            }
            let mut previous_end = 0;
            for reach in reaches(rule) {
                let inner =
                    [reach.start + usize::from(reach.cut_start), reach.end - usize::from(reach.cut_end)];
                for slot in [reach.start, reach.end, inner[0], inner[1]] {
                    marks[slot].0 = 1;
                }
                marks[reach.start.max(previous_end)].1 += 1;
                marks[reach.end].1 -= 1;
                previous_end = reach.end;
            }
        }
        let (mut starts, mut extents, mut count, mut total) = (Vec::new(), Vec::new(), 0, 0);
        for (slot, (child, change)) in marks[..self.slots].iter_mut().enumerate() {
            if *child == 1 {
                count += *change;
                starts.push(slot as u32);
                extents.push((total as u32, total as u32));
                total += count as usize;
            }
            *child = starts.len() as u32 - 1;
        }
        if total > limit {
            return Err(total);
        }
        starts.push(self.slots as u32);

        let mut lists = vec![InPlay::default(); total];
        let mut add = |extent: &mut (u32, u32), rule: InPlay| {
            let last = (extent.1 > extent.0).then(|| lists[extent.1 as usize - 1]);
            // Nothing after a rule that matches every packet of the child can win there.
            if last.is_none_or(|last| last.rule != rule.rule && !last.open.is_empty()) {
                lists[extent.1 as usize] = rule;
                extent.1 += 1;
            }
        };
        for rule in in_play {
            if !rule.open.contains(self.axis) {
                extents.iter_mut().for_each(|extent| add(extent, *rule));
                continue;
            }
            let settled = InPlay { open: rule.open.without(self.axis), ..*rule };
            for reach in reaches(rule) {
                let (first, last) = (marks[reach.start].0 as usize, marks[reach.end - 1].0 as usize);
                for (child, extent) in extents.iter_mut().enumerate().take(last + 1).skip(first) {
                    let open = (reach.cut_start && child == first) || (reach.cut_end && child == last);
                    add(extent, if open { *rule } else { settled });
                }
            }
        }
        Ok((Children { starts, extents, in_play: lists }, total))
    }
}

/// What changes at a slot, from the slot before it.
#[derive(Clone, Copy, Default)]
pub struct Change {
    weight: i32,
    share: f32,
    /// Weight in this slot alone.
    own: i32,
    boundary: bool,
}

/// A guess at the steps that it takes to decide among rules of this weight.
fn remaining_steps(weight: i64) -> f32 {
    if weight <= 0 { 0.0 } else { 1.0 + 0.6 * log2(weight as f32) }
}

/// Within 0.09 of the logarithm, and the same on every machine.
pub fn log2(value: f32) -> f32 {
    value.to_bits() as f32 / (1 << 23) as f32 - 127.0
}
