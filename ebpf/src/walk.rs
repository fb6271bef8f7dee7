//! Drives a lookup in split diagrams in a way that the verifier checks quickly, however long it is.
//!
//! Inside a loop the verifier keeps too few states to notice that branches have met again, so the rounds
//! of a lookup are laid out in a straight line. One that is longer goes on by calling another such line.

use inplay_common::classes::{self, Contents};
use inplay_common::decision::Decision;
use inplay_common::field::{Class, Family};
use inplay_common::key::{Key, WORDS};
use inplay_common::walk::{Cursor, max_moves};

use crate::linked::{self, Classes, Table};

/// How many rounds the line of a call has.
const CALLED: u32 = 4;

const FAILED: u32 = 0;
const DONE: u32 = 1;
const UNFINISHED: u32 = 2;

/// Takes one round for each `_`.
macro_rules! line {
    ($cursor:expr, $key:expr, $($round:tt)+) => {
        'line: {
            $(match $cursor.round(Table, $key) {
                Some(true) => break 'line DONE,
                None => break 'line FAILED,
                $round => {}
            })+
            UNFINISHED
        }
    };
}

/// The decision for `key`, without a call unless the lookup is long or there are shared lists.
#[inline(always)]
pub fn inline(class: Class, key: &mut Key) -> Option<Decision> {
    let mut cursor = start(class, key)?;
    match line!(cursor, key, _ _ _ _ _ _) {
        DONE => Some(Decision::from_leaf(cursor.winner)),
        UNFINISHED => finish(cursor, key),
        _ => None,
    }
}

/// The decision for `key`, in little code.
#[inline(always)]
pub fn by_call(class: Class, key: &mut Key) -> Option<Decision> {
    finish(start(class, key)?, key)
}

#[inline(always)]
fn start(class: Class, key: &mut Key) -> Option<Cursor> {
    let has_lists = |family| classes::holds(Classes(family), Contents::Lists);
    if (has_lists(Family::V4) || has_lists(Family::V6)) && mark_lists(class.family as u32, key) != DONE {
        return None;
    }
    Some(Cursor::new(Table, class.index()))
}

#[inline(always)]
fn finish(cursor: Cursor, key: &mut Key) -> Option<Decision> {
    *parked(key) = cursor;
    for _ in 0..max_moves(linked::max_steps() as u32).div_ceil(CALLED) {
        match walk_on(key) {
            DONE => return Some(Decision::from_leaf(parked(key).winner)),
            UNFINISHED => {}
            _ => break,
        }
    }
    None
}

/// Between calls the cursor lies in the last words of the key, which hold no field. The stack has no other room.
#[inline(always)]
fn parked(key: &mut Key) -> &mut Cursor {
    const { assert!(size_of::<Cursor>() <= 2 * size_of::<u64>()) };
    // SAFETY: two words are large enough and aligned, and any bytes are a valid cursor.
    unsafe { &mut *key.0[WORDS - 2..].as_mut_ptr().cast() }
}

#[unsafe(no_mangle)]
#[inline(never)]
#[cold]
#[unsafe(link_section = ".text")]
extern "C" fn walk_on(key: *mut Key) -> u32 {
    // SAFETY: the caller passes a reference.
    let Some(key) = (unsafe { key.as_mut() }) else { return FAILED };
    // Older verifiers check a global function even if nothing calls it.
    if Classes(Family::V4).decides() && Classes(Family::V6).decides() {
        return FAILED;
    }
    let mut cursor = *parked(key);
    let outcome = line!(cursor, key, _ _ _ _);
    *parked(key) = cursor;
    outcome
}

#[unsafe(no_mangle)]
#[inline(never)]
#[cold]
#[unsafe(link_section = ".text")]
extern "C" fn mark_lists(family: u32, key: *mut Key) -> u32 {
    // SAFETY: the caller passes a reference.
    let Some(key) = (unsafe { key.as_mut() }) else { return FAILED };
    let mut mark = #[inline(always)]
    |family| {
        let is_marked = !classes::holds(Classes(family), Contents::Lists)
            || classes::mark_lists(Classes(family), family, key).is_some();
        if is_marked { DONE } else { FAILED }
    };
    if family == Family::V4 as u32 { mark(Family::V4) } else { mark(Family::V6) }
}
