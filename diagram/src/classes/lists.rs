//! Stores once the long lists that several rules use, for policies that go to [`flat`](crate::flat) diagrams.
//!
//! Those would search such a list again below every path that leads to one of its rules. Instead a classifier
//! tells beforehand which of the lists hold the value, and its class becomes one more field: a rule on a list
//! of 10,000 addresses turns into a rule on one or two small numbers.

use inplay_common::classes::{Branch, Contents, Header, Widths};
use rustc_hash::FxHashMap;

use super::partition::{Partition, Sets};
use super::{Limits, Table, Work, trie};
use crate::{Domain, FieldId, Interval, Policy, Predicate, Rule, Set};

/// A shorter list is tested as quickly as it is classified.
const LONG: usize = 16;
/// The further copies of its intervals for which a list is worth a classifier.
const COPIES: usize = 4096;

pub struct SharedLists<D> {
    /// With one more field for each that was offered, which holds its class.
    pub policies: Vec<Policy<D>>,
    /// Has only classifiers.
    pub table: Table,
}

impl<D: Clone> SharedLists<D> {
    /// Takes the shared lists out of `fields`, whose classes must fit in `classes`. `None` if there are none, or
    /// if they are over the limits.
    pub fn new(
        policies: &[&Policy<D>],
        fields: &[FieldId],
        classes: Domain,
        widths: Widths,
        limits: Limits,
    ) -> Option<Self> {
        let (first, mut work) = (policies.first()?, Work(limits.work));
        let mut header = Header { contents: Contents::Lists as u32, ..Header::default() };
        let mut taken = Vec::new();
        for (at, field) in fields.iter().enumerate() {
            let lists: Vec<&Set> = policies.iter().flat_map(|policy| shared(policy, *field)).collect();
            let mut sets = Sets::default();
            let numbers: Vec<_> = lists.iter().map(|list| sets.number(list)).collect();
            let partition = Partition::new(first.fields[field.0], &sets, &mut work).ok();
            if let Some(partition) =
                partition.filter(|it| it.classes > 1 && u128::from(it.classes - 1) <= classes.max)
            {
                let as_classes = |number| {
                    let members = partition.members(number).iter();
                    members.map(|run| Interval::new(run.start.into(), (run.end - 1).into())).collect()
                };
                let sets =
                    lists.iter().map(|list| address(list)).zip(numbers.into_iter().map(as_classes)).collect();
                taken.push(Taken { field: *field, into: FieldId(first.fields.len() + at), sets, partition });
            }
        }
        let ends = taken.iter().map(|taken| taken.partition.classes).max()?;
        let mut cells: Vec<u32> = (0..ends).map(|class| Branch::to_end(class).0).collect();
        for Taken { field: FieldId(field), partition, .. } in &taken {
            header.fields[*field] =
                trie::write(&partition.spans, first.fields[*field], widths[*field], &mut cells).ok()?;
            header.fields[*field].stride = 1;
        }
        let restated = |policy: &&Policy<D>| Policy {
            fields: policy.fields.iter().copied().chain(fields.iter().map(|_| classes)).collect(),
            rules: policy.rules.iter().map(|rule| restate(rule, &taken)).collect(),
            default: policy.default.clone(),
        };
        let table = Table::new(&header, &cells, widths, 0);
        (table.bytes() <= limits.bytes)
            .then(|| Self { policies: policies.iter().map(restated).collect(), table })
    }
}

/// The lists of one field that have become classes.
struct Taken {
    field: FieldId,
    into: FieldId,
    /// By a list's address, its classes.
    sets: FxHashMap<*const Interval, Set>,
    partition: Partition,
}

/// Rules that use one named set share its memory.
fn address(set: &Set) -> *const Interval {
    set.intervals().as_ptr()
}

fn shared<D>(policy: &Policy<D>, field: FieldId) -> Vec<&Set> {
    let lists = policy.rules.iter().filter_map(|rule| rule.predicate.get(field));
    let mut copies = FxHashMap::default();
    let is_worth_it = |list: &&Set| {
        let (length, uses) = (list.intervals().len(), copies.entry(address(list)).or_insert(0));
        *uses += 1;
        *uses == 1 + COPIES.div_ceil(length)
    };
    lists.filter(|list| list.intervals().len() >= LONG).filter(is_worth_it).collect()
}

fn restate<D: Clone>(rule: &Rule<D>, taken: &[Taken]) -> Rule<D> {
    let predicate =
        rule.predicate.conditions().iter().try_fold(Predicate::default(), |predicate, (field, set)| {
            let classes = taken
                .iter()
                .find(|it| it.field == *field)
                .and_then(|it| Some((it.into, it.sets.get(&address(set))?)));
            let (field, set) = classes.unwrap_or((*field, set));
            predicate.and(field, set.clone())
        });
    Rule { predicate: predicate.expect("every value of a list has a class"), decision: rule.decision.clone() }
}
