//! A policy as the analyses see it, and the look-up of its rules by packet and by region.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::index::{Candidates, Index, Query};
use super::sets::{Sets, Share, hull};
use super::sweep::{Blocker, Fields};
use super::{Effort, Exhausted};
use crate::{Domain, Interval, Policy, Predicate, Set};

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

/// Some meanings, roughly: a bit for each of the first 63, and one for all the others together.
#[derive(Clone, Copy, Default)]
pub(super) struct Sieve(u64);

impl Sieve {
    pub const ALL: Self = Self(u64::MAX);
    const OTHERS: u32 = u64::BITS - 1;

    pub fn of(meaning: Meaning) -> Self {
        Self(1 << meaning.0.min(Self::OTHERS))
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// Keeps at least those that are `wanted`.
    pub fn filter(self, wanted: impl Fn(Meaning) -> bool) -> Self {
        let held =
            (0..u64::BITS - self.0.leading_zeros()).map(Meaning).filter(|it| self.meets(Self::of(*it)));
        held.filter(|it| it.0 == Self::OTHERS || wanted(*it)).map(Self::of).fold(Self::default(), Self::union)
    }
}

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
    /// Those that its rules have.
    pub(super) meanings: Sieve,
    pub(super) sets: Sets,
    scans: AtomicUsize,
    index: Index,
    by_owner: OnceLock<Vec<(Owner, usize)>>,
}

impl<'a> View<'a> {
    /// Only packets that match one of `real` count, and witnesses come from the earliest that has one.
    ///
    /// # Panics
    /// If the policy has more than 128 fields, or `label` gives a rule no owner.
    pub fn new<D>(policy: &'a Policy<D>, real: &'a [Predicate], mut label: impl FnMut(&D) -> Label) -> Self {
        assert!(policy.fields.len() <= Fields::BITS as usize, "the analyses take at most 128 fields");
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
        let (sets, scans, by_owner) = Default::default();
        let meanings =
            entries.iter().map(|entry| Sieve::of(entry.meaning)).fold(Sieve::default(), Sieve::union);
        let index = Index::new(0..entries.len());
        Self { fields, real, entries, default, meanings, sets, scans, index, by_owner }
    }

    /// The rules that match `packet`, in order, and then the default.
    pub fn in_play(&self, packet: &[u128]) -> Vec<Label> {
        let effort = Effort::unlimited();
        let matching = self.matching(packet, 0..self.end(), |_| true, &effort);
        matching.flatten().chain([self.end()]).map(|at| self.label(at)).collect()
    }

    /// What decides `packet`, if the rules of the owner `without` are left out.
    pub fn winner(&self, packet: &[u128], without: Option<Owner>) -> Label {
        let (is_there, effort) = (|at: usize| Some(self.entries[at].owner) != without, Effort::unlimited());
        let first = self.matching(packet, 0..self.end(), is_there, &effort).flatten().next();
        self.label(first.unwrap_or(self.end()))
    }

    /// Whether some rule of `owner` matches `packet`.
    pub fn matches(&self, owner: Owner, packet: &[u128]) -> bool {
        self.owned_by(owner).any(|at| self.entries[at].predicate.matches(packet))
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

    /// The `wanted` rules among `positions` that match `packet`, in order.
    pub(super) fn matching<'s>(
        &'s self,
        packet: &[u128],
        positions: Range<usize>,
        wanted: impl Fn(usize) -> bool,
        effort: &'s Effort,
    ) -> impl Iterator<Item = Result<usize, Exhausted>> {
        let near =
            self.candidates(packet.iter().copied().map(Interval::point), positions, Sieve::ALL, effort);
        near.filter(move |at| {
            at.is_err() || at.is_ok_and(|at| wanted(at) && self.entries[at].predicate.matches(packet))
        })
    }

    /// The `wanted` rules among `positions` that meet `region`, in order. `sieve` must let all those pass.
    pub(super) fn meeting<'s>(
        &'s self,
        region: &[Set],
        positions: Range<usize>,
        (sieve, wanted): (Sieve, impl Fn(usize) -> bool),
        effort: &'s Effort,
    ) -> impl Iterator<Item = Result<Blocker<'a>, Exhausted>> {
        let blocker = move |at| if wanted(at) { self.blocker(region, at, effort) } else { Ok(None) };
        let near = self.candidates(region.iter().map(hull), positions, sieve, effort);
        near.filter_map(move |at| at.and_then(&blocker).transpose())
    }

    fn candidates<'s>(
        &'s self,
        windows: impl Iterator<Item = Interval>,
        positions: Range<usize>,
        sieve: Sieve,
        effort: &'s Effort,
    ) -> Candidates<'s> {
        let is_indexed = !positions.is_empty()
            && (self.scans.load(Relaxed) >= SCANS || self.scans.fetch_add(1, Relaxed) >= SCANS);
        let (entries, fields) = (&self.entries, self.fields);
        let query = Query { entries, fields, windows: windows.collect(), positions, sieve };
        Candidates::new(query, is_indexed.then_some(&self.index), effort)
    }
}
