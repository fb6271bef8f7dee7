//! Where two policies differ.
//!
//! The two are merged into one list in which the rules that they share stand once. If a packet is treated
//! differently, the first rule of that list to match it belongs to one side only. So only the regions of
//! those rules are searched, and the cost follows the size of the edit.

use std::ops::ControlFlow;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::search::Role;
use super::sets::{Sets, address, is_large};
use super::sweep::{Blocker, Outcome};
use super::view::{Entry, Region, Sieve};
use super::{Effort, Exhausted, Label, Meaning, Owner, Packet, View};
use crate::{FieldId, Predicate, Set};

/// An exception is cut out of a region's set if that leaves it no longer than this, or than it was.
const READABLE: usize = 16;

/// What progress is a part of.
const WHOLE: usize = 1000;

/// A region in which one pair of rules decides differently.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub old: Label,
    pub new: Label,
    /// The positions of the two among the rules of their policies, by [`Side`]. A default's is past the end.
    pub positions: [usize; 2],
    /// The packets that change are exactly the real ones that match this and none of `except`.
    pub region: Predicate,
    pub except: Vec<(Side, Owner)>,
    pub packet: Packet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Side {
    Old,
    New,
}

/// Two views of the same fields and real packets, ready to be compared.
pub struct Comparison<'v, 'a> {
    sides: [&'v View<'a>; 2],
    merged: View<'a>,
    /// For each merged rule and the default, its position on each side.
    positions: Vec<[Option<usize>; 2]>,
}

impl<'v, 'a> Comparison<'v, 'a> {
    pub fn new(old: &'v View<'a>, new: &'v View<'a>) -> Self {
        let mut positions = Vec::new();
        let mut next = [0, 0];
        for [in_old, in_new] in shared(old, new).into_iter().chain([[old.end(), new.end()]]) {
            positions.extend((next[0]..in_old).map(|at| [Some(at), None]));
            positions.extend((next[1]..in_new).map(|at| [None, Some(at)]));
            positions.push([Some(in_old), Some(in_new)]);
            next = [in_old + 1, in_new + 1];
        }
        let entry = |position: &[Option<usize>; 2]| match *position {
            [Some(at), _] => old.entries.get(at).copied(),
            [None, at] => new.entries.get(at?).copied(),
        };
        let merged =
            View::of_entries(old.fields, old.real, positions.iter().filter_map(entry).collect(), old.default);
        Self { sides: [old, new], merged, positions }
    }

    /// The first `limit` changes. Together all changes hold every real packet whose meaning differs, once.
    /// `progress` is told how many of how many parts of the work are done.
    pub fn changes(
        &self,
        limit: usize,
        progress: impl Fn(usize, usize),
        effort: &Effort,
    ) -> Result<Vec<Change>, Exhausted> {
        let view = &self.merged;
        let mut changes = Vec::new();
        let unshared = self.positions.iter().filter(|sides| sides.contains(&None)).count();
        let mut searched = 0;
        // One rule's region can hold all the changes, and the search ends at the limit.
        let report = |searched: usize, reached: usize, found: usize| {
            let by_rules = (WHOLE * searched + WHOLE * reached / (view.end() + 1)) / unshared;
            progress(by_rules.max(WHOLE * found / limit), WHOLE);
        };
        for (at, entry) in view.entries.iter().enumerate() {
            let (ours, theirs) = match self.positions[at] {
                _ if changes.len() >= limit => return Ok(changes),
                [Some(_), Some(_)] => continue,
                [Some(_), None] => (Side::Old, Side::New),
                [None, _] => (Side::New, Side::Old),
            };
            report(searched, 0, changes.len());
            effort.in_time()?;
            let role = |other| match self.label(other, theirs) {
                _ if other < at => Role::Ignored,
                Some(label) => Role::sought_if(label.meaning != entry.meaning),
                None => Role::Absent,
            };
            let record = |other, region: &Region, packet| {
                let mut pair = [at, other];
                pair.swap(0, ours as usize);
                changes.extend(self.change(pair, region.clone(), packet, effort)?);
                report(searched, other, changes.len());
                Ok(if changes.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            };
            let region = view.region(entry.predicate);
            if let Outcome::Escapes(_) = view.escape(&region, at, |_| true, effort)? {
                let goal = view.goal(at, |meaning| meaning != entry.meaning, role);
                view.each_sought(&region, &goal, record, effort)?;
            }
            searched += 1;
        }
        let everything = view.region(&Predicate::default());
        if changes.len() < limit
            && self.sides[0].default != self.sides[1].default
            && let Outcome::Escapes(packet) = view.escape(&everything, view.end(), |_| true, effort)?
        {
            changes.extend(self.change([view.end(); 2], everything, packet, effort)?);
        }
        Ok(changes)
    }

    fn label(&self, at: usize, side: Side) -> Option<Label> {
        Some(self.sides[side as usize].label(self.positions[at][side as usize]?))
    }

    /// Describes the packets of `region` that the merged rules `winners` win, each on its side.
    fn change(
        &self,
        winners: [usize; 2],
        mut region: Region,
        packet: Packet,
        effort: &Effort,
    ) -> Result<Option<Change>, Exhausted> {
        let view = &self.merged;
        let ahead = |at: usize| {
            let mut sides = [Side::Old, Side::New].into_iter();
            sides.find_map(|side| {
                Some((side, self.label(at, side).filter(|_| at < winners[side as usize])?.owner?))
            })
        };
        let end = winners[0].max(winners[1]);
        let rivals = view.meeting(&region, 0..end, (Sieve::ALL, |at| ahead(at).is_some()), effort);
        let mut rivals = rivals.collect::<Result<Vec<_>, _>>()?;
        // Cutting one rival out may leave another with nothing to take, or with a part that can be cut out.
        let mut is_settled = false;
        while !std::mem::replace(&mut is_settled, true) {
            for rival in std::mem::take(&mut rivals) {
                let Some(taken) = view.narrow(&region, rival.predicate, effort)? else { continue };
                if let Outcome::Escapes(_) = view.escape(&taken, 0, |_| false, effort)?
                    && let Some(rival) = view.blocker(&region, rival.rule, effort)?
                {
                    if cut_out(&mut region, &rival, &view.sets, effort)? {
                        is_settled = false;
                    } else {
                        rivals.push(rival);
                    }
                }
            }
        }
        let mut except: Vec<_> = rivals.iter().filter_map(|rival| ahead(rival.rule)).collect();
        except.sort_unstable();
        except.dedup();

        let describe = || {
            let mut conditions =
                region.into_iter().enumerate().filter(|(at, set)| !set.covers(view.fields[*at].all()));
            let region =
                conditions.try_fold(Predicate::default(), |all, (at, set)| all.and(FieldId(at), set))?;
            let (old, new) = (self.label(winners[0], Side::Old)?, self.label(winners[1], Side::New)?);
            let positions = [self.positions[winners[0]][0]?, self.positions[winners[1]][1]?];
            Some(Change { old, new, positions, region, except, packet })
        };
        Ok(describe())
    }
}

/// Takes `rival` out of `region`, if what is left is a region too and still easy to read.
fn cut_out(region: &mut Region, rival: &Blocker, sets: &Sets, effort: &Effort) -> Result<bool, Exhausted> {
    let Some((field, set)) = rival.only_condition() else { return Ok(false) };
    let before = region[field.0].intervals().len();
    // One large set is worth cutting out of another, which shows what an edit of a list changed.
    if is_large(set) != is_large(&region[field.0]) {
        return Ok(false);
    }
    let rest = sets.difference(&region[field.0], &[set], effort)?;
    let is_readable = rest.intervals().len() <= before.max(READABLE);
    if is_readable {
        region[field.0] = rest;
    }
    Ok(is_readable)
}

/// Positions of equal rules on the two sides, ascending on both: as many as a quick search finds.
fn shared(old: &View, new: &View) -> Vec<[usize; 2]> {
    let mut keys = Keys::default();
    let mut in_old = FxHashMap::<_, SmallVec<[usize; 2]>>::default();
    for (at, entry) in old.entries.iter().enumerate().rev() {
        in_old.entry(keys.of(entry)).or_default().push(at);
    }
    let pair = |(at, entry)| Some([in_old.get_mut(&keys.of(entry))?.pop()?, at]);
    let pairs: Vec<[usize; 2]> = new.entries.iter().enumerate().filter_map(pair).collect();

    // The longest ascending run, by patience sorting.
    let mut tops: Vec<usize> = Vec::new();
    let mut before = Vec::with_capacity(pairs.len());
    for (at, pair) in pairs.iter().enumerate() {
        let pile = tops.partition_point(|top| pairs[*top][0] < pair[0]);
        before.push(pile.checked_sub(1).map(|pile| tops[pile]));
        match tops.get_mut(pile) {
            Some(top) => *top = at,
            None => tops.push(at),
        }
    }
    let mut run: Vec<_> =
        std::iter::successors(tops.last().copied(), |at| before[*at]).map(|at| pairs[at]).collect();
    run.reverse();
    run
}

#[derive(PartialEq, Eq, Hash)]
enum SetKey<'a> {
    Small(&'a Set),
    Large(usize),
}

/// Makes keys that are equal for equal rules, and reads each large set only once.
#[derive(Default)]
struct Keys<'a> {
    by_address: FxHashMap<usize, usize>,
    by_content: FxHashMap<&'a Set, usize>,
}

impl<'a> Keys<'a> {
    fn of(&mut self, entry: &Entry<'a>) -> (Meaning, Vec<(FieldId, SetKey<'a>)>) {
        let key = |(field, set): &'a (FieldId, Set)| {
            if !is_large(set) {
                return (*field, SetKey::Small(set));
            }
            let first_alike = || *self.by_content.entry(set).or_insert(address(set));
            (*field, SetKey::Large(*self.by_address.entry(address(set)).or_insert_with(first_alike)))
        };
        (entry.meaning, entry.predicate.conditions().iter().map(key).collect())
    }
}
