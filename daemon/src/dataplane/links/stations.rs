//! Who on this host takes frames from an Ethernet device.
//!
//! A macvlan in a container is in no listing of this namespace's devices. But it asks the device under it
//! to receive for its address, and those secondary addresses can be listed.

use std::io;

use super::device::{self, Device, MacAddress};
use super::kind::Kind;
use super::netlink::{self, Attributes};

/// The size of `ndmsg`.
const NEIGHBOUR_HEADER: usize = 12;
/// The size of `rtgenmsg`, with its padding.
const NAMESPACE_HEADER: usize = 4;
const NETNSA_NSID: u16 = 1;

/// The unicast addresses that `device` receives for besides its own, as `bridge fdb` lists them under `self`.
pub(super) fn secondary_addresses(device: &Device) -> io::Result<Vec<MacAddress>> {
    let is_worth_asking = match device.kind {
        // They have no address filter, so a second address makes them promiscuous.
        Kind::Veth | Kind::Tap => device.is_promiscuous,
        // They list the stations at the far end instead, a switch chip slowly.
        Kind::Dsa | Kind::Vxlan => false,
        _ => device.has_ethernet(),
    };
    if !is_worth_asking {
        return Ok(Vec::new());
    }
    let mut request = [0; device::HEADER];
    request[0] = libc::AF_BRIDGE as u8;
    request[4..8].copy_from_slice(&device.index.0.to_ne_bytes());
    let address = |body: &Vec<u8>| {
        let is_own = body.get(10)? & libc::NTF_SELF != 0 && netlink::word(body, 4)? == device.index.0;
        let address: MacAddress =
            Attributes::after(NEIGHBOUR_HEADER, body).get(libc::NDA_LLADDR)?.try_into().ok()?;
        (is_own && address[0] & 1 == 0).then_some(address)
    };
    Ok(netlink::dump(libc::RTM_GETNEIGH, &request)?.iter().filter_map(address).collect())
}

/// The devices of the other namespaces that this one has a number for, as it has for any that it has moved a
/// device to.
pub(super) fn devices_elsewhere() -> Vec<Device> {
    let namespaces = netlink::dump(libc::RTM_GETNSID, &[0; NAMESPACE_HEADER]).unwrap_or_default();
    let numbers =
        namespaces.iter().filter_map(|body| Attributes::after(NAMESPACE_HEADER, body).get(NETNSA_NSID));
    let list = |number| Device::list(&netlink::attribute(libc::IFLA_TARGET_NETNSID, number));
    numbers.flat_map(|number| list(number).unwrap_or_default()).collect()
}
