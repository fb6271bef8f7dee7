//! Judges an arriving frame.
//!
//! The entry point handles a plain packet whose rule only accepts or drops, without a call unless it may
//! be of a known flow. All else goes on to [`conclude`]. Calls are dear where returns are hardened against
//! speculation. Either way the state is found first, and the table is walked once.

use inplay_common::counters::{Count, DropReason, Event, Fate};
use inplay_common::decision::{Action, Decision};
use inplay_common::field::{Class, Family, Field, State};
use inplay_common::frame::{self, ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Link, TAG_LEN, Unjudged};
use inplay_common::generation::{Feature, LinkSlot};
use inplay_common::key::Key;
use inplay_common::machine::opaque;
use inplay_common::packet::Packet;
use inplay_common::plain::Plain;
use inplay_common::table::Leaf;

use crate::flows::{self, Probe};
use crate::hook::Hook;
use crate::tally::Tally;
use crate::{linked, modifiers, read, walk};

/// In place of the value of a decision's leaf.
pub const UNDECIDED: u32 = u32::MAX;

#[inline(always)]
pub fn filter<H: Hook>(hook: H) -> i32 {
    // It never arrived, and native XDP would not have seen it.
    if hook.is_looped_back() {
        return H::PASS;
    }
    let mut decided = UNDECIDED;
    if let Some((decision, slot, length)) = decide_plain(hook) {
        if decision.is_plain() {
            let Some(tally) = Tally::of_this_cpu() else { return H::DROP };
            let accepted = opaque(u64::from(decision.leaf().value() & 1));
            tally.plain(decision.rank(), slot, accepted, Count::one(length));
            return H::DROP + accepted as i32 * (H::PASS - H::DROP);
        }
        decided = decision.leaf().value();
    }
    let mut packet = Packet::EMPTY;
    hook.call_conclude(decided, &mut packet)
}

/// The decision for a plain packet behind at most one tag, its device's slot and its length.
#[inline(always)]
fn decide_plain<H: Hook>(hook: H) -> Option<(Decision, LinkSlot, u32)> {
    let ifindex = hook.ifindex();
    let slot = LinkSlot::home(ifindex);
    let entry = &linked::shared().links[slot.0 as usize];
    let device = entry.device();
    if device.ifindex() != ifindex || hook.is_merged() {
        return None;
    }
    let needs_vlan = linked::fields().contains(Field::Vlan) || linked::flow_buckets() != 0;
    let vlan = if needs_vlan { hook.tag().unwrap_or(0) & 0xfff } else { 0 };
    let window = hook.window();
    let size = hook.least_size(window);
    let mut key;
    // Each layout has code of its own, in which every offset is a constant.
    macro_rules! take {
        ($ethertype:expr, $offset:expr, $vlan:expr, $otherwise:expr) => {
            match $ethertype {
                ETHERTYPE_IPV4 => take!(Family::V4, $offset, $vlan),
                ETHERTYPE_IPV6 => take!(Family::V6, $offset, $vlan),
                _ => $otherwise,
            }
        };
        ($family:expr, $offset:expr, $vlan:expr) => {{
            let plain = Plain::new(window, size, $family, $offset, $vlan)?;
            let probe = Probe::of(&plain, entry)?;
            key = Key::default();
            plain.pack(linked::fields(), device.interface(), State::New, &mut key);
            ($family, plain.length(), probe)
        }};
    }
    let (family, length, probe) = if device.is_ethernet() {
        let ethertype = window.u16(ETHERNET_LEN - 2)?;
        take!(ethertype, ETHERNET_LEN, vlan, {
            if H::IS_TC || !frame::is_tag(ethertype) {
                return None;
            }
            let (ethertype, tag) = (window.u16(ETHERNET_LEN + 2)?, window.u16(ETHERNET_LEN)?);
            take!(ethertype, ETHERNET_LEN + TAG_LEN, tag & 0xfff, return None)
        })
    } else if H::IS_TC
        && let Link::Bare { ethertype } = hook.bare_link()
        && hook.starts_at_network_header()
    {
        take!(ethertype, 0, vlan, return None)
    } else {
        return None;
    };
    if probe.is_established(hook, slot) {
        // The state has the same place in both families.
        key.set(Field::State, Family::V4, State::Established as u128);
    }
    let class = Class { family, later_fragment: false };
    Some((walk::inline(class, &key)?.settled(), slot, length))
}

/// The value of the winning leaf, or [`UNDECIDED`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn decide(packet: *const Packet, interface: u32, state: u32) -> u32 {
    // SAFETY: the caller passes a reference.
    let packet = unsafe { packet.as_ref() };
    let Some(packet) = packet else { return UNDECIDED };
    let mut key = Key::default();
    packet.pack(linked::fields(), interface as u16, state_from(state), &mut key);
    walk::by_call(packet.class(), &key).map_or(UNDECIDED, |decision| decision.leaf().value())
}

#[inline(always)]
fn state_from(number: u32) -> State {
    // SAFETY: the four states are numbered from zero.
    unsafe { core::mem::transmute::<u8, State>(number as u8 & 3) }
}

/// Judges any frame, using an empty `packet` as room. `decided` is the result of the entry point's walk, or [`UNDECIDED`].
#[inline(always)]
pub fn conclude<H: Hook>(hook: H, decided: u32, packet: &mut Packet) -> i32 {
    let slot = read::slot(hook);
    let Some(tally) = Tally::of_this_cpu() else { return H::DROP };
    let refuse = #[inline(always)]
    |reason| {
        let count = Count::one(hook.size());
        tally.drop(reason, count);
        tally.link(slot, Fate::Dropped, count);
        H::DROP
    };
    match read::read(hook, read::entry(slot).device().is_ethernet(), packet) {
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
    let decided = if decided == UNDECIDED { judge(hook, slot, packet) } else { decided };
    if decided == UNDECIDED {
        return refuse(DropReason::Internal);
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
    if linked::uses(Feature::Log) && decision.logs() {
        modifiers::log_packet(packet, decision.leaf().value(), hook.ifindex(), over_limit.into());
    }
    match decision.action() {
        Action::Accept if !over_limit => {
            tally.link(slot, Fate::Accepted, count);
            H::PASS
        }
        Action::Reject if linked::uses(Feature::Reject) => {
            let verdict = hook.call_reject(packet);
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

/// The value of the winning leaf, or [`UNDECIDED`].
#[inline(always)]
fn judge(hook: impl Hook, slot: LinkSlot, packet: &Packet) -> u32 {
    let state = flows::state(hook, packet, slot);
    decide(packet, read::entry(slot).device().interface().into(), state)
}

#[inline(always)]
fn decision(decided: u32) -> Decision {
    Decision::from_leaf(Leaf::new(decided))
}
