//! The addresses at which this machine listens.

use std::collections::BTreeMap;
use std::io;

use inplay_common::field::Family;
use inplay_common::host::Locality;

use super::super::netlink::{self, Attributes, Connection};
use super::routes::{self, Route};
use crate::kernel::Network;

/// The size of `ifaddrmsg`.
const HEADER: usize = 8;

/// The local routing table has the broadcast and anycast addresses, and prefixes that are local as a whole. But it
/// lacks the addresses of a VRF, and an IPv6 address that is still being tested.
pub(super) fn list() -> io::Result<BTreeMap<Network, Locality>> {
    let mut all = BTreeMap::new();
    let kernel = Connection::open_strict()?;
    for family in [Family::V4, Family::V6] {
        routes::each(&kernel, family, Some(libc::RT_TABLE_LOCAL), |Route { network, kind }| {
            match kind {
                // The kernel drops these on arrival, and one prefix would slow every lookup.
                libc::RTN_LOCAL
                    if family == Family::V4 && network.first >> 24 == 127 && network.free_bits > 0 => {}
                libc::RTN_LOCAL => drop(all.insert(network, Locality::Own)),
                libc::RTN_BROADCAST | libc::RTN_ANYCAST => {
                    all.entry(network).or_insert(Locality::Group);
                }
                _ => {}
            }
            true
        })?;
    }
    all.extend(own()?.into_iter().map(|address| (Network::of(address), Locality::Own)));
    Ok(all)
}

pub(super) fn own() -> io::Result<Vec<std::net::IpAddr>> {
    // Where there is a peer, `IFA_ADDRESS` is the peer's.
    let address = |body: &Vec<u8>| {
        let attributes = Attributes::after(HEADER, body);
        netlink::address(attributes.get(libc::IFA_LOCAL).or(attributes.get(libc::IFA_ADDRESS))?)
    };
    Ok(netlink::dump(libc::RTM_GETADDR, &[0; HEADER])?.iter().filter_map(address).collect())
}
