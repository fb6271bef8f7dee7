//! From policies to one flattened table.
//!
//! The passes, a file each: `rules` puts a policy in the form that the others read, `split` divides its
//! rules among a few diagrams, `build` follows the rules in play from the root down, choosing a `cut`, a
//! `scatter` or some `checks` at each node, `nodes` stores equal nodes once, `rivals` finds the leaves that end a lookup
//! early, `table` joins the diagrams and `validate` checks the result. `plan` says how generous to be, with
//! a `sample` of packets. The
//! same input gives the same table.

mod build;
mod checks;
mod cut;
mod nodes;
mod plan;
mod rivals;
mod rules;
mod sample;
mod scatter;
mod split;
mod table;
mod validate;

use inplay_common::key::Lane;
use inplay_common::table::{ENTRIES, Leaf};

use crate::{FieldId, Policy};
use rules::Rules;
pub use table::Table;
pub use validate::Invalid;

/// One policy of a table. Its decisions must ascend with its rules, the default being the highest.
pub struct Source<'a, D> {
    pub policy: &'a Policy<D>,
    /// For each field, where a key holds it, most significant lane first.
    pub lanes: Vec<&'static [Lane]>,
    /// The order of fields for which the policy's size was projected.
    pub order: &'a [FieldId],
    /// Few packets get here, so bytes matter more than steps.
    pub rare: bool,
}

impl<D> Source<'_, D> {
    /// [`compile`] can do with [`Table::OVERHEAD`] plus this many bytes for each leaf of the
    /// paper's tree in `order`: each boundary between two leaves is found by one radix search.
    pub fn bytes_per_leaf(&self) -> u64 {
        let depth = |field: &FieldId| -> u64 {
            self.lanes[field.0].iter().map(|lane| u64::from(lane.bits).div_ceil(cut::MIN_BITS.into())).sum()
        };
        self.order.iter().map(depth).max().unwrap_or(0) * nodes::index_bytes(1 << cut::MIN_BITS) as u64
    }

    /// The steps that a packet aimed at these rules takes on average, in a `table` that has them at `entry`.
    pub fn mean_steps(&self, table: &Table, entry: usize) -> Option<f32> {
        Some(sample::steps_in(table, entry, &Rules::new(self, |_| Leaf::NONE).ok()?))
    }
}

/// Why there is no table.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    #[error("the policy examines more than {} fields", Rules::MAX_FIELDS)]
    TooManyFields,
    #[error("the built table is invalid: {0}")]
    Invalid(#[from] Invalid),
}

/// No way of building the diagrams stayed within the budget.
#[derive(Debug, thiserror::Error)]
#[error("the diagrams do not fit in the budget")]
pub struct TooLarge {
    pub exhausted: Resource,
    /// The rules that were in play at the most nodes, worst first.
    pub culprits: Vec<Leaf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Memory,
    /// The work allowed, which grows with the budget and with the policy.
    Work,
    /// The ceiling on the steps of a lookup.
    Steps,
}

/// Builds a validated table of at most `max_bytes`, with one entry for each of `sources`.
///
/// # Panics
///
/// If there are more sources than a table has entries.
pub fn compile<D>(sources: &[Source<D>], leaf: impl Fn(&D) -> Leaf, max_bytes: u64) -> Result<Table, Error> {
    assert!(sources.len() <= ENTRIES);
    let policies = sources.iter().map(|source| Rules::new(source, &leaf)).collect::<Result<Vec<_>, _>>()?;
    let room = max_bytes.min(Table::MAX_BYTES).checked_sub(Table::OVERHEAD);
    let room = room.ok_or(TooLarge { exhausted: Resource::Memory, culprits: Vec::new() })?;
    let diagrams = plan::build_all(&policies, room as usize)?;
    let last = policies.iter().zip(&diagrams).filter_map(|(rules, own)| Some((rules, own.last()?)));
    let culprits = last.flat_map(|(rules, last)| last.worst.iter().map(|rule| rules.leaf(*rule))).collect();
    Table::join(&policies, diagrams).map_err(|invalid| match invalid {
        Invalid::Steps => TooLarge { exhausted: Resource::Steps, culprits }.into(),
        _ => invalid.into(),
    })
}
