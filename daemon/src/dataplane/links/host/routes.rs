//! The devices by which this machine would answer each source.
//!
//! Nothing here knows how routes and rules choose. The prefixes of all tables divide the addresses into parts
//! that the kernel treats alike, and it is asked about one address of each.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use inplay_common::field::Family;
use inplay_common::host::Hops;
use inplay_common::packet::Address;

use super::super::device::Topology;
use super::super::netlink::{self, Attributes, Connection};
use super::addresses;
use crate::kernel::bpf::IfIndex;
use crate::kernel::{MOST_ENTRIES, Network};

/// The size of `rtmsg`, and of a rule's header, which starts alike.
const HEADER: usize = 12;
/// The size of `rtnexthop`.
const HOP_HEADER: usize = 8;
const RTM_F_FIB_MATCH: u32 = 0x2000;
const FRA_FWMARK: u16 = 10;

pub(super) struct Route {
    pub network: Network,
    pub kind: u8,
}

fn header(family: Family) -> [u8; HEADER] {
    let mut header = [0; HEADER];
    header[0] = if family == Family::V4 { libc::AF_INET } else { libc::AF_INET6 } as u8;
    header
}

fn width(family: Family) -> u32 {
    if family == Family::V4 { 32 } else { 128 }
}

/// The prefix in the attribute `kind` of a route or a rule, whose length is at `at` in its header.
fn network(family: Family, body: &[u8], kind: u16, at: usize) -> Option<Network> {
    let address = Attributes::after(HEADER, body).get(kind).and_then(netlink::address);
    let free_bits = width(family).checked_sub((*body.get(at)?).into())?;
    Some(Network { family, first: address.map_or(0, |it| Network::of(it).first), free_bits })
}

/// Shows `visit` the routes of one table or of all, for as long as it asks for more.
pub(super) fn each(
    kernel: &Connection,
    family: Family,
    table: Option<u8>,
    mut visit: impl FnMut(Route) -> bool,
) -> io::Result<()> {
    let mut request = header(family);
    request[4] = table.unwrap_or(0);
    let listed = kernel.list_while(libc::RTM_GETROUTE, &request, |body| {
        let route = network(family, body, libc::RTA_DST, 1).filter(|_| body[0] == request[0]);
        route.zip(body.get(7)).is_none_or(|(network, kind)| visit(Route { network, kind: *kind }))
    });
    // A table comes to be with its first route.
    listed.or_else(|error| if error.raw_os_error() == Some(libc::ENOENT) { Ok(()) } else { Err(error) })
}

/// `pulse` is called now and then, since this can take a second.
pub(super) fn list(pulse: impl Fn()) -> io::Result<BTreeMap<Network, Hops>> {
    let (router, mut all) = (Router::new()?, BTreeMap::new());
    for family in [Family::V4, Family::V6] {
        let everything = Network { family, first: 0, free_bits: width(family) };
        let (mut networks, mut sources) = (BTreeSet::from([everything]), vec![None]);
        each(&Connection::open_strict()?, family, None, |route| {
            networks.insert(route.network);
            networks.len() <= MOST_ENTRIES / 2
        })?;
        if networks.len() > MOST_ENTRIES / 2 {
            // The kernel itself then answers, but for the other hops of a route that has several.
            if forwards(family) {
                continue;
            }
            let most = MOST_ENTRIES / 2;
            return Err(io::Error::other(format!(
                "there are more than {most} in one family, and forwarding is off"
            )));
        }
        let rules = rules(family)?;
        networks.extend(rules.iter().filter_map(|rule| network(family, rule, libc::RTA_DST, 1)));
        let chosen = rules.iter().filter_map(|rule| network(family, rule, libc::RTA_SRC, 2));
        let chosen: Vec<Network> = chosen.filter(|it| *it != everything).collect();
        let own = if chosen.is_empty() { Vec::new() } else { addresses::own()? };
        let within = |network: &Network| {
            let is_within =
                |it: Network| it.family == family && (network.first..=network.last()).contains(&it.first);
            own.iter().copied().find(|address| is_within(Network::of(*address)))
        };
        sources.extend(chosen.iter().filter_map(within).map(Some).take(Hops::default().0.len()));
        for (count, (network, sample)) in samples(networks).into_iter().enumerate() {
            let address = Address::from_bits(sample).to_ip(family);
            let devices: BTreeSet<IfIndex> = sources
                .iter()
                .flat_map(|source| router.ask(address, *source).map(|it| it.1).unwrap_or_default())
                .collect();
            let mut hops = Hops::default();
            hops.0.iter_mut().zip(devices).for_each(|(hop, device)| *hop = device.0);
            all.insert(network, hops);
            if count % 256 == 255 {
                pulse();
            }
        }
    }
    Ok(all)
}

/// A kernel without policy routing has none.
fn rules(family: Family) -> io::Result<Vec<Vec<u8>>> {
    let is_unsupported =
        |error: &io::Error| matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EAFNOSUPPORT));
    netlink::dump(libc::RTM_GETRULE, &header(family))
        .or_else(|error| if is_unsupported(&error) { Ok(Vec::new()) } else { Err(error) })
}

fn forwards(family: Family) -> bool {
    let path =
        format!("/proc/sys/net/{}/conf/all/forwarding", if family == Family::V4 { "ipv4" } else { "ipv6" });
    std::fs::read_to_string(path).is_ok_and(|value| value.trim() != "0")
}

/// For each of `networks`, an ordinary address that lies in no narrower one, if it has any.
fn samples(networks: BTreeSet<Network>) -> Vec<(Network, u128)> {
    let mut sorted: Vec<Network> = networks.into_iter().collect();
    sorted.sort_by_key(|network| (network.first, std::cmp::Reverse(network.free_bits)));
    let sample = |(at, network): (usize, &Network)| {
        // The lowest addresses mean this machine, or nobody.
        let lowest = if network.family == Family::V4 { 1 << 24 } else { 1 << 120 };
        let mut free =
            if network.first < lowest && network.last() >= lowest { lowest } else { network.first };
        for inner in &sorted[at + 1..] {
            if inner.first > free {
                break;
            }
            free = free.max(inner.last().checked_add(1)?);
        }
        (free <= network.last()).then_some((*network, free))
    };
    sorted.iter().enumerate().filter_map(sample).collect()
}

/// Where the kernel would send a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Destination {
    ThisMachine,
    /// By one of the interfaces with these names.
    Behind(Vec<String>),
    Nowhere,
}

/// Asks the kernel about single addresses, as `ip route get` does.
pub(crate) struct Router {
    kernel: Connection,
    topology: std::cell::OnceCell<Option<Topology>>,
}

impl Router {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { kernel: Connection::open(libc::NETLINK_ROUTE)?, topology: Default::default() })
    }

    pub(crate) fn destination(&self, address: IpAddr) -> Destination {
        let topology = self.topology.get_or_init(|| Topology::read().ok()).as_ref();
        let name = |device: &IfIndex| Some(topology?.get(*device)?.name.clone());
        match self.ask(address, None) {
            Some((libc::RTN_LOCAL, _)) => Destination::ThisMachine,
            Some((libc::RTN_UNICAST, devices)) => devices
                .iter()
                .map(name)
                .collect::<Option<_>>()
                .map_or(Destination::Nowhere, Destination::Behind),
            _ => Destination::Nowhere,
        }
    }

    /// Whether the machine forwards in either family.
    pub(crate) fn forwards() -> bool {
        [Family::V4, Family::V6].into_iter().any(forwards)
    }

    /// Whether some rule of policy routing goes by a packet's mark.
    pub(crate) fn minds_marks() -> io::Result<bool> {
        let all = [rules(Family::V4)?, rules(Family::V6)?].concat();
        Ok(all.iter().any(|rule| Attributes::after(HEADER, rule).get(FRA_FWMARK).is_some()))
    }

    /// The type of the route to `address`, and if it leads to other machines, the devices of all its hops.
    fn ask(&self, address: IpAddr, source: Option<IpAddr>) -> Option<(u8, Vec<IfIndex>)> {
        let family = Network::of(address).family;
        let mut request = header(family).to_vec();
        request[1..3].copy_from_slice(&[width(family) as u8, source.map_or(0, |_| width(family) as u8)]);
        request[8..].copy_from_slice(&RTM_F_FIB_MATCH.to_ne_bytes());
        request.extend(netlink::address_attribute(libc::RTA_DST, address));
        request.extend(source.iter().flat_map(|source| netlink::address_attribute(libc::RTA_SRC, *source)));
        let body = self.kernel.get(libc::RTM_GETROUTE, &request).ok()?;
        let (kind, route) = (*body.get(7)?, Attributes::after(HEADER, &body));
        let mut hops = route.get(libc::RTA_MULTIPATH).unwrap_or_default();
        let next = || {
            let (length, device) = (u16::from_ne_bytes(*hops.first_chunk()?), netlink::word(hops, 4)?);
            hops = hops.get(usize::from(length).max(HOP_HEADER).next_multiple_of(4)..).unwrap_or_default();
            Some(device)
        };
        let devices = route.word(libc::RTA_OIF).into_iter().chain(std::iter::from_fn(next));
        Some((kind, devices.filter(|_| kind == libc::RTN_UNICAST).map(IfIndex).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sample_has_its_network_as_its_longest_match() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut network = || {
                let free_bits = random.u32(..6);
                Network {
                    family: Family::V4,
                    first: 10 << 24 | random.u128(..32) >> free_bits << free_bits,
                    free_bits,
                }
            };
            let networks: BTreeSet<Network> = (0..12).map(|_| network()).collect();
            let longest = |address| {
                let holding = networks.iter().filter(|it| (it.first..=it.last()).contains(&address));
                holding.min_by_key(|it| it.free_bits).copied()
            };
            let found = samples(networks.clone());
            assert!(found.iter().all(|(network, sample)| longest(*sample) == Some(*network)), "{found:?}");
            let winners: BTreeSet<Network> = (0..32).filter_map(|low| longest(10 << 24 | low)).collect();
            assert_eq!(found.len(), winners.len());
        }
    }
}
