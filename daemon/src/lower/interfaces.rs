//! Numbers for interface names, so that `in` is an integer field like the others.
//!
//! Names that no policy can tell apart share a number: there is one for each name that is mentioned,
//! one for the remaining names under each prefix, and zero for the rest.

use std::collections::BTreeSet;

use inplay_common::field::{Family, Field};
use inplay_config::language::{Clause, Interface, Policy, Value};
use inplay_diagram::Interval;

/// A value of [`Field::Interface`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct InterfaceId(pub u16);

/// The interface names and prefixes that some policies mention, sorted by their text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interfaces(Vec<Interface>);

impl Interfaces {
    /// How many names and prefixes a policy that is to be loaded may mention.
    pub const MAX: usize = Field::Interface.max(Family::V4) as usize;

    /// One numbering for all of `policies`, which makes their packet spaces comparable.
    pub fn of<'a>(policies: impl IntoIterator<Item = &'a Policy>) -> Self {
        Self::named_by(policies, |clause| if let Clause::In(value) = clause { Some(value) } else { None })
    }

    /// The same for `out`, which has a numbering of its own.
    pub(super) fn ways_out<'a>(policies: impl IntoIterator<Item = &'a Policy>) -> Self {
        Self::named_by(policies, |clause| if let Clause::Out(value) = clause { Some(value) } else { None })
    }

    fn named_by<'a>(
        policies: impl IntoIterator<Item = &'a Policy>,
        named: impl Fn(&Clause) -> Option<&Value<Interface>>,
    ) -> Self {
        let (mut mentioned, mut sets) = (BTreeSet::new(), BTreeSet::new());
        for policy in policies {
            let in_rules = policy.rules.iter().flat_map(|rule| &rule.clauses);
            let in_expectations = policy.expectations.iter().flat_map(|expectation| &expectation.clauses);
            for clause in in_rules.chain(in_expectations) {
                if let Some(value) = named(clause)
                    && (value.set.is_none() || sets.insert(value.items.as_ptr()))
                {
                    mentioned.extend(value.items.iter());
                }
            }
        }
        let mut all: Vec<Interface> = mentioned.into_iter().cloned().collect();
        all.sort_by(|a, b| order(a).cmp(&order(b)));
        Self(all)
    }

    /// What is mentioned. The item at position `i` has the number `i + 1`.
    pub fn mentioned(&self) -> &[Interface] {
        &self.0
    }

    pub fn id(&self, name: &str) -> InterfaceId {
        // The order puts the most specific match last.
        let at = self.0.iter().rposition(|item| match item {
            Interface::Named(other) => **other == *name,
            Interface::Prefixed(prefix) => name.starts_with(&**prefix),
        });
        InterfaceId(at.map_or(0, |at| at as u16 + 1))
    }

    /// The numbers of the names that `item`, which is mentioned, matches.
    pub(super) fn matching(&self, item: &Interface) -> Interval {
        let first = self.0.partition_point(|other| order(other) < order(item));
        let count = match item {
            Interface::Named(_) => 1,
            Interface::Prefixed(prefix) => {
                self.0[first..].partition_point(|other| order(other).0.starts_with(&**prefix))
            }
        };
        Interval::new(first as u128 + 1, (first + count) as u128)
    }
}

/// Sorts a prefix directly before everything that it matches.
fn order(item: &Interface) -> (&str, bool) {
    match item {
        Interface::Prefixed(prefix) => (prefix, false),
        Interface::Named(name) => (name, true),
    }
}
