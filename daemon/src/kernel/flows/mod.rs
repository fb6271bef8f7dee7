//! The flow table, as the daemon sees it. The programs keep it by themselves; this lists and moves it.

mod v1;

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use inplay_common::field::Family;
use inplay_common::flow::table::{self, Header, MAX_BUCKETS, Memory, Table};
use inplay_common::flow::{self, FlowKey, Hasher, Origin, Phase, Recorded, Scope, Tick, WAYS, Zone};
use inplay_common::packet::Address;

use super::map::Array;
use super::{Error, Options, now, secret_hasher};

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

impl Flow {
    fn key(&self) -> FlowKey {
        let bits = |end: SocketAddr| match end.ip() {
            IpAddr::V4(address) => Address::from_bits(address.to_bits().into()),
            IpAddr::V6(address) => Address::from_bits(address.to_bits()),
        };
        let family = if self.local.is_ipv4() { Family::V4 } else { Family::V6 };
        let ports = u32::from(self.local.port()) | u32::from(self.remote.port()) << 16;
        let scope = Scope { zone: self.zone, vlan: self.vlan };
        FlowKey::new(family, self.protocol, bits(self.local), bits(self.remote), ports, scope)
    }
}

/// How full a table is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub slots: u32,
    pub used: u32,
    /// The flows that are never evicted.
    pub protected: u32,
}

/// A table that an earlier generation has filled.
#[derive(Clone, Debug)]
pub enum KeptFlows {
    Current(Arc<FlowTable>),
    V1(Arc<v1::FlowTableV1>),
}

impl KeptFlows {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let array = Array::open(path)?;
        if FlowTable::fits(&array) {
            return Ok(Self::Current(Arc::new(FlowTable(array))));
        }
        v1::FlowTableV1::new(array)
            .map(|old| Self::V1(Arc::new(old)))
            .ok_or_else(|| Error::Format(path.into()))
    }

    /// Its flows at this moment. Programs may be using it.
    pub fn copy(&self) -> Vec<flow::Flow> {
        match self {
            Self::Current(table) => table.copy(),
            Self::V1(table) => table.copy(),
        }
    }
}

/// An array of one value, so that programs reach it by its address.
#[derive(Debug)]
pub struct FlowTable(Array);

// SAFETY: `create` and `fits` see to the size, and the memory starts on a page.
unsafe impl Memory for &FlowTable {
    fn base(self) -> *const u8 {
        self.0.address()
    }

    fn buckets(self) -> u64 {
        self.header().buckets.into()
    }
}

impl FlowTable {
    /// An empty table with [`Self::slots_for`] `capacity`.
    pub fn create(capacity: u32) -> Result<Self, Error> {
        let buckets = Self::slots_for(capacity) / WAYS as u32;
        let mut array = Array::create("flows", table::bytes(buckets) as usize, 1)?;
        // SAFETY: a header consists of integers, and the map is new.
        let header = unsafe { &mut array.view_mut::<Header>()[0] };
        (header.version, header.buckets, header.hasher) = (table::VERSION, buckets, secret_hasher());
        Ok(Self(array))
    }

    /// `capacity`, rounded to whole buckets, or the most that a table can have.
    pub fn slots_for(capacity: u32) -> u32 {
        capacity.clamp(1, MAX_BUCKETS * WAYS as u32).next_multiple_of(WAYS as u32)
    }

    /// Whether `array` is a table of this version.
    fn fits(array: &Array) -> bool {
        // SAFETY: a header consists of integers, and never changes.
        unsafe { array.view::<Header>() }.first().is_some_and(|header| {
            header.version == table::VERSION
                && (1..=MAX_BUCKETS).contains(&header.buckets)
                && table::bytes(header.buckets) == array.value_size() as u64
        })
    }

    pub fn pin(&self, path: &Path) -> Result<(), Error> {
        self.0.pin(path)
    }

    pub fn slots(&self) -> u32 {
        self.header().buckets * WAYS as u32
    }

    pub fn list(&self) -> Vec<Flow> {
        let now = now();
        Table(self).flows(now).map(|(_, entry)| describe(&entry.flow(), now)).collect()
    }

    pub fn usage(&self) -> Usage {
        let empty = Usage { slots: self.slots(), ..Usage::default() };
        Table(self).flows(now()).fold(empty, |usage, (_, entry)| Usage {
            used: usage.used + 1,
            protected: usage.protected + u32::from(entry.progress.is_protected()),
            ..usage
        })
    }

    /// Forgets the flows that are `selected`, and says how many they were.
    pub fn flush(&self, mut selected: impl FnMut(&Flow) -> bool) -> usize {
        let now = now();
        self.take(|flow| selected(&describe(flow, now))).len()
    }

    /// Its flows at this moment.
    pub fn copy(&self) -> Vec<flow::Flow> {
        Table(self).flows(now()).map(|(_, entry)| entry.flow()).collect()
    }

    /// Takes out the flows that are `selected`.
    pub fn take(&self, mut selected: impl FnMut(&flow::Flow) -> bool) -> Vec<flow::Flow> {
        let (table, now) = (Table(self), now());
        let flows = table.flows(now).map(|(place, entry)| (place, entry.flow()));
        let taken = flows.filter(|(_, flow)| selected(flow));
        taken.inspect(|(place, flow)| table.remove(*place, &flow.key, now)).map(|(_, flow)| flow).collect()
    }

    /// Records `flows`, but for those of which the table has later news, while programs may be using it.
    /// The protected ones go first. Returns how many found no room.
    pub fn absorb(&self, flows: &[flow::Flow], options: &Options) -> usize {
        let (now, timers, hasher) = (now(), options.timers(), self.hasher());
        let kind = |protected| flows.iter().filter(move |flow| flow.progress.is_protected() == protected);
        let adopt = |flow: &flow::Flow| Table(self).adopt(flow, hasher.hash(&flow.key), &timers, now);
        kind(true).chain(kind(false)).map(adopt).filter(|recorded| *recorded == Recorded::Not).count()
    }

    /// Records those of `flows` that the table lacks, or does not know to be open, for at most the timeout of
    /// their phase. The open ones go first. Returns what became of each of those.
    pub(crate) fn learn(&self, flows: &[(Flow, Origin)], options: &Options) -> Vec<Recorded> {
        let (now, timers, hasher) = (now(), options.timers(), self.hasher());
        let kind = |is_open| flows.iter().filter(move |(flow, _)| flow.phase.is_open() == is_open);
        let learn = |(flow, origin): &(Flow, Origin)| {
            let flow = flow::Flow::heard_of(flow.key(), flow.phase, *origin, flow.expires_in, &timers, now);
            Table(self).learn(&flow, hasher.hash(&flow.key), &timers, now)
        };
        kind(true).chain(kind(false)).filter_map(learn).collect()
    }

    /// Clears away what expired flows have left, which keeps lookups quick.
    pub fn sweep(&self) {
        Table(self).sweep(now());
    }

    pub(super) fn hasher(&self) -> Hasher {
        self.header().hasher
    }

    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    fn header(&self) -> &Header {
        // SAFETY: the table starts with a header, which never changes.
        unsafe { &*self.0.address().cast() }
    }
}

fn describe(flow: &flow::Flow, now: Tick) -> Flow {
    let key = flow.key;
    let end = |(address, port): (Address, u16)| SocketAddr::new(address.to_ip(key.family()), port);
    Flow {
        zone: key.zone(),
        vlan: key.vlan(),
        protocol: key.protocol(),
        local: end(key.local()),
        remote: end(key.remote()),
        phase: flow.progress.phase(),
        // A timeout is rounded up to ticks and then gets one more, which is not promised.
        expires_in: Duration::from_nanos((flow.progress.expiry().0 - now.0).saturating_sub(2) << Tick::SHIFT),
    }
}
