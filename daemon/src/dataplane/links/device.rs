//! What the kernel says about each interface, and how they are stacked.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::kind::{Framing, Kind};
use super::netlink::{self, Attributes};
use crate::kernel::bpf::{IfIndex, ProgramId};

pub(super) type MacAddress = [u8; 6];

#[derive(Clone, Debug)]
pub(super) struct Device {
    pub index: IfIndex,
    pub name: String,
    /// As `ip link property add` and udev give them.
    pub alternative_names: Vec<String>,
    pub kind: Kind,
    /// As in `ip link add type KIND`; empty for hardware.
    pub kind_name: String,
    pub framing: Framing,
    pub address: Option<MacAddress>,
    pub is_up: bool,
    pub is_promiscuous: bool,
    pub mtu: u32,
    /// The bridge, bond or VRF that it belongs to.
    pub master: Option<IfIndex>,
    /// The device whose frames a VLAN, macvlan or ipvlan device takes, if that is in this namespace.
    pub lower: Option<IfIndex>,
    /// The ID of a VLAN device.
    pub vlan: Option<u16>,
    /// Its native or generic XDP program.
    pub xdp: Option<ProgramId>,
}

/// The size of `ifinfomsg`.
pub(super) const HEADER: usize = 16;
const IFLA_VLAN_ID: u16 = 1;
const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;

impl Device {
    /// `more` are further attributes of the request.
    pub(super) fn list(more: &[u8]) -> io::Result<Vec<Self>> {
        let skip_statistics = (libc::RTEXT_FILTER_SKIP_STATS as u32).to_ne_bytes();
        let request =
            [&[0; HEADER], &*netlink::attribute(libc::IFLA_EXT_MASK, &skip_statistics), more].concat();
        Ok(netlink::dump(libc::RTM_GETLINK, &request)?.iter().filter_map(|body| Self::decode(body)).collect())
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let hardware = u16::from_ne_bytes(*body.get(2..)?.first_chunk()?);
        let flags = netlink::word(body, 8)? as libc::c_int;
        // One pass, since there are some forty attributes and a thousand devices.
        let mut by_kind = [Attributes::default(); libc::IFLA_PROP_LIST as usize + 1];
        for (kind, value) in Attributes::after(HEADER, body).all() {
            if let Some(place) = by_kind.get_mut(usize::from(kind)) {
                *place = Attributes::after(0, value);
            }
        }
        let nested = |kind: u16| by_kind[usize::from(kind)];
        let word = |kind| netlink::word(nested(kind).bytes(), 0);

        let info = nested(libc::IFLA_LINKINFO);
        let kind_name = info.text(libc::IFLA_INFO_KIND).unwrap_or_default();
        let kind = Kind::of(&kind_name, hardware, info.nested(libc::IFLA_INFO_DATA));
        let has_lower = kind.has_lower() && word(libc::IFLA_LINK_NETNSID).is_none();
        let names = nested(libc::IFLA_PROP_LIST).all().filter(|(kind, _)| *kind == libc::IFLA_ALT_IFNAME);
        let vlan = info.nested(libc::IFLA_INFO_DATA).get(IFLA_VLAN_ID).filter(|_| kind == Kind::Vlan);
        let xdp = nested(libc::IFLA_XDP);
        Some(Self {
            index: IfIndex(netlink::word(body, 4)?),
            name: netlink::text(nested(libc::IFLA_IFNAME).bytes()),
            alternative_names: names.map(|(_, name)| netlink::text(name)).collect(),
            kind,
            kind_name,
            framing: Framing::of(kind, hardware, flags),
            address: nested(libc::IFLA_ADDRESS).bytes().try_into().ok(),
            is_up: flags & libc::IFF_UP != 0,
            is_promiscuous: word(libc::IFLA_PROMISCUITY) != Some(0),
            mtu: word(libc::IFLA_MTU).unwrap_or(0),
            master: word(libc::IFLA_MASTER).map(IfIndex),
            lower: word(libc::IFLA_LINK).filter(|_| has_lower).map(IfIndex),
            vlan: vlan.and_then(|id| id.try_into().ok()).map(u16::from_ne_bytes),
            xdp: xdp.word(IFLA_XDP_DRV_PROG_ID).or(xdp.word(IFLA_XDP_SKB_PROG_ID)).map(ProgramId),
        })
    }

    /// Its name, and then its alternative names.
    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&self.name).chain(&self.alternative_names).map(String::as_str)
    }

    pub(super) fn has_ethernet(&self) -> bool {
        self.framing == Framing::Ethernet
    }
}

/// All the devices of the namespace at one moment, indexed so that no question looks through them all.
pub(super) struct Topology {
    devices: BTreeMap<IfIndex, Device>,
    by_name: BTreeMap<String, IfIndex>,
    /// By master.
    members: BTreeMap<IfIndex, Vec<IfIndex>>,
    /// By lower device.
    children: BTreeMap<IfIndex, Vec<IfIndex>>,
}

impl Topology {
    pub(super) fn read() -> io::Result<Self> {
        Device::list(&[]).map(Self::of)
    }

    pub(super) fn of(devices: Vec<Device>) -> Self {
        let (mut members, mut children) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
        for device in &devices {
            if let Some(master) = device.master {
                members.entry(master).or_default().push(device.index);
            }
            if let Some(lower) = device.lower {
                children.entry(lower).or_default().push(device.index);
            }
        }
        let by_name = devices.iter().map(|device| (device.name.clone(), device.index)).collect();
        Self {
            by_name,
            devices: devices.into_iter().map(|device| (device.index, device)).collect(),
            members,
            children,
        }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Device> {
        self.devices.values()
    }

    pub(super) fn has(&self, index: IfIndex) -> bool {
        self.devices.contains_key(&index)
    }

    pub(super) fn get(&self, index: IfIndex) -> Option<&Device> {
        self.devices.get(&index)
    }

    pub(super) fn named(&self, name: &str) -> Option<&Device> {
        self.devices.get(self.by_name.get(name)?)
    }

    pub(super) fn master(&self, device: &Device) -> Option<&Device> {
        self.devices.get(&device.master?)
    }

    pub(super) fn lower(&self, device: &Device) -> Option<&Device> {
        self.devices.get(&device.lower?)
    }

    pub(super) fn members(&self, master: &Device) -> impl Iterator<Item = &Device> + use<'_> {
        self.members.get(&master.index).into_iter().flatten().map(|index| &self.devices[index])
    }

    /// The VLAN, macvlan and ipvlan devices directly on `lower`.
    pub(super) fn children(&self, lower: &Device) -> impl Iterator<Item = &Device> + use<'_> {
        self.children.get(&lower.index).into_iter().flatten().map(|index| &self.devices[index])
    }

    /// The devices that receive some of its frames after it, directly or through others. A VRF receives none.
    pub(super) fn uppers<'a>(&'a self, device: &'a Device) -> Vec<&'a Device> {
        reachable(device, |device| {
            self.master(device)
                .filter(|master| master.kind != Kind::Vrf)
                .into_iter()
                .chain(self.children(device))
        })
    }
}

/// The devices that one or more steps lead to from `start`, the nearest first.
pub(super) fn reachable<'a, I: IntoIterator<Item = &'a Device>>(
    start: &'a Device,
    step: impl Fn(&'a Device) -> I,
) -> Vec<&'a Device> {
    let (mut found, mut seen) = (vec![start], BTreeSet::from([start.index]));
    let mut at = 0;
    while let Some(&device) = found.get(at) {
        found.extend(step(device).into_iter().filter(|next| seen.insert(next.index)));
        at += 1;
    }
    found.split_off(1)
}

/// The name of a program, if the kernel tells: that takes `CAP_SYS_ADMIN`.
pub(super) fn program_name(id: ProgramId) -> Option<String> {
    let program =
        aya::programs::loaded_programs().map_while(Result::ok).find(|program| program.id() == id.0)?;
    program.name_as_str().filter(|name| !name.is_empty()).map(Into::into)
}

#[cfg(test)]
impl Device {
    /// An Ethernet device that is up, with nothing on or under it.
    pub(super) fn example(index: u32, name: &str, kind_name: &str) -> Self {
        Self {
            index: IfIndex(index),
            name: name.into(),
            alternative_names: Vec::new(),
            kind: Kind::of(kind_name, libc::ARPHRD_ETHER, Attributes::default()),
            kind_name: kind_name.into(),
            framing: Framing::Ethernet,
            address: None,
            is_up: true,
            is_promiscuous: false,
            mtu: 1500,
            master: None,
            lower: None,
            vlan: None,
            xdp: None,
        }
    }
}
