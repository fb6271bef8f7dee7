//! Finds the rule that wins a packet, in whichever kind of table its family has.

use inplay_common::classes::{Lookup, widths};
use inplay_common::decision::Decision;
use inplay_common::field::{Class, Family, Field, State};
use inplay_common::frame::{self, ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Link, TAG_LEN};
use inplay_common::generation::LinkSlot;
use inplay_common::key::Key;
use inplay_common::machine::opaque;
use inplay_common::packet::Packet;
use inplay_common::plain::Plain;

use crate::filter::UNDECIDED;
use crate::flows::Probe;
use crate::hook::Hook;
use crate::linked::{self, Classes};
use crate::room::Room;
use crate::{questions, walk};

/// The decision for a plain packet behind at most one tag, its device's slot and its length. If the decision
/// still asks, its inquiry is at the end of `room`.
#[inline(always)]
pub fn plain<H: Hook>(hook: H, room: &mut Room) -> Option<(Decision, LinkSlot, u32)> {
    let ifindex = hook.ifindex();
    // The stack has room for the slot alone, and not for the index and the entry's address too.
    let slot = LinkSlot(opaque(LinkSlot::home(ifindex).0.into()) as u32);
    let entry = #[inline(always)]
    || &linked::shared().links[LinkSlot::home(opaque(slot.0.into()) as u32).0 as usize];
    if entry().device().ifindex() != ifindex || hook.is_merged() {
        return None;
    }
    let (ethertype, offset, vlan) = link_layer(hook, entry().device().is_ethernet())?;
    let window = hook.window();
    let state = #[inline(always)]
    |probe: Probe| if probe.is_established(hook, slot) { State::Established } else { State::New };
    let key;
    // Each family has code of its own, in which the widths and places of the fields are constants.
    macro_rules! take {
        ($family:expr) => {{
            let plain = Plain::new(window, hook.least_size(window), $family, offset, vlan)?;
            let (probe, table) = (Probe::of(&plain, entry())?, Classes($family));
            if table.decides() {
                let ((lookup, inquiry), widths) =
                    (room.put_before(Lookup::default()), const { widths($family) });
                questions::note(inquiry, &plain);
                lookup.classify(
                    table,
                    widths,
                    #[inline(always)]
                    |at| match Field::ALL.get(at) {
                        Some(Field::State) => None,
                        Some(Field::Interface) => Some(entry().device().interface().into()),
                        Some(field) => Some(plain.field(*field)),
                        None => Some(0),
                    },
                )?;
                let state = state(probe) as u128;
                lookup.classify(
                    table,
                    widths,
                    #[inline(always)]
                    |at| (at == Field::State as usize).then_some(state),
                )?;
                let decision =
                    questions::by_classes(hook, (lookup, inquiry), $family, state as u32, plain.length())?;
                return Some((decision, LinkSlot::home(slot.0), plain.length()));
            }
            key = room.put(Key::default());
            plain.pack(linked::fields(), entry().device().interface(), State::New, key);
            ($family, plain.length(), probe)
        }};
    }
    let (family, length, probe) = match ethertype {
        ETHERTYPE_IPV4 => take!(Family::V4),
        ETHERTYPE_IPV6 => take!(Family::V6),
        _ => return None,
    };
    if state(probe) == State::Established {
        // The state has the same place in both families.
        key.set(Field::State, Family::V4, State::Established as u128);
    }
    let decision = walk::inline(Class { family, later_fragment: false }, key)?;
    let state = key.get(Field::State, Family::V4) as u32;
    questions::open(room.put_before(()).1, state);
    Some((decision, LinkSlot::home(slot.0), length))
}

/// What a frame with at most one tag holds, where that starts, and its VLAN.
#[inline(always)]
fn link_layer<H: Hook>(hook: H, is_ethernet: bool) -> Option<(u16, u32, u16)> {
    let needs_vlan = linked::fields().contains(Field::Vlan) || linked::flow_buckets() != 0;
    let (window, vlan) = (hook.window(), if needs_vlan { hook.tag().unwrap_or(0) & 0xfff } else { 0 });
    let (ethertype, offset, vlan) = if is_ethernet {
        match window.u16(ETHERNET_LEN - 2)? {
            tag if !H::IS_TC && frame::is_tag(tag) => {
                (window.u16(ETHERNET_LEN + 2)?, ETHERNET_LEN + TAG_LEN, window.u16(ETHERNET_LEN)? & 0xfff)
            }
            ethertype => (ethertype, ETHERNET_LEN, vlan),
        }
    } else if H::IS_TC
        && let Link::Bare { ethertype } = hook.bare_link()
        && hook.starts_at_network_header()
    {
        (ethertype, 0, vlan)
    } else {
        return None;
    };
    // Or the compiler would repeat all that follows for each offset.
    Some((ethertype, opaque(offset.into()) as u32, vlan))
}

/// The value of the leaf for any packet at a floor, or [`UNDECIDED`].
#[unsafe(export_name = "decide")]
#[inline(never)]
pub extern "C" fn parsed(packet: *const Packet, interface: u32, state: u32, floor: u32) -> u32 {
    // SAFETY: the caller passes a reference.
    let packet = unsafe { packet.as_ref() };
    let Some(packet) = packet else { return UNDECIDED };
    let (interface, state) = (interface as u16, state_from(state));
    let decision = match packet.family {
        Family::V4 if Classes(Family::V4).decides() => {
            by_classes(Family::V4, packet, interface, state, floor)
        }
        Family::V6 if Classes(Family::V6).decides() => {
            by_classes(Family::V6, packet, interface, state, floor)
        }
        _ => {
            let mut key = Key::default();
            key.set_floor(floor);
            packet.pack(linked::fields(), interface, state, &mut key);
            walk::by_call(packet.class(), &mut key)
        }
    };
    decision.map_or(UNDECIDED, |decision| decision.leaf().value())
}

#[inline(always)]
fn by_classes(family: Family, packet: &Packet, interface: u16, state: State, floor: u32) -> Option<Decision> {
    let widths =
        if family == Family::V4 { const { widths(Family::V4) } } else { const { widths(Family::V6) } };
    let mut lookup = Lookup::default();
    lookup.classify(
        Classes(family),
        widths,
        #[inline(always)]
        |at| match Field::ALL.get(at) {
            Some(Field::State) => Some(state as u128),
            Some(Field::Interface) => Some(interface.into()),
            Some(field) => Some(packet.field(*field)),
            None => Some(floor.into()),
        },
    )?;
    lookup.finish(Classes(family), packet.class().later_fragment.into()).map(Decision::from_leaf)
}

#[inline(always)]
fn state_from(number: u32) -> State {
    // SAFETY: the four states are numbered from zero.
    unsafe { core::mem::transmute::<u8, State>(number as u8 & 3) }
}
