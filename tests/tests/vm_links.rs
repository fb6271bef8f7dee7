//! Links that not every kernel has a driver for, and the oldest kernel's way of attaching.
//! `cargo xtask vm` runs these on Linux 6.1.

#[path = "links/wire.rs"]
mod wire;

use std::net::UdpSocket;

use inplay_tests::{CommandExt, Daemon, Netns, Packet, patience, veth, wait_for};
use wire::{Wire, allowing};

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

#[track_caller]
fn assert_stacking_is_refused(gateway: &Netns, daemon: &mut Daemon, upper: &str) {
    daemon.stop();
    let mut run = gateway.inplay(["run"]);
    let refusal = run.arg(daemon.policy_path()).args(["--iface", "eth0", upper]).exits(1).stderr;
    assert!(refusal.contains("on top of eth0"), "{refusal}");
}

fn add_vlan(peer: &Netns, gateway: &Netns, id: u16) -> Wire {
    let name = format!("eth0.{id}");
    for host in [peer, gateway] {
        host.ip(&format!("link add {name} link eth0 up type vlan id {id}"));
        host.wait_until_up(&name);
    }
    Wire::new((peer, &name), (gateway, &name))
}

#[test]
#[ignore = "needs the 8021q driver"]
fn a_vlan_device_is_filtered_alone() {
    let (peer, gateway) = hosts();
    let (seven, eight) = (add_vlan(&peer, &gateway, 7), add_vlan(&peer, &gateway, 8));
    let mut daemon = Daemon::start(&gateway, &stateful("eth0.7"), &["--iface", "eth0.7"]);
    assert_at_tc(&daemon, "a VLAN device");
    open_flow(&gateway, "eth0.7");
    assert_eq!((seven.open(), eight.open()), (vec![1, 2], vec![1, 2, 3, 4]));
    assert_stacking_is_refused(&gateway, &mut daemon, "eth0.7");
}

#[test]
#[ignore = "needs the 8021q driver"]
fn a_trunk_that_strips_tags_moves_to_tc_and_keeps_its_vlans_flows_apart() {
    let (peer, gateway) = hosts();
    let daemon = Daemon::start(&gateway, &stateful("eth0"), &["--iface", "eth0"]);
    assert_eq!(daemon.status()["interfaces"][0]["mode"], "native");
    let (seven, eight) = (add_vlan(&peer, &gateway, 7), add_vlan(&peer, &gateway, 8));
    wait_for("the move to TC", || daemon.status()["interfaces"][0]["mode"] == "tc");
    assert_at_tc(&daemon, "rxvlan off");
    open_flow(&gateway, "eth0.7");
    assert_eq!((seven.open(), eight.open()), (vec![1, 2], vec![1]));
}

#[test]
#[ignore = "needs the bonding driver"]
fn a_bond_is_filtered_under_its_own_name_across_a_failover() {
    let (peer, gateway) = hosts();
    veth((&peer, "eth1"), (&gateway, "eth1"));
    gateway.sh("ip link add uplink type bond mode active-backup miimon 50
         for member in eth0 eth1; do ip link set $member down; ip link set $member master uplink; done
         ip link set uplink up");
    gateway.wait_until_up("uplink");
    let mut daemon = Daemon::start(&gateway, &stateful("uplink"), &["--iface", "uplink"]);
    assert_at_tc(&daemon, "on a bond");
    open_flow(&gateway, "uplink");
    for member in ["eth0", "eth1"] {
        peer.wait_until_up(member);
        wait_for("the member to take over", || {
            let args = ["link", "set", "uplink", "type", "bond", "active_slave", member];
            gateway.command("ip").args(args).finish().code == Some(0)
        });
        assert_eq!(Wire::new((&peer, member), (&gateway, "uplink")).open(), [1, 2]);
    }
    assert_stacking_is_refused(&gateway, &mut daemon, "uplink");
}

#[test]
#[ignore = "needs the WireGuard driver and `wg`"]
fn wireguard_is_filtered_inside_the_tunnel() {
    let (peer, gateway) = hosts();
    let keys = [&peer, &gateway].map(|host| host.sh("umask 077; wg genkey | tee /run/key | wg pubkey"));
    for (host, own, other) in [(&peer, 1, 2), (&gateway, 2, 1)] {
        host.sh(&format!(
            "ip address add 10.8.0.{own}/24 dev eth0
             ip link add wg0 type wireguard
             wg set wg0 private-key /run/key listen-port 51820 \
                peer {} endpoint 10.8.0.{other}:51820 allowed-ips 10.9.0.0/24
             ip address add 10.9.0.{own}/24 dev wg0
             ip link set wg0 up",
            keys[other - 1].trim()
        ));
    }
    let daemon = Daemon::start(&gateway, &stateful("wg0"), &["--iface", "wg0"]);
    assert_at_tc(&daemon, "no Ethernet header");
    let bind = |host: &Netns, address: &str| {
        let socket = host.bind(|| UdpSocket::bind(address));
        socket.set_read_timeout(Some(patience())).unwrap();
        socket
    };
    let (client, open, asking) =
        (bind(&peer, "10.9.0.1:4000"), bind(&gateway, "10.9.0.2:1"), bind(&gateway, "10.9.0.2:2"));
    let mut datagram = [0; 16];
    client.send_to(b"unasked", "10.9.0.2:2").unwrap();
    client.send_to(b"open", "10.9.0.2:1").unwrap();
    assert_eq!(open.recv(&mut datagram).unwrap(), 4);
    asking.send_to(b"?", "10.9.0.1:4000").unwrap();
    client.recv(&mut datagram).unwrap();
    client.send_to(b"answer", "10.9.0.2:2").unwrap();
    let length = asking.recv(&mut datagram).unwrap();
    assert_eq!(&datagram[..length], b"answer");
}

#[test]
#[ignore = "needs a kernel without TCX, before 6.6"]
fn an_old_kernel_gets_clsact_and_refuses_state_beside_an_ingress_qdisc() {
    let (peer, gateway) = hosts();
    let wire = Wire::new((&peer, "eth0"), (&gateway, "eth0"));
    let daemon = Daemon::start(&gateway, &stateful("eth0"), &["--iface", "eth0"]);
    assert!(gateway.sh("tc filter show dev eth0 egress").contains("inplay"));
    open_flow(&gateway, "eth0");
    assert_eq!(wire.open(), [1, 2]);

    assert_eq!(daemon.reload(&allowing(&[3])).code, Some(0));
    gateway.sh("tc qdisc add dev eth0 ingress");
    let refusal = daemon.reload(&stateful("eth0"));
    assert!(refusal.code == Some(1) && refusal.stderr.contains("clsact"), "{refusal:?}");
    assert_eq!(wire.open(), [3]);
}
