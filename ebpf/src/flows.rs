//! Records the flows that leave, and finds the state of a packet that arrives.

use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_ktime_get_coarse_ns};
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
    let (now, mut packet) = (now(), Packet::EMPTY);
    let ethernet = read::entry(slot).device().is_ethernet();
    if read::read_plain(hook, ethernet, &mut packet).is_none() {
        read::read(hook, ethernet, &mut packet).ok()?;
    }
    settle(&mut packet);
    if packet.transport() == Transport::Sctp && ends_association(hook, &packet) {
        return None;
    }
    let mut key = key(&packet, Direction::Out, slot)?;
    settle(&mut key);
    match place(&key)?.find(&key, now) {
        Some(slot) => flow::sent(slot, &packet, &linked::shared().timers, now),
        None => _ = note_first(&key, &packet),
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

/// Records a flow that is not known. The result means nothing: a global function must have one.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_first(key: *const FlowKey, packet: *const Packet) -> u32 {
    // SAFETY: the caller passes references.
    let (key, packet) = unsafe { (key.as_ref(), packet.as_ref()) };
    let (Some(key), Some(packet)) = (key, packet) else { return 0 };
    let Some(phase) = Phase::first(packet) else { return 0 };
    let timers = &linked::shared().timers;
    let timer = Timer::of(phase, packet.transport());
    let now = now();
    let Some(place) = place(key) else { return 0 };
    let event = match place.record(key, packet.sequence, phase, timer, timers, now) {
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

/// The state of a plain packet, which is read again here. It is unknown for an error.
#[inline(always)]
pub fn plain_state(hook: impl Hook, slot: u32) -> State {
    if linked::flow_buckets() == 0 {
        return State::Unknown;
    }
    let (now, mut packet) = (now(), Packet::EMPTY);
    let ethernet = read::entry(LinkSlot(slot)).device().is_ethernet();
    if read::read_plain(hook, ethernet, &mut packet).is_none() || packet.is_icmp_error() {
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

/// Reading the jiffies is no call, so the clock is asked only when they have moved on.
#[inline(always)]
fn now() -> Tick {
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
