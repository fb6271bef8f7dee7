//! The example policies other than the router's, each on a host with its interfaces: which rule
//! decides a frame that arrives.

use std::collections::HashMap;
use std::path::Path;

use inplay_tests::{Daemon, Netns, Packet, veth, wait_for};

const DEFAULT: &str = "the default";

fn decides(policy: &str, cases: &[(&str, Packet, &str)]) {
    let (host, outside) = (Netns::quiet(), Netns::quiet());
    let policy = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(policy);
    let mut args = vec![policy.to_str().unwrap()];
    let mut wires = HashMap::new();
    for &(interface, ..) in cases {
        wires.entry(interface).or_insert_with(|| {
            veth((&host, interface), (&outside, interface));
            args.extend(["--iface", interface]);
            outside.packet_socket(interface)
        });
    }
    let daemon = Daemon::start_in(&host, tempfile::tempdir().unwrap(), &args);
    let counted = || {
        let stats = daemon.stats();
        let rules =
            stats["rules"].as_array().unwrap().iter().map(|rule| (rule["name"].as_str().unwrap(), rule));
        let rules = rules.chain([(DEFAULT, &stats["default"])]);
        rules.map(|(name, rule)| (name.to_owned(), rule["packets"].as_u64().unwrap())).collect::<Vec<_>>()
    };
    let mut before = counted();
    for (interface, packet, rule) in cases {
        wires[interface].send(&packet.frame());
        let mut after = Vec::new();
        wait_for("the frame to be counted", || {
            after = counted();
            after != before
        });
        let moved: Vec<_> =
            after.iter().filter(|count| !before.contains(count)).map(|(name, _)| name).collect();
        assert_eq!(moved, [rule], "{packet:?}");
        before = after;
    }
}

#[test]
fn dmz_gateway() {
    let cases = [
        ("wan0", Packet::tcp("203.0.113.9:4000", "192.0.2.10:443"), "web"),
        ("wan0", Packet::tcp("[2001:db8:2::9]:4000", "[2001:db8:200::25]:25"), "mail"),
        ("wan0", Packet::tcp("203.0.113.9:4000", "192.0.2.10:22"), DEFAULT),
        ("wan0", Packet::tcp("10.1.9.4:4000", "192.0.2.10:22"), "spoofed from outside"),
        ("wan0", Packet::tcp("203.0.113.9:4000", "198.51.100.2:22"), "the gateway itself"),
        ("dmz0", Packet::tcp("192.0.2.10:4000", "10.1.5.5:5432"), "database"),
        ("dmz0", Packet::tcp("192.0.2.25:4000", "10.1.5.5:5432"), "dmz to office"),
        ("dmz0", Packet::tcp("[2001:db8:200::10]:4000", "[2001:db8:300::7]:443"), "dmz to office"),
        ("dmz0", Packet::udp("192.0.2.10:4000", "203.0.113.9:53"), "dmz to outside"),
        ("dmz0", Packet::tcp("192.0.2.10:4000", "203.0.113.9:25"), DEFAULT),
        ("lan0", Packet::tcp("10.1.9.4:4000", "10.1.0.1:22"), "ssh"),
        ("lan0", Packet::tcp("10.1.2.4:4000", "192.0.2.10:22"), "office to dmz"),
        ("lan0", Packet::tcp("10.1.2.4:4000", "203.0.113.9:443"), "office to outside"),
    ];
    decides("config/examples/dmz-gateway.rules", &cases);
}

#[test]
fn server() {
    let cases = [
        ("eth0", Packet::tcp("203.0.113.9:4000", "192.0.2.1:443"), "web"),
        ("eth0", Packet::tcp("[2001:db8:10::7]:4000", "[2001:db8::1]:22"), "ssh"),
        ("eth0", Packet::tcp("203.0.113.9:4000", "192.0.2.1:22"), DEFAULT),
        ("eth0", Packet::udp("203.0.113.9:53", "192.0.2.1:4000"), DEFAULT),
        ("eth0", Packet::icmp("2001:db8:2::9", "2001:db8::1", 128, 0), "ping"),
    ];
    decides("config/examples/server.rules", &cases);
}

#[test]
fn block_list() {
    let cases = [
        ("eth0", Packet::tcp("203.0.113.127:4000", "192.0.2.1:443"), "blocked"),
        ("eth0", Packet::tcp("203.0.113.128:4000", "192.0.2.1:443"), DEFAULT),
        ("eth0", Packet::udp("[2001:db8:bad::1]:4000", "[2001:db8::1]:53"), "blocked"),
        ("eth0", Packet::tcp("198.51.100.200:4000", "192.0.2.1:22"), "admins"),
    ];
    decides("config/examples/block-list.rules", &cases);
}

#[test]
fn the_policy_of_a_new_installation() {
    let cases = [
        ("eth0", Packet::tcp("203.0.113.9:4000", "192.0.2.1:22"), "ssh"),
        ("eth0", Packet::udp("192.0.2.254:67", "255.255.255.255:68"), "dhcp replies"),
        ("eth0", Packet::tcp("203.0.113.9:4000", "192.0.2.1:3306"), DEFAULT),
    ];
    decides("packaging/policy.rules", &cases);
}
