//! Divides the values of one field into classes: two values are in one class if no rule tells them apart.
//!
//! The ends of all intervals cut the field into spans. Each distinct set then splits every class that it
//! partly covers. A set that many rules share is looked at once, so a list costs its length and not its
//! length times its rules.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{OverLimit, Work};
use crate::{Domain, Interval, Set};

/// The number of a class within its field.
pub type ClassId = u32;

/// The number of a distinct set within its field.
pub type SetId = u32;

/// The values from `start` up to the next span's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u128,
    pub class: ClassId,
}

/// The distinct sets of one field.
#[derive(Default)]
pub struct Sets<'a> {
    all: Vec<&'a [Interval]>,
    by_content: FxHashMap<&'a [Interval], SetId>,
    /// Spares hashing a long list for each of its rules.
    by_address: FxHashMap<*const Interval, SetId>,
}

impl<'a> Sets<'a> {
    pub fn number(&mut self, set: &'a Set) -> SetId {
        let intervals = set.intervals();
        let mut by_content = || {
            *self.by_content.entry(intervals).or_insert_with(|| {
                self.all.push(intervals);
                self.all.len() as SetId - 1
            })
        };
        match intervals.len() {
            ..4 => by_content(),
            _ => *self.by_address.entry(intervals.as_ptr()).or_insert_with(by_content),
        }
    }
}

pub struct Partition {
    /// From zero upwards. Neighbours differ in class.
    pub spans: Vec<Span>,
    pub classes: u32,
    /// By set, its classes.
    members: Vec<Vec<Range<ClassId>>>,
}

impl Partition {
    pub fn new(domain: Domain, sets: &Sets, work: &mut Work) -> Result<Self, OverLimit> {
        let ends = sets.all.iter().copied().flatten();
        let ends = ends.flat_map(|it| [Some(it.low), (it.high < domain.max).then(|| it.high + 1)]);
        let mut starts: Vec<u128> = ends.flatten().chain([0]).collect();
        // The ends of one set ascend already, which a stable sort makes use of.
        starts.sort();
        starts.dedup();
        let covered: Vec<Vec<Range<u32>>> = sets.all.iter().map(|set| covered(set, &starts)).collect();
        work.spend(covered.iter().flatten().map(|spans| spans.len()).sum())?;

        let class_of = refine(starts.len(), &covered);
        let mut seen = vec![usize::MAX; starts.len()];
        let members = covered.iter().enumerate().map(|(set, spans)| {
            let classes = spans.iter().cloned().flatten().map(|span| class_of[span as usize]);
            ranges(
                classes.filter(|class| std::mem::replace(&mut seen[*class as usize], set) != set).collect(),
            )
        });
        Ok(Self {
            members: members.collect(),
            classes: class_of.iter().max().map_or(1, |last| last + 1),
            spans: starts.into_iter().zip(class_of).map(|(start, class)| Span { start, class }).collect(),
        })
    }

    pub fn members(&self, set: SetId) -> &[Range<ClassId>] {
        &self.members[set as usize]
    }
}

/// The spans that each interval covers.
fn covered(set: &[Interval], starts: &[u128]) -> Vec<Range<u32>> {
    let mut end = 0;
    let spans = set.iter().map(|interval| {
        let start = end + gallop(&starts[end..], |start| start < interval.low);
        end = start + gallop(&starts[start..], |start| start <= interval.high);
        start as u32..end as u32
    });
    spans.collect()
}

/// `partition_point`, in time that grows with the result and not with the slice.
fn gallop(sorted: &[u128], is_before: impl Fn(u128) -> bool) -> usize {
    let mut reach = 1;
    while reach < sorted.len() && is_before(sorted[reach]) {
        reach *= 4;
    }
    sorted[..reach.min(sorted.len())].partition_point(|value| is_before(*value))
}

/// The class of each span, numbered in the order of first appearance.
fn refine(spans: usize, covered: &[Vec<Range<u32>>]) -> Vec<ClassId> {
    const NONE: u32 = u32::MAX;
    let mut class_of = vec![0; spans];
    // By class: the last set that split it, and the class that its covered part became.
    let mut split = vec![(NONE, 0)];
    for (set, spans) in (0..).zip(covered) {
        for span in spans.iter().cloned().flatten() {
            let old = class_of[span as usize] as usize;
            if split[old].0 != set {
                split[old] = (set, split.len() as ClassId);
                split.push((NONE, 0));
            }
            class_of[span as usize] = split[old].1;
        }
    }
    let (mut numbers, mut next) = (vec![NONE; split.len()], 0..);
    for class in &mut class_of {
        let number = &mut numbers[*class as usize];
        if *number == NONE {
            *number = next.next().unwrap_or(NONE);
        }
        *class = *number;
    }
    class_of
}

fn ranges(mut classes: Vec<ClassId>) -> Vec<Range<ClassId>> {
    classes.sort_unstable();
    classes.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[run.len() - 1] + 1).collect()
}
