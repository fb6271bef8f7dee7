//! Follows constants through one function, and puts them in its instructions.
//!
//! Only paths that can be taken are followed, so a constant stays one past a branch that it rules out. Nothing
//! that the stack holds is known.

use super::instruction::{FRAME, Instruction, Kind, REGISTERS};
use super::{Fixed, Slot, successors};

/// What a register holds on every path to an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Known {
    Number(u64),
    /// A pointer into the memory at that position among the fixed ones.
    Pointer {
        memory: usize,
        offset: u64,
    },
    /// That far from the frame pointer.
    Stack(i16),
    Nothing,
}

type State = [Known; REGISTERS];

/// Empties the slots that cannot be reached and the branches that are never taken.
pub(super) fn fold(function: &mut [Option<Slot>], fixed: &[Fixed]) {
    let states = states(function, fixed);
    for (at, state) in states.iter().enumerate() {
        let (Some(slot), Some(state)) = (function[at], state) else {
            function[at] = None;
            continue;
        };
        let folded = folded(slot, result(function, at, state, fixed), state);
        if slot.kind == Kind::Wide && folded != Some(slot) {
            function[at + 1] = None;
        }
        function[at] = folded;
    }
}

/// The state before each instruction that can be reached.
fn states(function: &[Option<Slot>], fixed: &[Fixed]) -> Vec<Option<State>> {
    let mut states = vec![None; function.len()];
    states[0] =
        Some(std::array::from_fn(
            |it| if it == usize::from(FRAME) { Known::Stack(0) } else { Known::Nothing },
        ));
    let mut pending = std::collections::BTreeSet::from([0]);
    while let Some(at) = pending.pop_first() {
        let (Some(slot), Some(before)) = (function[at], states[at]) else { continue };
        let (mut after, (_, changed)) = (before, slot.instruction.effects(slot.kind));
        (0..REGISTERS).filter(|it| changed >> it & 1 == 1).for_each(|it| after[it] = Known::Nothing);
        if let Some(known) = result(function, at, &before, fixed) {
            after[usize::from(slot.instruction.destination)] = known;
        }
        let [next, target] = successors(at, slot);
        let taken = outcome(slot, &before);
        for to in [next.filter(|_| taken != Some(true)), target.filter(|_| taken != Some(false))]
            .into_iter()
            .flatten()
        {
            let joined = states[to].map_or(after, |old: State| {
                std::array::from_fn(|it| if old[it] == after[it] { old[it] } else { Known::Nothing })
            });
            if states[to].replace(joined) != Some(joined) {
                pending.insert(to);
            }
        }
    }
    states
}

fn operands(instruction: Instruction, state: &State) -> (Known, Known) {
    let immediate = Known::Number(i64::from(instruction.immediate) as u64);
    (
        state[usize::from(instruction.destination)],
        instruction.operand().map_or(immediate, |it| state[usize::from(it)]),
    )
}

/// What the instruction at `at` leaves in its destination, if that is known.
fn result(function: &[Option<Slot>], at: usize, state: &State, fixed: &[Fixed]) -> Option<Known> {
    let Slot { instruction, kind, is_relocated } = function[at]?;
    match (kind, operands(instruction, state)) {
        (Kind::Wide, _) if is_relocated => None,
        (Kind::Wide, _) => {
            let high = u64::from(function[at + 1]?.instruction.immediate as u32);
            if instruction.source == 0 {
                return Some(Known::Number(high << 32 | u64::from(instruction.immediate as u32)));
            }
            let memory = fixed
                .iter()
                .position(|it| instruction.source == Fixed::SOURCE && it.fd == instruction.immediate)?;
            Some(Known::Pointer { memory, offset: high })
        }
        (Kind::Load { bytes }, _) => {
            let Known::Pointer { memory, offset } = state[usize::from(instruction.source)] else {
                return None;
            };
            let start = usize::try_from(offset.wrapping_add_signed(instruction.offset.into())).ok()?;
            let bytes = fixed[memory].start.get(start..)?.get(..bytes)?;
            Some(Known::Number(bytes.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte))))
        }
        (Kind::Arithmetic, (_, Known::Number(right))) if instruction.is_move() => {
            instruction.calculate(0, right).map(Known::Number)
        }
        (Kind::Arithmetic, (_, right)) if instruction.is_move() => {
            instruction.keeps_pointers().then_some(right)
        }
        (Kind::Arithmetic, (Known::Number(left), Known::Number(right))) => {
            instruction.calculate(left, right).map(Known::Number)
        }
        (Kind::Arithmetic, (Known::Pointer { memory, offset }, Known::Number(more)))
            if instruction.keeps_pointers() =>
        {
            Some(Known::Pointer { memory, offset: offset.wrapping_add(more) })
        }
        (Kind::Arithmetic, (Known::Stack(offset), Known::Number(more))) if instruction.keeps_pointers() => {
            offset.checked_add(i16::try_from(more as i64).ok()?).map(Known::Stack)
        }
        _ => None,
    }
}

/// Whether a branch is taken, if that is known.
fn outcome(slot: Slot, state: &State) -> Option<bool> {
    match (slot.kind, operands(slot.instruction, state)) {
        (Kind::Branch, (Known::Number(left), Known::Number(right))) => slot.instruction.compare(left, right),
        _ => None,
    }
}

/// What takes the place of `slot`.
fn folded(slot: Slot, result: Option<Known>, state: &State) -> Option<Slot> {
    let Slot { instruction, kind, .. } = slot;
    if let Some(is_taken) = outcome(slot, state) {
        return is_taken.then_some(Slot {
            instruction: Instruction::goto(instruction.offset),
            kind: Kind::Goto,
            ..slot
        });
    }
    if let Some(Known::Number(value)) = result
        && let Some(instruction) = Instruction::set(instruction.destination, value)
    {
        return Some(Slot { instruction, kind: Kind::Arithmetic, ..slot });
    }
    let in_frame = |base: u8| match state[usize::from(base)] {
        Known::Stack(offset) => offset.checked_add(instruction.offset),
        _ => None,
    };
    let simpler = match (kind, operands(instruction, state)) {
        (Kind::Load { .. }, _) => {
            in_frame(instruction.source).map(|offset| Instruction { source: FRAME, offset, ..instruction })
        }
        (Kind::Store, _) => in_frame(instruction.destination).map(|offset| Instruction {
            destination: FRAME,
            offset,
            ..instruction
        }),
        _ if instruction.operand().is_none() => None,
        (Kind::Arithmetic | Kind::Branch, (_, Known::Number(right))) => instruction.with_operand(right),
        (Kind::Branch, (Known::Number(left), _)) => instruction.mirrored().with_operand(left),
        _ => None,
    };
    Some(Slot { instruction: simpler.unwrap_or(instruction), ..slot })
}
