//! From policies to a [class table](inplay_common::classes), whose size is known before it is allocated.
//!
//! The passes, a file each: `partition` finds the classes of a field, `rules` restates the policies in them,
//! `levels` follows the rules in play to the distinct nodes for an `order` of the fields, and `steps` groups the
//! levels. That is the [`Outline`]. Only then are the nodes written, beside a `trie` for each field.
//!
//! What is given up: a node has an edge for every class, so rules that name thousands of values in each of
//! two fields do not fit. Those are for [`flat`](crate::flat), and `lists` takes their shared lists. The same input gives the same table.

mod levels;
mod lists;
mod order;
mod partition;
mod rules;
mod steps;
mod table;
mod trie;

use inplay_common::classes::{Branch, Contents, FIELDS, Header, ROOTS, Widths};
use inplay_common::table::Leaf;

use crate::Policy;
pub use lists::SharedLists;
use rules::Rules;
use steps::Steps;
pub use table::Table;

/// What an outline may take.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Of the table.
    pub bytes: u64,
    /// Counted in rules in play looked at. It bounds the memory of counting too, at a few bytes each.
    pub work: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the class table would be over its limits")]
pub struct OverLimit;

#[derive(Clone, Copy)]
struct Work(usize);

impl Work {
    fn spend(&mut self, work: usize) -> Result<(), OverLimit> {
        self.0 = self.0.checked_sub(work).ok_or(OverLimit)?;
        Ok(())
    }
}

/// A table that has been counted, and whose nodes are not allocated yet.
pub struct Outline {
    header: Header,
    widths: Widths,
    /// The classifiers, whose size is linear in the rules' intervals.
    cells: Vec<u32>,
    steps: Steps,
    work: usize,
}

impl Outline {
    /// The policies must have the same fields, which are `widths` bits wide in a packet.
    ///
    /// # Panics
    ///
    /// If there are no policies, or more policies or fields than a table has.
    pub fn new<D>(
        policies: &[&Policy<D>],
        widths: Widths,
        leaf: impl Fn(&D) -> Leaf,
        limits: Limits,
    ) -> Result<Self, OverLimit> {
        assert!(policies.len() <= ROOTS && policies[0].fields.len() <= FIELDS);
        let mut work = Work(limits.work);
        let rules = Rules::new(policies, leaf, &mut work)?;
        let room = limits.bytes.min(Table::MAX_BYTES).checked_sub(Table::OVERHEAD).ok_or(OverLimit)? / 4;
        let (levels, of_levels) = order::best(&rules, room, work)?;

        let mut header = Header { contents: Contents::Diagram as u32, ..Header::default() };
        let classes = levels.levels.iter().map(|level| level.classes).max().unwrap_or(0);
        let mut cells: Vec<u32> = (0..classes).map(|class| Branch::to_end(class).0).collect();
        for column in levels.levels.iter().map(|level| &rules.columns[level.column]) {
            let (field, spans) = (column.field.0, &column.partition.spans);
            header.fields[field] = trie::write(spans, policies[0].fields[field], widths[field], &mut cells)?;
        }

        let room = room.checked_sub(cells.len().next_multiple_of(2) as u64).ok_or(OverLimit)?;
        let steps = Steps::new(levels, room);
        if steps.cells().next_multiple_of(2) > room {
            return Err(OverLimit);
        }
        header.steps = steps.count() as u32;
        for place in steps.places() {
            let classifier = &mut header.fields[rules.columns[place.column].field.0];
            (classifier.step, classifier.stride) = (place.step as u8, place.stride as u32 * 4);
        }
        Ok(Self { header, widths, cells, steps, work: limits.work - work.0 + of_levels })
    }

    /// What counting took of [`Limits::work`], in the order of fields that was kept.
    pub fn work(&self) -> usize {
        self.work
    }

    /// The size of the table.
    pub fn bytes(&self) -> u64 {
        Table::OVERHEAD + 4 * (self.cells.len() as u64 + self.steps.cells()).next_multiple_of(2)
    }

    pub fn build(mut self) -> Table {
        self.cells.reserve_exact(self.steps.cells() as usize);
        let roots = self.steps.write(&mut self.cells);
        self.header.roots[..roots.len()].copy_from_slice(&roots);
        Table::new(&self.header, &self.cells, self.widths, self.steps.nodes())
    }
}
