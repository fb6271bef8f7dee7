//! First-match lists of regions, and the few operations that unfolding is made of.
//!
//! A list is total: its last entry covers all the packets that the list is about.

use std::cell::Cell;
use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::asks::AskId;
use super::region::{Field, Region, merged};
use super::ruleset::SourceId;
use super::values::Values;
use super::{Error, Result};

/// The most rules that a chain may unfold to.
pub const MAX_RULES: usize = 250_000;
/// The most work that an import may take, in comparisons of regions.
const MAX_WORK: usize = 400_000_000;
/// What making a region costs, in the same unit, besides its spans.
const REGION_COST: usize = 30;
/// Rules from different lines are folded into one only in runs of this length, since each loses its counter.
const MIN_RUN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    Accept,
    Drop,
    Reject,
    /// Whatever the calling chain does next.
    Return,
}

/// The side on which a doubt is settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lean {
    Accept,
    Drop,
}

impl Lean {
    pub fn favours(self, outcome: Outcome) -> bool {
        match self {
            Self::Accept => outcome == Outcome::Accept,
            Self::Drop => matches!(outcome, Outcome::Drop | Outcome::Reject),
        }
    }

    pub fn opposes(self, outcome: Outcome) -> bool {
        outcome != Outcome::Return && !self.favours(outcome)
    }

    pub fn outcome(self) -> Outcome {
        if self == Self::Accept { Outcome::Accept } else { Outcome::Drop }
    }
}

/// Where an entry comes from, and what else it does.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    /// The rules that decide; several if they were folded into one.
    pub sources: Rc<[SourceId]>,
    /// The jumps that lead there, outermost first.
    pub via: Rc<[SourceId]>,
    /// Whether a chain's policy decides, and no rule.
    pub by_policy: bool,
    pub logs: Rc<[SourceId]>,
    pub ask: Option<AskId>,
}

impl Trace {
    pub fn of(source: SourceId) -> Self {
        Self { sources: [source].into(), ..Self::default() }
    }

    #[must_use]
    pub fn through(&self, jumps: &[SourceId]) -> Self {
        Self { via: [jumps, &self.via].concat().into(), ..self.clone() }
    }

    #[must_use]
    pub fn logged(&self, logs: &[SourceId]) -> Self {
        let mut logs = [logs, &self.logs].concat();
        logs.sort_unstable();
        logs.dedup();
        Self { logs: logs.into(), ..self.clone() }
    }

    /// The trace of a packet that this one hands on to `next`.
    fn followed_by(&self, next: &Self) -> Self {
        let tells_little = next.by_policy || next.sources.is_empty();
        if next.ask.is_some() {
            next.clone()
        } else if tells_little && !self.sources.is_empty() && (!self.by_policy || next.sources.is_empty()) {
            self.logged(&next.logs)
        } else if self.by_policy {
            next.logged(&self.logs)
        } else {
            next.through(&self.sources[..self.sources.len().min(1)]).logged(&self.logs)
        }
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub region: Region,
    pub outcome: Outcome,
    pub trace: Trace,
}

pub type List = Vec<Entry>;

/// Does the operations whose cost depends on the input, and refuses when they have cost too much.
#[derive(Debug, Default)]
pub struct Budget {
    spent: Cell<usize>,
}

impl Budget {
    pub fn spend(&self, work: usize) -> Result<()> {
        self.spent.set(self.spent.get().saturating_add(work));
        if self.spent.get() > MAX_WORK { Err(Error::TooLarge) } else { Ok(()) }
    }

    /// Accounts for `count` regions that have been made.
    pub fn made(&self, count: usize) -> Result<()> {
        if count > MAX_RULES { Err(Error::TooLarge) } else { self.spend(count * REGION_COST) }
    }

    /// The part of a list that is about `region`.
    pub fn restrict<'a>(&self, list: impl IntoIterator<Item = &'a Entry>, region: &Region) -> Result<List> {
        let mut part = Vec::new();
        let mut seen = 0;
        for entry in list {
            seen += 1;
            if let Some(common) = entry.region.and(region) {
                seen += common.weight() / 8;
                part.push(Entry { region: common, ..entry.clone() });
                if entry.region.covers(region) {
                    break;
                }
            }
        }
        self.spend(seen)?;
        self.made(part.len())?;
        Ok(part)
    }

    /// Whether a list plainly gives `outcome` to all of `region`.
    pub fn is_uniform<'a>(
        &self,
        list: impl IntoIterator<Item = &'a Entry>,
        region: &Region,
        outcome: Outcome,
    ) -> Result<bool> {
        for entry in list {
            self.spend(1)?;
            if entry.region.meets(region) {
                if entry.outcome != outcome || entry.trace.ask.is_some() {
                    return Ok(false);
                }
                if entry.region.covers(region) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// What is left of `region` outside `holes`, or `None` if that takes more than `most` regions.
    pub fn subtract<'a>(
        &self,
        region: &Region,
        holes: impl IntoIterator<Item = &'a Region>,
        most: usize,
    ) -> Result<Option<Vec<Region>>> {
        let mut left = vec![region.clone()];
        let mut tidy_at = 16;
        for hole in holes {
            self.spend(left.len())?;
            if !hole.meets(region) {
                continue;
            }
            let (touched, mut kept): (Vec<_>, Vec<_>) = left.into_iter().partition(|piece| piece.meets(hole));
            for piece in touched {
                let pieces = piece.without(hole);
                self.spend(pieces.len() * REGION_COST + piece.weight())?;
                kept.extend(pieces);
            }
            left = kept;
            if left.len() > tidy_at {
                left = self.merged(left)?;
                tidy_at = tidy_at.max(2 * left.len());
                if left.len() > most {
                    return Ok(None);
                }
            }
        }
        Ok(Some(self.merged(left)?).filter(|left| left.len() <= most))
    }

    pub fn merged(&self, regions: Vec<Region>) -> Result<Vec<Region>> {
        if regions.len() > 1 {
            self.spend(regions.iter().map(|region| 4 * (region.weight() + REGION_COST)).sum())?;
        }
        Ok(merged(regions))
    }

    /// Entries to put before `rest`, so that what `head` decides stands, except that `rest` decides
    /// where `head` says `open`.
    ///
    /// There are two ways: to take the open regions out of the entries after them, or to copy `rest`
    /// into each. Either can be far longer than the other, so the shorter is taken.
    pub fn before<'a>(
        &self,
        mut head: List,
        open: impl Fn(Outcome) -> bool,
        rest: impl IntoIterator<Item = &'a Entry> + Copy,
    ) -> Result<List> {
        let Some(scope) = head.last().map(|last| last.region.clone()) else { return Ok(head) };
        let mut is_open = Vec::new();
        for entry in &mut head {
            let mut stays_open = open(entry.outcome);
            // A log lasts only on an entry that is kept, so where possible decide it now.
            if stays_open
                && !entry.trace.logs.is_empty()
                && let [next] = &self.restrict(rest, &entry.region)?[..]
            {
                entry.trace = entry.trace.followed_by(&next.trace);
                (entry.outcome, stays_open) = (next.outcome, false);
            }
            is_open.push(stays_open);
        }
        head.truncate(is_open.iter().rposition(|open| !open).map_or(0, |last| last + 1));
        if !is_open[..head.len()].contains(&true) {
            return Ok(head);
        }
        let head: Vec<(Entry, bool)> = head.into_iter().zip(is_open).collect();
        let rest = self.restrict(rest, &scope)?;
        let mut most = if rest.len() == 1 { 0 } else { 2 * head.len() + 8 };
        loop {
            if let Some(list) = self.by_subtracting(&head, most)? {
                return Ok(list);
            }
            if let Some(list) = self.by_copying(&head, &rest, most.max(head.len()))? {
                return Ok(list);
            }
            if most >= MAX_RULES {
                return Err(Error::TooLarge);
            }
            most = (most * 4 + 8).min(MAX_RULES);
        }
    }

    fn by_subtracting(&self, head: &[(Entry, bool)], most: usize) -> Result<Option<List>> {
        let mut holes = Vec::new();
        let mut list = Vec::new();
        for (entry, open) in head {
            if *open {
                holes.push(&entry.region);
                continue;
            }
            let room = most - list.len();
            let Some(pieces) = self.subtract(&entry.region, holes.iter().copied(), room)? else {
                return Ok(None);
            };
            list.extend(pieces.into_iter().map(|region| Entry { region, ..entry.clone() }));
        }
        Ok(Some(list))
    }

    fn by_copying(&self, head: &[(Entry, bool)], rest: &List, most: usize) -> Result<Option<List>> {
        let mut list = Vec::new();
        for (entry, open) in head {
            if *open {
                let copies = self.restrict(rest, &entry.region)?.into_iter();
                list.extend(copies.map(|next| Entry { trace: entry.trace.followed_by(&next.trace), ..next }));
            } else {
                list.push(entry.clone());
            }
            if list.len() > most {
                return Ok(None);
            }
        }
        Ok(Some(list))
    }

    /// `first`, except that `second` decides where it says `open`. Both are about the same packets.
    pub fn chain(&self, first: List, open: impl Fn(Outcome) -> bool, second: &List) -> Result<List> {
        if let [only] = &second[..] {
            // This keeps the rules of `first` that merely agree with `second`, and so their counters.
            let decide = |entry: Entry| {
                if !open(entry.outcome) {
                    return entry;
                }
                let trace = Trace { ask: None, ..entry.trace.followed_by(&only.trace) };
                Entry { outcome: only.outcome, trace, ..entry }
            };
            return Ok(first.into_iter().map(decide).collect());
        }
        let mut list = self.before(first, open, second)?;
        list.extend_from_slice(second);
        self.made(list.len())?;
        Ok(closed(list))
    }
}

/// How many comparisons [`without_shadowed`] makes at most. It only tidies, so in a long list it does not
/// look all the way back.
pub fn shadow_cost(entries: usize) -> usize {
    entries.saturating_mul(entries).min(4_000_000)
}

/// The same decisions without entries that an earlier one covers.
pub fn without_shadowed(list: List) -> List {
    let window = shadow_cost(list.len()) / list.len().max(1);
    let mut kept: List = Vec::new();
    for entry in list {
        if !kept.iter().rev().take(window).any(|earlier| earlier.region.covers(&entry.region)) {
            kept.push(entry);
        }
    }
    kept
}

/// Cuts a list after the first entry that is as wide as its last.
pub fn closed(mut list: List) -> List {
    let end = list.last().and_then(|last| list.iter().position(|entry| entry.region.covers(&last.region)));
    list.truncate(end.map_or(0, |at| at + 1));
    list
}

/// What `list` decides for a packet once some fields have each been set to one of their values. Where that
/// depends on which of them, `lean` settles it.
pub fn assigned(list: &List, settings: &[(Field, Values)], all: &Region, lean: Lean) -> List {
    let mut result = Vec::new();
    for entry in list {
        let applies = |(field, values): &(Field, Values)| {
            entry.region[*field].covers(values)
                || (entry.region[*field].meets(values) && lean.favours(entry.outcome))
        };
        if settings.iter().all(applies) {
            let free = |region: Region, (field, _): &(Field, _)| region.with(*field, all[*field].clone());
            result.push(Entry { region: settings.iter().fold(entry.region.clone(), free), ..entry.clone() });
        }
    }
    let mut result = closed(result);
    result.shrink_to_fit();
    result
}

/// Folds runs of like entries that differ in one field. `is_named` tells which rules must stay apart.
pub fn folded(list: List, is_named: impl Fn(SourceId) -> bool) -> List {
    let mut result = Vec::new();
    let mut left = &list[..];
    while let Some(first) = left.first() {
        let field = left.get(1).and_then(|second| first.region.sole_difference(&second.region));
        let nameless = |a: &[SourceId], b: &[SourceId]| {
            let differing =
                a.iter().filter(|id| !b.contains(id)).chain(b.iter().filter(|id| !a.contains(id)));
            a.len().max(b.len()) <= MIN_RUN && !differing.copied().any(&is_named)
        };
        let alike = |entry: &&Entry| {
            let (a, b) = (&first.trace, &entry.trace);
            (entry.outcome, b.by_policy, &b.logs, b.ask) == (first.outcome, a.by_policy, &a.logs, a.ask)
                && match (a.sources == b.sources, a.via == b.via) {
                    (true, true) => true,
                    (true, false) => nameless(&a.via, &b.via),
                    (false, true) => nameless(&a.sources, &b.sources),
                    (false, false) => false,
                }
                && field.is_some()
                && first.region.sole_difference(&entry.region) == field
        };
        // The last entry stays by itself, since it is the list's default.
        let mut run = 1 + left[..left.len() - 1].iter().skip(1).take_while(alike).count();
        if run < MIN_RUN {
            run = left[..run].iter().take_while(|entry| entry.trace == first.trace).count();
        }
        let (same, after) = left.split_at(run);
        result.push(match field {
            Some(field) if run > 1 => {
                let values = Values::union_of(same.iter().map(|entry| &entry.region[field]));
                // Copies of one entry share its list, which may be long.
                let mut lists = FxHashSet::default();
                let distinct =
                    same.iter().map(|entry| &entry.trace.sources).filter(|it| lists.insert(it.as_ptr()));
                let mut sources: Vec<_> = distinct.flat_map(|list| list.iter().copied()).collect();
                sources.sort_unstable();
                sources.dedup();
                let jumps = same.iter().flat_map(|entry| &*entry.trace.via);
                let mut seen = FxHashSet::default();
                let via = jumps.copied().filter(|jump| seen.insert(*jump)).collect();
                let trace = Trace { sources: sources.into(), via, ..first.trace.clone() };
                Entry { region: first.region.with(field, values), outcome: first.outcome, trace }
            }
            _ => first.clone(),
        });
        left = after;
    }
    result
}
