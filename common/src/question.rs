//! Questions: what a rule wants to know that is not in the frame, such as whether a live set holds the source.
//!
//! An answer is dear, and asking about a rate uses it up. So tables are built as if every rule got the answers that
//! it wants, and the leaves of such rules are [marked](Decision::asks). At a marked leaf the rule's [`Term`]s are
//! checked, each question being asked at most once for a packet. If all hold, the rule wins. Otherwise the packet
//! is looked up again with a higher *floor*: one more field, zero at first, in which that rule no longer matches.
//!
//! ```text
//! drop from @banned            matches floor 0; if the set lacks the source, go on with floor 1
//! drop dport 22 over 3/min     matches floors 0 and 1
//! accept dport 22              matches every floor
//! ```
//!
//! The terms are in the *script*: an offset for each rank, which leads to a first term for each class of packets.

use crate::decision::Decision;
use crate::field::{Family, Field};
use crate::key::Lane;
use crate::machine::in_turn;
use crate::walk::{Memory, read_at};

/// The position of the floor among the fields of a table.
pub const FLOOR: usize = Field::ALL.len();

/// Where a key holds the floor.
pub const FLOOR_LANE: Lane = Lane { word: 4, shift: 54, bits: 8 };

/// The highest floor, and so the most rules whose questions one packet can be asked.
pub const MAX_FLOOR: u32 = (1 << FLOOR_LANE.bits) - 1;

/// What a term asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Topic(pub u32);

impl Topic {
    /// One if the live set with the operand's number covers the source, otherwise zero.
    pub const FROM: Self = Self(0);
    pub const TO: Self = Self(1);
    /// One if the packet is beyond the rate with the operand's number. Otherwise zero, and it pays.
    pub const OVER: Self = Self(2);
    /// The [`Locality`](crate::host::Locality) of the destination.
    pub const LOCAL: Self = Self(3);
    /// The [way out](crate::host::Link::way_out) of the destination's route.
    pub const OUT: Self = Self(4);
    pub const REVERSE_PATH: Self = Self(5);
    pub const CAST: Self = Self(6);
    /// The packet's [`Extension`](crate::packet::Extension).
    pub const EXTENSION: Self = Self(7);

    /// Its place in a set of topics.
    #[inline(always)]
    pub const fn bit(self) -> u64 {
        1 << self.0
    }
}

/// One question of a rule, and the answers with which the rule matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Term {
    pub topic: Topic,
    pub operand: u32,
    /// The lowest of the bits in which [`Answers`] keep the question's, and their mask.
    pub place: u32,
    pub mask: u32,
    /// With `highest` below `lowest`, the answers are all but those between.
    pub lowest: u32,
    pub highest: u32,
    /// The offset of the rule's next term, or zero.
    pub next: u32,
    /// The floor that leaves the rule out.
    pub floor: u32,
}

impl Term {
    pub const fn cells(self) -> [u32; size_of::<Self>() / 4] {
        [self.topic.0, self.operand, self.place, self.mask, self.lowest, self.highest, self.next, self.floor]
    }
}

/// What is known of one packet: for each question one more than its answer, or zero. None straddles two words.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Answers([u64; 2]);

impl Answers {
    pub const BITS: u32 = 8 * size_of::<Self>() as u32;

    #[inline(always)]
    fn known(&self, term: &Term) -> u32 {
        (self.0[term.place as usize / 64 % 2] >> (term.place % 64)) as u32 & term.mask
    }

    #[inline(always)]
    fn note(&mut self, term: &Term, known: u32) {
        self.0[term.place as usize / 64 % 2] |= u64::from(known) << (term.place % 64);
    }
}

/// What became of a rule that asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// With this decision, which no longer asks.
    Wins(Decision),
    /// The lookup is to be repeated with this floor.
    GivesWay(u32),
}

/// The bit, beside the offset of a rule's terms, which says that in whole packets of `family` it asks `to local`
/// and nothing else. Most rules that ask do, and a program can then skip their terms.
#[inline(always)]
pub const fn only_local(family: Family) -> u32 {
    1 << family as u32
}

const SHORTCUTS: u32 = only_local(Family::V4) | only_local(Family::V6);

#[inline(always)]
pub fn asks_only_local(script: impl Memory, decision: Decision, family: Family) -> bool {
    first_term(script, decision).is_some_and(|first| first & only_local(family) != 0)
}

#[inline(always)]
fn first_term(script: impl Memory, decision: Decision) -> Option<u32> {
    read_at(script, 0, size_of::<Term>(), u64::from(decision.rank().0) * 4)
}

/// Checks the terms, at most `most_terms`, of the rule that made `decision` for a packet of the class at that index.
/// `ask` gives the answer for a topic and an operand. `None` means that it could not, or a damaged script.
#[inline(always)]
pub fn inquire(
    script: impl Memory,
    most_terms: u64,
    (decision, class): (Decision, u32),
    answers: &mut Answers,
    mut ask: impl FnMut(Topic, u32) -> Option<u32>,
) -> Option<Outcome> {
    let first = first_term(script, decision)? & !SHORTCUTS;
    let mut offset = u64::from(first) + u64::from(class) * size_of::<Term>() as u64;
    for _ in 0..most_terms {
        let mut term: Term = read_at(script, 0, size_of::<Term>(), offset)?;
        let mut known = answers.known(&term);
        if known == 0 {
            known = ask(term.topic, term.operand)? + 1;
            // Reading it again spares the stack that would keep it meanwhile.
            term = read_at(script, 0, size_of::<Term>(), in_turn(offset))?;
            answers.note(&term, known);
        }
        if (known - 1).wrapping_sub(term.lowest) > term.highest.wrapping_sub(term.lowest) {
            return Some(Outcome::GivesWay(term.floor));
        }
        if term.next == 0 {
            return Some(Outcome::Wins(decision.answered()));
        }
        offset = term.next.into();
    }
    None
}
