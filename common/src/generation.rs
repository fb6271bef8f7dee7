//! What the daemon tells the programs of one generation, and what they tell it.

use crate::flow::{Hasher, Timers, Zone};
use crate::limit::Rate;
use crate::machine::Word;
use crate::packet::Packet;

/// The version of [`Shared`], of the counters' layout and of the limiters, all of which are pinned.
pub const VERSION: u32 = 1;

/// How many limits the rules that log are spread over, so that a flood on one does not silence the rest.
pub const LOG_LIMITS: usize = 64;

/// A part of the programs that only some policies need, as a bit of a load-time constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Feature {
    Limit = 1,
    LimitPerSource = 2,
    Log = 4,
    Reject = 8,
}

/// The memory that a generation's programs share with the daemon.
#[derive(Debug)]
#[repr(C)]
pub struct Shared {
    pub version: u32,
    pub ranks: u32,
    pub limiters: u32,
    pub reserved: u32,
    pub hasher: Hasher,
    pub timers: Timers,
    /// The programs' own note of the time, which saves them asking the kernel for it.
    pub clock: Word,
    pub rule_log_rate: Rate,
    pub total_log_rate: Rate,
    pub reject_rate: Rate,
    /// By [`LinkSlot`].
    pub links: [LinkEntry; LinkSlot::UNKNOWN.0 as usize + 1],
    pub rule_log_paid_until: [Word; LOG_LIMITS],
    pub total_log_paid_until: Word,
    pub reject_paid_until: Word,
}

/// A place in the table of devices.
///
/// A device lives in its [home](Self::home) slot, where the programs find it with one load. If that is
/// taken it gets any other, and a hash map from interface indices says which.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct LinkSlot(pub u32);

impl LinkSlot {
    pub const COUNT: u32 = 1024;
    #[deprecated = "a device can be in any slot"]
    pub const PROBES: u32 = 32;
    /// Stands for all devices that are not in the table.
    pub const UNKNOWN: Self = Self(Self::COUNT);

    #[inline(always)]
    pub const fn home(ifindex: u32) -> Self {
        Self::probe(ifindex, 0)
    }

    /// The slot that comes `attempt` places after the home of `ifindex`.
    #[inline(always)]
    pub const fn probe(ifindex: u32, attempt: u32) -> Self {
        Self(ifindex.wrapping_add(attempt) % Self::COUNT)
    }
}

/// A device that the programs run on.
#[derive(Debug)]
#[repr(C)]
pub struct LinkEntry {
    /// A [`Device`], or zero. It is written last.
    pub device: Word,
    /// A [`Zone`].
    pub zone: Word,
    /// The interface's name, padded with zeros.
    pub name: [Word; 2],
}

impl LinkEntry {
    #[inline(always)]
    pub fn device(&self) -> Device {
        Device(self.device.get())
    }

    #[inline(always)]
    pub fn zone(&self) -> Zone {
        Zone(self.zone.get())
    }
}

/// What the programs need to know of a device, in one word so that it changes at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Device(pub u64);

impl Device {
    const BARE: u64 = 1 << 32;
    const MERGES_VLANS: u64 = 1 << 33;
    const ANSWERS_FOR_STATIONS: u64 = 1 << 34;
    const ANSWERS_FOR_NOBODY: u64 = 1 << 35;

    pub const fn new(ifindex: u32, interface: u16, ethernet: bool, merges_vlans: bool) -> Self {
        let flags = if ethernet { 0 } else { Self::BARE } | if merges_vlans { Self::MERGES_VLANS } else { 0 };
        Self(ifindex as u64 | flags | (interface as u64) << 48)
    }

    pub const fn answering_for(self, whom: AnswersFor) -> Self {
        let flag = match whom {
            AnswersFor::Anyone => 0,
            AnswersFor::Stations => Self::ANSWERS_FOR_STATIONS,
            AnswersFor::Nobody => Self::ANSWERS_FOR_NOBODY,
        };
        Self(self.0 & !(Self::ANSWERS_FOR_STATIONS | Self::ANSWERS_FOR_NOBODY) | flag)
    }

    #[inline(always)]
    pub const fn answers_for(self) -> AnswersFor {
        if self.0 & Self::ANSWERS_FOR_NOBODY != 0 {
            AnswersFor::Nobody
        } else if self.0 & Self::ANSWERS_FOR_STATIONS != 0 {
            AnswersFor::Stations
        } else {
            AnswersFor::Anyone
        }
    }

    #[inline(always)]
    pub const fn ifindex(self) -> u32 {
        self.0 as u32
    }

    /// The value of [`Field::Interface`](crate::field::Field::Interface).
    #[inline(always)]
    pub const fn interface(self) -> u16 {
        (self.0 >> 48) as u16
    }

    #[inline(always)]
    pub const fn is_ethernet(self) -> bool {
        self.0 & Self::BARE == 0
    }

    /// Whether a flow is the same on every VLAN.
    #[inline(always)]
    pub const fn merges_vlans(self) -> bool {
        self.0 & Self::MERGES_VLANS != 0
    }
}

/// In whose name `reject` may answer on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnswersFor {
    /// Whatever arrives is for this host, or on its way through.
    Anyone,
    /// Its [`Station`]s. It may overhear frames for others, which get there whatever the verdict.
    Stations,
    /// Sending on the link takes a header that the programs cannot write.
    Nobody,
}

/// An Ethernet address under which this host takes frames from a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct Station {
    pub ifindex: u32,
    pub address: [u8; 6],
    pub reserved: u16,
}

/// What a rule with `log` sends to the daemon.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct LogRecord {
    pub packet: Packet,
    /// The value of the decision's leaf.
    pub decision: u32,
    pub ifindex: u32,
    pub over_limit: u32,
    pub reserved: u32,
}
