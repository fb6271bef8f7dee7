//! Operations on sets that stay cheap when thousands of rules share a set of a million intervals.
//!
//! Rules that name one list share its allocation, so its address stands for it. A result about large sets is
//! kept under their addresses, and is itself shared by all who ask, so that results about it are kept too.

use std::sync::{Mutex, MutexGuard, PoisonError};

use rustc_hash::FxHashMap;

use super::{Effort, Exhausted};
use crate::{Interval, Set};

/// Sets with more intervals than this are told apart by their address, and results about them are kept.
const LARGE: usize = 128;

/// How many intervals the kept results may hold before they are forgotten, and how many times those of the
/// largest set, if that is more.
const KEPT_INTERVALS: usize = 1 << 22;
const KEPT_MULTIPLE: usize = 8;

pub fn is_large(set: &Set) -> bool {
    set.intervals().len() > LARGE
}

/// Identifies a large set for as long as a clone of it lives.
pub fn address(set: &Set) -> usize {
    set.intervals().as_ptr().addr()
}

/// The smallest interval around a set, which is not empty.
pub fn hull(set: &Set) -> Interval {
    let intervals = set.intervals();
    Interval::new(intervals[0].low, intervals[intervals.len() - 1].high)
}

/// The first interval of `set` that ends at or after `value`.
pub fn reaching(set: &Set, value: u128) -> Option<Interval> {
    let intervals = set.intervals();
    intervals.get(intervals.partition_point(|interval| interval.high < value)).copied()
}

/// How much of one set another holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    None,
    Part,
    All,
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Small(Set),
    Large(usize),
}

impl Key {
    fn of(set: &Set) -> Self {
        if is_large(set) { Self::Large(address(set)) } else { Self::Small(set.clone()) }
    }
}

#[derive(Default)]
struct Kept {
    shares: FxHashMap<(usize, usize), Share>,
    intersections: FxHashMap<(Key, Key), Set>,
    differences: FxHashMap<(Key, Vec<Key>), Set>,
    /// Keeps the addresses in the keys from being used again.
    operands: FxHashMap<usize, Set>,
    intervals: usize,
    largest: usize,
}

/// Compares and intersects sets, none of which is empty.
#[derive(Default)]
pub struct Sets(Mutex<Kept>);

impl Sets {
    /// How much of `values` lies in `set`.
    pub fn share(&self, values: &Set, set: &Set, effort: &Effort) -> Result<Share, Exhausted> {
        let around = hull(values);
        let Some(first) = reaching(set, around.low).filter(|first| first.low <= around.high) else {
            return Ok(Share::None);
        };
        if first.covers(around) {
            return Ok(Share::All);
        }
        if values.intervals().len() == 1 {
            return Ok(Share::Part);
        }
        let cost = values.intervals().len().min(set.intervals().len());
        let compute = || {
            effort.spend(cost)?;
            Ok(if !values.intersects(set) {
                Share::None
            } else if is_subset(values, set) {
                Share::All
            } else {
                Share::Part
            })
        };
        if cost <= LARGE {
            return compute();
        }
        let key = (address(values), address(set));
        if key.0 == key.1 {
            return Ok(Share::All);
        }
        if let Some(share) = self.kept().shares.get(&key) {
            return Ok(*share);
        }
        let share = compute()?;
        self.keep([values, set], 1).shares.insert(key, share);
        Ok(share)
    }

    /// The values in both sets, unless there are none.
    pub fn intersection(&self, a: &Set, b: &Set, effort: &Effort) -> Result<Option<Set>, Exhausted> {
        match self.share(a, b, effort)? {
            Share::None => return Ok(None),
            Share::All => return Ok(Some(a.clone())),
            Share::Part if self.share(b, a, effort)? == Share::All => return Ok(Some(b.clone())),
            Share::Part if !is_large(a) && !is_large(b) => return Ok(Some(a.intersection(b))),
            Share::Part => {}
        }
        let key = (Key::of(a), Key::of(b));
        if let Some(both) = self.kept().intersections.get(&key) {
            return Ok(Some(both.clone()));
        }
        let both = a.intersection(b);
        effort.spend(both.intervals().len() + a.intervals().len().min(b.intervals().len()))?;
        if is_large(&both) || is_large(a) && is_large(b) {
            self.keep([a, b], both.intervals().len()).intersections.insert(key, both.clone());
        }
        Ok(Some(both))
    }

    /// The values of `values` that are in none of `sets`. There may be none.
    pub fn difference(&self, values: &Set, sets: &[&Set], effort: &Effort) -> Result<Set, Exhausted> {
        let operands = || sets.iter().copied().chain([values]);
        let key = operands()
            .any(is_large)
            .then(|| (Key::of(values), sets.iter().map(|set| Key::of(set)).collect()));
        if let Some(rest) = key.as_ref().and_then(|key| self.kept().differences.get(key).cloned()) {
            return Ok(rest);
        }
        let mut taken = Vec::new();
        for set in sets {
            effort.spend(values.intervals().len().min(set.intervals().len()))?;
            taken.extend_from_slice(values.intersection(set).intervals());
        }
        effort.spend(values.intervals().len() + taken.len())?;
        let rest = values.difference(&taken.into_iter().collect());
        if let Some(key) = key {
            self.keep(operands(), rest.intervals().len() + sets.len()).differences.insert(key, rest.clone());
        }
        Ok(rest)
    }

    fn kept(&self) -> MutexGuard<'_, Kept> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes room for a result of `size` intervals about `operands`.
    fn keep<'s>(&self, operands: impl IntoIterator<Item = &'s Set>, size: usize) -> MutexGuard<'_, Kept> {
        let mut kept = self.kept();
        if kept.intervals > KEPT_INTERVALS.max(KEPT_MULTIPLE * kept.largest) {
            *kept = Kept::default();
        }
        kept.intervals += size;
        for set in operands.into_iter().filter(|set| is_large(set)) {
            kept.largest = kept.largest.max(set.intervals().len());
            kept.operands.entry(address(set)).or_insert_with(|| set.clone());
        }
        kept
    }
}

/// Takes as many searches as the shorter of the two has intervals.
fn is_subset(values: &Set, set: &Set) -> bool {
    if values.intervals().len() <= set.intervals().len() {
        values.is_subset(set)
    } else {
        !values.intersects(&set.complement(u128::MAX))
    }
}
