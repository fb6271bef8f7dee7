//! Finds the loops that Linux 6.1 would refuse.
//!
//! Its verifier searches a function depth first, and takes a return to an instruction on its path only from a
//! jump. But the compiler may lay a loop out so that its last instruction runs on into its first, and pruning
//! can have the same effect. A jump that skips nothing mends that, and the verifier later removes it.

use super::instruction::Kind;
use super::{Slot, successors};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Visit {
    Never,
    OnPath,
    Done,
}

/// The slots that close a loop without a jump, in order.
pub(super) fn closed_without_a_jump(function: &[Option<Slot>]) -> Vec<usize> {
    let first_from = |start: usize| (start..function.len()).find_map(|at| Some((at, function[at]?)));
    let (mut visits, mut found) = (vec![Visit::Never; function.len()], Vec::new());
    let edges = |(at, slot)| (at, slot, successors(at, slot).into_iter().flatten());
    let mut path = Vec::from_iter(first_from(0).map(edges));
    while let Some((at, slot, onward)) = path.last_mut() {
        visits[*at] = Visit::OnPath;
        let Some(next) = onward.find_map(first_from) else {
            visits[*at] = Visit::Done;
            path.pop();
            continue;
        };
        match visits[next.0] {
            Visit::Never => path.push(edges(next)),
            Visit::OnPath if !matches!(slot.kind, Kind::Goto | Kind::Branch) => found.push(*at),
            Visit::OnPath | Visit::Done => {}
        }
    }
    found.sort_unstable();
    found
}
