//! Test nodes: where few rules are left in play, comparing a packet with a rule's remaining fields all at
//! once replaces the long, unbranching tail that the paper's tree has there.

use inplay_common::key::{SPARE_BITS, WORDS};
use inplay_common::table::{Check, Prefixes};
use smallvec::{SmallVec, smallvec};

use super::rules::{Axis, InPlay, Rules};
use crate::Interval;

/// The most boxes that one rule is tested as.
const MAX_BOXES: usize = 4;

/// Bounds on some key words. A packet is in the box if it is within all of them.
pub type Bounds = SmallVec<[Check; 4]>;

/// The values of each lane of one axis, most significant first. Lanes past the end take any value.
type LaneRanges = SmallVec<[(u64, u64); 3]>;

pub struct Checker {
    /// For each word, the check that every key passes.
    anything: [Check; WORDS],
}

impl Checker {
    /// `guards` must mark every lane that a key may fill, not only the examined ones.
    pub fn new(guards: &[u64; WORDS]) -> Self {
        let lanes = |word: usize| !guards[word] >> SPARE_BITS << SPARE_BITS;
        Self { anything: std::array::from_fn(|word| Check { low: 0, high: lanes(word) | word as u64 }) }
    }

    /// Boxes whose union, within `cell`, is what `rule` matches; `None` if it takes too many.
    pub fn boxes(&self, rules: &Rules, rule: InPlay, cell: &[Interval]) -> Option<SmallVec<[Bounds; 1]>> {
        let mut boxes: SmallVec<[Bounds; 1]> = smallvec![Bounds::new()];
        for at in rule.open.iter() {
            let (axis, intervals) = (&rules.axes[at], rules.within(rule, at, cell[at]));
            if let ([lane], [interval]) = (axis.lanes, intervals) {
                for bounds in &mut boxes {
                    self.bound(bounds, *lane, (interval.low as u64, interval.high as u64));
                }
                continue;
            }
            if intervals.len() > MAX_BOXES {
                return None;
            }
            let mut pieces = Vec::new();
            for interval in intervals {
                // With one lane the unclipped interval does as well, and other cells can share the node.
                let interval =
                    if axis.lanes.len() == 1 { *interval } else { interval.intersection(cell[at])? };
                by_lane(axis, interval, LaneRanges::new(), &mut pieces);
            }
            if boxes.len() * pieces.len() > MAX_BOXES {
                return None;
            }
            let narrowed = |bounds: &Bounds, piece: &LaneRanges| {
                let mut bounds = bounds.clone();
                for ((lane, below), range) in axis.placed_lanes().zip(piece) {
                    let known = cell[at].low >> below == cell[at].high >> below;
                    if !known {
                        self.bound(&mut bounds, lane, *range);
                    }
                }
                bounds
            };
            boxes =
                boxes.iter().flat_map(|bounds| pieces.iter().map(|piece| narrowed(bounds, piece))).collect();
        }
        Some(boxes)
    }

    /// The test nodes that a box takes, in the order in which a packet meets them. Wherever it can, a node has
    /// the first two words in their order: a table that has no other is walked by less code.
    pub fn comparisons(&self, bounds: &Bounds) -> SmallVec<[Comparison; 1]> {
        let (mut prefixes, mut rest) = (Prefixes::ANY, Bounds::new());
        for check in bounds {
            let place = word(check).checked_sub(Prefixes::FIRST_WORD);
            match (place.and_then(|place| prefixes.0.get_mut(place)), as_prefix(check)) {
                (Some(place), Some(prefix)) => *place = prefix,
                _ => rest.push(*check),
            }
        }
        if rest.iter().all(|check| word(check) < 2) {
            let own =
                |at: usize| rest.iter().copied().find(|check| word(check) == at).unwrap_or(self.anything[at]);
            return if bounds.is_empty() {
                smallvec![]
            } else {
                smallvec![Comparison { checks: [own(0), own(1)], prefixes }]
            };
        }
        let pair = |pair: &[Check]| Comparison {
            checks: [pair[0], pair[pair.len() - 1]],
            prefixes: std::mem::replace(&mut prefixes, Prefixes::ANY),
        };
        rest.chunks(2).map(pair).collect()
    }

    /// Limits one lane of `bounds`.
    pub fn bound(&self, bounds: &mut Bounds, lane: inplay_common::key::Lane, (low, high): (u64, u64)) {
        let word = usize::from(lane.word);
        let at = bounds.iter().position(|check| self::word(check) == word).unwrap_or_else(|| {
            bounds.push(self.anything[word]);
            bounds.len() - 1
        });
        bounds[at].low |= lane.place(low);
        bounds[at].high = bounds[at].high & !lane.place(u64::MAX) | lane.place(high);
    }
}

/// What one test node compares.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub checks: [Check; 2],
    pub prefixes: Prefixes,
}

fn word(check: &Check) -> usize {
    check.high as usize % WORDS
}

/// The check in the form of [`Prefixes`], if it fixes the leading bits of its word and no others.
fn as_prefix(check: &Check) -> Option<u64> {
    let free = (check.high | ((1 << SPARE_BITS) - 1)) ^ check.low;
    (free & free.wrapping_add(1) == 0 && free & check.low == 0).then_some(check.low | (free / 2 + 1))
}

/// Cuts `interval`, whose leading lanes are `fixed`, into pieces that are a range in each lane.
fn by_lane(axis: &Axis, interval: Interval, fixed: LaneRanges, pieces: &mut Vec<LaneRanges>) {
    let Some((lane, below)) = axis.placed_lanes().nth(fixed.len()) else {
        return pieces.push(fixed);
    };
    let rest = (1u128 << below) - 1;
    let digit = |value: u128| (value >> below) as u64 & ((1 << lane.bits) - 1);
    let with = |low, high| fixed.iter().copied().chain([(low, high)]).collect::<LaneRanges>();
    let (mut first, mut last) = (digit(interval.low), digit(interval.high));
    let (cut_low, cut_high) = (interval.low & rest != 0, interval.high & rest != rest);
    if first == last && (cut_low || cut_high) {
        return by_lane(axis, interval, with(first, last), pieces);
    }
    if cut_low {
        by_lane(axis, Interval::new(interval.low, interval.low | rest), with(first, first), pieces);
        first += 1;
    }
    if cut_high {
        by_lane(axis, Interval::new(interval.high & !rest, interval.high), with(last, last), pieces);
        last -= 1;
    }
    if first <= last {
        pieces.push(with(first, last));
    }
}
