//! The little that must be known of netfilter's rules: where they translate addresses, and their flowtables.

use std::{fs, io};

use super::netlink::{self, Attributes, NETFILTER_HEADER};

const GET_TABLES: u16 = 10 << 8 | 1;
const GET_CHAINS: u16 = 10 << 8 | 4;
const GET_FLOWTABLES: u16 = 10 << 8 | 23;
const CHAIN_USE: u16 = 6;
const CHAIN_TYPE: u16 = 7;
const FLOWTABLE_NAME: u16 = 2;
const FLOWTABLE_HOOK: u16 = 3;
const FLOWTABLE_USE: u16 = 4;
const FLOWTABLE_FLAGS: u16 = 7;
const HOOK_DEVICES: u16 = 3;
const DEVICE_PREFIX: u16 = 2;
const HARDWARE_OFFLOAD: u32 = 1;

/// The families for which something holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Families {
    pub ipv4: bool,
    pub ipv6: bool,
}

/// Those that have a NAT chain with rules, or the nat table of legacy iptables.
pub(super) fn translated() -> io::Result<Families> {
    let has_nat = |file| fs::read_to_string(file).is_ok_and(|tables| tables.lines().any(|it| it == "nat"));
    let mut families =
        Families { ipv4: has_nat("/proc/net/ip_tables_names"), ipv6: has_nat("/proc/net/ip6_tables_names") };
    for body in list(GET_CHAINS)? {
        let chain = Attributes::after(NETFILTER_HEADER, &body);
        if chain.text(CHAIN_TYPE).as_deref() == Some("nat") && chain.word(CHAIN_USE) != Some(0) {
            let family = body.first().map_or(libc::NFPROTO_INET, |family| (*family).into());
            families.ipv4 |= family != libc::NFPROTO_IPV6;
            families.ipv6 |= family != libc::NFPROTO_IPV4;
        }
    }
    Ok(families)
}

pub(crate) fn count_nft_tables() -> io::Result<usize> {
    Ok(list(GET_TABLES)?.len())
}

/// Whether one of br_netfilter's sysctls is on. `None` while the module is not loaded.
pub(super) fn bridge_setting(name: &str) -> Option<bool> {
    fs::read_to_string(format!("/proc/sys/net/bridge/bridge-nf-{name}")).ok().map(|value| value.trim() != "0")
}

#[derive(Debug)]
pub(super) struct Flowtable {
    pub name: String,
    pub is_in_hardware: bool,
    devices: Vec<String>,
    prefixes: Vec<String>,
}

impl Flowtable {
    /// Those that some rule adds flows to.
    pub(super) fn list() -> io::Result<Vec<Self>> {
        Ok(list(GET_FLOWTABLES)?
            .iter()
            .filter_map(|body| Self::decode(Attributes::after(NETFILTER_HEADER, body)))
            .collect())
    }

    fn decode(table: Attributes) -> Option<Self> {
        let devices = |are_prefixes| {
            let all = table.nested(FLOWTABLE_HOOK).nested(HOOK_DEVICES).all();
            all.filter(|(kind, _)| (*kind == DEVICE_PREFIX) == are_prefixes)
                .map(|(_, it)| netlink::text(it))
                .collect()
        };
        (table.word(FLOWTABLE_USE) != Some(0)).then(|| Self {
            name: table.text(FLOWTABLE_NAME).unwrap_or_default(),
            is_in_hardware: u32::from_be(table.word(FLOWTABLE_FLAGS).unwrap_or(0)) & HARDWARE_OFFLOAD != 0,
            devices: devices(false),
            prefixes: devices(true),
        })
    }

    pub(super) fn takes_from(&self, device: &str) -> bool {
        self.devices.iter().any(|it| it == device) || self.prefixes.iter().any(|it| device.starts_with(it))
    }
}

/// A kernel without nftables has nothing to list.
fn list(request: u16) -> io::Result<Vec<Vec<u8>>> {
    match netlink::dump_netfilter(request, &[0; NETFILTER_HEADER]) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EPROTONOSUPPORT | libc::EINVAL)) => {
            Ok(Vec::new())
        }
        listing => listing,
    }
}
