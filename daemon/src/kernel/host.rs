//! The maps in which a generation's programs find the [machine's addresses, links and routes](inplay_common::host).
//!
//! Each is brought in line with a whole new listing. Only what differs is written, and new entries come before
//! old ones go, so a packet never finds less than both listings have.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Mutex;

use aya::maps::{MapData, MapType};
use inplay_common::field::Family;
use inplay_common::flow::Tick;
use inplay_common::host::{Addresses, Hops, Link, LinkKey, Locality, Prefix};
use inplay_common::packet::Address;
use inplay_common::question::Topic;

use super::map::{self, Array};
use super::object::Value;
use super::{Error, bpf};
use crate::support::hold;

/// The most entries of each map. Only those in use take memory.
pub const MOST_ENTRIES: usize = 1 << 16;

/// An address or a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Network {
    pub family: Family,
    pub first: u128,
    pub free_bits: u32,
}

impl Network {
    pub fn of(address: std::net::IpAddr) -> Self {
        match address {
            std::net::IpAddr::V4(it) => Self { family: Family::V4, first: it.to_bits().into(), free_bits: 0 },
            std::net::IpAddr::V6(it) => Self { family: Family::V6, first: it.to_bits(), free_bits: 0 },
        }
    }

    pub fn last(self) -> u128 {
        self.first | u128::MAX.checked_shr(128 - self.free_bits).unwrap_or(0)
    }

    fn key(self) -> Prefix {
        Prefix::new(self.family, &Address::from_bits(self.first), self.free_bits)
    }
}

/// A map, and what it holds. Keys and values consist of integers, without padding.
#[derive(Debug)]
struct Mirror<K, V> {
    map: MapData,
    held: Mutex<BTreeMap<K, V>>,
}

impl<K: Copy + Ord, V: Copy + PartialEq> Mirror<K, V> {
    fn create(name: &'static str, kind: MapType) -> Result<Self, Error> {
        let map = map::create(name, kind, size_of::<K>(), size_of::<V>(), 2 * MOST_ENTRIES as u32)?;
        Ok(Self { map, held: Mutex::default() })
    }

    fn set(&self, wanted: &BTreeMap<K, V>) -> Result<(), Error> {
        let failed =
            |cause: io::Error| Error::System { verb: "note the machine's addresses, links or routes", cause };
        let (mut held, fd) = (hold(&self.held), self.map.fd().as_fd());
        for (key, value) in wanted {
            if held.get(key) != Some(value) {
                // SAFETY: the map was made for these types.
                unsafe { bpf::update_element(fd, key, value) }.map_err(failed)?;
                held.insert(*key, *value);
            }
        }
        for (key, _) in held.extract_if(.., |key, _| !wanted.contains_key(key)) {
            // SAFETY: as above.
            unsafe { bpf::delete_element(fd, &key) }.map_err(failed)?;
        }
        Ok(())
    }

    fn symbol(mirror: Option<&Self>) -> Value<'_> {
        Value::Map(mirror.map(|mirror| mirror.map.fd().as_fd()))
    }
}

/// It has only the maps that the policy needs, and ignores what is given for the others.
#[derive(Debug)]
pub struct HostTables {
    slots: Option<Array>,
    addresses: Option<Mirror<Prefix, Locality>>,
    links: Option<Mirror<LinkKey, Link>>,
    routes: Option<Mirror<Prefix, Hops>>,
}

impl HostTables {
    /// `topics` has the [bit](Topic::bit) of each that is asked about.
    pub(super) fn create(topics: u64, rejects: bool) -> Result<Self, Error> {
        let asks = |topic: Topic| topics & topic.bit() != 0;
        let routes = asks(Topic::LOCAL) || asks(Topic::OUT) || asks(Topic::REVERSE_PATH);
        Ok(Self {
            slots: asks(Topic::LOCAL)
                .then(|| Array::create("addresses", size_of::<Addresses>(), 1))
                .transpose()?,
            addresses: (asks(Topic::LOCAL) || rejects)
                .then(|| Mirror::create("address_trie", MapType::LpmTrie))
                .transpose()?,
            links: routes.then(|| Mirror::create("links", MapType::Hash)).transpose()?,
            routes: asks(Topic::REVERSE_PATH)
                .then(|| Mirror::create("route_trie", MapType::LpmTrie))
                .transpose()?,
        })
    }

    pub(super) fn symbols(&self) -> [(&'static str, Value<'_>); 4] {
        [
            ("ADDRESSES", self.slots.as_ref().map_or(Value::Constant(0), |it| Value::Contents(it.as_fd()))),
            ("ADDRESS_TRIE", Mirror::symbol(self.addresses.as_ref())),
            ("LINKS", Mirror::symbol(self.links.as_ref())),
            ("ROUTE_TRIE", Mirror::symbol(self.routes.as_ref())),
        ]
    }

    pub fn has_lease(&self) -> bool {
        self.slots.is_some()
    }

    pub fn has_addresses(&self) -> bool {
        self.addresses.is_some()
    }

    pub fn has_links(&self) -> bool {
        self.links.is_some()
    }

    pub fn has_routes(&self) -> bool {
        self.routes.is_some()
    }

    pub fn set_addresses(&self, all: &BTreeMap<Network, Locality>) -> Result<(), Error> {
        let Some(trie) = &self.addresses else { return Ok(()) };
        trie.set(&all.iter().map(|(network, locality)| (network.key(), *locality)).collect())?;
        let Some(table) = self.table() else { return Ok(()) };
        let mut homes = vec![(None, all.keys().any(|network| network.free_bits > 0)); Addresses::SLOTS];
        for (network, locality) in all.iter().filter(|(network, _)| network.free_bits == 0) {
            let address = Address::from_bits(network.first);
            // A link can be given a multicast address, which stays a group's.
            if inplay_common::host::is_group(network.family, &address) {
                continue;
            }
            let (held, has_more) = &mut homes[Addresses::home(network.family, &address)];
            *has_more |= held.is_some();
            held.get_or_insert((network.family, address, *locality));
        }
        table.slots.iter().zip(homes).for_each(|(slot, (held, has_more))| slot.write(held, has_more));
        Ok(())
    }

    /// Until `end`, the addresses that were set are all that the machine has.
    pub fn vouch_until(&self, end: Tick) {
        self.table().inspect(|table| table.kept_until.set(end.0));
    }

    pub fn set_links(&self, all: &BTreeMap<LinkKey, Link>) -> Result<(), Error> {
        self.links.iter().try_for_each(|links| links.set(all))
    }

    pub fn set_routes(&self, all: &BTreeMap<Network, Hops>) -> Result<(), Error> {
        let keyed = || all.iter().map(|(network, hops)| (network.key(), *hops)).collect();
        self.routes.iter().try_for_each(|routes| routes.set(&keyed()))
    }

    fn table(&self) -> Option<&Addresses> {
        // SAFETY: it consists of integers, and the programs only read it.
        self.slots.as_ref().map(|slots| unsafe { &slots.view()[0] })
    }
}
