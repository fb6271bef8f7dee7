//! Closes the way round a bridge or a bond.
//!
//! Linux hands a frame for one of the link-local group addresses, 01:80:c2:00:00:0X, to the stack on the
//! port where it arrived, so the master's filter never sees it. If it holds IP, it reaches any socket. This
//! program runs on the ports, judges such frames as the master's, and leaves all others alone.

use inplay_common::frame::{self, ETHERTYPE_IPV4, ETHERTYPE_IPV6};

use crate::filter::{UNDECIDED, by_calls};
use crate::hook::{Hook, Tc};
use crate::room::Room;

#[inline(always)]
pub fn filter(hook: Tc) -> i32 {
    if is_link_local_ip(hook) != Some(true) {
        return Tc::PASS;
    }
    by_calls(hook, UNDECIDED, &mut Room::new())
}

#[inline(always)]
fn is_link_local_ip(hook: Tc) -> Option<bool> {
    let window = hook.window();
    let ethertype = window.u16(frame::ETHERNET_LEN - 2)?;
    let is_link_local = window.u16(0)? == 0x0180 && window.u16(2)? == 0xc200 && window.u16(4)? < 0x10;
    Some(is_link_local && (matches!(ethertype, ETHERTYPE_IPV4 | ETHERTYPE_IPV6) || frame::is_tag(ethertype)))
}
