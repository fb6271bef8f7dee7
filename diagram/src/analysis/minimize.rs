//! The smallest subset of a policy's rules that treats every packet the same.
//!
//! Each leaf of the diagram demands that a rule which contradicts it be kept only behind one which agrees.
//! The leaves are too many to list, so the formula starts empty. Its optimum is a lower bound, and tells which
//! changes might improve the best policy so far. Each is tried: either it keeps the meaning, or a packet shows
//! that it does not, and that packet's leaf joins the formula. So the best policy is always a valid one.

use std::time::Instant;

use super::formula::Formula;
use super::search::Role;
use super::{Effort, Exhausted, Owner, Packet, View};

/// The result of [`minimize`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Minimum {
    /// By owner: whether the rule stays.
    pub kept: Vec<bool>,
    /// No subset with fewer rules has the same meaning.
    pub lower_bound: usize,
}

impl Minimum {
    pub fn rules(&self) -> usize {
        self.kept.iter().filter(|kept| **kept).count()
    }

    /// Whether no smaller subset exists.
    pub fn is_proved(&self) -> bool {
        self.rules() == self.lower_bound
    }
}

/// How far [`minimize`] has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// The size of the best subset so far.
    pub rules: usize,
    pub lower_bound: usize,
    /// How many of this round's changes have been tried.
    pub tried: usize,
    pub changes: usize,
}

/// Minimises a policy with this many `owners`. When `effort` runs out, gives the best subset found.
pub fn minimize(views: &[View], owners: usize, progress: impl Fn(Progress), effort: &Effort) -> Minimum {
    let mut best = Minimum { kept: vec![true; owners], lower_bound: 0 };
    let mut formula = Formula::new(owners);
    loop {
        // The solver does not get all the time that is left, so that its answer can still be put to use.
        let now = Instant::now();
        let deadline = effort.deadline().map(|end| now + end.saturating_duration_since(now) / 5 * 4);
        let solution = formula.solve(&best.kept, deadline);
        best.lower_bound = best.lower_bound.max(solution.lower_bound);
        let changes = formula.improvements(&best.kept, &solution.kept);
        if changes.is_empty() || effort.in_time().is_err() {
            return best;
        }
        let mut state =
            Progress { rules: best.rules(), lower_bound: best.lower_bound, tried: 0, changes: changes.len() };
        for change in changes {
            progress(state);
            match holds(views, &best.kept, &change, &mut formula, effort) {
                Ok(true) => {
                    for owner in change {
                        best.kept[owner.0] ^= true;
                        state.rules = if best.kept[owner.0] { state.rules + 1 } else { state.rules - 1 };
                    }
                }
                Ok(false) => {}
                Err(Exhausted) => {
                    // What this round has learnt still raises the bound.
                    let quick = formula.solve(&best.kept, Some(Instant::now()));
                    best.lower_bound = best.lower_bound.max(quick.lower_bound);
                    return best;
                }
            }
            state.tried += 1;
        }
    }
}

/// Whether a change keeps the meaning. If it does not, the formula learns why.
fn holds(
    views: &[View],
    kept: &[bool],
    change: &[Owner],
    formula: &mut Formula,
    effort: &Effort,
) -> Result<bool, Exhausted> {
    let objections = objections(views, kept, change, effort)?;
    for (owner, view, packet) in &objections {
        // One leaf that forces a rule says more than any number of leaves that offer it alternatives.
        if kept[owner.0] && is_forced(views, *owner, formula, effort)? {
            formula.force(*owner);
            if change.len() == 1 {
                break;
            }
        }
        formula.add(&view.in_play(packet));
    }
    Ok(objections.is_empty())
}

/// Whether at some leaf no other rule agrees with this one before a forced rule, or the default, contradicts it.
fn is_forced(views: &[View], owner: Owner, formula: &Formula, effort: &Effort) -> Result<bool, Exhausted> {
    for (view, at) in views.iter().flat_map(|view| view.owned_by(owner).map(move |at| (view, at))) {
        let entry = &view.entries[at];
        let role = |other: usize| match view.label(other) {
            label if label.owner == Some(owner) => Role::Absent,
            label if other < at || label.meaning == entry.meaning => Role::Ignored,
            label if label.owner.is_none_or(|rival| formula.forces(rival)) => Role::Sought,
            _ => Role::Absent,
        };
        let goal = view.goal(at, |meaning| meaning != entry.meaning, role);
        if view.first_sought(&view.region(entry.predicate), &goal, effort)?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Packets that would be treated differently if the `flipped` rules, which are sorted, were removed from
/// `kept` or put back. There are none only if every packet would be treated the same.
fn objections<'v, 'a>(
    views: &'v [View<'a>],
    kept: &[bool],
    flipped: &[Owner],
    effort: &Effort,
) -> Result<Vec<(Owner, &'v View<'a>, Packet)>, Exhausted> {
    let is_kept =
        |owner: Owner, after: bool| kept[owner.0] != (after && flipped.binary_search(&owner).is_ok());
    let mut packets = Vec::new();
    for &owner in flipped {
        effort.in_time()?;
        for (view, at) in views.iter().flat_map(|view| view.owned_by(owner).map(move |at| (view, at))) {
            // As in a comparison: this rule is the first of either side to match, and the other side disagrees.
            let entry = &view.entries[at];
            let role = |other: usize| {
                let label = view.label(other);
                let is_on = |after| label.owner.is_none_or(|rival| is_kept(rival, after));
                if other < at {
                    if is_on(false) || is_on(true) { Role::Ignored } else { Role::Absent }
                } else if is_on(kept[owner.0]) {
                    Role::sought_if(label.meaning != entry.meaning)
                } else {
                    Role::Absent
                }
            };
            let goal = view.goal(at, |meaning| meaning != entry.meaning, role);
            if let Some(packet) = view.first_sought(&view.region(entry.predicate), &goal, effort)? {
                packets.push((owner, view, packet));
                break;
            }
        }
    }
    Ok(packets)
}
