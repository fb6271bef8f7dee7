//! Policies as the passes read them: every condition is a set of classes.

use inplay_common::table::Leaf;

use super::partition::{Partition, SetId, Sets};
use super::{OverLimit, Work};
use crate::{FieldId, Policy};

/// A position in [`Rules::leaves`].
pub type RuleId = u32;

/// A field that some rule examines.
pub struct Column {
    pub field: FieldId,
    pub partition: Partition,
    /// By rule.
    pub sets: Vec<Option<SetId>>,
}

/// The rules of all policies in one numbering. Each policy ends with its default, as a rule without conditions.
pub struct Rules {
    pub columns: Vec<Column>,
    pub leaves: Vec<Leaf>,
    /// The rules of each policy.
    pub policies: Vec<std::ops::Range<RuleId>>,
}

impl Rules {
    /// The policies must have the same fields.
    pub fn new<D>(
        policies: &[&Policy<D>],
        leaf: impl Fn(&D) -> Leaf,
        work: &mut Work,
    ) -> Result<Self, OverLimit> {
        let mut rules = Self { columns: Vec::new(), leaves: Vec::new(), policies: Vec::new() };
        let mut predicates = Vec::new();
        for policy in policies {
            let start = predicates.len() as RuleId;
            predicates.extend(policy.rules.iter().map(|rule| Some(&rule.predicate)).chain([None]));
            rules
                .leaves
                .extend(policy.rules.iter().map(|rule| &rule.decision).chain([&policy.default]).map(&leaf));
            rules.policies.push(start..predicates.len() as RuleId);
        }
        let mut fields: Vec<FieldId> = policies.iter().flat_map(|policy| policy.examined()).collect();
        fields.sort_unstable();
        fields.dedup();
        for field in fields {
            let (domain, mut distinct) = (policies[0].fields[field.0], Sets::default());
            let sets = predicates.iter().map(|predicate| {
                let set = predicate.and_then(|predicate| predicate.get(field));
                set.filter(|set| !set.covers(domain.all())).map(|set| distinct.number(set))
            });
            let sets = sets.collect();
            rules.columns.push(Column { field, partition: Partition::new(domain, &distinct, work)?, sets });
        }
        Ok(rules)
    }
}
