//! Finds the filtered interface and the VLAN by which a packet would leave.
//!
//! The kernel is asked for the route, as `ip route get` asks. The device of that route is filtered itself, or
//! the way goes on down: from a VLAN device to the one under it, from a bond to its members, which share their
//! flows, and from a bridge to the port behind which it knows the next hop to be.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use inplay_common::flow::Origin;
use rustc_hash::FxHashMap;

use super::device::{self, Device, MacAddress, Topology};
use super::kind::Kind;
use super::netlink::{self, Attributes, Connection};
use crate::kernel::bpf::IfIndex;

/// The size of `rtmsg`, and of `ndmsg`.
const HEADER: usize = 12;
const RTA_VIA: u16 = 18;

/// What routing sees of a packet: after destination NAT, and before source NAT.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::dataplane) struct Routed {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub mark: u32,
    /// The device that its socket is bound to.
    pub device: Option<IfIndex>,
}

#[derive(Clone, Copy)]
struct Route {
    device: IfIndex,
    next_hop: IpAddr,
}

pub(in crate::dataplane) struct Exits {
    filtered: BTreeSet<IfIndex>,
    topology: Topology,
    neighbours: FxHashMap<(IfIndex, IpAddr), MacAddress>,
    /// By bridge, the port of each station.
    ports: FxHashMap<(IfIndex, MacAddress), IfIndex>,
    kernel: Connection,
    known: FxHashMap<Routed, Option<Origin>>,
}

impl Exits {
    pub(in crate::dataplane) fn read(filtered: BTreeSet<IfIndex>) -> io::Result<Self> {
        let topology = Topology::read()?;
        let is_bridge = |device: &Device| matches!(device.kind, Kind::Bridge(_));
        let has_ports = filtered.iter().filter_map(|it| topology.master(topology.get(*it)?)).any(is_bridge);
        let (neighbours, ports) = if has_ports { (neighbours()?, ports()?) } else { Default::default() };
        let kernel = Connection::open(libc::NETLINK_ROUTE)?;
        Ok(Self { filtered, topology, neighbours, ports, kernel, known: FxHashMap::default() })
    }

    pub(in crate::dataplane) fn of(&mut self, packet: Routed) -> Option<Origin> {
        if let Some(exit) = self.known.get(&packet) {
            return *exit;
        }
        let exit = self.route(packet).and_then(|route| self.under(route));
        *self.known.entry(packet).or_insert(exit)
    }

    fn route(&self, packet: Routed) -> Option<Route> {
        let Routed { source, destination, mark, device } = packet;
        // Such an address is on every link.
        if device.is_none() && matches!(destination, IpAddr::V6(it) if it.is_unicast_link_local()) {
            return None;
        }
        let index = |kind, device: IfIndex| netlink::attribute(kind, &device.0.to_ne_bytes());
        let from = [
            netlink::address_attribute(libc::RTA_SRC, source),
            netlink::attribute(libc::RTA_MARK, &mark.to_ne_bytes()),
        ];
        let bound = device.map(|device| index(libc::RTA_OIF, device)).unwrap_or_default();
        let ask = |more: &[u8]| self.ask(destination, &[&from.concat(), more].concat());
        // A source that is not this host's is routed as something that has arrived.
        let arrival = self.ask(source, &[]).filter(|_| device.is_none());
        arrival.and_then(|back| ask(&index(libc::RTA_IIF, back.device))).or_else(|| ask(&bound))
    }

    /// The route to `destination`, if it leads to one other host.
    fn ask(&self, destination: IpAddr, more: &[u8]) -> Option<Route> {
        let (family, bits) = if destination.is_ipv4() { (libc::AF_INET, 32) } else { (libc::AF_INET6, 128) };
        let mut header = [0; HEADER];
        header[..3].copy_from_slice(&[family as u8, bits, if more.is_empty() { 0 } else { bits }]);
        let request = [&header, &*netlink::address_attribute(libc::RTA_DST, destination), more].concat();
        let body = self.kernel.get(libc::RTM_GETROUTE, &request).ok()?;
        let route = Attributes::after(HEADER, &body);
        let gateway = route.get(libc::RTA_GATEWAY).or_else(|| route.get(RTA_VIA)?.get(2..));
        (*body.get(7)? == libc::RTN_UNICAST).then_some(Route {
            device: IfIndex(route.word(libc::RTA_OIF)?),
            next_hop: gateway.and_then(netlink::address).unwrap_or(destination),
        })
    }

    fn under(&self, route: Route) -> Option<Origin> {
        let (mut device, mut vlan) = (self.topology.get(route.device)?, 0);
        while !self.filtered.contains(&device.index) {
            // The tag that is added last is the outer one.
            vlan = device.vlan.unwrap_or(vlan);
            device = match device.kind {
                Kind::Bond => self.topology.members(device).find(|it| self.filtered.contains(&it.index))?,
                Kind::Bridge(_) => {
                    let station = self.neighbours.get(&(route.device, route.next_hop))?;
                    self.topology.get(*self.ports.get(&(device.index, *station))?)?
                }
                _ => self.topology.lower(device)?,
            };
        }
        Some(Origin { ifindex: device.index.0, vlan: vlan.into() })
    }
}

fn neighbours() -> io::Result<FxHashMap<(IfIndex, IpAddr), MacAddress>> {
    let decode = |body: &Vec<u8>| {
        let (device, entry, station) = station(body)?;
        Some(((device, netlink::address(entry.get(libc::NDA_DST)?)?), station))
    };
    Ok(netlink::dump(libc::RTM_GETNEIGH, &[0; HEADER])?.iter().filter_map(decode).collect())
}

fn ports() -> io::Result<FxHashMap<(IfIndex, MacAddress), IfIndex>> {
    const NDA_MASTER: u16 = 9;
    let mut request = [0; device::HEADER];
    request[0] = libc::AF_BRIDGE as u8;
    let decode = |body: &Vec<u8>| {
        let (port, entry, station) = station(body)?;
        let bridge = IfIndex(entry.word(NDA_MASTER)?);
        // A bridge lists its own address on itself.
        (bridge != port).then_some(((bridge, station), port))
    };
    Ok(netlink::dump(libc::RTM_GETNEIGH, &request)?.iter().filter_map(decode).collect())
}

/// The device, the attributes and the Ethernet address of a neighbour.
fn station(body: &[u8]) -> Option<(IfIndex, Attributes<'_>, MacAddress)> {
    let entry = Attributes::after(HEADER, body);
    Some((IfIndex(netlink::word(body, 4)?), entry, entry.get(libc::NDA_LLADDR)?.try_into().ok()?))
}
