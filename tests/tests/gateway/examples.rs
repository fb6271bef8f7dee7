//! The policies that ship, each on a host with its interfaces: what it lets in, and what it keeps out.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use inplay_tests::{CommandExt, Daemon, Netns, Packet, PacketSocket, veth, wait_for};

const UPLINK: (&str, &[&str]) = ("wan0", &["198.51.100.2/24", "2001:db8:1::2/64"]);
const ONLY_LINK: (&str, &[&str]) = ("eth0", &["192.0.2.1/24", "2001:db8::1/64"]);
const STRANGER: [&str; 2] = ["203.0.113.9", "2001:db8:2::9"];

fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn at(host: &str, port: u16) -> std::net::SocketAddr {
    (host.parse::<std::net::IpAddr>().unwrap(), port).into()
}

/// A stranger's address in the family of `host`.
fn stranger(host: &str) -> &'static str {
    STRANGER[usize::from(host.contains(':'))]
}

fn ping(from: &str, to: &str) -> Packet {
    Packet::icmp(from, to, if to.contains(':') { 128 } else { 8 }, 0)
}

struct Site {
    daemon: Daemon,
    wires: HashMap<&'static str, PacketSocket>,
    _outside: Netns,
}

/// The rule that decided a frame, and its action.
type Decision = (String, String);

impl Site {
    /// Each interface comes with its addresses. The first has the default routes, and with more the host forwards.
    fn new(policy: &Path, interfaces: &[(&'static str, &[&str])]) -> Self {
        let (host, outside) = (Netns::quiet(), Netns::quiet());
        let mut args = vec![policy.to_str().unwrap()];
        let mut wires = HashMap::new();
        for &(interface, addresses) in interfaces {
            veth((&host, interface), (&outside, interface));
            host.sysctl(&format!("net.ipv6.conf.{interface}.disable_ipv6"), "0");
            host.address(interface, &[addresses, &["fe80::2/64"]].concat());
            // Its policy filters the uplink alone.
            if interface == interfaces[0].0 || !policy.ends_with("home-router.rules") {
                args.extend(["--iface", interface]);
            }
            wires.insert(interface, outside.packet_socket(interface));
        }
        host.sh(&format!("ip route add default dev {0}; ip -6 route add default dev {0}", interfaces[0].0));
        for family in ["ipv4", "ipv6"].iter().filter(|_| interfaces.len() > 1) {
            host.sysctl(&format!("net.{family}.conf.all.forwarding"), "1");
        }
        let daemon = Daemon::start_in(&host, tempfile::tempdir().unwrap(), &args);
        Self { daemon, wires, _outside: outside }
    }

    fn counts(&self) -> HashMap<Decision, u64> {
        let stats = self.daemon.stats();
        let count = |rule: &serde_json::Value| {
            let text = |key: &str| rule[key].as_str().unwrap().to_owned();
            ((text("name"), text("action")), rule["packets"].as_u64().unwrap())
        };
        stats["rules"].as_array().unwrap().iter().chain([&stats["default"]]).map(count).collect()
    }

    /// Sends `packets`, and returns the decisions that they met.
    #[track_caller]
    fn decisions(&self, interface: &str, packets: &[Packet]) -> Vec<Decision> {
        let (before, mut after) = (self.counts(), HashMap::new());
        packets.iter().for_each(|packet| self.wires[interface].send(&packet.frame()));
        wait_for("every frame to meet a rule", || {
            after = self.counts();
            after.values().sum::<u64>() == before.values().sum::<u64>() + packets.len() as u64
        });
        after.into_iter().filter(|(rule, count)| before[rule] != *count).map(|(rule, _)| rule).collect()
    }

    #[track_caller]
    fn expect(&self, interface: &str, packets: &[Packet], accepted: bool) {
        let is_right = |packets| {
            self.decisions(interface, packets).iter().all(|(_, action)| (action == "accept") == accepted)
        };
        if !is_right(packets) {
            let wrong: Vec<_> = packets.chunks(1).filter(|one| !is_right(one)).collect();
            panic!("on {interface}, accepted should be {accepted} for {wrong:#?}");
        }
    }

    #[track_caller]
    fn lets_in(&self, interface: &str, packets: &[Packet]) {
        self.expect(interface, packets, true);
    }

    #[track_caller]
    fn keeps_out(&self, interface: &str, packets: &[Packet]) {
        self.expect(interface, packets, false);
    }
}

/// What an uplink needs in order to get and keep its addresses, of which `own` is one.
fn housekeeping(own: &str) -> Vec<Packet> {
    vec![
        Packet::icmp("fe80::1", "ff02::1", 134, 0).ttl(255),
        Packet::icmp("fe80::1", "ff02::1:ff00:2", 135, 0).ttl(255),
        Packet::icmp("::", "ff02::1:ff00:2", 135, 0).ttl(255),
        Packet::icmp("fe80::1", "fe80::2", 136, 0).ttl(255),
        Packet::icmp("fe80::1", "ff02::1", 130, 0).ttl(1).extension(0),
        Packet::raw("0.0.0.0", "224.0.0.1", 2).ttl(1).payload(&[0x11, 0, 0, 0, 0, 0, 0, 0]),
        Packet::udp("198.51.100.1:67", "255.255.255.255:68"),
        Packet::udp("198.51.100.1:67", at(own, 68)),
        Packet::udp("[fe80::1]:547", "[fe80::2]:546"),
        Packet::udp("[2001:db8:1::1]:40547", "[fe80::2]:546"),
    ]
}

/// What is never wanted at `host`: services that nobody published, tried from ports that look like
/// answers, and messages of the link that have come from beyond it.
fn unwanted(from: &str, host: &str) -> Vec<Packet> {
    let mut packets = Vec::new();
    for source in [20, 53, 67, 123, 443, 547, 4000] {
        packets.extend([23, 445, 3306].map(|port| Packet::tcp(at(from, source), at(host, port))));
        packets.extend([53, 161, 546, 5353].map(|port| Packet::udp(at(from, source), at(host, port))));
    }
    packets.push(Packet::tcp(at(from, 443), at(host, 4000)).flags(inplay_tests::tcp_flags::ACK));
    packets.extend([2, 4, 41, 47].map(|protocol| Packet::raw(from, host, protocol).payload(&[0; 20])));
    if host.contains(':') {
        packets.push(Packet::udp(at(from, 67), at(host, 68)));
        packets.extend((130..=137).chain([143]).map(|kind| Packet::icmp(from, host, kind, 0).ttl(254)));
    }
    packets
}

/// What a gateway takes for itself, aimed at a `host` behind it.
fn meant_for_the_gateway(from: &str, host: &str) -> Vec<Packet> {
    let mut packets = unwanted(from, host);
    packets.extend([22, 8080].map(|port| Packet::tcp(at(from, 4000), at(host, port))));
    packets.extend([(67, 68), (68, 67), (546, 547)].map(|(a, b)| Packet::udp(at(from, a), at(host, b))));
    packets.extend([ping(from, host), Packet::raw(from, host, 2).ttl(1)]);
    if host.contains(':') {
        packets.extend((133..=137).map(|kind| Packet::icmp(from, host, kind, 0).ttl(255)));
    }
    packets
}

#[test]
fn home_router() {
    let lan = ("lan0", &["192.168.1.1/24", "2001:db8:100::1/56"][..]);
    let others = ("guest0", &["192.168.2.1/24", "172.17.0.1/16", "192.0.2.1/24"][..]);
    let site = Site::new(&shipped("config/examples/home-router.rules"), &[UPLINK, lan, others]);
    // A first address, and then another.
    site.lets_in("wan0", &[Packet::udp("198.51.100.1:67", "198.51.100.77:68")]);
    site.lets_in("wan0", &housekeeping("198.51.100.2"));
    let published = [
        Packet::tcp("203.0.113.9:4000", "198.51.100.2:8080"),
        Packet::tcp("[2001:db8:2::9]:4000", "[2001:db8:100::10]:80"),
    ];
    site.lets_in("wan0", &published);
    for router in ["198.51.100.2", "2001:db8:1::2"] {
        site.keeps_out("wan0", &unwanted(stranger(router), router));
    }
    for host in ["192.168.1.10", "192.168.2.7", "172.17.0.2", "2001:db8:100::10", "2001:db8:100:2::7"] {
        site.keeps_out("wan0", &meant_for_the_gateway(stranger(host), host));
    }
    let others = [
        Packet::tcp("203.0.113.9:4000", "192.168.1.10:80"),
        Packet::tcp("[2001:db8:2::9]:4000", "[2001:db8:100::20]:80"),
        Packet::tcp("203.0.113.9:4000", "192.0.2.2:8080"),
        Packet::tcp("192.168.1.7:4000", "198.51.100.2:8080"),
        Packet::tcp("[2001:db8:100:2::7]:4000", "[2001:db8:100::10]:80"),
    ];
    site.keeps_out("wan0", &others);
}

fn dmz_gateway() -> Site {
    let dmz = ("dmz0", &["192.0.2.1/27", "2001:db8:200::1/64"][..]);
    let office = ("lan0", &["10.1.0.1/16", "2001:db8:300::1/56"][..]);
    Site::new(&shipped("config/examples/dmz-gateway.rules"), &[UPLINK, dmz, office])
}

#[test]
fn the_dmz_gateway_shows_the_internet_its_servers_alone() {
    let site = dmz_gateway();
    site.lets_in("wan0", &housekeeping("198.51.100.2"));
    let published = [
        Packet::tcp("203.0.113.9:4000", "192.0.2.10:443"),
        Packet::tcp("[2001:db8:2::9]:4000", "[2001:db8:200::25]:25"),
    ];
    site.lets_in("wan0", &published);
    for gateway in ["198.51.100.2", "10.1.0.1", "2001:db8:1::2", "2001:db8:300::"] {
        site.keeps_out("wan0", &unwanted(stranger(gateway), gateway));
    }
    for host in ["192.0.2.10", "10.1.5.5", "2001:db8:200::10", "2001:db8:300:5::5"] {
        site.keeps_out("wan0", &meant_for_the_gateway(stranger(host), host));
    }
    let forged = [
        Packet::tcp("10.1.9.4:4000", "192.0.2.10:22"),
        Packet::tcp("10.1.9.4:4000", "192.0.2.10:443"),
        Packet::tcp("192.0.2.10:4000", "10.1.5.5:5432"),
        Packet::udp("0.0.0.0:68", "255.255.255.255:67"),
    ];
    site.keeps_out("wan0", &forged);
}

#[test]
fn a_server_in_the_dmz_leads_neither_to_the_office_nor_to_the_gateway() {
    let site = dmz_gateway();
    let wanted = [
        Packet::tcp("192.0.2.10:4000", "10.1.5.5:5432"),
        Packet::udp("192.0.2.10:4000", "203.0.113.9:53"),
        Packet::tcp("192.0.2.25:4000", "203.0.113.9:25"),
        Packet::icmp("fe80::10", "ff02::1:ff00:1", 135, 0).ttl(255),
    ];
    site.lets_in("dmz0", &wanted);
    let web = |host: &str| if host.contains(':') { "2001:db8:200::10" } else { "192.0.2.10" };
    for host in ["10.1.5.5", "192.168.7.7", "2001:db8:300::7", "fd00::7"] {
        site.keeps_out("dmz0", &meant_for_the_gateway(web(host), host));
    }
    for gateway in ["192.0.2.1", "192.0.2.31", "255.255.255.255", "224.0.0.1", "2001:db8:200::", "ff02::1"] {
        site.keeps_out("dmz0", &unwanted(web(gateway), gateway));
    }
    let others = [
        Packet::tcp("192.0.2.25:4000", "10.1.5.5:5432"),
        Packet::tcp("192.0.2.10:4000", "203.0.113.9:25"),
        Packet::tcp("10.1.9.4:4000", "10.1.0.1:22"),
        Packet::udp("203.0.113.9:4000", "203.0.113.10:53"),
        Packet::icmp("fe80::10", "ff02::1", 134, 0).ttl(255),
        Packet::udp("192.0.2.10:67", "255.255.255.255:68"),
    ];
    site.keeps_out("dmz0", &others);
}

#[test]
fn the_office_gets_addresses_and_the_internet_and_only_its_admins_get_more() {
    let site = dmz_gateway();
    let wanted = [
        Packet::udp("0.0.0.0:68", "255.255.255.255:67"),
        Packet::udp("10.1.2.4:68", "10.1.0.1:67"),
        Packet::udp("[fe80::4]:546", "[ff02::1:2]:547"),
        Packet::icmp("fe80::4", "ff02::2", 133, 0).ttl(255),
        Packet::tcp("10.1.9.4:4000", "10.1.0.1:22"),
        Packet::tcp("10.1.2.4:4000", "203.0.113.9:443"),
    ];
    site.lets_in("lan0", &wanted);
    for gateway in ["10.1.0.1", "10.1.255.255", "255.255.255.255", "224.0.0.251"] {
        site.keeps_out("lan0", &unwanted("10.1.2.4", gateway));
    }
    site.keeps_out("lan0", &meant_for_the_gateway("10.1.2.4", "192.0.2.10"));
    let forged = [Packet::tcp("192.0.2.77:4000", "203.0.113.9:443"), ping("192.0.2.7", "203.0.113.9")];
    site.keeps_out("lan0", &forged);
    let others =
        [Packet::tcp("10.1.2.4:4000", "10.1.0.1:22"), Packet::icmp("fe80::4", "ff02::1", 134, 0).ttl(255)];
    site.keeps_out("lan0", &others);
}

/// A machine that routes for no other. It has `open` ports, and ssh for 198.51.100.7.
fn single_host(policy: &Path, open: &[u16]) {
    let site = Site::new(policy, &[ONLY_LINK]);
    site.lets_in("eth0", &housekeeping("192.0.2.1"));
    site.lets_in("eth0", &[Packet::tcp("198.51.100.7:4000", "192.0.2.1:22")]);
    for host in ["192.0.2.1", "2001:db8::1"] {
        let knock = |port: &u16| Packet::tcp(at(stranger(host), 4000), at(host, *port));
        site.lets_in("eth0", &Vec::from_iter(open.iter().map(knock)));
        let shut = [22, 80, 443, 8080].iter().filter(|port| !open.contains(port));
        site.keeps_out("eth0", &[unwanted(stranger(host), host), shut.map(knock).collect()].concat());
    }
    site.keeps_out("eth0", &[Packet::icmp("fe80::66", "fe80::2", 137, 0).ttl(255)]);
}

#[test]
fn server() {
    single_host(&shipped("config/examples/server.rules"), &[80, 443]);
}

#[test]
fn the_policy_of_a_new_installation() {
    single_host(&shipped("packaging/policy.rules"), &[22]);
}

#[test]
fn the_policy_in_the_readme() {
    let readme = fs::read_to_string(shipped("README.md")).unwrap();
    let (policy, _) = readme.split_once("```rules\n").unwrap().1.split_once("```").unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, policy).unwrap();
    single_host(file.path(), &[80, 443]);
    let summary = inplay_tests::inplay(["check", "--json"]).arg(file.path()).json();
    assert_eq!(summary["warnings"], serde_json::json!([]));
}

#[test]
fn block_list() {
    let site = Site::new(&shipped("config/examples/block-list.rules"), &[ONLY_LINK]);
    site.lets_in("eth0", &housekeeping("192.0.2.1"));
    let wanted = [
        Packet::tcp("203.0.113.128:4000", "192.0.2.1:443"),
        // Both are on the list.
        Packet::tcp("198.51.100.200:4000", "192.0.2.1:22"),
        Packet::udp("0.0.0.0:68", "255.255.255.255:67"),
    ];
    site.lets_in("eth0", &wanted);
    site.keeps_out("eth0", &meant_for_the_gateway("203.0.113.127", "192.0.2.1"));
    site.keeps_out("eth0", &meant_for_the_gateway("2001:db8:bad::1", "2001:db8::1"));
}
