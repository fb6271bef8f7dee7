//! Asks the [questions](inplay_common::question) of the rules that a lookup comes to.
//!
//! The entry point settles the first few rules of a plain packet itself, and repeats only the steps of its class
//! table. Whatever is left then, and every other packet, is taken on by calls. The answers go with it.

use core::mem::MaybeUninit;

use inplay_common::classes::Lookup;
use inplay_common::counters::Count;
use inplay_common::decision::Decision;
use inplay_common::field::{Family, Field};
use inplay_common::host::Locality;
use inplay_common::machine::{in_turn, opaque, settle};
use inplay_common::packet::{Address, Extension, Packet};
use inplay_common::plain::Plain;
use inplay_common::question::{self, Answers, Outcome, Topic};
use inplay_common::table::Leaf;

use crate::filter::UNDECIDED;
use crate::hook::Hook;
use crate::host::{self, Ends};
use crate::linked::{self, Classes, Script};
use crate::live::{self, Way};
use crate::modifiers;

/// How many rules the entry point settles, and how many terms of each.
const INLINE_ROUNDS: u64 = 3;
const INLINE_TERMS: u64 = 2;

/// What one packet's lookups share.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Inquiry {
    answers: Answers,
    state: u32,
    floor: u32,
}

/// An inquiry with what it needs of a plain packet, which takes more registers to keep than eBPF has. It ends
/// as an [`Inquiry`] does, so that it can go on as one.
#[repr(C)]
pub struct PlainInquiry {
    ends: Ends,
    inquiry: MaybeUninit<Inquiry>,
}

#[inline(always)]
fn is_open(decision: Decision) -> bool {
    linked::rounds() != 0 && decision.asks()
}

/// Starts the inquiry about a packet in `state`, if the policy has questions.
#[inline(always)]
pub fn open(inquiry: &mut MaybeUninit<Inquiry>, state: u32) {
    if linked::rounds() != 0 {
        inquiry.write(Inquiry { answers: Answers::default(), state, floor: 0 });
    }
}

/// Keeps what [`by_classes`] needs of `plain`.
#[inline(always)]
pub fn note(room: &mut MaybeUninit<PlainInquiry>, plain: &Plain) {
    if linked::rounds() != 0 {
        let end = #[inline(always)]
        |field| Address::from_bits(plain.field(field));
        let ends = Ends { source: end(Field::Source), destination: end(Field::Destination) };
        settle(room.write(PlainInquiry { ends, inquiry: MaybeUninit::uninit() }));
    }
}

/// Finishes `lookup`, for a packet in `state` that was [noted](note). The decision may still ask.
#[inline(always)]
pub fn by_classes(
    hook: impl Hook,
    (lookup, room): (&mut Lookup, &mut MaybeUninit<PlainInquiry>),
    family: Family,
    state: u32,
    length: u32,
) -> Option<Decision> {
    if linked::rounds() == 0 {
        return lookup.finish(Classes(family), 0).map(Decision::from_leaf);
    }
    // SAFETY: with questions, `note` has written it.
    let PlainInquiry { ends, inquiry } = unsafe { room.assume_init_mut() };
    let inquiry = inquiry.write(Inquiry { answers: Answers::default(), state, floor: 0 });
    let mut round = 0;
    loop {
        let decision = Decision::from_leaf(lookup.finish(Classes(family), 0)?);
        if linked::asks(Topic::LOCAL)
            && decision.asks()
            && question::asks_only_local(Script, decision, family)
            && host::kept_locality(family, ends)
                .is_some_and(|locality| locality != Locality::Elsewhere as u32)
        {
            return Some(decision.answered());
        }
        if !decision.asks() || round >= linked::rounds().min(INLINE_ROUNDS) {
            return Some(decision);
        }
        let ask = #[inline(always)]
        |topic, operand| {
            let facts = Facts { family, ends, count: Count::one(length), extension: Extension::None as u32 };
            answer(hook, topic, operand, facts, Way::Inline)
        };
        let terms = linked::terms().min(INLINE_TERMS);
        match question::inquire(Script, terms, (decision, family as u32), &mut inquiry.answers, ask) {
            Some(Outcome::Wins(decision)) => return Some(decision),
            Some(Outcome::GivesWay(floor)) => {
                lookup.move_floor(Classes(family), inquiry.floor, floor)?;
                inquiry.floor = floor;
            }
            None => return Some(decision),
        }
        round = opaque(round + 1);
    }
}

/// Takes the value of a leaf, or [`UNDECIDED`], to that of the rule that wins. `look_up` gives the value for a
/// state and a floor.
///
/// # Safety
///
/// If `decided` asks, `inquiry` must be open.
#[inline(always)]
pub unsafe fn by_calls(
    hook: impl Hook,
    mut decided: u32,
    packet: &Packet,
    inquiry: &mut MaybeUninit<Inquiry>,
    look_up: impl Fn(u32, u32) -> u32,
) -> u32 {
    let mut round = 0;
    while is_open(Decision::from_leaf(Leaf::new(decided))) && decided != UNDECIDED {
        if round >= linked::rounds() {
            return UNDECIDED;
        }
        // SAFETY: the caller's promise.
        let inquiry = unsafe { inquiry.assume_init_mut() };
        decided = hook.call_inquire(packet, inquiry, decided);
        if decided == GIVES_WAY {
            decided = look_up(inquiry.state, inquiry.floor);
        }
        round = opaque(round + 1);
    }
    decided
}

/// In place of the value of a leaf.
const GIVES_WAY: u32 = UNDECIDED - 1;

/// The value of the same leaf without its questions, if its rule wins. If that gives way, the floor is raised.
#[inline(always)]
pub fn inquire(hook: impl Hook, packet: &Packet, inquiry: &mut Inquiry, decided: u32) -> u32 {
    // Older verifiers check a global function even if nothing calls it.
    if linked::rounds() == 0 {
        return UNDECIDED;
    }
    let decision = Decision::from_leaf(Leaf::new(decided));
    let ask = #[inline(always)]
    |topic, operand| {
        // Or the compiler would work out the facts once, and keep them on the stack.
        // SAFETY: the same reference.
        let packet = unsafe { &*(in_turn(core::ptr::from_ref(packet) as u64) as *const Packet) };
        // SAFETY: a packet starts with its ends.
        let ends = unsafe { &*core::ptr::from_ref(packet).cast() };
        let extension = packet.reserved & Extension::MASK;
        answer(
            hook,
            topic,
            operand,
            Facts { family: packet.family, ends, count: packet.count(), extension },
            Way::ByCall,
        )
    };
    let rule = (decision, packet.class().index() as u32);
    match question::inquire(Script, linked::terms(), rule, &mut inquiry.answers, ask) {
        Some(Outcome::Wins(decision)) => decision.leaf().value(),
        Some(Outcome::GivesWay(floor)) => {
            inquiry.floor = floor;
            GIVES_WAY
        }
        None => UNDECIDED,
    }
}

/// What answers need of a packet.
struct Facts<'a> {
    family: Family,
    ends: &'a Ends,
    count: Count,
    extension: u32,
}

#[inline(always)]
fn answer(hook: impl Hook, topic: Topic, operand: u32, facts: Facts, way: Way) -> Option<u32> {
    let Facts { family, ends, count, extension } = facts;
    match topic {
        Topic::FROM | Topic::TO if linked::asks(Topic::FROM) || linked::asks(Topic::TO) => {
            let address = if topic == Topic::FROM { &ends.source } else { &ends.destination };
            Some(live::covers(operand, family, address, way).into())
        }
        Topic::OVER => modifiers::is_over(operand, family, &ends.source, count).map(u32::from),
        Topic::EXTENSION if linked::asks(Topic::EXTENSION) => Some(extension),
        _ => host::answer(hook, topic, family, ends),
    }
}
