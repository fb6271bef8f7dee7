//! What the programs know of the machine around them: its addresses, its links and its routes.
//!
//! The kernel's route lookup for eBPF answers only where forwarding is on, and does not tell a local address from
//! one without a route. So the daemon keeps a copy of what it leaves open. The copy of the addresses has a lease.
//! While the daemon renews that, the copy alone decides, in one load. Once it has run out the kernel is asked,
//! and whatever it would not forward counts as local.

use crate::field::Family;
use crate::flow::Tick;
use crate::machine::{Word, opaque};
use crate::packet::Address;

/// Whom a destination stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Locality {
    Elsewhere,
    /// This machine alone.
    Own,
    /// This machine among others: broadcast, multicast or anycast.
    Group,
}

/// By what the route to a source leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum ReversePath {
    Ok,
    Other,
    None,
}

/// The kind of an Ethernet destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Cast {
    Unicast,
    Broadcast,
    Multicast,
}

/// The answer of `out` for a packet that is not forwarded. Otherwise it is one more than an interface's number.
pub const NO_WAY_OUT: u32 = 0;

/// The machine's addresses, each in its home slot. Whatever does not fit there is only in a trie by [`Prefix`],
/// which has them all, with a [`Locality`] each.
#[derive(Debug)]
#[repr(C)]
pub struct Addresses {
    /// The [`Tick`] at which the lease runs out.
    pub kept_until: Word,
    reserved: [u64; 3],
    pub slots: [Slot; Self::SLOTS],
}

#[derive(Debug)]
#[repr(C)]
pub struct Slot {
    high: Word,
    low: Word,
    /// The locality of that address, and [`Slot::MORE`].
    state: Word,
    reserved: u64,
}

impl Addresses {
    pub const SLOTS: usize = 1024;

    #[inline(always)]
    pub fn is_kept(&self, now: Tick) -> bool {
        now.0 < self.kept_until.get()
    }

    #[inline(always)]
    pub fn home(family: Family, address: &Address) -> usize {
        const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
        let folded =
            if family == Family::V4 { address.low } else { address.high.rotate_left(7) ^ address.low };
        opaque(folded.wrapping_mul(GOLDEN) >> 54) as usize % Self::SLOTS
    }

    /// The number of a [`Locality`], unless only the trie can tell.
    #[inline(always)]
    pub fn find(&self, family: Family, address: &Address) -> Option<u32> {
        let slot = &self.slots[Self::home(family, address)];
        let state = slot.state.get();
        if slot.low.get() == address.low && slot.high.get() == Slot::high(family, address) && state & 3 != 0 {
            Some(state as u32 & 3)
        } else if is_group(family, address) {
            Some(Locality::Group as u32)
        } else {
            (state & Slot::MORE == 0).then_some(Locality::Elsewhere as u32)
        }
    }
}

impl Slot {
    const MORE: u64 = 4;

    /// No IPv6 address of a machine starts like that of IPv4.
    #[inline(always)]
    fn high(family: Family, address: &Address) -> u64 {
        if family == Family::V4 { u64::MAX } else { address.high }
    }

    /// `has_more` says that others with this home are in the trie.
    pub fn write(&self, held: Option<(Family, Address, Locality)>, has_more: bool) {
        let more = if has_more { Self::MORE } else { 0 };
        let Some((family, address, locality)) = held else { return self.state.set(more) };
        if (self.high.get(), self.low.get()) != (Self::high(family, &address), address.low) {
            // Meanwhile the trie answers. Unlike `set`, `replace` is a barrier.
            self.state.replace(self.state.get(), Self::MORE);
            self.high.set(Self::high(family, &address));
            self.low.set(address.low);
        }
        self.state.replace(self.state.get(), locality as u64 | more);
    }
}

/// Whether every machine takes `address` for its own, as one of a group.
#[inline(always)]
pub fn is_group(family: Family, address: &Address) -> bool {
    match family {
        Family::V4 => address.low >> 28 == 0xe || (address.low as u32).wrapping_add(1) <= 1,
        Family::V6 => address.high >> 56 == 0xff,
    }
}

/// The key of a trie for both families.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct Prefix {
    /// How many of the bits that follow count.
    length: u32,
    family: u32,
    /// In network byte order, with an IPv4 address at the end.
    address: [u64; 2],
}

impl Prefix {
    /// The addresses that differ from `address` only in the last `free_bits`.
    #[inline(always)]
    pub fn new(family: Family, address: &Address, free_bits: u32) -> Self {
        let address = [address.high.to_be(), address.low.to_be()];
        Self { length: 160_u32.wrapping_sub(free_bits), family: family as u32, address }
    }
}

/// The devices by which the route to a [`Prefix`] leaves, by their indices. Zeros fill the rest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Hops(pub [u32; 8]);

/// A device, or one VLAN on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct LinkKey {
    pub ifindex: u32,
    pub vlan: u32,
}

/// What is known of any device, filtered or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Link {
    /// The device on which routing sees its frames: itself, or a bridge, bond or VLAN device above it.
    pub receiver: u32,
    /// Its answer to `out`.
    pub way_out: u32,
    /// For a VLAN device, the one under it.
    pub trunk: u32,
    pub flags: u32,
}

impl Link {
    /// Its frames may reach another machine or a container without being routed.
    pub const PASSES_FRAMES_ON: u32 = 1;
    /// Its receiver has a routing table of its own.
    pub const IN_VRF: u32 = 2;
}
