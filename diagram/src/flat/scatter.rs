//! Hash nodes: a scatter sends each rule to one slot by the bits that all its packets share, in up to two words
//! of the key.
//!
//! A cut pays for the empty space between rules, so clustered addresses take several levels of cuts, and IPv6
//! addresses many. A scatter skips that space and parts several fields at once. What it gives up is knowledge:
//! any packet can land in any slot, so nothing is settled and a test must still compare the whole rule. And a
//! rule that leaves some of the bits open is in play in every slot.

use inplay_common::key::Lane;
use inplay_common::table::Hash;
use smallvec::SmallVec;

use super::cut::{log2, remaining_steps};
use super::rules::{Axes, InPlay, Rules};
use super::split::Split;
use crate::Interval;

/// How many lanes a scatter looks at.
const MAX_LANES: usize = 3;
/// Of a lane's prefix lengths, those are tried that leave these shares of the rules open, in 64ths.
const SHARES: [usize; 5] = [0, 1, 4, 12, 28];
/// Multipliers are tried until this many keys have been placed in all.
const PLACINGS: usize = 256;

/// The leading bits of a lane that are the same in all packets of a rule.
#[derive(Clone, Copy)]
struct Prefix {
    /// In its place in the key word.
    value: u64,
    length: u8,
}

/// The prefix of each rule in one lane.
struct Column {
    lane: Lane,
    prefixes: Vec<Prefix>,
    /// The lengths that are worth trying.
    lengths: SmallVec<[u8; SHARES.len()]>,
}

#[derive(Clone)]
pub struct Scatter {
    /// The words that are looked at, and their bits.
    masks: SmallVec<[(u8, u64); 2]>,
    /// By rule: those bits of its packets, unless it leaves some open.
    keys: Vec<Option<[u64; 2]>>,
}

/// A scatter with its multipliers.
pub struct Placed {
    pub hash: Hash,
    /// Each rule that has a slot, as that slot and its position among the rules in play, in ascending order.
    pub slots: Vec<(u32, u32)>,
    /// The positions of the others.
    pub everywhere: Vec<u32>,
}

impl Scatter {
    /// The best scatter that a greedy choice of lanes finds for `open`, with its cost in the units of
    /// [`Cut::cost`](super::cut::Cut::cost), and how many it looked at.
    pub fn best(
        rules: &Rules,
        open: &[InPlay],
        cell: &[Interval],
        split: &Split,
    ) -> (Option<(f32, Self)>, usize) {
        let mut columns = columns(rules, open, cell);
        let mut base = Self { masks: SmallVec::new(), keys: vec![Some([0; 2]); open.len()] };
        let (mut least, mut counts, mut looked_at) = (None, Vec::new(), 0);
        for _ in 0..MAX_LANES {
            let mut best = None;
            for (at, column) in columns.iter().enumerate() {
                for scatter in column.lengths.iter().filter_map(|length| base.with(column, *length)) {
                    looked_at += 1;
                    let cost = scatter.cost(open, split, &mut counts);
                    if least.is_none_or(|least| cost < least - 0.01) {
                        (least, best) = (Some(cost), Some((at, scatter)));
                    }
                }
            }
            let Some((at, scatter)) = best else { break };
            columns.swap_remove(at);
            base = scatter;
        }
        (least.map(|cost| (cost, base)), looked_at)
    }

    /// The same, looking also at the first `length` bits of a lane. `None` if that takes a third word.
    fn with(&self, Column { lane, prefixes, .. }: &Column, length: u8) -> Option<Self> {
        let mut masks = self.masks.clone();
        let side = masks.iter().position(|(word, _)| *word == lane.word).unwrap_or(masks.len());
        match side {
            2 => return None,
            _ if side == masks.len() => masks.push((lane.word, 0)),
            _ => {}
        }
        let mask = lane.place(u64::MAX << (lane.bits - length));
        masks[side].1 |= mask;
        let keys = self.keys.iter().zip(prefixes).map(|(key, prefix)| {
            let mut key = key.filter(|_| prefix.length >= length)?;
            key[side] |= prefix.value & mask;
            Some(key)
        });
        Some(Self { masks, keys: keys.collect() })
    }

    fn cost(&self, open: &[InPlay], split: &Split, counts: &mut Vec<u32>) -> f32 {
        // Few rules get a multiplier without collisions, and many about as many as this one has.
        let hash = self.hash(0, (open.len() * if open.len() <= 16 { 32 } else { 4 }).next_power_of_two());
        counts.clear();
        counts.resize(hash.slots(), 0);
        let mut children = 0;
        for key in self.keys.iter().flatten() {
            let count = &mut counts[hash.slot(*key) as usize];
            children += usize::from(*count == 0);
            *count += 1;
        }
        let (mut wide, mut evicted) = (0, 0);
        for (rule, _) in open.iter().zip(&self.keys).filter(|(_, key)| key.is_none()) {
            *if split.would_evict(*rule, children) { &mut evicted } else { &mut wide } += 1;
        }
        let placed = self.keys.iter().flatten().map(|key| i64::from(counts[hash.slot(*key) as usize]));
        let steps = placed.map(|count| remaining_steps(count + wide)).sum::<f32>()
            + wide as f32 * remaining_steps(wide)
            + evicted as f32 * (1.0 + remaining_steps(evicted));
        let total = open.len() as f32;
        steps / total + 0.5 * log2(1.0 + (wide * children as i64) as f32 / total)
    }

    /// Picks multipliers for at least `density` slots a key. `None` if they part no rules.
    pub fn place(&self, density: usize) -> Option<Placed> {
        let mut distinct: Vec<[u64; 2]> = self.keys.iter().flatten().copied().collect();
        distinct.sort_unstable();
        distinct.dedup();
        let slots = (distinct.len() * density).next_power_of_two().max(2);
        let mut taken = Vec::new();
        let mut best = (1, None);
        for seed in 0..PLACINGS.div_ceil(distinct.len().max(1)) {
            let hash = self.hash(seed as u64, slots);
            taken.clear();
            taken.resize(slots, false);
            let used =
                distinct.iter().filter(|key| !std::mem::replace(&mut taken[hash.slot(**key) as usize], true));
            let used = used.count();
            if used > best.0 {
                best = (used, Some(hash));
            }
            if used == distinct.len() {
                break;
            }
        }
        let mut placed = Placed { hash: best.1?, slots: Vec::new(), everywhere: Vec::new() };
        for (at, key) in (0..).zip(&self.keys) {
            match key {
                Some(key) => placed.slots.push((placed.hash.slot(*key) as u32, at)),
                None => placed.everywhere.push(at),
            }
        }
        placed.slots.sort_unstable();
        Some(placed)
    }

    fn hash(&self, seed: u64, slots: usize) -> Hash {
        let mask = |side: usize| self.masks.get(side).copied().unwrap_or_default();
        Hash::new([mask(0), mask(1)], [mix(2 * seed + 1), mix(2 * seed + 2)], slots.ilog2())
    }
}

/// The finaliser of SplitMix64. The seeds are fixed, so that the same policy gives the same table.
pub fn mix(seed: u64) -> u64 {
    let mut bits = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

/// The lanes in which some prefixes differ.
fn columns(rules: &Rules, open: &[InPlay], cell: &[Interval]) -> Vec<Column> {
    let mut columns = Vec::new();
    for axis in Axes::open_in(open).iter() {
        let hull =
            |rule: &InPlay| match rule.open.contains(axis).then(|| rules.within(*rule, axis, cell[axis])) {
                Some([first, .., last] | [first @ last]) => {
                    Interval::new(first.low.max(cell[axis].low), last.high.min(cell[axis].high))
                }
                _ => cell[axis],
            };
        let hulls: Vec<Interval> = open.iter().map(hull).collect();
        for (lane, below) in rules.axes[axis].placed_lanes() {
            let prefix = |hull: &Interval| {
                let varying = u128::BITS - ((hull.low ^ hull.high) >> below).leading_zeros();
                Prefix {
                    value: lane.place((hull.low >> below) as u64),
                    length: lane.bits.saturating_sub(varying as u8),
                }
            };
            let prefixes: Vec<Prefix> = hulls.iter().map(prefix).collect();
            let lengths = telling_lengths(lane, &prefixes);
            if !lengths.is_empty() {
                columns.push(Column { lane, prefixes, lengths });
            }
        }
    }
    columns
}

/// The lengths at [`SHARES`] at which the prefixes that are long enough do not all agree.
fn telling_lengths(lane: Lane, prefixes: &[Prefix]) -> SmallVec<[u8; SHARES.len()]> {
    let mut counts = [0; 65];
    prefixes.iter().for_each(|prefix| counts[usize::from(prefix.length)] += 1);
    let at_share = |share: usize| {
        let mut shorter = 0;
        counts.iter().position(|count| {
            shorter += count;
            shorter > prefixes.len() * share / 64
        })
    };
    let mut lengths: SmallVec<_> =
        SHARES.into_iter().filter_map(at_share).map(|length| length as u8).collect();
    lengths.dedup();
    lengths.retain(|length: &mut u8| {
        let long = prefixes.iter().filter(|prefix| prefix.length >= *length);
        let mut values = long.map(|prefix| prefix.value >> (lane.shift + lane.bits - *length));
        values.next().is_some_and(|first| values.any(|other| other != first))
    });
    lengths
}
