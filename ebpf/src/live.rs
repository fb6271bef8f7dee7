//! Asks live sets, and adds to them. A set is known by its number in the policy.
//!
//! Most packets are in no set, and learn that inline. The others cost a call or two, and one more for each length
//! at which some prefix is near. The verifier goes through each function once for every set, so a search
//! that is repeated has a function of its own.

use inplay_common::field::Family;
use inplay_common::live::{self, Ban, Prefix};
use inplay_common::machine::opaque;
use inplay_common::packet::Address;

use crate::flows::{ATTEMPTS, now};
use crate::linked;

/// How a set is asked.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// Without a call, unless the address may be in it.
    Inline,
    /// In little code and little stack.
    ByCall,
}

/// Whether some unexpired entry of `set` covers `address`.
#[inline(always)]
pub fn covers(set: u32, family: Family, address: &Address, way: Way) -> bool {
    (way == Way::ByCall
        || linked::live_set(set).is_some_and(|table| table.may_cover(Prefix::host(family, *address))))
        && (live_has_host(set, family as u32, address.high, address.low) != 0
            || live_covers(set, family as u32, address.high, address.low) != 0)
}

/// Bans `source` for `seconds`, unless it is banned for longer.
#[inline(always)]
pub fn add(set: u32, family: Family, source: &Address, seconds: u32) {
    for _ in 0..ATTEMPTS {
        if live_try_ban(set, family as u32, source.high, source.low, seconds) != 0 {
            break;
        }
    }
}

#[inline(always)]
fn host(family: u32, high: u64, low: u64) -> Prefix {
    Prefix::host(if family == Family::V4 as u32 { Family::V4 } else { Family::V6 }, Address { high, low })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn live_has_host(set: u32, family: u32, high: u64, low: u64) -> u32 {
    let Some(table) = linked::live_set(set) else { return 0 };
    let has = #[inline(always)]
    |family: Family| table.has_host(Prefix::host(family, Address { high, low }), now());
    if family == Family::V4 as u32 { has(Family::V4) } else { has(Family::V6) }.into()
}

/// By a prefix. Linux 6.1 has no stack for this and [`live_has_host`] in one function.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn live_covers(set: u32, family: u32, high: u64, low: u64) -> u32 {
    let Some(table) = linked::live_set(set) else { return 0 };
    // Each family has code of its own, in which IPv4 needs few registers.
    let covers = #[inline(always)]
    |family: Family, levels: u32| {
        let host = Prefix::host(family, Address { high, low });
        let mut used = u64::from(table.levels(family));
        for level in 0..levels {
            if used == 0 {
                break;
            }
            let level = opaque(level.into()) as u32;
            let mut lengths = if used & 1 == 0 { 0 } else { table.lengths(host, level) };
            for _ in 0..8 {
                if lengths == 0 {
                    break;
                }
                if live_has_prefix(set, family as u32, high, low, live::shortest(level, lengths)) != 0 {
                    return true;
                }
                lengths = opaque((lengths & (lengths - 1)).into()) as u8;
            }
            used = opaque(used >> 1);
        }
        false
    };
    if family == Family::V4 as u32 { covers(Family::V4, 4) } else { covers(Family::V6, 16) }.into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn live_has_prefix(set: u32, family: u32, high: u64, low: u64, length: u32) -> u32 {
    let Some(table) = linked::live_set(set) else { return 0 };
    table.has_prefix(host(family, high, low), length, now()).into()
}

/// Zero if it should be tried again.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn live_try_ban(set: u32, family: u32, high: u64, low: u64, seconds: u32) -> u32 {
    let Some(table) = linked::live_set(set) else { return 1 };
    let now = now();
    let expiry = live::expiry(now, u64::from(seconds) * 1_000_000_000);
    let header = table.header();
    match table.try_ban(host(family, high, low).as_banned(), expiry, now) {
        Ban::Overtaken => return 0,
        Ban::Needless => {}
        Ban::Prolonged => header.renewals.add(1),
        Ban::Made => header.bans.add(1),
        Ban::ByEviction => {
            header.bans.add(1);
            header.evictions.add(1);
        }
    }
    1
}
