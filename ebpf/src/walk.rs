//! Drives a lookup in a way that the verifier checks quickly, however long it is.
//!
//! Inside a loop the verifier keeps too few states to notice that branches have met again, so the moves
//! of a lookup are laid out in a straight line. One that is longer goes on by calling another such line.

use inplay_common::decision::Decision;
use inplay_common::field::Class;
use inplay_common::key::Key;
use inplay_common::walk::{Cursor, Move, max_moves};

use crate::linked::{self, Table};

/// How many moves a line has.
const LINE: u32 = 24;

const FAILED: u32 = 0;
const DONE: u32 = 1;
const UNFINISHED: u32 = 2;

/// The decision for `key`, without a call unless the lookup is long.
#[inline(always)]
pub fn inline(class: Class, key: &Key) -> Option<Decision> {
    let mut cursor = Cursor::new(Table, class.index());
    match line(&mut cursor, key) {
        DONE => Some(Decision::from_leaf(cursor.winner)),
        UNFINISHED => finish(cursor, key),
        _ => None,
    }
}

/// The decision for `key`, in little code.
#[inline(always)]
pub fn by_call(class: Class, key: &Key) -> Option<Decision> {
    finish(Cursor::new(Table, class.index()), key)
}

#[inline(always)]
fn finish(mut cursor: Cursor, key: &Key) -> Option<Decision> {
    for _ in 0..max_moves(linked::max_steps() as u32).div_ceil(LINE) {
        match walk_on(&mut cursor, key) {
            DONE => return Some(Decision::from_leaf(cursor.winner)),
            UNFINISHED => {}
            _ => break,
        }
    }
    None
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_on(cursor: *mut Cursor, key: *const Key) -> u32 {
    // SAFETY: the caller passes references.
    let (Some(saved), Some(key)) = (unsafe { (cursor.as_mut(), key.as_ref()) }) else { return FAILED };
    let mut cursor = *saved;
    let outcome = line(&mut cursor, key);
    *saved = cursor;
    outcome
}

#[inline(always)]
fn line(cursor: &mut Cursor, key: &Key) -> u32 {
    macro_rules! moves {
        ($([$($number:literal)+])+) => {
            const { assert!([$($($number),+),+].len() == LINE as usize) };
            $(
                // This lets the verifier remove what a small table never reaches.
                if [$($number),+][0] >= max_moves(linked::max_steps() as u32) {
                    return FAILED;
                }
                $(
                    let _ = $number;
                    match cursor.advance(Table, key) {
                        Some(Move::Node | Move::Root) => {}
                        Some(Move::Done) => return DONE,
                        None => return FAILED,
                    }
                )+
            )+
        };
    }
    moves!([0 1 2 3 4 5 6 7 8 9 10 11] [12 13 14 15 16 17] [18 19 20 21 22 23]);
    UNFINISHED
}
