//! What the kernel says about each interface.

use std::io;

use super::netlink::{self, Attributes};
use crate::kernel::bpf::{IfIndex, ProgramId};

#[derive(Clone, Debug)]
pub(crate) struct Device {
    pub index: IfIndex,
    pub name: String,
    /// As in `ip link add type KIND`; empty for hardware.
    pub kind: String,
    pub is_loopback: bool,
    pub has_ethernet: bool,
    pub mtu: u32,
    /// The bridge or bond that it belongs to.
    pub master: Option<IfIndex>,
    /// The device whose frames a VLAN or macvlan device takes.
    pub lower: Option<IfIndex>,
    /// Its native or generic XDP program.
    pub xdp: Option<ProgramId>,
}

/// The size of `ifinfomsg`.
const HEADER: usize = 16;
const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;

impl Device {
    pub(crate) fn list() -> io::Result<Vec<Self>> {
        let skip_statistics = (libc::RTEXT_FILTER_SKIP_STATS as u32).to_ne_bytes();
        let request = [vec![0; HEADER], netlink::attribute(libc::IFLA_EXT_MASK, &skip_statistics)].concat();
        Ok(netlink::dump(libc::RTM_GETLINK, &request)?.iter().filter_map(|body| Self::decode(body)).collect())
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let hardware = u16::from_ne_bytes(*body.get(2..)?.first_chunk()?);
        let attributes = Attributes::after(HEADER, body);
        let kind = attributes.nested(libc::IFLA_LINKINFO).text(libc::IFLA_INFO_KIND).unwrap_or_default();
        // Other kinds give a veth's peer or a tunnel's underlay here, which see different packets.
        let has_lower = ["vlan", "macvlan", "macvtap", "ipvlan", "ipvtap"].contains(&&*kind)
            && attributes.get(libc::IFLA_LINK_NETNSID).is_none();
        let xdp = attributes.nested(libc::IFLA_XDP);
        Some(Self {
            index: IfIndex(netlink::word(body, 4)?),
            name: attributes.text(libc::IFLA_IFNAME)?,
            kind,
            is_loopback: hardware == libc::ARPHRD_LOOPBACK,
            has_ethernet: matches!(hardware, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK),
            mtu: attributes.word(libc::IFLA_MTU).unwrap_or(0),
            master: attributes.word(libc::IFLA_MASTER).map(IfIndex),
            lower: attributes.word(libc::IFLA_LINK).filter(|_| has_lower).map(IfIndex),
            xdp: xdp.word(IFLA_XDP_DRV_PROG_ID).or(xdp.word(IFLA_XDP_SKB_PROG_ID)).map(ProgramId),
        })
    }

    /// The devices that receive some of its frames after it, directly or through others.
    pub(crate) fn uppers<'a>(&self, all: &'a [Self]) -> Vec<&'a Self> {
        let is_on = |upper: &Self, lower: &Self| {
            lower.master == Some(upper.index) || upper.lower == Some(lower.index)
        };
        let mut found: Vec<&Self> = all.iter().filter(|upper| is_on(upper, self)).collect();
        let mut at = 0;
        while let Some(&lower) = found.get(at) {
            for upper in all.iter().filter(|upper| is_on(upper, lower)) {
                if found.iter().all(|known| known.index != upper.index) {
                    found.push(upper);
                }
            }
            at += 1;
        }
        found
    }
}

/// The name of a program, if the kernel tells: that takes `CAP_SYS_ADMIN`.
pub(super) fn program_name(id: ProgramId) -> Option<String> {
    let program =
        aya::programs::loaded_programs().map_while(Result::ok).find(|program| program.id() == id.0)?;
    program.name_as_str().filter(|name| !name.is_empty()).map(Into::into)
}
