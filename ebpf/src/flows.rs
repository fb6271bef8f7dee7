//! Records the flows that leave, and finds the state of a packet that arrives.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use inplay_common::counters::Event;
use inplay_common::field::State;
use inplay_common::flow::{self, Bucket, Direction, FlowKey, Phase, Place, Recorded, Tick, Timer};
use inplay_common::frame::{self, Frame};
use inplay_common::generation::LinkSlot;
use inplay_common::machine::settle;
use inplay_common::packet::{Packet, Transport};

use crate::hook::{Hook, Tc};
use crate::tally::Tally;
use crate::{linked, read};

#[inline(always)]
pub fn record(hook: Tc) -> Option<()> {
    let slot = read::slot(hook);
    if linked::flow_buckets() == 0 || slot == LinkSlot::UNKNOWN {
        return None;
    }
    let mut packet = Packet::EMPTY;
    read::read(hook, read::entry(slot).device().is_ethernet(), &mut packet).ok()?;
    if packet.transport() == Transport::Sctp && ends_association(hook, &packet) {
        return None;
    }
    let key = key(&packet, Direction::Out, slot)?;
    if note_sent(&key, &packet) == 0 {
        note_first(&key, &packet);
    }
    Some(())
}

/// Whether the first chunk is ABORT or SHUTDOWN COMPLETE, which are to SCTP what a reset is to TCP.
#[inline(always)]
fn ends_association(hook: Tc, packet: &Packet) -> bool {
    let mut chunk = [0];
    hook.read(u32::from(packet.transport_offset) + Transport::Sctp.header_len(), &mut chunk)
        && matches!(chunk, [6 | 14])
}

/// Returns one if the flow is known.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_sent(key: *const FlowKey, packet: *const Packet) -> u32 {
    // SAFETY: the caller passes references.
    let (key, packet) = unsafe { (key.as_ref(), packet.as_ref()) };
    let (Some(key), Some(packet), now) = (key, packet, now()) else { return 0 };
    let Some(slot) = place(key).and_then(|place| place.find(key, now)) else { return 0 };
    flow::sent(slot, packet, &linked::shared().timers, now);
    1
}

/// The result means nothing: a global function must have one.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_first(key: *const FlowKey, packet: *const Packet) -> u32 {
    // SAFETY: the caller passes references.
    let (key, packet) = unsafe { (key.as_ref(), packet.as_ref()) };
    let (Some(key), Some(packet)) = (key, packet) else { return 0 };
    let Some(phase) = Phase::first(packet) else { return 0 };
    let timers = &linked::shared().timers;
    let timer = Timer::of(phase, packet.transport());
    let Some(place) = place(key) else { return 0 };
    let event = match place.record(key, packet.sequence, phase, timer, timers, now()) {
        Recorded::InFreeSlot => return 0,
        Recorded::ByEviction => Event::FlowEvicted,
        Recorded::Not => Event::FlowTableFull,
    };
    if let Some(tally) = Tally::of_this_cpu() {
        tally.event(event, packet.count());
    }
    0
}

#[inline(always)]
pub fn state(hook: impl Hook, packet: &Packet, slot: u32) -> State {
    if linked::flow_buckets() == 0 {
        return State::New;
    }
    let is_error = packet.is_icmp_error();
    let key = if is_error {
        quoted_key(hook, packet, LinkSlot(slot))
    } else {
        key(packet, Direction::In, LinkSlot(slot))
    };
    let Some(key) = key else { return State::New };
    let now = now();
    match place(&key).and_then(|place| place.find(&key, now)) {
        None => State::New,
        Some(_) if is_error => State::Related,
        Some(slot) => flow::received(slot, packet, &linked::shared().timers, now),
    }
}

/// The state of a plain packet in an Ethernet frame, which is read again here. It is unknown for an error.
#[inline(always)]
pub fn plain_state(hook: impl Hook, slot: u32) -> State {
    if linked::flow_buckets() == 0 {
        return State::Unknown;
    }
    let (now, mut packet) = (now(), Packet::EMPTY);
    if read::read_plain(hook, true, &mut packet).is_none() || packet.is_icmp_error() {
        return State::Unknown;
    }
    settle(&mut packet);
    let Some(mut key) = key(&packet, Direction::In, LinkSlot(slot)) else { return State::New };
    settle(&mut key);
    match place(&key).and_then(|place| place.find(&key, now)) {
        None => State::New,
        Some(slot) => flow::received(slot, &packet, &linked::shared().timers, now),
    }
}

/// The flow of the packet that `error` quotes, if the error goes to that packet's source.
#[inline(always)]
fn quoted_key(hook: impl Hook, error: &Packet, slot: LinkSlot) -> Option<FlowKey> {
    let mut quoted = Packet::EMPTY;
    frame::parse_quoted(&hook, error, &mut quoted).ok()?;
    if quoted.source != error.destination {
        return None;
    }
    key(&quoted, Direction::Out, slot)
}

#[inline(always)]
fn key(packet: &Packet, direction: Direction, slot: LinkSlot) -> Option<FlowKey> {
    let entry = read::entry(slot);
    FlowKey::of(packet, direction, entry.zone(), if entry.device().merges_vlans() { 0 } else { packet.vlan })
}

#[inline(always)]
fn place(key: &FlowKey) -> Option<Place<'static>> {
    let buckets = linked::flow_buckets();
    if buckets == 0 {
        return None;
    }
    let ([first, second], tag) = linked::shared().hasher.locate(key, buckets as u32);
    // SAFETY: the map's values are buckets, which consist of atomic words.
    let bucket = |index: u32| unsafe { linked::lookup::<_, Bucket>(linked::flows(), &index).as_ref() };
    Some(Place { buckets: [bucket(first)?, bucket(second)?], tag })
}

#[inline(always)]
fn now() -> Tick {
    // SAFETY: the helper has no arguments.
    Tick::at(unsafe { bpf_ktime_get_coarse_ns() })
}
