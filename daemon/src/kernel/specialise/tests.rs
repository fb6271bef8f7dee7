//! Random functions give the same result, by an interpreter, before and after they are specialised.

use fastrand::Rng;

use super::*;

const FD: RawFd = 7;
const ADDRESS: u64 = 0x7000_0000_0000;
const MEMORY: [u8; 16] = [0, 1, 2, 0, 0, 0, 0, 0, 255, 254, 3, 4, 128, 0, 0, 128];
const EXIT: Instruction = Instruction { code: 0x95, destination: 0, source: 0, offset: 0, immediate: 0 };

fn number(rng: &mut Rng) -> u64 {
    [0, 1, 2, 31, 33, 1 << 31, u32::MAX.into(), u64::MAX, rng.u64(..)][rng.usize(..9)]
}

fn wide(destination: u8, source: u8, value: u64) -> [Instruction; 2] {
    let low = Instruction { code: 0x18, destination, source, offset: 0, immediate: value as i32 };
    [low, Instruction { immediate: (value >> 32) as i32, ..Instruction::default() }]
}

/// Registers 1 and 2 are arguments, and 6 points to the memory. Jumps go forward, to the start of a statement.
fn function(rng: &mut Rng) -> Vec<Instruction> {
    let mut backwards = vec![EXIT];
    let mut starts = vec![1];
    for _ in 0..rng.usize(5..40) {
        let (destination, source, immediate) = (rng.u8(..5), rng.u8(..5), number(rng) as i32);
        let any = Instruction { code: rng.u8(..2) * 8, destination, source, offset: 0, immediate };
        let offset = (backwards.len() - starts[starts.len() - 1 - rng.usize(..starts.len().min(6))]) as i16;
        let operation = |rng: &mut Rng, all: &[u8], classes: [u8; 2]| {
            any.code | all[rng.usize(..all.len())] << 4 | classes[rng.usize(..2)]
        };
        match rng.u8(..12) {
            0 | 1 => backwards.extend(wide(destination, 0, number(rng)).iter().rev()),
            2 | 3 => backwards.push(Instruction {
                code: 0x61 | rng.u8(..4) << 3,
                source: 6,
                offset: rng.i16(0..9),
                ..any
            }),
            4..7 => {
                let code = operation(rng, &[1, 2, 3, 4, 5, 6, 7, 10, 11, 12, 13], [5, 6]);
                backwards.push(Instruction { code, offset, ..any });
            }
            7 if rng.bool() => backwards.push(Instruction::goto(offset)),
            _ => backwards.push(Instruction {
                code: operation(rng, &[0, 1, 2, 3, 4, 5, 6, 7, 9, 10, 11, 12], [4, 7]),
                ..any
            }),
        }
        starts.push(backwards.len());
    }
    let prologue = [wide(6, Fixed::SOURCE, FD as u64), wide(0, 0, 5), wide(3, 0, 0), wide(4, 0, number(rng))];
    prologue.into_iter().flatten().chain(backwards.into_iter().rev()).collect()
}

/// The result, and the instructions that it took.
fn run(code: &[Instruction], arguments: [u64; 2]) -> (u64, usize) {
    let (mut registers, mut at) = ([0xbad, arguments[0], arguments[1], 0xbad, 0xbad, 0xbad, 0xbad], 0);
    for executed in 0.. {
        let it = code[at];
        let (to, immediate) = (usize::from(it.destination), i64::from(it.immediate) as u64);
        let right = if it.code & 8 == 0 { immediate } else { registers[usize::from(it.source)] };
        at += 1;
        match it.kind().unwrap() {
            Kind::Exit => return (registers[0], executed),
            Kind::Wide if it.source != 0 => registers[to] = ADDRESS,
            Kind::Wide => registers[to] = (code[at].immediate as u64) << 32 | u64::from(it.immediate as u32),
            Kind::Load { bytes } => {
                let mut value = [0; 8];
                let start = (registers[usize::from(it.source)] - ADDRESS) as usize + it.offset as usize;
                value[..bytes].copy_from_slice(&MEMORY[start..][..bytes]);
                registers[to] = u64::from_le_bytes(value);
            }
            Kind::Arithmetic => registers[to] = it.calculate(registers[to], right).unwrap_or(0),
            Kind::Branch if !it.compare(registers[to], right).unwrap() => {}
            Kind::Branch | Kind::Goto => at = at.wrapping_add_signed(it.offset.into()),
            _ => {}
        }
    }
    unreachable!()
}

fn specialised(code: &[Instruction]) -> Result<Vec<Instruction>, NotUnderstood> {
    let mut bytes: Vec<u8> = code.iter().flat_map(|it| it.encode()).collect();
    // Only part of the memory is known.
    let _places = specialise(&mut bytes, |_| false, &[Fixed { fd: FD, start: &MEMORY[..12] }])?;
    Ok(bytes.as_chunks().0.iter().copied().map(Instruction::decode).collect())
}

#[test]
fn a_function_gives_the_same_results_in_fewer_instructions() {
    let (mut rng, mut executed) = (Rng::with_seed(1), [0, 0]);
    for _ in 0..3000 {
        let original = function(&mut rng);
        let shorter = specialised(&original).unwrap();
        for _ in 0..8 {
            let arguments = [number(&mut rng), number(&mut rng)];
            let [before, after] = [&original, &shorter].map(|code| run(code, arguments));
            assert_eq!(after.0, before.0, "{arguments:x?} in {original:x?}");
            executed = [executed[0] + before.1, executed[1] + after.1];
        }
    }
    assert!(executed[1] < executed[0] / 2, "{executed:?}");
}

#[test]
fn a_loop_that_runs_on_into_its_first_instruction_gets_a_jump() {
    let add =
        |destination, immediate| Instruction { code: 0x07, destination, immediate, ..Default::default() };
    let unread = [wide(3, 0, 0), wide(4, 0, 0)].concat();
    let (enter, again) = (Instruction::goto(1), Instruction::unless_zero(1, -3));
    let counting = [Instruction::set(0, 0).unwrap(), enter, add(1, -1), add(0, 2), again, EXIT];
    let code = specialised(&[&unread[..], &counting].concat()).unwrap();
    let end = code.iter().position(|it| *it == add(1, -1)).unwrap();
    assert_eq!(code[end + 1..][..2], [Instruction::goto(0), add(0, 2)]);
    assert_eq!(run(&code, [5, 0]).0, 12);
}

#[test]
fn what_is_not_understood_is_refused() {
    let long_jump = Instruction { code: 0x06, ..EXIT };
    assert_eq!(specialised(&[long_jump, EXIT]), Err(NotUnderstood(0)));
    assert_eq!(specialised(&[Instruction::goto(0), Instruction::goto(1), EXIT]), Err(NotUnderstood(8)));
}
