//! Finds the state of a packet that arrives.
//!
//! Every arrival is looked up, so the miss is what has to be cheap. A [`Probe`] is a hash and a look at two
//! words of tags, inline, with no call and no clock. Only a packet whose tag is there costs a call, which
//! reads the key from the frame: to keep it meanwhile would take more registers than eBPF has.

use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_ktime_get_coarse_ns};
use inplay_common::field::{Family, State};
use inplay_common::flow::table::{Candidates, Table};
use inplay_common::flow::{Direction, FlowKey, Hash, Naming, Scope, Segment, Tick};
use inplay_common::frame;
use inplay_common::generation::{LinkEntry, LinkSlot};
use inplay_common::machine::settle;
use inplay_common::packet::Packet;
use inplay_common::plain::Plain;

use crate::hook::Hook;
use crate::linked::Flows;
use crate::{linked, read};

pub const TABLE: Table<Flows> = Table(Flows);

/// How often a change is tried. A reset must not be lost to a packet that another CPU has just noted.
pub const ATTEMPTS: u32 = 3;

/// What a packet means to its flow.
#[repr(C)]
pub struct Sighting {
    pub key: FlowKey,
    pub segment: Segment,
}

/// All that a plain packet's lookup keeps once the packet is parsed.
#[derive(Clone, Copy)]
pub struct Probe {
    hash: Hash,
    /// From the top: the VLAN (16 bits), the family (8) and where the IP header starts (8).
    layout: u32,
}

impl Probe {
    /// For a packet that came through the device of `entry`. It is `None` for an ICMP error, whose quote is
    /// left to [`state`].
    #[inline(always)]
    pub fn of(plain: &Plain, entry: &LinkEntry) -> Option<Self> {
        let layout = u32::from(plain.vlan()) << 16 | (plain.family() as u32) << 8 | plain.ip_offset();
        if linked::flow_buckets() == 0 {
            return Some(Self { hash: Hash(0), layout });
        }
        let naming = Naming::of(plain);
        if naming.may_quote(plain) {
            return None;
        }
        let ports = naming.ports(plain);
        let hash =
            linked::shared().hasher.hash_plain(plain, Direction::In, ports, scope(entry, plain.vlan()));
        Some(Self { hash, layout })
    }

    /// Notes the packet's arrival, and says whether it is established. Otherwise it is new.
    #[inline(always)]
    pub fn is_established(self, hook: impl Hook, slot: LinkSlot) -> bool {
        linked::flow_buckets() != 0
            && TABLE.candidates(self.hash).is_some_and(|candidates| {
                hook.call_plain_state(self.hash.0, candidates.0, self.layout, slot.0) != State::New as u32
            })
    }
}

/// The rest of [`Probe::is_established`], given the probe's parts.
#[inline(always)]
pub fn plain_state(hook: impl Hook, hash: Hash, candidates: Candidates, layout: u32, slot: u32) -> State {
    if linked::flow_buckets() == 0 {
        return State::New;
    }
    let first = TABLE.fetch(hash, candidates);
    let (window, entry) = (hook.window().after(layout & 0x1f), read::entry(LinkSlot(slot)));
    let mut sighting = Sighting { key: FlowKey([0; 6]), segment: Segment::default() };
    let mut read = #[inline(always)]
    |family| {
        if family == Family::V6 {
            first.fetch_back();
        }
        let plain = Plain::again(window, family)?;
        let naming = Naming::of(&plain);
        let ports = naming.ports(&plain);
        sighting.key = FlowKey::of_plain(&plain, Direction::In, ports, scope(entry, (layout >> 16) as u16));
        sighting.segment = plain.segment();
        (!naming.is_unasked(&plain)).then_some(())
    };
    if if layout & 1 << 8 == 0 { read(Family::V4) } else { read(Family::V6) }.is_none() {
        return State::New;
    }
    settle(&mut sighting);
    let now = now();
    if !first.holds(&sighting.key, now) {
        return if candidates.are_several() { arrive(&sighting, hash) } else { State::New };
    }
    let is_noted = first.note_routine(Direction::In, &sighting.segment, &linked::shared().timers, now);
    if is_noted { State::Established } else { arrive(&sighting, hash) }
}

/// The state of any packet, as a number.
#[inline(always)]
pub fn state(hook: impl Hook, packet: &Packet, slot: LinkSlot) -> u32 {
    if linked::flow_buckets() == 0 {
        State::New as u32
    } else if packet.is_icmp_error() {
        hook.call_error_state(packet, slot.0)
    } else {
        flow_state(packet, slot.0)
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn flow_state(packet: *const Packet, slot: u32) -> u32 {
    // SAFETY: the caller passes a reference.
    let Some(packet) = (unsafe { packet.as_ref() }) else { return State::New as u32 };
    let Scope { zone, vlan } = scope(read::entry(LinkSlot(slot)), packet.vlan);
    let Some(key) = FlowKey::of(packet, Direction::In, zone, vlan) else { return State::New as u32 };
    let mut sighting = Sighting { key, segment: Segment::of(packet) };
    settle(&mut sighting);
    arrive(&sighting, hash(&sighting.key)) as u32
}

/// An ICMP error is related if it quotes a packet that left, and goes to that packet's source.
#[inline(always)]
pub fn error_state(hook: impl Hook, error: &Packet, slot: u32) -> State {
    let mut quoted = Packet::EMPTY;
    if linked::flow_buckets() == 0
        || frame::parse_quoted(&hook, error, &mut quoted).is_err()
        || quoted.source != error.destination
    {
        return State::New;
    }
    let (now, Scope { zone, vlan }) = (now(), scope(read::entry(LinkSlot(slot)), error.vlan));
    let Some(mut key) = FlowKey::of(&quoted, Direction::Out, zone, vlan) else { return State::New };
    settle(&mut key);
    if TABLE.find(&key, hash(&key), now).is_some() { State::Related } else { State::New }
}

/// Notes an arrival, in little code.
#[inline(always)]
fn arrive(sighting: &Sighting, hash: Hash) -> State {
    for _ in 0..ATTEMPTS {
        match flow_received(sighting, hash.0) {
            OVERTAKEN => {}
            state if state == State::New as u32 => return State::New,
            _ => break,
        }
    }
    State::Established
}

/// In place of a state.
const OVERTAKEN: u32 = u32::MAX;

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn flow_received(sighting: *const Sighting, hash: u64) -> u32 {
    // SAFETY: the caller passes a reference.
    let Some(Sighting { key, segment }) =
        (unsafe { sighting.as_ref() }).filter(|_| linked::flow_buckets() != 0)
    else {
        return State::New as u32;
    };
    let now = now();
    let Some(flow) = TABLE.find(key, Hash(hash), now) else { return State::New as u32 };
    flow.received(segment, &linked::shared().timers, now).map_or(OVERTAKEN, |state| state as u32)
}

#[inline(always)]
pub fn scope(entry: &LinkEntry, vlan: u16) -> Scope {
    Scope { zone: entry.zone(), vlan: vlan & u16::from(entry.device().merges_vlans()).wrapping_sub(1) }
}

#[inline(always)]
pub fn hash(key: &FlowKey) -> Hash {
    linked::shared().hasher.hash(key)
}

/// Reading the jiffies is no call, so the clock is asked only when they have moved on.
#[inline(always)]
pub fn now() -> Tick {
    const TICK_BITS: u32 = 36;
    let clock = &linked::shared().clock;
    // SAFETY: the helper has no arguments.
    let stamp = unsafe { bpf_jiffies64() } << TICK_BITS;
    let noted = clock.get() ^ stamp;
    if noted >> TICK_BITS == 0 && noted != 0 {
        return Tick(noted);
    }
    // SAFETY: the helper has no arguments.
    let now = Tick::at(unsafe { bpf_ktime_get_coarse_ns() });
    clock.set(stamp | now.0);
    now
}
