//! The size gate: what can be proved about a policy's table before any of it is built.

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
    /// The real rules in play at the top of the tree, with g below them, fit.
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

pub(super) struct Projection {
    pub admitted_by: AdmittedBy,
    /// g, over all classes of packets.
    pub leaves: BigUint,
    /// What a table with that many leaves takes at most.
    pub bytes: BigUint,
}

pub(super) fn project(gates: &[Gate], sources: &[Source<Decision>], budget: u64) -> Projection {
    let classes = || gates.iter().zip(sources).filter(|(_, source)| !source.policy.rules.is_empty());
    let leaves = classes().map(|(gate, _)| &gate.bounds().g).sum();
    let nodes: BigUint = classes().map(|(gate, source)| &gate.bounds().g * source.bytes_per_leaf()).sum();
    let bytes = nodes + Table::OVERHEAD;

    let budget = budget.min(Table::MAX_BYTES);
    let sweep = |room: u128, (gate, source): (&Gate, &Source<Decision>)| {
        let each = u128::from(source.bytes_per_leaf());
        room.checked_div(each).map_or(Some(room), |limit| Some(room - gate.sweep(limit)? * each))
    };
    let room = budget.checked_sub(Table::OVERHEAD);
    let admitted_by = if bytes <= budget.into() {
        AdmittedBy::Bound
    } else if room.and_then(|room| classes().try_fold(room.into(), sweep)).is_some() {
        AdmittedBy::Sweep
    } else {
        AdmittedBy::Build
    };
    Projection { admitted_by, leaves, bytes }
}
