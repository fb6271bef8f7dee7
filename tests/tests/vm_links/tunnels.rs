//! Tunnels, whose devices may leave an outer header in front of the packet.

use std::io::ErrorKind;

use super::*;

#[derive(PartialEq)]
enum Rejects {
    Answered,
    Silent,
}

/// The peer is 10.9.0.1 inside the tunnel, and the gateway 10.9.0.2.
fn assert_filtered_inside(peer: &Netns, gateway: &Netns, tunnel: &str, rejects: Rejects) {
    let policy =
        format!("{}reject proto udp dport 3\ndrop proto udp dport 2 name \"unasked\"", stateful(tunnel));
    let daemon = Daemon::start(gateway, &policy, &["--iface", tunnel]);
    assert_at_tc(&daemon, "no Ethernet header");
    gateway.inplay(["status"]).exits(0);
    let client = udp(peer, "10.9.0.1:4000");
    let [open, asking, _rejected] = [1, 2, 3].map(|port| udp(gateway, &format!("10.9.0.2:{port}")));
    client.send_to(b"unasked", "10.9.0.2:2").unwrap();
    wait_for("the drop", || daemon.packets("unasked") == 1);
    client.send_to(b"open", "10.9.0.2:1").unwrap();
    assert_eq!(heard(&open), "open");
    asking.send_to(b"?", "10.9.0.1:4000").unwrap();
    assert_eq!(heard(&client), "?");
    client.send_to(b"answer", "10.9.0.2:2").unwrap();
    assert_eq!(heard(&asking), "answer");

    client.connect("10.9.0.2:3").unwrap();
    client.send(b"rejected").unwrap();
    if rejects == Rejects::Answered {
        assert_eq!(client.recv(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    } else {
        wait_for("the verdict", || daemon.stats()["events"]["reject_suppressed"]["packets"] == 1);
        assert_says(&daemon.status()["warnings"], "`reject` only drops there");
    }
}

/// Runs `script` at both ends, with `$own` and `$other` as 1 and 2. The hosts are 10.8.0.N and fd08::N on the
/// wire, and the script makes `tun0`.
fn tunnel(script: &str, rejects: Rejects) {
    let (peer, gateway) = (Netns::new(), Netns::new());
    veth((&peer, "eth0"), (&gateway, "eth0"));
    for (host, own, other) in [(&peer, 1, 2), (&gateway, 2, 1)] {
        host.address("eth0", &[&format!("10.8.0.{own}/24"), &format!("fd08::{own}/64")]);
        host.sh(&format!(
            "own={own} other={other}\n{script}\nip address add 10.9.0.$own/24 dev tun0\nip link set tun0 up"
        ));
    }
    assert_filtered_inside(&peer, &gateway, "tun0", rejects);
}

/// The security associations and policies of a tunnel, each with `selector` added.
fn ipsec(selector: &str) -> String {
    format!(
        "key=0x0102030405060708090a0b0c0d0e0f1011121314
         for way in \"$own $other out\" \"$other $own in\"; do
             set -- $way
             ip xfrm state add src 10.8.0.$1 dst 10.8.0.$2 proto esp spi 0x10$1 mode tunnel {state} \
                 aead 'rfc4106(gcm(aes))' $key 128
             ip xfrm policy add src 0.0.0.0/0 dst 0.0.0.0/0 dir $3 {selector} \
                 tmpl src 10.8.0.$1 dst 10.8.0.$2 proto esp mode tunnel
         done",
        state = if selector.starts_with("if_id") { selector } else { "" }
    )
}

#[test]
#[ignore = "needs the xfrm interface driver"]
fn an_xfrm_interface_is_filtered_on_the_decrypted_packet() {
    tunnel(&format!("ip link add tun0 type xfrm dev eth0 if_id 7\n{}", ipsec("if_id 7")), Rejects::Answered);
}

#[test]
#[ignore = "needs the vti driver"]
fn a_vti_is_filtered_on_the_decrypted_packet() {
    let device = "ip link add tun0 type vti local 10.8.0.$own remote 10.8.0.$other key 7";
    tunnel(&format!("{device}\n{}", ipsec("mark 7")), Rejects::Answered);
}

#[test]
#[ignore = "needs the GRE driver"]
fn multipoint_gre_is_filtered_on_the_inner_packet() {
    let script = "ip link add tun0 up type gre local 10.8.0.$own key 1 csum
                  ip neighbour add 10.9.0.$other lladdr 10.8.0.$other dev tun0";
    tunnel(script, Rejects::Silent);
}

#[test]
#[ignore = "needs the GRE driver"]
fn gre_to_one_peer_is_filtered_on_the_inner_packet() {
    tunnel("ip link add tun0 type gre local 10.8.0.$own remote 10.8.0.$other", Rejects::Answered);
}

#[test]
#[ignore = "needs the GRE driver for IPv6"]
fn gre_over_ipv6_is_filtered_on_the_inner_packet() {
    tunnel("ip link add tun0 type ip6gre local fd08::$own remote fd08::$other", Rejects::Answered);
}

#[test]
#[ignore = "needs the IP in IP driver"]
fn ip_in_ip_is_filtered_on_the_inner_packet() {
    tunnel("ip link add tun0 type ipip local 10.8.0.$own remote 10.8.0.$other", Rejects::Answered);
}

/// A bond takes the type of its first member.
#[test]
#[ignore = "needs the bonding and GRE drivers"]
fn a_link_that_stops_being_ethernet_while_no_daemon_runs_stays_filtered() {
    let (peer, gateway) = hosts();
    gateway.ip("link add uplink type bond mode active-backup");
    let mut daemon = Daemon::start(&gateway, &allowing(&[1]), &["--iface", "uplink"]);
    assert_at_tc(&daemon, "on a bond");
    daemon.kill();
    for (host, own, other) in [(&peer, 1, 2), (&gateway, 2, 1)] {
        host.address("eth0", &[&format!("10.8.0.{own}/24")]);
        host.ip(&format!("link add tun0 type gre local 10.8.0.{own} remote 10.8.0.{other}"));
    }
    peer.sh("ip address add 10.9.0.1/24 dev tun0; ip link set tun0 up");
    gateway
        .sh("ip link set tun0 master uplink; ip address add 10.9.0.2/24 dev uplink; ip link set uplink up");
    let (client, [open, closed]) =
        (udp(&peer, "10.9.0.1:4000"), [1, 2].map(|port| udp(&gateway, &format!("10.9.0.2:{port}"))));
    closed.set_nonblocking(true).unwrap();
    let assert_filtered = || {
        client.send_to(b"closed", "10.9.0.2:2").unwrap();
        client.send_to(b"open", "10.9.0.2:1").unwrap();
        assert_eq!(heard(&open), "open");
        assert!(closed.recv(&mut [0]).is_err());
    };
    assert_filtered();
    daemon.restart();
    assert_at_tc(&daemon, "no Ethernet header");
    assert_filtered();
    assert_eq!(daemon.packets("port 1"), 2);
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
    assert_filtered_inside(&peer, &gateway, "wg0", Rejects::Answered);
}
