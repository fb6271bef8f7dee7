//! A policy as the analyses see it, and the look-up of its rules by packet and by region.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::index::Index;
use super::sets::{Sets, Share, hull};
use super::sweep::{Blocker, Fields};
use super::{Effort, Exhausted};
use crate::{Domain, FieldId, Interval, Policy, Predicate, Set};

/// How many look-ups scan the rules before an index is built. A few questions are cheaper without one.
const SCANS: usize = 64;

/// One value for each field.
pub type Packet = Vec<u128>;

/// A rule as it was written. It may stand for several rules of several views, which go or stay together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Owner(pub usize);

/// What a rule does. Rules with the same meaning can stand in for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Meaning(pub u32);

/// What the analyses need to know of a decision. Within a view, an owner has one meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Label {
    /// `None` for the default, and only for it.
    pub owner: Option<Owner>,
    pub meaning: Meaning,
}

/// A packet that shows a finding.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Witness {
    /// The position of the packet's view among those that were given.
    pub view: usize,
    pub packet: Packet,
}

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub predicate: &'a Predicate,
    pub owner: Owner,
    pub meaning: Meaning,
}

/// A set for every field.
pub(super) type Region = Vec<Set>;

/// A policy for one class of packets. Positions count its rules; the default's is their number.
pub struct View<'a> {
    pub(super) fields: &'a [Domain],
    pub(super) real: &'a [Predicate],
    pub(super) entries: Vec<Entry<'a>>,
    pub(super) default: Meaning,
    sets: Sets,
    scans: AtomicUsize,
    index: OnceLock<Index>,
    by_owner: OnceLock<Vec<(Owner, usize)>>,
}

impl<'a> View<'a> {
    /// Only packets that match one of `real` count, and witnesses come from the earliest that has one.
    ///
    /// # Panics
    /// If the policy has more than 64 fields, or `label` gives a rule no owner.
    pub fn new<D>(policy: &'a Policy<D>, real: &'a [Predicate], mut label: impl FnMut(&D) -> Label) -> Self {
        assert!(policy.fields.len() <= Fields::BITS as usize, "the analyses take at most 64 fields");
        let entries = policy.rules.iter().map(|rule| {
            let Label { owner, meaning } = label(&rule.decision);
            Entry { predicate: &rule.predicate, owner: owner.expect("a rule has an owner"), meaning }
        });
        let entries = entries.collect();
        Self::of_entries(&policy.fields, real, entries, label(&policy.default).meaning)
    }

    pub(super) fn of_entries(
        fields: &'a [Domain],
        real: &'a [Predicate],
        entries: Vec<Entry<'a>>,
        default: Meaning,
    ) -> Self {
        let (sets, scans, index, by_owner) = Default::default();
        Self { fields, real, entries, default, sets, scans, index, by_owner }
    }

    /// The rules that match `packet`, in order, and then the default.
    pub fn in_play(&self, packet: &[u128]) -> Vec<Label> {
        let matching = self.matching(packet, self.end(), &Effort::unlimited()).unwrap_or_default();
        matching.into_iter().chain([self.end()]).map(|at| self.label(at)).collect()
    }

    /// The position of the default.
    pub(super) fn end(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn label(&self, at: usize) -> Label {
        match self.entries.get(at) {
            Some(entry) => Label { owner: Some(entry.owner), meaning: entry.meaning },
            None => Label { owner: None, meaning: self.default },
        }
    }

    /// The positions of an owner's rules, in order.
    pub(super) fn owned_by(&self, owner: Owner) -> impl Iterator<Item = usize> {
        let all = self.by_owner.get_or_init(|| {
            let mut all: Vec<_> = self.entries.iter().map(|entry| entry.owner).zip(0..).collect();
            all.sort_unstable();
            all
        });
        let rest = &all[all.partition_point(|(other, _)| *other < owner)..];
        rest.iter().take_while(move |(other, _)| *other == owner).map(|(_, at)| *at)
    }

    pub(super) fn region(&self, predicate: &Predicate) -> Region {
        let mut region: Region = self.fields.iter().map(|domain| domain.all().into()).collect();
        for (field, set) in predicate.conditions() {
            region[field.0] = set.clone();
        }
        region
    }

    /// The part of `region` that `predicate` matches, if any.
    pub(super) fn narrow(
        &self,
        region: &[Set],
        predicate: &Predicate,
        effort: &Effort,
    ) -> Result<Option<Region>, Exhausted> {
        if self.partial(region, predicate, effort)?.is_none() {
            return Ok(None);
        }
        let mut narrowed = region.to_vec();
        for (field, set) in predicate.conditions() {
            let Some(both) = self.sets.intersection(&region[field.0], set, effort)? else { return Ok(None) };
            narrowed[field.0] = both;
        }
        Ok(Some(narrowed))
    }

    /// The fields in which `predicate` holds only a part of `region`, or `None` if it misses the region.
    pub(super) fn partial(
        &self,
        region: &[Set],
        predicate: &Predicate,
        effort: &Effort,
    ) -> Result<Option<Fields>, Exhausted> {
        let mut partial = 0;
        for (field, set) in predicate.conditions() {
            match self.sets.share(&region[field.0], set, effort)? {
                Share::None => return Ok(None),
                Share::Part => partial |= 1 << field.0,
                Share::All => {}
            }
        }
        Ok(Some(partial))
    }

    pub(super) fn blocker(
        &self,
        region: &[Set],
        rule: usize,
        effort: &Effort,
    ) -> Result<Option<Blocker<'a>>, Exhausted> {
        let predicate = self.entries[rule].predicate;
        Ok(self.partial(region, predicate, effort)?.map(|partial| Blocker { rule, predicate, partial }))
    }

    /// The positions before `end` of the rules that match `packet`, in order.
    pub(super) fn matching(
        &self,
        packet: &[u128],
        end: usize,
        effort: &Effort,
    ) -> Result<Vec<usize>, Exhausted> {
        let window = |field: FieldId| Interval::point(packet[field.0]);
        let mut found =
            self.candidates(window, 0..end, |at| self.entries[at].predicate.matches(packet), effort)?;
        found.sort_unstable();
        Ok(found)
    }

    /// The `wanted` rules among `positions` that meet `region`, in order.
    pub(super) fn meeting(
        &self,
        region: &[Set],
        positions: Range<usize>,
        wanted: impl Fn(usize) -> bool,
        effort: &Effort,
    ) -> Result<Vec<Blocker<'a>>, Exhausted> {
        let hulls: Vec<Interval> = region.iter().map(hull).collect();
        let is_near = |at: usize| {
            let mut conditions = self.entries[at].predicate.conditions().iter();
            wanted(at) && conditions.all(|(field, set)| hull(set).intersection(hulls[field.0]).is_some())
        };
        let mut near = self.candidates(|field| hulls[field.0], positions, is_near, effort)?;
        near.sort_unstable();
        near.into_iter().filter_map(|at| self.blocker(region, at, effort).transpose()).collect()
    }

    fn candidates(
        &self,
        window: impl Fn(FieldId) -> Interval,
        positions: Range<usize>,
        wanted: impl Fn(usize) -> bool,
        effort: &Effort,
    ) -> Result<Vec<usize>, Exhausted> {
        if self.index.get().is_none() && self.scans.fetch_add(1, Relaxed) < SCANS {
            effort.spend(positions.len() + 1)?;
            return Ok(positions.filter(|at| wanted(*at)).collect());
        }
        let predicates = self.entries.iter().map(|entry| entry.predicate);
        let index = self.index.get_or_init(|| Index::new(self.fields.len(), predicates));
        let (mut found, mut steps) = (Vec::new(), 16);
        index.candidates(window, positions.end, &mut |at| {
            steps += 1;
            if at >= positions.start && wanted(at) {
                found.push(at);
            }
        });
        effort.spend(steps)?;
        Ok(found)
    }
}
