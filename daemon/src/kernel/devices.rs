//! Tells a generation's programs about the devices that they run on.
//!
//! A packet must find its device with one load, so the table of devices is an array in which each has a
//! home slot, by its interface index. Indices can be anything, so homes can clash. The later device then
//! takes any free slot, and a hash map says which; its packets take the longer way through the programs.
//! The same map gives the ports of a bridge or bond their master's slot.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use aya::Pod;
use aya::maps::{HashMap, IterableMap, Map, MapData, MapError, MapType};
use inplay_common::flow::{Scope, Zone};
use inplay_common::generation::{AnswersFor, Device, LinkEntry, LinkSlot, Station};

use super::{Counters, Error, LinkCounts, map, root_cause};
use crate::lower::Interfaces;

/// The most ports, and the most stations.
const MAP_ENTRIES: u32 = 8192;

/// What the programs need to know about a device that they run on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceInfo<'a> {
    /// The name that it is counted under.
    pub name: &'a str,
    /// The name that `in` matches, if that is another of its names.
    pub alias: Option<&'a str>,
    /// Whether frames start with an Ethernet header.
    pub ethernet: bool,
    /// Whether the device takes VLAN tags off before the filter sees them. Flows then ignore the VLAN.
    pub hides_tags: bool,
    /// The bond that it is a member of. Members share their flows, VLAN by VLAN.
    pub bond: Option<&'a str>,
    /// Interfaces of one group share their flows, on all VLANs.
    pub flow_group: Option<&'a str>,
    pub answers_for: AnswersFor,
}

impl<'a> DeviceInfo<'a> {
    pub fn ethernet(name: &'a str) -> Self {
        Self {
            name,
            alias: None,
            ethernet: true,
            hides_tags: false,
            bond: None,
            flow_group: None,
            answers_for: AnswersFor::Anyone,
        }
    }

    /// The name under which its flows are kept.
    pub fn zone_name(&self) -> &'a str {
        self.flow_group.or(self.bond).unwrap_or(self.name)
    }

    pub fn merges_vlans(&self) -> bool {
        self.hides_tags || self.flow_group.is_some()
    }

    pub(crate) fn scoping(&self) -> Scoping {
        Scoping { zone: Zone::of(self.zone_name()), merges_vlans: self.merges_vlans() }
    }
}

/// What a device puts into the keys of its flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scoping {
    pub zone: Zone,
    pub merges_vlans: bool,
}

impl Scoping {
    pub(crate) fn scope(self, vlan: u16) -> Scope {
        Scope { zone: self.zone, vlan: if self.merges_vlans { 0 } else { vlan } }
    }
}

pub(super) struct DeviceTable {
    counters: Arc<Counters>,
    interfaces: Interfaces,
    /// By interface index.
    slots: BTreeMap<u32, LinkSlot>,
    /// Each port's entry in `slot_map`.
    ports: BTreeMap<u32, LinkSlot>,
    slot_map: HashMap<MapData, u32, u32>,
    stations: BTreeSet<Station>,
    /// Only a policy with `reject` has it.
    station_map: Option<HashMap<MapData, StationKey, u8>>,
}

impl DeviceTable {
    pub(super) fn create(
        counters: Arc<Counters>,
        interfaces: Interfaces,
        rejects: bool,
    ) -> Result<Self, Error> {
        Ok(Self {
            counters,
            interfaces,
            slots: BTreeMap::new(),
            ports: BTreeMap::new(),
            slot_map: hash_map("slots")?,
            stations: BTreeSet::new(),
            station_map: rejects.then(|| hash_map("stations")).transpose()?,
        })
    }

    pub(super) fn slot_map(&self) -> BorrowedFd<'_> {
        self.slot_map.map().fd().as_fd()
    }

    pub(super) fn station_map(&self) -> Option<BorrowedFd<'_>> {
        self.station_map.as_ref().map(|map| map.map().fd().as_fd())
    }

    pub(super) fn assign(&mut self, ifindex: u32, info: &DeviceInfo) -> Result<(), Error> {
        let known = self.slots.get(&ifindex).copied();
        let slot = known.or_else(|| self.free_slot(ifindex));
        let slot = slot.ok_or_else(|| Error::TooManyInterfaces(info.name.into()))?;
        let entry = self.entry(slot);
        let mut name = [0; 16];
        name.iter_mut().zip(info.name.bytes()).for_each(|(to, byte)| *to = byte);
        for (word, bytes) in entry.name.iter().zip(name.as_chunks().0) {
            word.set(u64::from_ne_bytes(*bytes));
        }
        entry.zone.set(Zone::of(info.zone_name()).0);
        let interface = self.interfaces.id(info.alias.unwrap_or(info.name));
        let device = Device::new(ifindex, interface.0, info.ethernet, info.merges_vlans());
        // Unlike `set`, this is a barrier: no packet finds the device before the rest is written.
        entry.device.replace(entry.device.get(), device.answering_for(info.answers_for).0);
        self.slots.insert(ifindex, slot);
        if slot != LinkSlot::home(ifindex) {
            self.ports.remove(&ifindex);
            self.point(ifindex, slot)?;
        }
        Ok(())
    }

    /// The home slot, or else the nearest before it: indices grow, so those after it are wanted sooner.
    fn free_slot(&self, ifindex: u32) -> Option<LinkSlot> {
        let mut slots = (0..LinkSlot::COUNT).map(|back| LinkSlot::probe(ifindex, back.wrapping_neg()));
        slots.find(|slot| self.entry(*slot).device().ifindex() == 0)
    }

    pub(super) fn release(&mut self, ifindex: u32) -> LinkCounts {
        let Some(slot) = self.slots.remove(&ifindex) else { return LinkCounts::default() };
        if slot != LinkSlot::home(ifindex) {
            self.unpoint(ifindex);
        }
        self.entry(slot).device.set(0);
        self.counters.take_link(slot)
    }

    /// `masters` gives the master of every port. One that is not assigned counts as an unknown device.
    pub(super) fn set_ports(&mut self, masters: &BTreeMap<u32, u32>) -> Result<(), Error> {
        let slot_of = |(port, master): (&u32, &u32)| Some((*port, *self.slots.get(master)?));
        let is_no_device = |(port, _): &(u32, LinkSlot)| !self.slots.contains_key(port);
        let wanted: BTreeMap<u32, LinkSlot> =
            masters.iter().filter_map(slot_of).filter(is_no_device).collect();
        let gone: Vec<_> = self.ports.extract_if(.., |port, _| !wanted.contains_key(port)).collect();
        gone.into_iter().for_each(|(port, _)| self.unpoint(port));
        for (port, slot) in wanted {
            if self.ports.get(&port) != Some(&slot) {
                self.point(port, slot)?;
                self.ports.insert(port, slot);
            }
        }
        Ok(())
    }

    pub(super) fn set_stations(&mut self, wanted: &BTreeSet<Station>) -> Result<(), Error> {
        let Some(map) = &mut self.station_map else { return Ok(()) };
        for gone in self.stations.extract_if(.., |station| !wanted.contains(station)) {
            let _ = map.remove(&StationKey(gone));
        }
        for station in wanted {
            if !self.stations.contains(station) {
                map.insert(StationKey(*station), 0, 0).map_err(failure_to("note an Ethernet address"))?;
                self.stations.insert(*station);
            }
        }
        Ok(())
    }

    fn entry(&self, slot: LinkSlot) -> &LinkEntry {
        &self.counters.shared().links[slot.0 as usize]
    }

    fn point(&mut self, ifindex: u32, slot: LinkSlot) -> Result<(), Error> {
        self.slot_map.insert(ifindex, slot.0, 0).map_err(failure_to("note an interface"))
    }

    fn unpoint(&mut self, ifindex: u32) {
        // It fails only where there is nothing to remove.
        let _ = self.slot_map.remove(&ifindex);
    }
}

#[derive(Clone, Copy)]
#[repr(transparent)]
struct StationKey(Station);

// SAFETY: a station consists of integers, without padding.
unsafe impl Pod for StationKey {}

fn hash_map<K: Pod, V: Pod>(name: &'static str) -> Result<HashMap<MapData, K, V>, Error> {
    let map = map::create(name, MapType::Hash, size_of::<K>(), size_of::<V>(), MAP_ENTRIES)?;
    HashMap::try_from(Map::HashMap(map)).map_err(failure_to("use a hash map"))
}

fn failure_to(verb: &'static str) -> impl Fn(MapError) -> Error {
    move |error| Error::System { verb, cause: root_cause(&error) }
}
