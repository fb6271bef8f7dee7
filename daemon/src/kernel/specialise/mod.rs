//! Specialises the programs for one generation, before the kernel sees them.
//!
//! The object has code for every field, feature and shape of table, behind tests of constants. The kernel's
//! verifier removes the branches that constants rule out. But it leaves the instructions that loaded and tested
//! them, which are half of what a packet executes, and the dead code has made it slow by then. So that is done
//! here: `fold` puts the constants in the instructions, and `prune` removes what then has no effect.
//!
//! ```text
//! r1 = CLASSES4 ll
//! r1 = *(u32 *)(r1 + 64)     becomes     w2 *= 12
//! if w1 == 0 goto next
//! w2 *= w1
//! ```
//!
//! A function keeps its size and place, so that nothing else in the object has to move. What remains of it is
//! pushed to its end, behind a jump over filler that the verifier removes at once. The verifier checks the
//! result like any program, so nothing here is trusted with memory safety.

mod fold;
mod instruction;
mod loops;
mod prune;

use std::os::fd::RawFd;

use instruction::{Instruction, Kind};

/// A map value that never changes, of which the first bytes are known.
pub(super) struct Fixed<'a> {
    pub fd: RawFd,
    pub start: &'a [u8],
}

impl Fixed<'_> {
    /// Marks a wide instruction that loads the address of a map's value.
    pub(super) const SOURCE: u8 = 2;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Slot {
    instruction: Instruction,
    kind: Kind,
    /// Whether the loader is still to fill it in.
    is_relocated: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the instruction at byte {0} of a function is not understood")]
pub(super) struct NotUnderstood(usize);

/// Rewrites the function in `code`. `is_relocated` says where the loader is still to fill something in, and the
/// result gives the new place of each old slot that remains, both in bytes.
pub(super) fn specialise(
    code: &mut [u8],
    is_relocated: impl Fn(usize) -> bool,
    fixed: &[Fixed],
) -> Result<impl Fn(usize) -> Option<usize> + 'static, NotUnderstood> {
    let (code, _) = code.as_chunks_mut();
    let original = decode(code, is_relocated)?;
    let mut function = original.clone();
    fold::fold(&mut function, fixed);
    prune::prune(&mut function);
    let mut loop_ends = loops::closed_without_a_jump(&function);
    if function.iter().filter(|slot| slot.is_none()).count() < 2 + loop_ends.len() {
        (function, loop_ends) = (original, Vec::new());
    }
    let places = write(&function, &loop_ends, code);
    Ok(move |old: usize| {
        let at = old / Instruction::BYTES;
        function[at].map(|_| places[at] * Instruction::BYTES)
    })
}

fn decode(
    code: &[[u8; Instruction::BYTES]],
    is_relocated: impl Fn(usize) -> bool,
) -> Result<Vec<Option<Slot>>, NotUnderstood> {
    let slot = |(at, bytes): (usize, &[u8; Instruction::BYTES])| {
        let (instruction, byte) = (Instruction::decode(*bytes), at * Instruction::BYTES);
        let slot =
            instruction.kind().map(|kind| Slot { instruction, kind, is_relocated: is_relocated(byte) });
        // Jumps have 16 bits, and the one over the filler may span all the function.
        let stays_inside = |slot: &Slot| {
            i16::try_from(at).is_ok() && successors(at, *slot).into_iter().flatten().all(|to| to < code.len())
        };
        slot.filter(stays_inside).map(Some).ok_or(NotUnderstood(byte))
    };
    code.iter().enumerate().map(slot).collect()
}

/// Where the program may go on after `slot`: at the next one, and at a jump's target.
fn successors(at: usize, slot: Slot) -> [Option<usize>; 2] {
    let target = (at + 1).wrapping_add_signed(slot.instruction.offset.into());
    [
        (!matches!(slot.kind, Kind::Goto | Kind::Exit)).then_some(at + 1),
        matches!(slot.kind, Kind::Goto | Kind::Branch).then_some(target),
    ]
}

/// Writes the function over `code`, with a jump after each of `loop_ends`. Returns for each slot its place, or
/// that of the next one if it is empty.
fn write(
    function: &[Option<Slot>],
    loop_ends: &[usize],
    code: &mut [[u8; Instruction::BYTES]],
) -> Vec<usize> {
    let filler = function.iter().filter(|slot| slot.is_none()).count() - loop_ends.len();
    // Register 0 holds nothing when a function starts.
    code[..filler].fill(Instruction::set(0, 1).unwrap_or_default().encode());
    if filler >= 2 {
        code[1] = Instruction::unless_zero(0, filler as i16 - 2).encode();
    }
    let (mut places, mut next) = (Vec::with_capacity(function.len()), filler);
    for (at, slot) in function.iter().enumerate() {
        places.push(next);
        next += usize::from(slot.is_some());
        if loop_ends.contains(&at) {
            code[next] = Instruction::goto(0).encode();
            next += 1;
        }
    }
    for (at, slot) in function.iter().enumerate().filter_map(|(at, slot)| Some((at, (*slot)?))) {
        let mut instruction = slot.instruction;
        if let Some(target) = successors(at, slot)[1] {
            instruction.offset = (places[target] as isize - places[at] as isize - 1) as i16;
        }
        // A call within a section counts from its own place.
        if slot.kind == Kind::Call && instruction.source == 1 && !slot.is_relocated {
            instruction.immediate -= places[at] as i32 - at as i32;
        }
        code[places[at]] = instruction.encode();
    }
    places
}

#[cfg(test)]
mod tests;
