//! Ways round a filtered device's hook that cannot be closed from there, and so make the status unhealthy.
//!
//! None refuses a load: the rest of the traffic is better filtered than not. Each message gives the remedy.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::{fs, io};

use super::device::{Device, MacAddress, Topology, reachable};
use super::kind::Kind;
use super::netfilter::{self, Families, Flowtable};
use super::stations;

/// Asks the kernel each question at most once, and only if some device raises it.
pub(super) struct Bypasses<'a> {
    topology: &'a Topology,
    translated: LazyCell<io::Result<Families>>,
    flowtables: LazyCell<io::Result<Vec<Flowtable>>>,
    pppoe_devices: LazyCell<BTreeSet<String>>,
    /// The addresses of devices in other namespaces that take no frames from siblings.
    apart_elsewhere: LazyCell<BTreeSet<MacAddress>>,
}

impl<'a> Bypasses<'a> {
    pub(super) fn new(topology: &'a Topology) -> Self {
        Self {
            topology,
            translated: LazyCell::new(netfilter::translated),
            flowtables: LazyCell::new(Flowtable::list),
            pppoe_devices: LazyCell::new(pppoe_devices),
            apart_elsewhere: LazyCell::new(|| {
                let is_apart = |device: &Device| !matches!(device.kind, Kind::Macvlan { bridges: true, .. });
                stations::devices_elsewhere()
                    .into_iter()
                    .filter(is_apart)
                    .filter_map(|it| it.address)
                    .collect()
            }),
        }
    }

    /// `secondary` are the device's [secondary addresses](stations::secondary_addresses). `tracks_in_stack`
    /// says that its policy has `state`, and runs where the stack's own packets pass it too.
    pub(super) fn of(&self, device: &Device, secondary: &[MacAddress], tracks_in_stack: bool) -> Vec<String> {
        let unreadable =
            |error: &io::Error| format!("cannot tell whether netfilter goes round the filter: {error}");
        let in_netfilter = [self.bridge_netfilter(device), self.flowtable(device)];
        let in_netfilter =
            in_netfilter.into_iter().filter_map(|it| it.unwrap_or_else(|e| Some(unreadable(e))));
        in_netfilter.chain(self.macvlans(device, secondary, tracks_in_stack)).collect()
    }

    /// br_netfilter runs netfilter's prerouting on the bridge's port, so packets come to the bridge translated.
    fn bridge_netfilter(&self, device: &Device) -> Result<Option<String>, &io::Error> {
        let stack = [vec![device], reachable(device, |upper| self.topology.lower(upper))].concat();
        let bridge = stack[stack.len() - 1];
        let Kind::Bridge(options) = bridge.kind else { return Ok(None) };
        let setting = |name, own| netfilter::bridge_setting(name).is_some_and(|is_on| is_on || own);
        let is_tagged = stack.iter().any(|it| it.kind == Kind::Vlan) && !options.filters_vlans;
        let ipv4 = setting("call-iptables", options.calls_iptables);
        let ipv6 = setting("call-ip6tables", options.calls_ip6tables);
        if !(ipv4 || ipv6) || is_tagged && !setting("filter-vlan-tagged", false) {
            return Ok(None);
        }
        let translated = self.translated.as_ref()?;
        Ok((ipv4 && translated.ipv4 || ipv6 && translated.ipv6).then(|| {
            format!(
                "{}: br_netfilter applies NAT on the ports of {}, so the filter sees translated addresses and ports, \
                 and `state` misses masqueraded replies; name the ports instead, or set the sysctls \
                 net.bridge.bridge-nf-call-iptables and bridge-nf-call-ip6tables to 0",
                device.name, bridge.name
            )
        }))
    }

    /// A flowtable takes its flows from the lowest device, and forwards them past the VLAN, bridge and PPPoE
    /// devices above. In hardware it forwards them past every device.
    fn flowtable(&self, device: &Device) -> Result<Option<String>, &io::Error> {
        let tables = self.flowtables.as_ref()?;
        if tables.is_empty() {
            return Ok(None);
        }
        let below = reachable(device, |upper| match upper.kind {
            Kind::Vlan => self.topology.lower(upper).into_iter().collect(),
            Kind::Bridge(_) => self.topology.members(upper).collect(),
            Kind::Ppp => self.pppoe_devices.iter().filter_map(|name| self.topology.named(name)).collect(),
            _ => Vec::new(),
        });
        Ok(tables.iter().find_map(|table| {
            let itself = table.is_in_hardware.then_some(device);
            let taken = below.iter().copied().chain(itself).find(|it| table.takes_from(&it.name))?;
            Some(format!(
                "{0}: the flowtable {1} forwards its flows from {2}, past the filter; take {2} out of its devices{3}",
                device.name,
                table.name,
                taken.name,
                if table.is_in_hardware { ", and `flags offload` off it" } else { "" }
            ))
        }))
    }

    /// Macvlans in bridge mode hand each other frames that never pass the driver below or its egress hook.
    /// Unicast frames do pass its TC ingress.
    fn macvlans(&self, device: &Device, secondary: &[MacAddress], tracks_in_stack: bool) -> Option<String> {
        let children: Vec<&Device> = self.topology.children(device).filter(|child| child.is_up).collect();
        let siblings =
            |is_tap| children.iter().filter(move |it| it.kind == Kind::Macvlan { bridges: true, is_tap });
        let own = siblings(false).next();
        // A master's addresses are its members' secondary ones.
        if own.is_none() && !tracks_in_stack
            || self.topology.master(device).is_some_and(|it| it.kind != Kind::Vrf)
        {
            return None;
        }
        let guests = siblings(true).count() + self.siblings_elsewhere(&children, secondary);
        let remedy = "put them in mode vepa or private";
        match own {
            Some(own) if guests > 0 => Some(format!(
                "{}: its macvlans in bridge mode, of containers or virtual machines, reach this host's {} round the \
                 filter; {remedy}, or filter {1} instead",
                device.name, own.name
            )),
            None if guests > 1 => Some(format!(
                "{}: its macvlans in bridge mode pass the filter on their way to each other, but their flows are not \
                 recorded, so `state` takes the answers for new; {remedy}, or use mode native",
                device.name
            )),
            _ => None,
        }
    }

    /// How many secondary addresses may be those of bridge-mode macvlans in other namespaces.
    fn siblings_elsewhere(&self, children: &[&Device], secondary: &[MacAddress]) -> usize {
        let vlans = children.iter().filter(|child| child.kind == Kind::Vlan && !secondary.is_empty());
        let passed_down = vlans.flat_map(|vlan| stations::secondary_addresses(vlan).unwrap_or_default());
        let known: BTreeSet<_> =
            children.iter().filter_map(|child| child.address).chain(passed_down).collect();
        secondary.iter().filter(|it| !known.contains(*it) && !self.apart_elsewhere.contains(*it)).count()
    }
}

/// The devices that carry PPPoE sessions. The kernel does not say which ppp device each belongs to.
fn pppoe_devices() -> BTreeSet<String> {
    let sessions = fs::read_to_string("/proc/net/pppoe").unwrap_or_default();
    sessions.lines().skip(1).filter_map(|line| line.split_whitespace().last()).map(Into::into).collect()
}
