//! Removes the instructions of one function that have no effect.

use super::instruction::{Instruction, Kind, Registers};
use super::{Slot, successors};

/// Empties the slots whose results nothing reads, and the jumps that skip nothing.
pub(super) fn prune(function: &mut [Option<Slot>]) {
    loop {
        let needed = needed(function);
        // The first slot after the current one that is not empty.
        let (mut next, mut has_pruned) = (function.len(), false);
        for at in (0..function.len()).rev() {
            let Some(slot) = function[at].filter(|slot| slot.kind != Kind::Rest) else { continue };
            let skips_nothing =
                successors(at, slot)[1].is_some_and(|target| (at + 1..=next).contains(&target));
            if skips_nothing || is_unread(slot, needed[at + 1]) {
                function[at..=at + usize::from(slot.kind == Kind::Wide)].fill(None);
                has_pruned = true;
            } else {
                next = at;
            }
        }
        if !has_pruned {
            return straighten(function);
        }
    }
}

/// Joins each branch that only skips a jump with that jump. Pruning leaves many.
fn straighten(function: &mut [Option<Slot>]) {
    let kept: Vec<(usize, Slot)> =
        (0..).zip(&*function).filter_map(|(at, slot)| Some((at, (*slot)?))).collect();
    let position = |target: usize| kept.partition_point(|(at, _)| *at < target);
    let mut is_target = vec![false; kept.len()];
    kept.iter()
        .filter_map(|(at, slot)| successors(*at, *slot)[1])
        .for_each(|to| is_target[position(to)] = true);
    for (number, &[(at, branch), (next, jump)]) in kept.array_windows().enumerate() {
        if (branch.kind, jump.kind) == (Kind::Branch, Kind::Goto)
            && !is_target[number + 1]
            && successors(at, branch)[1].map(position) == Some(number + 2)
            && let Some(negated) = branch.instruction.negated()
        {
            let offset = jump.instruction.offset + (next - at) as i16;
            function[at] = Some(Slot { instruction: Instruction { offset, ..negated }, ..branch });
            function[next] = None;
        }
    }
}

fn is_unread(slot: Slot, needed_after: Registers) -> bool {
    matches!(slot.kind, Kind::Wide | Kind::Arithmetic | Kind::Load { .. })
        && needed_after & 1 << slot.instruction.destination == 0
}

/// The registers whose values may still be read, before each slot and after the last.
fn needed(function: &[Option<Slot>]) -> Vec<Registers> {
    let mut needed = vec![0; function.len() + 1];
    loop {
        let mut has_grown = false;
        for (at, slot) in function.iter().enumerate().rev() {
            let before = match slot {
                Some(slot) if !is_unread(*slot, needed[at + 1]) => {
                    let after =
                        successors(at, *slot).into_iter().flatten().fold(0, |all, to| all | needed[to]);
                    let (read, changed) = slot.instruction.effects(slot.kind);
                    after & !changed | read
                }
                _ => needed[at + 1],
            };
            has_grown |= std::mem::replace(&mut needed[at], before) != before;
        }
        if !has_grown {
            return needed;
        }
    }
}
