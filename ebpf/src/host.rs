//! Answers the questions about the [machine](inplay_common::host): `to local`, `out`, `reverse-path` and `cast`.

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FWD_DISABLED as DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH as NO_NEIGHBOUR,
    BPF_FIB_LKUP_RET_NOT_FWDED as NOT_FORWARDED, BPF_FIB_LKUP_RET_SUCCESS as SUCCESS,
    BPF_FIB_LKUP_RET_UNSUPP_LWT as ENCAPSULATED,
};
use aya_ebpf::helpers::generated::bpf_fib_lookup;
use inplay_common::field::Family;
use inplay_common::frame::{self, ETHERNET_LEN};
use inplay_common::host::{self, Cast, Hops, Link, LinkKey, Locality, NO_WAY_OUT, Prefix, ReversePath};
use inplay_common::machine::{in_turn, settle};
use inplay_common::packet::Address;
use inplay_common::question::Topic;

use crate::hook::Hook;
use crate::{flows, linked, read};

/// In place of an answer.
pub const UNKNOWN: u32 = u32::MAX;

const LOOPBACK: u32 = 1;

/// The addresses of a packet, as a `Packet` starts.
#[repr(C)]
pub struct Ends {
    pub source: Address,
    pub destination: Address,
}

/// The destination's [`Locality`], if the daemon's copy tells it in one slot.
#[inline(always)]
pub fn kept_locality(family: Family, ends: &Ends) -> Option<u32> {
    linked::addresses().is_kept(flows::now()).then(|| linked::addresses().find(family, &ends.destination))?
}

#[inline(always)]
pub fn answer(hook: impl Hook, topic: Topic, family: Family, ends: &Ends) -> Option<u32> {
    if linked::asks(Topic::LOCAL)
        && topic == Topic::LOCAL
        && let Some(locality) = kept_locality(family, ends)
    {
        return Some(locality);
    }
    if !linked::asks_the_host() {
        return None;
    }
    let answer = hook.call_ask_host(topic, family, ends);
    (answer != UNKNOWN).then_some(answer)
}

/// The body of [`Hook::call_ask_host`].
#[inline(always)]
pub fn ask(hook: impl Hook, topic: Topic, family: Family, ends: &Ends) -> u32 {
    let mut inquiry = Inquiry { hook, family, ends, room: &mut Room { words: [0; 8] } };
    match topic {
        Topic::LOCAL if linked::asks(Topic::LOCAL) => inquiry.locality(),
        Topic::OUT if linked::asks(Topic::OUT) => inquiry.way_out(),
        Topic::REVERSE_PATH if linked::asks(Topic::REVERSE_PATH) => inquiry.reverse_path() as u32,
        Topic::CAST if linked::asks(Topic::CAST) => cast(hook),
        _ => UNKNOWN,
    }
}

/// Whether the daemon's copy has `address` as a subnet's broadcast or anycast address.
#[inline(always)]
pub fn is_group(family: Family, address: &Address) -> bool {
    listed(&mut Prefix::new(family, address, 0)) == Locality::Group as u32
}

#[inline(always)]
fn listed(key: &mut Prefix) -> u32 {
    // SAFETY: the trie's values are numbers, which the daemon replaces and never changes.
    unsafe { linked::lookup::<_, u32>(linked::address_trie(), key).as_ref() }.map_or(0, |it| *it & 3)
}

#[inline(always)]
fn cast(hook: impl Hook) -> u32 {
    if !read::entry(read::slot(hook)).device().is_ethernet() {
        return Cast::Unicast as u32;
    }
    let window = hook.window();
    let word = #[inline(always)]
    |at| in_turn(window.u16(at).map_or(u64::MAX, u64::from));
    match (word(4), word(2), word(0)) {
        (0xffff, 0xffff, 0xffff) => Cast::Broadcast as u32,
        (u64::MAX, ..) => UNKNOWN,
        (.., first) if first & 0x100 != 0 => Cast::Multicast as u32,
        _ => Cast::Unicast as u32,
    }
}

/// One key at a time, or the kernel's `bpf_fib_lookup`: the stack has no room for more.
#[repr(C)]
union Room {
    words: [u64; 8],
    prefix: Prefix,
    link: LinkKey,
}

struct Inquiry<'a, H> {
    hook: H,
    family: Family,
    ends: &'a Ends,
    room: &'a mut Room,
}

impl<H: Hook> Inquiry<'_, H> {
    #[inline(always)]
    fn locality(&mut self) -> u32 {
        let destination = &self.ends.destination;
        if host::is_group(self.family, destination) {
            return Locality::Group as u32;
        }
        let mut otherwise = Locality::Elsewhere as u32;
        if !linked::addresses().is_kept(flows::now()) {
            let arrival = self.arrival();
            if !matches!(self.forward(arrival.receiver, None), NOT_FORWARDED | DISABLED) {
                return Locality::Elsewhere as u32;
            }
            otherwise = u32::from(arrival.flags & Link::PASSES_FRAMES_ON == 0);
        }
        match listed(self.prefix(destination)) {
            0 => otherwise,
            locality => locality,
        }
    }

    #[inline(always)]
    fn way_out(&mut self) -> u32 {
        if host::is_group(self.family, &self.ends.destination) {
            return NO_WAY_OUT;
        }
        let receiver = self.arrival().receiver;
        match self.forward(receiver, Some(&self.ends.source)) {
            SUCCESS | NO_NEIGHBOUR => self.link(self.found(), 0).map_or(UNKNOWN, |link| link.way_out),
            ENCAPSULATED | UNKNOWN => UNKNOWN,
            _ => NO_WAY_OUT,
        }
    }

    #[inline(always)]
    #[expect(clippy::manual_contains, reason = "that is written for vector instructions")]
    fn reverse_path(&mut self) -> ReversePath {
        let Arrival { receiver, flags } = self.arrival();
        // An answer would be this machine's own packet, and come from the address that this one is sent to.
        let to = &self.ends.destination;
        let is_link_local = self.family == Family::V6 && to.high >> 54 == 0xfe80 >> 6;
        self.describe(&self.ends.source, (!host::is_group(self.family, to) && !is_link_local).then_some(to));
        let mut outcome = self.route(if flags & Link::IN_VRF == 0 { LOOPBACK } else { receiver });
        if outcome == DISABLED {
            outcome = self.route(receiver);
        }
        let found = match outcome {
            SUCCESS | NO_NEIGHBOUR => self.found(),
            DISABLED | ENCAPSULATED => 0,
            _ => return ReversePath::None,
        };
        if found == receiver {
            return ReversePath::Ok;
        }
        // The copy stands in where the kernel does not answer, and has the other hops of a route with several.
        let key = self.prefix(&self.ends.source);
        // SAFETY: the trie's values are hops, which the daemon replaces and never changes.
        let hops = unsafe { linked::lookup::<_, Hops>(linked::route_trie(), key).as_ref() };
        let mut first = found;
        if let Some(Hops(hops)) = hops {
            if (found == 0 || hops[1] != 0) && hops.iter().any(|hop| *hop == receiver) {
                return ReversePath::Ok;
            }
            first = if found == 0 { hops[0] } else { found };
        }
        if first == 0 {
            return ReversePath::None;
        }
        let hides_tags = read::entry(read::slot(self.hook)).device().merges_vlans();
        if hides_tags && self.link(first, 0).is_some_and(|link| link.trunk == receiver) {
            return ReversePath::Ok;
        }
        ReversePath::Other
    }

    /// The outcome of routing the packet as one that `receiver` has received.
    #[inline(always)]
    fn forward(&mut self, receiver: u32, source: Option<&Address>) -> u32 {
        self.describe(&self.ends.destination, source);
        let outcome = self.route(receiver);
        // IPv6 is forwarded by one switch for all devices, though the lookup goes by the device's own.
        let asks_again = outcome == DISABLED && self.family == Family::V6;
        if asks_again { self.route(LOOPBACK) } else { outcome }
    }

    #[inline(always)]
    fn describe(&mut self, destination: &Address, source: Option<&Address>) {
        // Any length but zero keeps TC from comparing the frame's own with the MTU.
        const LENGTH: u64 = 1 << 48;
        const AF_INET: u64 = 2;
        const AF_INET6: u64 = 10;
        let family = self.family;
        let words = #[inline(always)]
        |address: &Address| match family {
            Family::V4 => [u64::from((address.low as u32).to_be()), 0],
            Family::V6 => [address.high.to_be(), address.low.to_be()],
        };
        // SAFETY: the room is all integers.
        let room = unsafe { &mut self.room.words };
        room[0] = LENGTH | if family == Family::V4 { AF_INET } else { AF_INET6 };
        [room[2], room[3]] = [0; 2];
        if let Some(source) = source {
            [room[2], room[3]] = words(source);
        }
        settle(room);
        [room[4], room[5]] = words(destination);
    }

    /// Looks up what was [described](Self::describe). One that finds forwarding disabled changes nothing.
    #[inline(always)]
    fn route(&mut self, ifindex: u32) -> u32 {
        // SAFETY: the room is the size of the helper's parameters, and all integers.
        let outcome = unsafe {
            self.room.words[1] = ifindex.into();
            bpf_fib_lookup(
                self.hook.context(),
                self.room.words.as_mut_ptr().cast(),
                size_of::<Room>() as i32,
                0,
            )
        };
        if (outcome as i32) < 0 { UNKNOWN } else { outcome as u32 }
    }

    /// The device of the route that was found.
    #[inline(always)]
    fn found(&self) -> u32 {
        // SAFETY: the room is all integers.
        in_turn(unsafe { self.room.words[1] }) as u32
    }

    #[inline(always)]
    fn arrival(&mut self) -> Arrival {
        let window = self.hook.window();
        // Each is a number at once. The compiler may save the undefined half of an option, which no verifier allows.
        let word = #[inline(always)]
        |at| in_turn(window.u16(at).unwrap_or(0).into()) as u16;
        // No VLAN is on a link without headers, whose bytes these may be.
        let inline = if frame::is_tag(word(ETHERNET_LEN - 2)) { word(ETHERNET_LEN) } else { 0 };
        let tag = self.hook.tag().unwrap_or(inline);
        let mut link = self.link(self.hook.ifindex(), u32::from(tag) & 0xfff);
        if link.is_none() {
            link = self.link(self.hook.ifindex(), 0);
        }
        match link {
            Some(link) => Arrival { receiver: link.receiver, flags: link.flags },
            None => Arrival { receiver: self.hook.ifindex(), flags: 0 },
        }
    }

    #[inline(always)]
    fn link(&mut self, ifindex: u32, vlan: u32) -> Option<&'static Link> {
        self.room.link = LinkKey { ifindex, vlan };
        // SAFETY: the key was just written. The map's values are links, which the daemon never changes.
        unsafe { linked::lookup::<_, Link>(linked::link_map(), &self.room.link).as_ref() }
    }

    #[inline(always)]
    fn prefix(&mut self, address: &Address) -> &mut Prefix {
        self.room.prefix = Prefix::new(self.family, address, 0);
        // SAFETY: it was just written.
        unsafe { &mut self.room.prefix }
    }
}

#[derive(Clone, Copy)]
struct Arrival {
    receiver: u32,
    flags: u32,
}
