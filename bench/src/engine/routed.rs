//! inplay under its daemon, which keeps the copy of the addresses, on a sealed host that routes all by one link.

use std::os::fd::AsFd;

use anyhow::Result;
use inplay_common::field::Family;
use inplay_tests::Daemon;

use super::bpf::{self, Hook};
use super::devices::Devices;
use super::release::PINS;
use super::{Column, Driven};
use crate::tools::Scratch;
use crate::work::only_interface;

pub struct Routed {
    pub program: Driven,
    _daemon: Daemon,
}

impl Routed {
    /// `is_own` says whether the host has the address that the packets of the bans go to.
    pub fn new(
        column: Column,
        policy: &str,
        family: Family,
        is_own: bool,
        scratch: &Scratch,
    ) -> Result<Self> {
        let devices = Devices::new(&only_interface(), scratch)?;
        let host = &devices.host;
        host.sysctl("net.ipv4.ip_forward", "1");
        host.sysctl("net.ipv6.conf.all.disable_ipv6", "0");
        host.sysctl("net.ipv6.conf.all.forwarding", "1");
        host.sh("ip link set eth0 up");
        host.address(
            "eth0",
            if is_own { &["198.19.0.1/32", "2001:2::1/128"] } else { &["198.19.9.9/32", "2001:2::9/128"] },
        );
        host.sh("ip route add default dev eth0; ip -6 route add default dev eth0");
        let daemon = Daemon::start(host, policy, &["--iface", "eth0", "--mode", "native"]);
        let program = host.run(|| bpf::open_pinned(&format!("{PINS}/xdp")))?;
        let program = Driven::new(column, (Hook::XdpFrags, program.as_fd()), family, &devices, scratch)?;
        Ok(Self { program, _daemon: daemon })
    }
}
