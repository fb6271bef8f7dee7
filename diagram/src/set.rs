//! Sets of field values, as sorted intervals. Cloning a set never copies its intervals.

use std::sync::Arc;

/// The values from `low` to `high`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Interval {
    pub low: u128,
    pub high: u128,
}

impl Interval {
    pub const fn new(low: u128, high: u128) -> Self {
        Self { low, high }
    }

    pub const fn point(value: u128) -> Self {
        Self::new(value, value)
    }

    pub const fn contains(self, value: u128) -> bool {
        self.low <= value && value <= self.high
    }

    pub const fn covers(self, other: Self) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    pub fn intersection(self, other: Self) -> Option<Self> {
        let both = Self::new(self.low.max(other.low), self.high.min(other.high));
        (both.low <= both.high).then_some(both)
    }
}

/// Intervals in ascending order that neither overlap nor touch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Set(Intervals);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Intervals {
    One(Interval),
    /// None, or at least two.
    Other(Arc<[Interval]>),
}

impl Set {
    pub fn intervals(&self) -> &[Interval] {
        match &self.0 {
            Intervals::One(interval) => std::slice::from_ref(interval),
            Intervals::Other(intervals) => intervals,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.intervals().is_empty()
    }

    /// The intervals that share a value with `window`, whole.
    pub fn within(&self, window: Interval) -> &[Interval] {
        within(self.intervals(), window)
    }

    pub fn contains(&self, value: u128) -> bool {
        !self.within(Interval::point(value)).is_empty()
    }

    /// Whether every value of `window` is in the set.
    pub fn covers(&self, window: Interval) -> bool {
        self.within(Interval::point(window.low)).first().is_some_and(|interval| interval.covers(window))
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.intervals().iter().all(|interval| other.covers(*interval))
    }

    pub fn intersects(&self, other: &Self) -> bool {
        let (few, many) = Self::by_length(self, other);
        few.intervals().iter().any(|interval| !many.within(*interval).is_empty())
    }

    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        let (few, many) = Self::by_length(self, other);
        let pieces = few.intervals().iter().flat_map(|window| {
            many.within(*window).iter().filter_map(|interval| interval.intersection(*window))
        });
        pieces.collect()
    }

    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        self.intervals().iter().chain(other.intervals()).copied().collect()
    }

    /// The values from zero to `max` that are not in the set.
    #[must_use]
    pub fn complement(&self, max: u128) -> Self {
        let mut gaps = Vec::new();
        let mut next = Some(0);
        for interval in self.within(Interval::new(0, max)) {
            gaps.extend(
                next.filter(|low| *low < interval.low).map(|low| Interval::new(low, interval.low - 1)),
            );
            next = interval.high.checked_add(1);
        }
        gaps.extend(next.filter(|low| *low <= max).map(|low| Interval::new(low, max)));
        gaps.into_iter().collect()
    }

    #[must_use]
    pub fn difference(&self, other: &Self) -> Self {
        self.intersection(&other.complement(u128::MAX))
    }

    fn by_length<'a>(a: &'a Self, b: &'a Self) -> (&'a Self, &'a Self) {
        if a.intervals().len() <= b.intervals().len() { (a, b) } else { (b, a) }
    }
}

/// Those of the sorted, disjoint `intervals` that share a value with `window`.
pub(crate) fn within(intervals: &[Interval], window: Interval) -> &[Interval] {
    let rest = &intervals[intervals.partition_point(|interval| interval.high < window.low)..];
    &rest[..rest.partition_point(|interval| interval.low <= window.high)]
}

impl From<Interval> for Set {
    fn from(interval: Interval) -> Self {
        Self(Intervals::One(interval))
    }
}

/// Takes intervals in any order, overlapping or not.
impl FromIterator<Interval> for Set {
    fn from_iter<I: IntoIterator<Item = Interval>>(intervals: I) -> Self {
        let mut all: smallvec::SmallVec<[Interval; 4]> = intervals.into_iter().collect();
        all.sort_unstable();
        all.dedup_by(|next, kept| {
            let joins = next.low <= kept.high.saturating_add(1);
            if joins {
                kept.high = kept.high.max(next.high);
            }
            joins
        });
        match all[..] {
            [one] => one.into(),
            _ => Self(Intervals::Other(all[..].into())),
        }
    }
}
