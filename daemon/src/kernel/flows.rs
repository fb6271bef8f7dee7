//! The flow table, as the daemon sees it. The programs keep it by themselves; this lists and moves it.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::time::Duration;

use inplay_common::flow::{self, Bucket, Hasher, Phase, Place, Slot, Tick, WAYS, Zone};
use inplay_common::packet::Address;
use nix::time::{ClockId, clock_gettime};

use super::map::Array;
use super::{Error, Options};

/// Takes the place of one more bucket, after the last.
#[derive(Clone, Copy)]
#[repr(C, align(512))]
struct Trailer {
    version: u32,
    hasher: Hasher,
}

const _: () = assert!(size_of::<Trailer>() == size_of::<Bucket>());

/// A recorded flow. Without ports they are zero; an echo's identifier is its local port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flow {
    pub zone: Zone,
    pub vlan: u16,
    pub protocol: u8,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub phase: Phase,
    pub expires_in: Duration,
}

/// How full a table is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub slots: u32,
    pub used: u32,
    /// The flows that are never evicted.
    pub open: u32,
}

#[derive(Debug)]
pub struct FlowTable(Array);

impl FlowTable {
    /// An empty table with [`Self::slots_for`] `capacity`.
    pub fn create(capacity: u32) -> Result<Self, Error> {
        let buckets = Self::slots_for(capacity) / WAYS as u32;
        let mut array = Array::create("flows", size_of::<Bucket>(), buckets + 1)?;
        // The standard library keys this from the kernel's random numbers.
        let random = RandomState::new();
        let hasher = Hasher(std::array::from_fn(|index| random.hash_one(index) as u32));
        // SAFETY: a trailer consists of integers, and the map is new.
        let trailer = unsafe { &mut array.view_mut::<Trailer>()[buckets as usize] };
        (trailer.version, trailer.hasher) = (flow::VERSION, hasher);
        Ok(Self(array))
    }

    /// `capacity`, rounded to whole buckets.
    pub fn slots_for(capacity: u32) -> u32 {
        capacity.clamp(1, 1 << 31).next_multiple_of(WAYS as u32)
    }

    pub fn open(path: &Path) -> Result<Self, Error> {
        let table = Self(Array::open(path)?);
        let is_ours = table.0.value_size() == size_of::<Bucket>() && table.trailer().version == flow::VERSION;
        if is_ours { Ok(table) } else { Err(Error::Format(path.into())) }
    }

    pub fn pin(&self, path: &Path) -> Result<(), Error> {
        self.0.pin(path)
    }

    pub fn slots(&self) -> u32 {
        (self.buckets().len() * WAYS) as u32
    }

    pub fn list(&self) -> Vec<Flow> {
        let now = now();
        self.flows(now).map(|slot| describe(slot, now)).collect()
    }

    pub fn usage(&self) -> Usage {
        self.flows(now()).fold(Usage { slots: self.slots(), ..Usage::default() }, |usage, slot| Usage {
            used: usage.used + 1,
            open: usage.open + u32::from(slot.status.phase().is_open()),
            ..usage
        })
    }

    /// Forgets the flows that are `selected`, and says how many they were.
    pub fn flush(&self, mut selected: impl FnMut(&Flow) -> bool) -> usize {
        let now = now();
        self.flows(now).filter(|slot| selected(&describe(*slot, now))).map(|slot| slot.remove()).count()
    }

    /// Copies the flows of `other`, while programs may be using both. If they do not all fit, the open
    /// ones are kept first.
    pub fn absorb(&self, other: &Self, options: &Options) {
        let (now, timers, buckets, hasher) = (now(), options.timers(), self.buckets(), self.hasher());
        for open in [true, false] {
            for slot in other.flows(now).filter(|slot| slot.status.phase().is_open() == open) {
                let (numbers, tag) = hasher.locate(&slot.key(), buckets.len() as u32);
                Place { buckets: numbers.map(|number| &buckets[number as usize]), tag }
                    .adopt(slot, &timers, now);
            }
        }
    }

    pub(super) fn hasher(&self) -> Hasher {
        self.trailer().hasher
    }

    pub(super) fn buckets(&self) -> &[Bucket] {
        // SAFETY: a bucket consists of atomic words.
        let all = unsafe { self.0.view() };
        &all[..all.len() - 1]
    }

    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    fn trailer(&self) -> Trailer {
        // SAFETY: the last value is as large as a trailer, which consists of integers and never changes.
        unsafe { *self.buckets().as_ptr_range().end.cast() }
    }

    fn flows(&self, now: Tick) -> impl Iterator<Item = Slot<'_>> {
        self.buckets().iter().flat_map(move |bucket| bucket.flows(now))
    }
}

fn describe(slot: Slot, now: Tick) -> Flow {
    let key = slot.key();
    let end = |(address, port): (Address, u16)| SocketAddr::new(address.to_ip(key.family()), port);
    Flow {
        zone: key.zone(),
        vlan: key.vlan(),
        protocol: key.protocol(),
        local: end(key.local()),
        remote: end(key.remote()),
        phase: slot.status.phase(),
        // A timeout is rounded up to ticks and then gets one more, which is not promised.
        expires_in: Duration::from_nanos((slot.status.expiry().0 - now.0).saturating_sub(2) << Tick::SHIFT),
    }
}

fn now() -> Tick {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).expect("Linux has this clock");
    Tick::at(Duration::from(time).as_nanos() as u64)
}
