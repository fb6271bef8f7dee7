//! A policy as the theory sees it: ordered rules over integer fields, where the first match decides.

use crate::{Interval, Set};

/// The position of a field in a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FieldId(pub usize);

/// The values of a field: zero to `max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Domain {
    pub max: u128,
}

impl Domain {
    pub const fn all(self) -> Interval {
        Interval::new(0, self.max)
    }

    pub const fn bits(self) -> u32 {
        u128::BITS - self.max.leading_zeros()
    }
}

/// A set of values for some fields; the others match everything. No set is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Predicate(Vec<(FieldId, Set)>);

impl Predicate {
    /// Narrows the predicate to packets whose `field` is in `set`, or gives `None` if none is left.
    pub fn and(mut self, field: FieldId, set: Set) -> Option<Self> {
        let at = self.0.binary_search_by_key(&field, |(field, _)| *field);
        match at {
            Ok(at) => self.0[at].1 = self.0[at].1.intersection(&set),
            Err(at) => {
                // A vector that grows by itself has room for four, which is most of the memory of a ban.
                self.0.reserve_exact(1);
                self.0.insert(at, (field, set));
            }
        }
        let (Ok(at) | Err(at)) = at;
        (!self.0[at].1.is_empty()).then_some(self)
    }

    /// The fields that are examined, in ascending order, with their sets.
    pub fn conditions(&self) -> &[(FieldId, Set)] {
        &self.0
    }

    pub fn get(&self, field: FieldId) -> Option<&Set> {
        self.0.iter().find(|(other, _)| *other == field).map(|(_, set)| set)
    }

    /// Whether a packet, given as one value for each field, matches.
    pub fn matches(&self, packet: &[u128]) -> bool {
        self.0.iter().all(|(field, set)| set.contains(packet[field.0]))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule<D> {
    pub predicate: Predicate,
    pub decision: D,
}

/// Every set of every rule lies within its field's domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy<D> {
    pub fields: Vec<Domain>,
    pub rules: Vec<Rule<D>>,
    /// What decides when no rule matches.
    pub default: D,
}

impl<D> Policy<D> {
    /// The decision for a packet, by a linear scan.
    pub fn resolve(&self, packet: &[u128]) -> &D {
        let winner = self.rules.iter().find(|rule| rule.predicate.matches(packet));
        winner.map_or(&self.default, |rule| &rule.decision)
    }

    /// The fields on which some rule has a condition, in ascending order.
    pub fn examined(&self) -> Vec<FieldId> {
        let mut seen = vec![false; self.fields.len()];
        for (field, _) in self.rules.iter().flat_map(|rule| rule.predicate.conditions()) {
            seen[field.0] = true;
        }
        (0..seen.len()).filter(|field| seen[*field]).map(FieldId).collect()
    }
}
