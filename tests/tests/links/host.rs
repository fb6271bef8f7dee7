//! `to local`, `out` and `reverse-path` give the answers that nftables' `fib` gives, as the host changes.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use inplay_tests::PacketSocket;

use super::*;

/// A clause, and the same test in nftables. Its position is the port of its rule.
const ANSWERS: [(&str, &str); 8] = [
    ("to self", "fib daddr type local"),
    ("to local", "fib daddr type { local, broadcast, multicast, anycast }"),
    ("reverse-path ok", "fib saddr . iif oif exists"),
    ("reverse-path other", "fib saddr oif exists fib saddr . iif oif missing"),
    ("reverse-path { none, ok }", "jump none_or_ok"),
    ("out lan0", "fib daddr type unicast fib daddr oifname lan0"),
    ("out ppp*", "fib daddr type unicast fib daddr oifname ppp*"),
    ("out { lan0, wan0 }", "fib daddr type unicast fib daddr oifname { lan0, wan0 }"),
];
const LOCAL: Range<usize> = 0..2;
const NOT_OUT: Range<usize> = 0..5;
const ALL: Range<usize> = 0..ANSWERS.len();
/// The filter lets these ports through, for nftables to judge.
const UNJUDGED: usize = 100;

const SOURCES: [[&str; 2]; 4] = [
    ["198.51.100.9", "2001:db8:1::9"],
    ["10.1.0.9", "2001:db8:2::9"],
    ["203.0.113.9", "2001:db8:9::9"],
    ["10.7.0.9", "2001:db8:7::9"],
];
const DESTINATIONS: [[&str; 2]; 7] = [
    ["198.51.100.2", "2001:db8:1::2"],
    ["198.51.100.3", "2001:db8:1::3"],
    ["10.1.0.1", "2001:db8:2::1"],
    ["10.1.0.7", "2001:db8:2::7"],
    ["10.1.0.255", "ff02::1"],
    ["10.7.0.7", "2001:db8:7::7"],
    ["203.0.113.7", "2001:db8:9::7"],
];

const DEFAULT_ROUTES: &str = "ip route add default dev wan0; ip -6 route add default dev wan0";

struct Gateway {
    site: Site,
    daemon: Daemon,
    wire: PacketSocket,
}

impl Gateway {
    /// The filter is on `filtered`, which is `wan0` unless `script` makes that on top of it.
    fn new(mode: &str, forwards: bool, filtered: &str, script: &str) -> Self {
        let site = Site { gateway: Netns::new(), peer: Netns::quiet() };
        [filtered, "lan0"].iter().for_each(|name| veth((&site.peer, name), (&site.gateway, name)));
        site.gateway.sh(script);
        for family in ["ipv4", "ipv6"].iter().filter(|_| forwards) {
            site.gateway.sysctl(&format!("net.{family}.conf.all.forwarding"), "1");
        }
        site.gateway.address("wan0", &["198.51.100.2/24", "2001:db8:1::2/64"]);
        site.gateway.address("lan0", &["10.1.0.1/24", "2001:db8:2::1/64"]);
        let each = |line: &dyn Fn(usize) -> String| ALL.map(|at| line(at) + "\n").collect::<String>();
        site.gateway.nft(&format!(
            "table inet oracle {{
                set seen {{ typeof udp sport; flags dynamic; }}
                chain none_or_ok {{
                    fib saddr oif missing add @seen {{ udp sport }} drop
                    fib saddr . iif oif exists add @seen {{ udp sport }} drop
                    drop
                }}
                chain probes {{
                    type filter hook prerouting priority 0
                    {}udp dport {{ 0-99, 199 }} add @seen {{ udp sport }}
                    udp dport 0-199 drop
                }}
            }}",
            each(&|at| {
                let note = if ANSWERS[at].1.starts_with("jump") { "" } else { "add @seen { udp sport }" };
                format!("udp dport {} {} {note}", UNJUDGED + at, ANSWERS[at].1)
            })
        ));
        let rules = each(&|at| format!("accept dport {at} {}", ANSWERS[at].0));
        let policy = format!("default drop\naccept dport 100-199\n{rules}");
        let daemon = site.serve(&policy, &format!("interfaces = ['{filtered}']\nmode = '{mode}'"));
        Self { wire: site.peer.packet_socket(filtered).only(0), site, daemon }
    }

    /// The probes for `answers` that match, when they are sent to the ports from `first` on.
    fn matching(&self, answers: Range<usize>, first: usize) -> BTreeSet<String> {
        let (host, mut probes) = (&self.site.gateway, Vec::new());
        host.sh("nft flush set inet oracle seen");
        let mac = host.mac("wan0");
        let send = |from: SocketAddr, to| self.wire.send(&Packet::udp(from, to).macs([2; 6], mac).frame());
        let end = |host: &str, port: usize| SocketAddr::new(host.parse::<IpAddr>().unwrap(), port as u16);
        for (from, to) in SOURCES.iter().flat_map(|from| DESTINATIONS.iter().map(move |to| (from, to))) {
            for (family, at) in (0..2).flat_map(|family| answers.clone().map(move |at| (family, at))) {
                send(end(from[family], 1000 + probes.len()), end(to[family], first + at));
                probes.push(format!("{} > {} {}", from[family], to[family], ANSWERS[at].0));
            }
        }
        let mut seen: Vec<usize> = Vec::new();
        wait_for("the last probe", || {
            send(end(SOURCES[0][0], 999), end(DESTINATIONS[0][0], 199));
            let listed = host.command("nft").args(["-j", "list", "set", "inet", "oracle", "seen"]).json();
            seen = serde_json::from_value(listed["nftables"][1]["set"]["elem"].clone()).unwrap_or_default();
            seen.contains(&999)
        });
        (1000..).zip(probes).filter(|(port, _)| seen.contains(port)).map(|(_, text)| text).collect()
    }

    /// Runs `change`. Once the filter can have heard of it, it gives nftables' `answers`.
    #[track_caller]
    fn after(&self, change: &str, answers: Range<usize>) {
        self.site.gateway.sh(change);
        let deadline = std::time::Instant::now() + patience() / 4;
        loop {
            let (expected, found) =
                (self.matching(answers.clone(), UNJUDGED), self.matching(answers.clone(), 0));
            if found == expected && expected.len() > 10 {
                return;
            }
            let (lacking, extra) = (expected.difference(&found), found.difference(&expected));
            assert!(
                std::time::Instant::now() < deadline,
                "after `{change}`: lacking {lacking:#?}, extra {extra:#?}"
            );
        }
    }

    fn new_link(&self, name: &str) {
        veth((&self.site.peer, name), (&self.site.gateway, name));
        self.site
            .gateway
            .sh(&format!("ip route add 10.7.0.0/24 dev {name}; ip route add 2001:db8:7::/64 dev {name}"));
    }
}

fn addresses(verb: &str) -> String {
    format!("ip address {verb} 198.51.100.3/32 dev wan0; ip address {verb} 2001:db8:1::3/128 dev wan0 nodad")
}

fn follows_a_router(mode: &str) {
    let gateway = Gateway::new(mode, true, "wan0", "");
    gateway.after("", ALL);
    gateway.after(&format!("{DEFAULT_ROUTES}; {}", addresses("add")), ALL);
    gateway.new_link("ppp0");
    gateway.after("", ALL);
    gateway.site.gateway.ip("link del ppp0");
    gateway.new_link("ppp1");
    gateway.after(&addresses("del"), ALL);
    // As where the uplink takes router advertisements.
    gateway.after("echo 0 > /proc/sys/net/ipv6/conf/wan0/forwarding", ALL);
    gateway.after("ip link del ppp1; ip route add local 10.7.0.0/24 dev lo", LOCAL);
}

#[test]
fn a_router_in_native_mode() {
    follows_a_router("native");
}

#[test]
fn a_router_at_tc() {
    follows_a_router("tc");
}

#[test]
fn a_host_that_does_not_forward_in_generic_mode() {
    let gateway = Gateway::new("generic", false, "wan0", "");
    gateway.after("", NOT_OUT);
    gateway.after(&format!("{DEFAULT_ROUTES}; {}", addresses("add")), NOT_OUT);
    gateway.new_link("ppp0");
    gateway.after("ip route add blackhole 203.0.113.0/24", NOT_OUT);
    assert_eq!(gateway.matching(NOT_OUT.end..ALL.end, 0), BTreeSet::new());
}

#[test]
fn each_hop_of_a_route_with_several_is_a_good_reverse_path() {
    let gateway = Gateway::new("tc", true, "wan0", "");
    let routes = ["10.7.0.0/24", "203.0.113.0/24"].map(|prefix| {
        format!("ip route add {prefix} nexthop via 10.1.0.2 weight 200 nexthop via 198.51.100.1")
    });
    gateway.after(&routes.join("\n"), 2..4);
}

#[test]
fn on_a_port_the_routes_are_those_of_its_bridge() {
    let script = "ip link add wan0 up type bridge; ip link set port0 master wan0";
    Gateway::new("native", true, "port0", script).after(DEFAULT_ROUTES, ALL);
}

#[test]
fn without_a_daemon_addresses_come_and_go() {
    let mut gateway = Gateway::new("native", true, "wan0", "");
    gateway.after(DEFAULT_ROUTES, ALL);
    gateway.daemon.kill();
    gateway.after(&addresses("add"), ALL);
    gateway.after(&addresses("del"), ALL);
    gateway.after("ip address del 10.1.0.1/24 dev lan0; ip address add 10.1.0.7/24 dev lan0", LOCAL);

    // Nobody has told the filter this interface's name, so it cannot say that it is not lan0.
    gateway.new_link("ppp0");
    assert!(gateway.matching(NOT_OUT.end..ALL.end, 0).iter().all(|probe| !probe.contains("> 10.7.0.7")));
}

#[test]
fn without_a_daemon_or_forwarding_a_new_address_is_local_but_a_bridged_neighbour_is_not() {
    let is_local = |gateway: &Gateway| gateway.matching(1..2, 0).contains("10.1.0.9 > 198.51.100.3 to local");
    let mut host = Gateway::new("native", false, "wan0", "");
    let mut bridge = Gateway::new(
        "native",
        false,
        "port0",
        "ip link add wan0 up type bridge; ip link set port0 master wan0",
    );
    assert!(!is_local(&host) && !is_local(&bridge));
    bridge.daemon.kill();
    host.daemon.kill();
    host.site.gateway.sh(&addresses("add"));
    wait_for("the new address", || is_local(&host));
    assert!(!is_local(&bridge));
}
