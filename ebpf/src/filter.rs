//! Judges an arriving frame.
//!
//! The entry point handles a plain packet whose rule only accepts or drops, without a call unless it may
//! be of a known flow. Calls are dear where returns are hardened against speculation. For all else it calls
//! the parser, the flow table, the lookup and [`conclude`] in turn: nested, their frames would not fit the
//! stack. Either way the state is found first, and the table is walked once, unless a rule has [`questions`].

use inplay_common::counters::{Count, DropReason, Event, Fate};
use inplay_common::decision::{Action, Decision};
use inplay_common::field::Field;
use inplay_common::frame::Unjudged;
use inplay_common::generation::{Feature, LinkSlot};
use inplay_common::machine::opaque;
use inplay_common::packet::Packet;
use inplay_common::question::Topic;
use inplay_common::table::Leaf;

use crate::hook::Hook;
use crate::read::Outcome;
use crate::room::Room;
use crate::tally::Tally;
use crate::{decide, flows, linked, modifiers, questions, read};

/// In place of the value of a decision's leaf.
pub const UNDECIDED: u32 = u32::MAX;

#[inline(always)]
pub fn filter<H: Hook>(hook: H) -> i32 {
    // It never arrived, and native XDP would not have seen it.
    if hook.is_looped_back() {
        return H::PASS;
    }
    let mut room = Room::new();
    let decided = match decide::plain(hook, &mut room) {
        Some((decision, slot, length)) if decision.is_plain() => {
            let Some(tally) = Tally::of_this_cpu() else { return H::DROP };
            let accepted = opaque(u64::from(decision.leaf().value() & 1));
            tally.plain(decision.rank(), slot, accepted, Count::one(length));
            return H::DROP + accepted as i32 * (H::PASS - H::DROP);
        }
        Some((decision, ..)) => decision.leaf().value(),
        // Or the compiler would put it on the stack first thing.
        None => opaque(UNDECIDED.into()) as u32,
    };
    core::hint::cold_path();
    by_calls(hook, decided, &mut room)
}

/// Judges any frame. `decided` is the result of a lookup that was already made, or [`UNDECIDED`].
#[inline(always)]
pub fn by_calls(hook: impl Hook, mut decided: u32, room: &mut Room) -> i32 {
    let (packet, inquiry) = room.put_before(Packet::EMPTY);
    let slot = read::slot(hook);
    let outcome = read::read(hook, read::entry(slot).device().is_ethernet(), packet);
    if outcome == Outcome::PARSED {
        let look_up = #[inline(always)]
        |state, floor| {
            decide::parsed(packet, read::entry(slot).device().interface().into(), state, floor)
        };
        if decided == UNDECIDED {
            let state = flows::state(hook, packet, slot);
            questions::open(inquiry, state);
            decided = look_up(state, 0);
        }
        // SAFETY: whichever lookup came first has opened the inquiry.
        decided = unsafe { questions::by_calls(hook, decided, packet, inquiry, look_up) };
    }
    hook.call_conclude(outcome, decided, packet)
}

/// Counts and acts on any frame. `decided` is the result of its lookup, or [`UNDECIDED`].
#[inline(always)]
pub fn conclude<H: Hook>(hook: H, outcome: Outcome, decided: u32, packet: &Packet) -> i32 {
    let slot = read::slot(hook);
    let Some(tally) = Tally::of_this_cpu() else { return H::DROP };
    let refuse = #[inline(always)]
    |reason| {
        let count = Count::one(hook.size());
        tally.drop(reason, count);
        tally.link(slot, Fate::Dropped, count);
        H::DROP
    };
    match outcome.result() {
        Ok(()) => {}
        Err(Unjudged::Dropped(reason)) => return refuse(reason),
        Err(Unjudged::Unreadable) => return refuse(DropReason::Internal),
        Err(Unjudged::NotIp) => {
            tally.link(slot, Fate::NotIp, Count::one(hook.size()));
            return H::PASS;
        }
    }
    if linked::fields().contains(Field::Interface) && slot == LinkSlot::UNKNOWN {
        return refuse(DropReason::UnknownInterface);
    }
    if decided == UNDECIDED {
        // All else that can fail is a fault of ours.
        return refuse(if linked::asks(Topic::OUT) {
            DropReason::UnknownInterface
        } else {
            DropReason::Internal
        });
    }

    let decision = decision(decided);
    let count = packet.count();
    if decision.is_lenient() {
        tally.event(Event::LaterFragmentAccepted, count);
    } else {
        tally.rank(decision.rank(), count);
    }
    let over_limit = linked::uses(Feature::Limit)
        && decision.is_limited()
        && modifiers::exceeds_limit(packet, decision.rank().0) != 0;
    if linked::additions() != 0 && decision.adds() && !over_limit {
        modifiers::add_source(packet, decision.rank().0);
    }
    if linked::uses(Feature::Log) && decision.logs() {
        modifiers::log_packet(packet, decision.leaf().value(), hook.ifindex(), over_limit.into());
    }
    match decision.action() {
        Action::Accept if !over_limit => {
            tally.link(slot, Fate::Accepted, count);
            H::PASS
        }
        Action::Reject if linked::uses(Feature::Reject) => {
            let verdict = if hook.call_may_answer(packet) { hook.call_reject(packet) } else { H::DROP };
            tally.link(slot, Fate::Rejected, count);
            tally.event(if verdict == H::DROP { Event::RejectSuppressed } else { Event::RejectSent }, count);
            verdict
        }
        _ => {
            tally.link(slot, Fate::Dropped, count);
            H::DROP
        }
    }
}

#[inline(always)]
fn decision(decided: u32) -> Decision {
    Decision::from_leaf(Leaf::new(decided))
}
