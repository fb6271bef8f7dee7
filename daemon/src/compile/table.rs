//! A policy's tables. Each address family is in a class table of its own, or else in the split diagrams, and
//! its class table then has at most the lists that its rules share.

use inplay_common::decision::Decision;
use inplay_common::field::{Class, Family, Field};
use inplay_common::key::Key;
use inplay_diagram::size::Gate;
use inplay_diagram::{classes, flat};

use crate::lower::Lowered;

#[derive(Debug, PartialEq, Eq)]
pub struct Table {
    /// By family.
    pub(super) classes: [Option<classes::Table>; 2],
    pub(super) split: flat::Table,
}

impl Table {
    pub fn classes(&self, family: Family) -> Option<&classes::Table> {
        self.classes[family as usize].as_ref()
    }

    /// It has no diagrams for a family whose class table decides.
    pub fn split(&self) -> &flat::Table {
        &self.split
    }

    pub fn bytes(&self) -> u64 {
        self.split.bytes() + self.class_tables().map(classes::Table::bytes).sum::<u64>()
    }

    pub fn nodes(&self) -> usize {
        self.split.nodes() + self.class_tables().map(classes::Table::nodes).sum::<usize>()
    }

    /// The most nodes that one lookup can visit.
    pub fn max_steps(&self) -> u32 {
        self.class_tables().map(classes::Table::steps).fold(self.split.max_steps(), u32::max)
    }

    /// The decision for a packet at one floor and the steps that it took, by the kernel's own code.
    pub fn lookup(&self, class: Class, key: &Key, floor: u32) -> (Decision, u32) {
        let found = match self.classes(class.family) {
            Some(table) if table.decides() => {
                let value =
                    |at| Field::ALL.get(at).map_or(floor.into(), |it: &Field| key.get(*it, class.family));
                table.lookup(class.later_fragment.into(), value)
            }
            lists => {
                let mut key = *key;
                key.set_floor(floor);
                lists.inspect(|lists| lists.mark_lists(class.family, &mut key));
                self.split.lookup(class.index(), &key)
            }
        };
        (Decision::from_leaf(found.leaf), found.steps)
    }

    /// A gate for the rules of each diagram that packets of `class` are walked through.
    pub(super) fn gates<'a>(&self, lowered: &'a Lowered, class: Class) -> Vec<Gate<'a>> {
        let policy = lowered.class(class);
        match self.classes(class.family) {
            Some(table) if table.decides() && !policy.rules.is_empty() => vec![Gate::new(policy)],
            _ => self
                .split
                .parts(class.index())
                .iter()
                .map(|part| Gate::of_rules(policy, part.iter().copied()))
                .collect(),
        }
    }

    fn class_tables(&self) -> impl Iterator<Item = &classes::Table> {
        self.classes.iter().flatten()
    }
}
