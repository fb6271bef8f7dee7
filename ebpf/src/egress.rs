//! Records the flows that leave.
//!
//! Plain TCP or UDP of a known flow is handled without a call. All else goes to [`flow_sent`].

use inplay_common::counters::{Count, Event};
use inplay_common::field::Family;
use inplay_common::flow::table::Candidates;
use inplay_common::flow::{
    Direction, Flow, FlowKey, Hash, Note, Origin, Progress, Recorded, Scope, Segment, Tick,
};
use inplay_common::frame::{ETHERNET_LEN, ETHERTYPE_IPV4, ETHERTYPE_IPV6, Frame};
use inplay_common::generation::{LinkEntry, LinkSlot};
use inplay_common::machine::{opaque, settle};
use inplay_common::packet::{Packet, Transport, protocol};
use inplay_common::plain::Plain;

use crate::flows::{ATTEMPTS, Sighting, TABLE, hash, now, scope};
use crate::hook::{Hook, Tc};
use crate::tally::Tally;
use crate::{linked, read};

/// A packet that leaves.
#[repr(C)]
struct Departure {
    sighting: Sighting,
    origin: Origin,
    count: Count,
}

#[inline(always)]
pub fn record(hook: Tc) -> Option<()> {
    let slot = read::slot(hook);
    if linked::flow_buckets() == 0 || slot == LinkSlot::UNKNOWN {
        return None;
    }
    let entry = read::entry(slot);
    let mut departure = Departure {
        sighting: Sighting { key: FlowKey([0; 6]), segment: Segment::default() },
        origin: Origin { ifindex: hook.ifindex(), vlan: 0 },
        count: Count::default(),
    };
    let ethertype = hook.window().u16(ETHERNET_LEN - 2).filter(|_| entry.device().is_ethernet());
    let outcome = match ethertype {
        Some(ETHERTYPE_IPV4) => renew_plain(hook, Family::V4, entry, &mut departure),
        Some(ETHERTYPE_IPV6) => renew_plain(hook, Family::V6, entry, &mut departure),
        _ => Outcome::Unread,
    };
    match outcome {
        Outcome::Renewed => return Some(()),
        Outcome::Unread => read_any(hook, entry, &mut departure)?,
        Outcome::Read => {}
    }
    (0..ATTEMPTS).find(|_| flow_sent(&departure) != 0).map(drop)
}

/// How far the short way got.
enum Outcome {
    Unread,
    Read,
    Renewed,
}

/// Reads plain TCP or UDP on Ethernet, and renews its flow if that is in the first place to look.
#[inline(always)]
fn renew_plain(hook: Tc, family: Family, entry: &LinkEntry, departure: &mut Departure) -> Outcome {
    let (window, vlan) = (hook.window(), hook.tag().unwrap_or(0) & 0xfff);
    let plain = Plain::new(window, hook.least_size(window), family, ETHERNET_LEN, vlan);
    let Some(plain) = plain.filter(|plain| is_tcp_or_udp(plain.protocol())) else { return Outcome::Unread };
    (departure.origin.vlan, departure.count) = (vlan.into(), Count::one(plain.length()));
    let (ports, scope) = ((plain.transport_start() as u32).swap_bytes().rotate_left(16), scope(entry, vlan));
    let hash = linked::shared().hasher.hash_plain(&plain, Direction::Out, ports, scope);
    let first = TABLE.fetch(hash, TABLE.candidates(hash).unwrap_or(Candidates(0)));
    if family == Family::V6 {
        first.fetch_back();
    }
    departure.sighting =
        Sighting { key: FlowKey::of_plain(&plain, Direction::Out, ports, scope), segment: plain.segment() };
    settle(departure);
    let (Sighting { key, segment }, now) = (&departure.sighting, now());
    let is_noted =
        first.holds(key, now) && first.note_routine(Direction::Out, segment, &linked::shared().timers, now);
    if is_noted { Outcome::Renewed } else { Outcome::Read }
}

/// With one branch, which a mixture of the two does not upset.
#[inline(always)]
fn is_tcp_or_udp(number: u8) -> bool {
    opaque(u64::from(number ^ protocol::TCP) * u64::from(number ^ protocol::UDP)) == 0
}

/// Reads any packet that leaves and has a flow.
#[inline(always)]
fn read_any(hook: Tc, entry: &LinkEntry, departure: &mut Departure) -> Option<()> {
    let mut packet = Packet::EMPTY;
    read::read(hook, entry.device().is_ethernet(), &mut packet).result().ok()?;
    if packet.transport() == Transport::Sctp && ends_association(hook, &packet) {
        return None;
    }
    let Scope { zone, vlan } = scope(entry, packet.vlan);
    departure.sighting.key = FlowKey::of(&packet, Direction::Out, zone, vlan)?;
    departure.sighting.segment = Segment::of(&packet);
    (departure.origin.vlan, departure.count) = (packet.vlan.into(), packet.count());
    Some(())
}

/// Whether the first chunk is ABORT or SHUTDOWN COMPLETE, which are to SCTP what a reset is to TCP.
#[inline(always)]
fn ends_association(hook: Tc, packet: &Packet) -> bool {
    let mut chunk = [0];
    hook.read(u32::from(packet.transport_offset) + Transport::Sctp.header_len(), &mut chunk)
        && matches!(chunk, [6 | 14])
}

/// Starts or renews the packet's flow. Gives zero if another CPU changed it first.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn flow_sent(departure: *const Departure) -> u32 {
    // SAFETY: the caller passes a reference.
    let Some(departure) = (unsafe { departure.as_ref() }).filter(|_| linked::flow_buckets() != 0) else {
        return 1;
    };
    let (now, Sighting { key, segment }) = (now(), &departure.sighting);
    let hash = hash(key);
    match TABLE.find(key, hash, now) {
        Some(flow) => flow.sent(segment, departure.origin, &linked::shared().timers, now).is_some().into(),
        None => {
            start(departure, hash, now);
            1
        }
    }
}

#[inline(always)]
fn start(departure: &Departure, hash: Hash, now: Tick) -> Option<()> {
    let Departure { sighting: Sighting { key, segment }, origin, count } = departure;
    let (timers, transport) = (&linked::shared().timers, Transport::of(key.family(), key.protocol()));
    let (progress, number) = Progress::first(transport, segment, timers, now)?;
    let note = Note::new(number, origin.ifindex);
    let mut flow = Flow { key: *key, progress: progress.on_vlan(origin.vlan as u16), note };
    settle(&mut flow);
    let event = match TABLE.insert(&flow, hash, timers, now) {
        Recorded::InFreeSlot => return Some(()),
        Recorded::ByEviction => Event::FlowEvicted,
        Recorded::Not => Event::FlowTableFull,
    };
    Tally::of_this_cpu().map(|tally| tally.event(event, *count))
}
