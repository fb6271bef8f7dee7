//! Projects the size of one policy's tree before anything is built.
//!
//! The tree has a level for each examined field, in [`Gate::order`], and counts the default rule.
//! For every policy, `leaves() <= sweep(limit) <= g <= f <= old`.

use num_bigint::BigUint;
use num_traits::{FromPrimitive, ToPrimitive};

use super::ceiling::Ceiling;
use super::census::Census;
use super::count::Counter;
use super::{f, old};
use crate::{FieldId, Policy, Predicate};

/// The widest field that counts towards `fieldwidth`. g limits every field to its number of values.
const NARROW_BITS: u32 = 8;

/// The paper's measures of a policy, over its examined fields and without the default.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Metrics {
    pub rules: usize,
    pub fields: usize,
    /// The percentage of (rule, field) pairs that match the whole field.
    pub allprob: f64,
    /// The percentage that match a single value.
    pub oneprob: f64,
    /// The bits of all fields that are at most eight bits wide.
    pub fieldwidth: u32,
}

/// Upper bounds on the leaves. The n of `old` and `f` includes the default, and counts a rule with
/// several intervals as all the one-interval rules that it stands for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bounds {
    pub old: BigUint,
    pub f: BigUint,
    pub g: BigUint,
}

pub struct Gate<'a> {
    rules: Vec<&'a Predicate>,
    census: Census,
    ceiling: Ceiling,
    bounds: Bounds,
}

impl<'a> Gate<'a> {
    /// Takes time in proportion to rules times fields.
    pub fn new<D>(policy: &'a Policy<D>) -> Self {
        Self::of_rules(policy, 0..policy.rules.len())
    }

    /// The gate for some of a policy's rules, given by ascending position.
    pub fn of_rules<D>(policy: &'a Policy<D>, rules: impl IntoIterator<Item = usize>) -> Self {
        let rules: Vec<_> = rules.into_iter().map(|rule| &policy.rules[rule].predicate).collect();
        let census = Census::new(&policy.fields, &rules);
        let ceiling = Ceiling::new(&census.columns, rules.len());
        let (n, d) = (&census.boxes + 1u8, census.columns.len());
        let f = f(&n, d);
        let g = BigUint::from_f64(ceiling.root()).filter(|g| *g < f).unwrap_or_else(|| f.clone());
        Self { rules, census, ceiling, bounds: Bounds { old: old(&n, d), f, g } }
    }

    /// The examined fields, from the root down.
    pub fn order(&self) -> Vec<FieldId> {
        self.census.columns.iter().map(|column| column.field).collect()
    }

    pub fn metrics(&self) -> Metrics {
        let columns = &self.census.columns;
        let pairs = self.rules.len() * columns.len();
        let percent = |count: usize| 100.0 * count as f64 / pairs.max(1) as f64;
        let widths = columns.iter().map(|column| column.domain.bits());
        Metrics {
            rules: self.rules.len(),
            fields: columns.len(),
            allprob: percent(pairs - columns.iter().map(|column| column.conditions()).sum::<usize>()),
            oneprob: percent(columns.iter().map(|column| column.singletons).sum()),
            fieldwidth: widths.filter(|bits| *bits <= NARROW_BITS).sum(),
        }
    }

    pub fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    /// A bound of at most `limit` leaves, from the real rules in play at the top of the tree and g
    /// below. `None` as soon as it passes the limit, or if that takes more than a few passes' work.
    pub fn sweep(&self, limit: u128) -> Option<u128> {
        let by_g = self.bounds.g.to_u128().filter(|g| *g <= limit);
        by_g.or_else(|| self.counter(2_000_000, 10).within(limit))
    }

    /// The exact leaves of the tree whose rules in play are cut after the first that matches all the
    /// remaining fields. `None` if counting them takes more than about a second for 100,000 rules.
    pub fn leaves(&self) -> Option<u128> {
        self.counter(60_000_000, 200).exact()
    }

    fn counter(&self, steps: usize, steps_per_interval: usize) -> Counter<'_> {
        let steps = steps + steps_per_interval * self.census.intervals;
        Counter::new(&self.rules, &self.census.columns, &self.ceiling, steps)
    }
}
