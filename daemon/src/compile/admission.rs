//! The size gate: what can be proved about a policy's tables before any of them is allocated.
//!
//! g(n,d) comes first, as it takes one pass over the rules. But it lies many powers of ten above real sizes,
//! so beyond a few dozen rules it is a sweep through the real rules in play that decides: for a class table
//! that gives the exact size, and for split diagrams a closer bound.

use inplay_common::decision::Decision;
use inplay_diagram::flat::{Source, Table};
use inplay_diagram::size::Gate;
use num_bigint::BigUint;
use serde::Serialize;

/// The first step of admission that showed a policy to fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum AdmittedBy {
    /// g(n,d) fits the budget.
    Bound,
    /// What was counted from the real rules in play fits.
    Sweep,
    /// Only building under the budget can tell.
    Build,
}

impl std::fmt::Display for AdmittedBy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Bound => "bound",
            Self::Sweep => "sweep",
            Self::Build => "build",
        })
    }
}

/// The rules for one class of packets.
type Part<'a> = (&'a Gate<'a>, &'a Source<'a, Decision>);

/// What g says of some classes of packets.
pub(super) struct Ceiling {
    pub leaves: BigUint,
    /// What split diagrams with that many leaves take at most.
    pub bytes: BigUint,
}

impl Ceiling {
    pub(super) fn of<'a>(parts: impl Iterator<Item = Part<'a>>) -> Self {
        let mut ceiling = Self { leaves: BigUint::ZERO, bytes: Table::OVERHEAD.into() };
        for (gate, source) in parts.filter(has_rules) {
            ceiling.leaves += &gate.bounds().g;
            ceiling.bytes += &gate.bounds().g * source.bytes_per_leaf();
        }
        ceiling
    }
}

/// The most that split diagrams for `parts` take, if g or a sweep shows that to be within `budget`.
pub(super) fn proved_bytes<'a>(parts: impl Iterator<Item = Part<'a>>, budget: u64) -> Option<u64> {
    let room = budget.checked_sub(Table::OVERHEAD)?;
    let left = parts.filter(has_rules).try_fold(u128::from(room), |room, (gate, source)| {
        let each = u128::from(source.bytes_per_leaf());
        room.checked_div(each).map_or(Some(room), |limit| Some(room - gate.sweep(limit)? * each))
    });
    left.map(|left| budget - left as u64)
}

fn has_rules((_, source): &Part) -> bool {
    !source.policy.rules.is_empty()
}
