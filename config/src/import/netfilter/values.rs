//! Sets of integers as sorted ranges. Copies share their storage, since most regions share most sets.

use std::rc::Rc;

/// From the first value to the second, both included.
pub type Span = (u128, u128);

/// The spans ascend, and neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Values(Rc<[Span]>);

impl FromIterator<Span> for Values {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut spans: Vec<Span> = spans.into_iter().filter(|(low, high)| low <= high).collect();
        spans.sort_unstable();
        spans.dedup_by(|next, kept| {
            let joins = next.0 <= kept.1.saturating_add(1);
            if joins {
                kept.1 = kept.1.max(next.1);
            }
            joins
        });
        Self(spans.into())
    }
}

impl Values {
    pub fn span(low: u128, high: u128) -> Self {
        [(low, high)].into_iter().collect()
    }

    pub fn one(value: u128) -> Self {
        Self::span(value, value)
    }

    pub fn of(values: impl IntoIterator<Item = u128>) -> Self {
        values.into_iter().map(|value| (value, value)).collect()
    }

    pub fn union_of<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self {
        sets.into_iter().flat_map(|set| set.spans()).copied().collect()
    }

    pub fn spans(&self) -> &[Span] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn same(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }

    fn overlapping(&self, (low, high): Span) -> &[Span] {
        let from = &self.0[self.0.partition_point(|span| span.1 < low)..];
        &from[..from.partition_point(|span| span.0 <= high)]
    }

    pub fn contains(&self, value: u128) -> bool {
        !self.overlapping((value, value)).is_empty()
    }

    pub fn meets(&self, other: &Self) -> bool {
        match (&*self.0, &*other.0) {
            ([a], [b]) => a.0 <= b.1 && b.0 <= a.1,
            (a, b) if a.len() <= b.len() => a.iter().any(|span| !other.overlapping(*span).is_empty()),
            _ => other.meets(self),
        }
    }

    pub fn covers(&self, other: &Self) -> bool {
        match (&*self.0, &*other.0) {
            ([a], [first, .., last]) | ([a], [first @ last]) => a.0 <= first.0 && last.1 <= a.1,
            _ if Rc::ptr_eq(&self.0, &other.0) => true,
            (_, spans) => {
                spans.iter().all(|b| matches!(self.overlapping(*b), [a] if a.0 <= b.0 && b.1 <= a.1))
            }
        }
    }

    pub fn and(&self, other: &Self) -> Self {
        if other.covers(self) {
            return self.clone();
        }
        if self.covers(other) {
            return other.clone();
        }
        let (few, many) = if self.0.len() <= other.0.len() { (self, other) } else { (other, self) };
        let clipped = |&a: &Span| many.overlapping(a).iter().map(move |b| (a.0.max(b.0), a.1.min(b.1)));
        Self(few.0.iter().flat_map(clipped).collect())
    }

    pub fn or(&self, other: &Self) -> Self {
        Self::union_of([self, other])
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut left = Vec::new();
        for &(low, high) in self.spans() {
            let mut next = Some(low);
            for hole in other.overlapping((low, high)) {
                left.extend(next.filter(|next| *next < hole.0).map(|next| (next, hole.0 - 1)));
                next = hole.1.checked_add(1);
            }
            left.extend(next.filter(|next| *next <= high).map(|next| (next, high)));
        }
        Self(left.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operations_agree_with_bit_masks() {
        let mut random = fastrand::Rng::with_seed(1);
        for base in [0, u128::MAX - 15] {
            let set =
                |mask: u16| Values::of((0..16).filter(|bit| mask >> bit & 1 == 1).map(|bit| base + bit));
            for _ in 0..2000 {
                let [a, b] = [(); 2].map(|()| random.u16(..) >> random.u32(..16) << random.u32(..8));
                assert_eq!(set(a).and(&set(b)), set(a & b));
                assert_eq!(set(a).or(&set(b)), set(a | b));
                assert_eq!(set(a).without(&set(b)), set(a & !b));
                assert_eq!(set(a).meets(&set(b)), a & b != 0);
                assert_eq!(set(a).covers(&set(b)), b & !a == 0);
            }
        }
    }
}
