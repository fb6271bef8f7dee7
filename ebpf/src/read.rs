//! Finds out where a frame came from and what it holds.
//!
//! The daemon says only whether a device has Ethernet headers. On any other, the frame may start with
//! whatever a tunnel left there, so the packet is read from where the kernel has its network header.

use inplay_common::counters::DropReason;
use inplay_common::field::Family;
use inplay_common::frame::{self, ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Link, TAG_LEN, Unjudged};
use inplay_common::generation::{LinkEntry, LinkSlot};
use inplay_common::machine::opaque;
use inplay_common::packet::Packet;
use inplay_common::plain::Plain;

use crate::hook::Hook;
use crate::linked;

/// The slot of the device that the program runs on.
#[inline(always)]
pub fn slot(hook: impl Hook) -> LinkSlot {
    let ifindex = hook.ifindex();
    let home = LinkSlot::home(ifindex);
    if entry(home).device().ifindex() == ifindex { home } else { LinkSlot(find_slot(ifindex)) }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_slot(ifindex: u32) -> u32 {
    // SAFETY: the map's values are slots, which the daemon replaces and never changes.
    unsafe { linked::lookup::<_, LinkSlot>(linked::slots(), &ifindex).as_ref() }
        .map_or(LinkSlot::UNKNOWN.0, |slot| slot.0)
}

#[inline(always)]
pub fn entry(slot: LinkSlot) -> &'static LinkEntry {
    let links = &linked::shared().links;
    links.get(opaque(slot.0.into()) as usize).unwrap_or(&links[LinkSlot::UNKNOWN.0 as usize])
}

/// The result of parsing, as the integer that a global function can take or return.
#[derive(Clone, Copy, PartialEq)]
pub struct Outcome(pub u32);

impl Outcome {
    pub const PARSED: Self = Self(0x100);
    const NOT_IP: Self = Self(0x101);

    #[inline(always)]
    pub fn result(self) -> Result<(), Unjudged> {
        match self {
            Self::PARSED => Ok(()),
            Self::NOT_IP => Err(Unjudged::NotIp),
            // SAFETY: drop reasons are numbered from zero, and `Internal` is the last.
            Self(reason) => Err(Unjudged::Dropped(unsafe {
                core::mem::transmute::<u8, DropReason>(reason.min(DropReason::Internal as u32) as u8)
            })),
        }
    }
}

/// Parses the frame into a `packet` that is empty.
#[inline(always)]
pub fn read<H: Hook>(hook: H, ethernet: bool, packet: &mut Packet) -> Outcome {
    let outcome = hook.call_read(ethernet, packet);
    // What the stack will take for IP must not pass as something else, though the link has changed its type
    // and no daemon has said so yet.
    if H::IS_TC
        && outcome == Outcome::NOT_IP
        && matches!(hook.bare_link(), Link::Bare { ethertype: ETHERTYPE_IPV4 | ETHERTYPE_IPV6 })
    {
        return hook.call_read(false, packet);
    }
    outcome
}

/// The body of [`Hook::call_read`].
#[inline(always)]
pub fn parse(hook: impl Hook, ethernet: bool, packet: &mut Packet) -> Outcome {
    if read_plain(hook, ethernet, packet).is_none() {
        let link = if ethernet { Link::Ethernet } else { hook.bare_link() };
        match frame::parse_into(&hook, link, hook.tag(), packet) {
            Ok(()) => {}
            Err(Unjudged::NotIp) => return Outcome::NOT_IP,
            Err(Unjudged::Dropped(reason)) => return Outcome(reason as u32),
            Err(Unjudged::Unreadable) => return Outcome(DropReason::Internal as u32),
        }
    }
    hook.split(packet);
    Outcome::PARSED
}

/// Reads a plain packet behind at most one tag, in place.
#[inline(always)]
pub fn read_plain(hook: impl Hook, ethernet: bool, packet: &mut Packet) -> Option<()> {
    if !ethernet && !hook.starts_at_network_header() {
        return None;
    }
    let (window, tag) = (hook.window(), hook.tag());
    let mut vlan = tag.unwrap_or(0) & 0xfff;
    let (mut ethertype, mut offset) = (window.u16(ETHERNET_LEN - 2)?, ETHERNET_LEN);
    if !ethernet {
        let Link::Bare { ethertype: bare } = hook.bare_link() else { return None };
        (ethertype, offset) = (bare, 0);
    } else if frame::is_tag(ethertype) && tag.is_none() {
        (ethertype, offset) = (window.u16(ETHERNET_LEN + 2)?, ETHERNET_LEN + TAG_LEN);
        vlan = window.u16(ETHERNET_LEN)? & 0xfff;
    }
    let size = hook.least_size(window);
    match ethertype {
        ETHERTYPE_IPV4 => Plain::new(window, size, Family::V4, offset, vlan)?.unpack(packet),
        ETHERTYPE_IPV6 => Plain::new(window, size, Family::V6, offset, vlan)?.unpack(packet),
        _ => return None,
    }
    Some(())
}
