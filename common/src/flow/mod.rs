//! Flows: what has been sent out, so that answers to it are `established`.

mod phase;
mod store;

pub use phase::{Phase, Timer, Timers};
pub use store::{Bucket, Hasher, Place, Recorded, Slot, Status, Tick, WAYS};

use crate::field::{Family, State};
use crate::packet::{Address, Fragment, Packet, Transport};

/// The version of the flow table's layout and hash.
pub const VERSION: u32 = 1;

/// The interfaces that share flows. It is a hash of their name, so it outlasts an interface's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Zone(pub u64);

impl Zone {
    pub fn of(name: &str) -> Self {
        // FNV-1a: names are chosen by the administrator.
        Self(
            name.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
                (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
            }),
        )
    }
}

/// Which way a packet crosses an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Out,
    In,
}

/// Names a flow. The local end is the one that is reached without crossing the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct FlowKey(pub [u64; 6]);

impl FlowKey {
    /// The flow of `packet`, unless it is of a kind that has none. An echo's identifier is its local port.
    #[inline(always)]
    pub fn of(packet: &Packet, direction: Direction, zone: Zone, vlan: u16) -> Option<Self> {
        let (mut local, mut remote) =
            ((packet.source, packet.source_port), (packet.destination, packet.destination_port));
        if direction == Direction::In {
            (local, remote) = (remote, local);
        }
        if packet.fragment == Fragment::Later {
            return None;
        }
        if packet.transport() == Transport::Icmp {
            let echo = match (packet.family, direction) {
                (Family::V4, Direction::Out) => 8,
                (Family::V4, Direction::In) => 0,
                (Family::V6, Direction::Out) => 128,
                (Family::V6, Direction::In) => 129,
            };
            if packet.icmp_type != echo {
                return None;
            }
            local.1 = (packet.sequence >> 16) as u16;
        }
        let rest = u64::from(local.1)
            | u64::from(remote.1) << 16
            | u64::from(vlan) << 32
            | u64::from(packet.protocol) << 48
            | (packet.family as u64) << 56;
        Some(Self([local.0.high, local.0.low, remote.0.high, remote.0.low, rest, zone.0]))
    }

    pub fn local(&self) -> (Address, u16) {
        (Address { high: self.0[0], low: self.0[1] }, self.0[4] as u16)
    }

    pub fn remote(&self) -> (Address, u16) {
        (Address { high: self.0[2], low: self.0[3] }, (self.0[4] >> 16) as u16)
    }

    pub fn vlan(&self) -> u16 {
        (self.0[4] >> 32) as u16
    }

    pub fn protocol(&self) -> u8 {
        (self.0[4] >> 48) as u8
    }

    pub fn family(&self) -> Family {
        if self.0[4] >> 56 == 0 { Family::V4 } else { Family::V6 }
    }

    pub fn zone(&self) -> Zone {
        Zone(self.0[5])
    }
}

/// Notes that `packet` was sent on the flow in `slot`.
#[inline(always)]
pub fn sent(slot: Slot, packet: &Packet, timers: &Timers, now: Tick) {
    let phase = slot.status.phase().after_sending(packet);
    if phase.awaits_acknowledgement() {
        slot.set_sequence(packet.sequence);
    }
    slot.renew(phase, Timer::of(phase, packet.transport()), timers, now);
}

/// Notes that `packet` arrived on the flow in `slot`, and gives its state.
#[inline(always)]
pub fn received(slot: Slot, packet: &Packet, timers: &Timers, now: Tick) -> State {
    let old = slot.status.phase();
    if old.is_over() {
        return if phase::opens_connection(packet) { State::New } else { State::Established };
    }
    let phase = old.after_receiving(packet, slot.sequence());
    // What comes from outside alone does not keep an unconfirmed connection alive.
    if !phase.awaits_acknowledgement() {
        slot.renew(phase, Timer::of(phase, packet.transport()), timers, now);
    }
    State::Established
}
