//! Does a packet of a region escape some rules?
//!
//! This is the construction of a decision diagram, depth first and with nothing stored: fix one field, keep
//! the rules in play, go on to the next. A dead end names the rules that covered it, and the sweep skips all
//! values for which those rules stay in play. So its cost follows the size of the proof, not of the diagram.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use smallvec::{SmallVec, smallvec};

use super::sets::{hull, reaching};
use super::{Effort, Exhausted, Packet};
use crate::{FieldId, Predicate, Set};

/// How many dead ends are remembered in each field. Sets that alternate would repeat the same few.
const REMEMBERED: usize = 8;

/// One bit for each field.
pub type Fields = u128;

/// A rule that meets the region.
#[derive(Clone, Copy)]
pub struct Blocker<'a> {
    pub rule: usize,
    pub predicate: &'a Predicate,
    /// The fields in which it holds only a part of the region.
    pub partial: Fields,
}

impl<'a> Blocker<'a> {
    /// Its condition, if only one keeps it from covering the region.
    pub fn only_condition(&self) -> Option<(FieldId, &'a Set)> {
        let field =
            self.partial.is_power_of_two().then(|| FieldId(self.partial.trailing_zeros() as usize))?;
        Some((field, self.predicate.get(field)?))
    }
}

pub enum Outcome {
    Escapes(Packet),
    /// These rules cover the region between them.
    Covered(Vec<usize>),
}

/// `region` has a set for every field.
pub fn sweep(region: &[Set], blockers: &[Blocker], effort: &Effort) -> Result<Outcome, Exhausted> {
    let packet = region.iter().map(|set| hull(set).low).collect();
    let mut sweep = Sweep { region, blockers, effort, packet };
    Ok(match sweep.descend(&(0..blockers.len()).collect::<Vec<_>>(), Fields::MAX)? {
        None => Outcome::Escapes(sweep.packet),
        Some(cover) => Outcome::Covered(cover.iter().map(|at| blockers[*at].rule).collect()),
    })
}

/// Positions of blockers that leave no packet with the values fixed so far.
type Cover = SmallVec<[usize; 4]>;

struct Sweep<'a> {
    region: &'a [Set],
    blockers: &'a [Blocker<'a>],
    effort: &'a Effort,
    packet: Packet,
}

impl Sweep<'_> {
    /// Chooses values for the `free` fields, or gives a cover if none escape the blockers `in_play`.
    fn descend(&mut self, in_play: &[usize], free: Fields) -> Result<Option<Cover>, Exhausted> {
        self.effort.spend(in_play.len() + 1)?;
        // The blocker that depends on the fewest fields lets the sweep skip the most.
        let whole = in_play.iter().filter(|at| self.blockers[**at].partial & free == 0);
        if let Some(at) = whole.min_by_key(|at| (self.blockers[**at].partial.count_ones(), **at)) {
            return Ok(Some(smallvec![*at]));
        }
        if in_play.is_empty() {
            return Ok(None);
        }
        let field = self.next_field(in_play, free);
        let values = &self.region[field.0];

        let mut edge = Edge::default();
        for &at in in_play {
            match self.condition(at, field) {
                Some(set) => edge.waiting.push(Reverse((hull(set).low, at))),
                None => edge.in_play.push(at),
            }
        }
        let mut dead_ends = VecDeque::<Cover>::new();
        let mut used = Cover::new();
        let mut next = Some(hull(values).low);
        while let Some(value) = next {
            self.effort.spend(dead_ends.iter().map(Cover::len).sum())?;
            let end = match dead_ends.iter().filter_map(|cover| self.lasts(cover, field, value)).max() {
                Some(end) => end,
                None => {
                    let moves = edge.advance(value, |at| self.condition(at, field));
                    self.effort.spend(moves)?;
                    let Some(cover) = self.descend(&edge.in_play, free & !(1 << field.0))? else {
                        self.packet[field.0] = value;
                        return Ok(None);
                    };
                    let end = self.lasts(&cover, field, value).expect("a cover is in play");
                    if cover.iter().all(|at| self.condition(*at, field).is_none()) {
                        return Ok(Some(cover));
                    }
                    if used.len() > 2 * in_play.len() {
                        used.sort_unstable();
                        used.dedup();
                    }
                    used.extend_from_slice(&cover);
                    dead_ends.truncate(REMEMBERED - 1);
                    dead_ends.push_front(cover);
                    end
                }
            };
            next = end.checked_add(1).and_then(|after| Some(reaching(values, after)?.low.max(after)));
        }
        used.sort_unstable();
        used.dedup();
        Ok(Some(used))
    }

    /// The field that most blockers examine, counting those most that have few fields left.
    fn next_field(&self, in_play: &[usize], free: Fields) -> FieldId {
        let mut scores: SmallVec<[u64; 32]> = smallvec![0; self.region.len()];
        for at in in_play {
            let mut open = self.blockers[*at].partial & free;
            let weight = 1 << 24u32.saturating_sub(3 * open.count_ones());
            while open != 0 {
                scores[open.trailing_zeros() as usize] += weight;
                open &= open - 1;
            }
        }
        FieldId((0..self.region.len()).max_by_key(|field| scores[*field]).unwrap_or_default())
    }

    fn condition(&self, at: usize, field: FieldId) -> Option<&Set> {
        let blocker = &self.blockers[at];
        if blocker.partial & (1 << field.0) == 0 { None } else { blocker.predicate.get(field) }
    }

    /// Up to which value all of `cover` stays in play, if it is at `value`.
    fn lasts(&self, cover: &Cover, field: FieldId, value: u128) -> Option<u128> {
        let mut sets = cover.iter().filter_map(|at| self.condition(*at, field));
        sets.try_fold(u128::MAX, |end, set| {
            reaching(set, value)
                .filter(|interval| interval.low <= value)
                .map(|interval| end.min(interval.high))
        })
    }
}

/// The blockers in play at a value of one field, as that value grows.
#[derive(Default)]
struct Edge {
    in_play: Vec<usize>,
    /// The others, by the value at which they come into play.
    waiting: BinaryHeap<Reverse<(u128, usize)>>,
}

impl Edge {
    /// Gives the number of blockers that it looked at.
    fn advance<'a>(&mut self, value: u128, condition: impl Fn(usize) -> Option<&'a Set>) -> usize {
        while let Some(&Reverse((_, at))) = self.waiting.peek().filter(|first| first.0.0 <= value) {
            self.waiting.pop();
            self.in_play.push(at);
        }
        let moves = self.in_play.len();
        self.in_play.retain(|&at| {
            let Some(set) = condition(at) else { return true };
            let next = reaching(set, value);
            self.waiting.extend(next.filter(|next| next.low > value).map(|next| Reverse((next.low, at))));
            next.is_some_and(|next| next.low <= value)
        });
        moves
    }
}
