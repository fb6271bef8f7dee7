//! Links that not every kernel has a driver for, and the oldest kernel's way of attaching.
//! `cargo xtask vm` runs these on Linux 6.1.

mod clsact;
mod flowtables;
#[path = "../links/site.rs"]
mod site;
mod slices;
mod stacks;
mod tunnels;
#[path = "../links/wire.rs"]
mod wire;

use inplay_tests::{CommandExt, Daemon, Netns, Packet, veth, wait_for};
use site::*;
use wire::{LINK_LOCAL, Wire, allowing};

fn hosts() -> (Netns, Netns) {
    let (peer, gateway) = (Netns::quiet(), Netns::quiet());
    veth((&peer, "eth0"), (&gateway, "eth0"));
    (peer, gateway)
}

/// Accepts answers, and port 1 on `interface`.
fn stateful(interface: &str) -> String {
    format!("default drop\naccept state established\naccept in {interface} proto udp dport 1\n")
}

/// Sends out the packet that a wire's packets for port 2 answer.
fn open_flow(gateway: &Netns, interface: &str) {
    gateway.packet_socket(interface).send(&Packet::udp("10.9.0.2:2", "10.9.0.1:4000").frame());
}

#[track_caller]
fn assert_at_tc(daemon: &Daemon, reason: &str) {
    let interface = &daemon.status()["interfaces"][0];
    assert!(interface["mode"] == "tc" && interface["reason"].to_string().contains(reason), "{interface}");
}
