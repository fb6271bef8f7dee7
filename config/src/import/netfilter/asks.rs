//! Limits and live sets, whose answers no field of a packet tells.
//!
//! Each becomes one entry that decides for good: the packets beyond the limit, or those whose address is in the
//! set. The entry has its own value of [`Field::Ask`], so it hides nothing from those after it, and these are
//! unfolded as if the answer were no. A limit carries over if all its excess meets one fate, and if the packets
//! that it counts make one rule, since two rules would be two buckets.

use std::rc::Rc;

use super::Result;
use super::decisions::{Entry, List, Outcome};
use super::narrow::Space;
use super::prover::{Prover, regions};
use super::region::{Field, Region};
use super::ruleset::{Limit, Rule, Ruleset, SourceId, Test};
use super::values::Values;
use crate::language::Rate;

/// How many live sets an import declares. A policy may have a few more, for its owner to add.
const MOST_LIVE_SETS: usize = 8;
/// The most regions of exceptions that may stand before a limit.
const MOST_EXCEPTIONS: usize = 16;

/// A value of [`Field::Ask`], and one more than a position in [`Asks`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AskId(usize);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ask {
    /// The bucket is known by the first rule that uses it.
    Over(SourceId, Rate),
    /// Whether the set with this name has the address in the field.
    Live(Field, Rc<str>),
}

/// Those that carry over.
#[derive(Clone, Debug, Default)]
pub struct Asks {
    all: Vec<Ask>,
    /// A limit that every packet is taken to exceed.
    pub exceeded: Option<AskId>,
}

impl AskId {
    pub const MOST: usize = 255;

    pub fn values(self) -> Values {
        Values::one(self.0 as u128)
    }
}

impl Ask {
    /// What `rule` asks, if that is one thing, and the position of the test.
    pub fn of(rule: &Rule) -> Option<(usize, Self)> {
        let mut asked = rule.tests.iter().enumerate().filter_map(|(at, test)| match test {
            Test::Limit(Limit { rate, bucket, .. }) => {
                Some((at, Self::Over(bucket.unwrap_or(rule.source), *rate)))
            }
            Test::Live { field, name, .. } => Some((at, Self::Live(*field, name.clone()))),
            _ => None,
        });
        asked.next().filter(|_| asked.next().is_none())
    }
}

impl Asks {
    pub fn live_sets(ruleset: &Ruleset) -> Self {
        let mut asks = Self::default();
        for (_, ask) in ruleset.rules().filter_map(Ask::of) {
            if matches!(ask, Ask::Live(..)) && asks.all.len() < MOST_LIVE_SETS {
                asks.add(ask);
            }
        }
        asks
    }

    pub fn add(&mut self, ask: Ask) {
        if self.all.len() < AskId::MOST && !self.all.contains(&ask) {
            self.all.push(ask);
        }
    }

    /// The others get new ids.
    pub fn remove(&mut self, ids: &[AskId]) {
        self.all = self.iter().filter(|(id, _)| !ids.contains(id)).map(|(_, ask)| ask.clone()).collect();
    }

    pub fn find(&self, ask: &Ask) -> Option<AskId> {
        self.iter().find(|(_, own)| *own == ask).map(|(id, _)| id)
    }

    pub fn get(&self, id: AskId) -> &Ask {
        &self.all[id.0 - 1]
    }

    pub fn iter(&self) -> impl Iterator<Item = (AskId, &Ask)> {
        (1..).map(AskId).zip(&self.all)
    }

    pub fn limits(&self) -> impl Iterator<Item = AskId> {
        self.iter().filter(|(_, ask)| matches!(ask, Ask::Over(..))).map(|(id, _)| id)
    }
}

/// Leaves [`Field::Ask`] to the entries that ask. Subtracting their regions has left it in others.
pub fn cleared(mut list: List, space: &Space) -> List {
    list.retain(|entry| entry.trace.ask.is_some() || entry.region[Field::Ask].contains(0));
    for entry in &mut list {
        if entry.trace.ask.is_none() && !entry.region[Field::Ask].same(&space.all[Field::Ask]) {
            entry.region = freed(&entry.region, space);
        }
    }
    list
}

fn freed(region: &Region, space: &Space) -> Region {
    region.with(Field::Ask, space.all[Field::Ask].clone())
}

/// Gives the entries of the limit `id` the outcome that `exceeded` has for their packets. `false` unless that is
/// one, and no acceptance.
pub fn judge_excess(list: &mut List, id: AskId, exceeded: &List, asks: &Asks, space: &Space) -> bool {
    let prover = Prover::new(&space.impossible);
    let own: Vec<usize> = (0..list.len()).filter(|at| list[*at].trace.ask == Some(id)).collect();
    let holds = |outcome: &Outcome| {
        // The excess may not use up another limit.
        let is_good = |entry: &Entry| {
            entry.outcome == *outcome
                && entry.trace.ask.is_none_or(|id| matches!(asks.get(id), Ask::Live(..)))
        };
        own.iter().all(|&at| {
            let earlier = Vec::from_iter(list[..at].iter().filter(|it| it.trace.ask != Some(id)).cloned());
            prover.agrees(&freed(&list[at].region, space), &earlier, exceeded, is_good)
        })
    };
    let Some(outcome) = [Outcome::Drop, Outcome::Reject].into_iter().find(holds) else { return false };
    own.iter().for_each(|at| list[*at].outcome = outcome);
    true
}

/// Makes the entries of the limit `id` one, if that takes few exceptions before it.
pub fn gather(list: &mut List, id: AskId, space: &Space) -> Result<()> {
    let prover = Prover::new(&space.impossible);
    for at in (0..list.len()).rev() {
        if list[at].trace.ask == Some(id) && prover.covers(regions(&list[..at]), &list[at].region) {
            list.remove(at);
        }
    }
    let is_own = |entry: &Entry| entry.trace.ask == Some(id);
    let own: Vec<usize> = (0..list.len()).filter(|at| is_own(&list[*at])).collect();
    let [first, _, ..] = own[..] else { return Ok(()) };
    let counted: Vec<Region> = own.iter().map(|at| freed(&list[*at].region, space)).collect();
    let moves_freely = |(at, region): (&usize, &Region)| {
        list[first..*at].iter().all(|entry| is_own(entry) || !entry.region.meets(region))
    };
    let hull = Region::hull(&counted);
    let Some(others) = space.budget.subtract(&hull, &counted, MOST_EXCEPTIONS)? else { return Ok(()) };
    if !own.iter().zip(&counted).all(moves_freely) {
        return Ok(());
    }
    let one = Entry { region: hull.with(Field::Ask, id.values()), ..list[first].clone() };
    let mut rest = list.split_off(first);
    rest.retain(|entry| !is_own(entry));
    for region in others {
        list.extend(space.budget.restrict(&rest, &region)?);
    }
    list.push(one);
    list.append(&mut rest);
    Ok(())
}

/// Where the next entry accepts just what a limit lets go, the two become one `accept ... limit`.
pub fn join_with_acceptance(list: &mut List, id: AskId, space: &Space) {
    let joins = |pair: &[Entry]| {
        (pair[0].trace.ask, pair[0].outcome) == (Some(id), Outcome::Drop)
            && (pair[1].trace.ask, pair[1].outcome) == (None, Outcome::Accept)
            && freed(&pair[0].region, space) == pair[1].region
    };
    if let Some(at) = list.windows(2).position(joins) {
        let limited = Entry { outcome: Outcome::Accept, ..list[at + 1].clone() };
        list[at] = limited;
        list[at].trace.ask = Some(id);
        // The default stays, though nothing reaches it.
        if at + 2 < list.len() {
            list.remove(at + 1);
        } else {
            list[at + 1].outcome = Outcome::Drop;
        }
    }
}
