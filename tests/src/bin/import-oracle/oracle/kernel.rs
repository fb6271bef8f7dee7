//! The kernel's side: a sealed router whose links are tap devices, so that nothing it sends goes anywhere.
//!
//! A frame written to a tap has been through the stack when the write returns. A last chain on the input
//! and postrouting hooks records which packets got that far, and drops them, so they leave no trace.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use inplay_common::field::State;
use inplay_tests::{CommandExt, Netns};
use serde_json::Value;

use super::aim::{Layout, OWN, SPARE_LINK};
use super::probe::{Probe, Routing};

/// The first id of the packets that are recorded and then left to go on.
pub const LET_THROUGH: u16 = 0x8000;

/// The ids of the packets that the host saw.
#[derive(Debug, Default)]
pub struct Seen {
    /// By the name of the set that recorded them.
    sets: BTreeMap<String, BTreeSet<u16>>,
    links: Vec<String>,
}

/// What is recorded of each packet as it arrives, with the test for it.
const FACTS: [(&str, &str); 6] = [
    ("established", "ct state established"),
    ("related", "ct state related"),
    ("own", "fib daddr type local"),
    ("group", "fib daddr type { broadcast, multicast }"),
    ("symmetric", "fib saddr . iif oif exists"),
    ("routable", "fib saddr oif exists"),
];

impl Seen {
    fn has(&self, set: &str, id: u16) -> bool {
        self.sets.get(set).is_some_and(|ids| ids.contains(&id))
    }

    pub fn delivered(&self, id: u16) -> bool {
        self.has("delivered", id)
    }

    pub fn passed(&self, id: u16) -> bool {
        self.delivered(id) || self.has("forwarded", id)
    }

    pub fn state(&self, id: u16) -> State {
        match (self.has("established", id), self.has("related", id)) {
            (true, _) => State::Established,
            (_, true) => State::Related,
            _ => State::New,
        }
    }

    pub fn routing(&self, id: u16) -> Routing {
        let first = |sets: [&str; 2]| sets.iter().position(|set| self.has(set, id)).unwrap_or(2) as u128;
        // `fib` calls the first address of any IPv6 route anycast, so only delivery shows which ones are.
        let locality = match first(["own", "group"]) {
            2 => 2 * u128::from(self.delivered(id)),
            known => known + 1,
        };
        let out = (0..).zip(&self.links).find(|(at, _)| locality == 0 && self.has(&format!("out{at}"), id));
        Routing {
            locality,
            reverse_path: first(["symmetric", "routable"]),
            out: out.map(|(_, name)| name.clone()),
        }
    }
}

pub struct Router {
    pub host: Netns,
    taps: BTreeMap<String, File>,
}

fn tap(name: &str) -> File {
    let file = OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
    let file = file.expect("cannot open /dev/net/tun");
    let ifr_ifru = libc::__c_anonymous_ifr_ifru {
        ifru_map: libc::__c_anonymous_ifru_map {
            mem_start: 0,
            mem_end: 0,
            base_addr: 0,
            irq: 0,
            dma: 0,
            port: 0,
        },
    };
    let mut request = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru };
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short;
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, and `request` outlives the call.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
    assert_eq!(status, 0, "cannot make the tap {name}: {}", std::io::Error::last_os_error());
    file
}

impl Router {
    pub fn new(layout: &Layout) -> Self {
        let host = Netns::new();
        for (name, value) in [
            ("ipv4.conf.all.forwarding", "1"),
            ("ipv6.conf.all.forwarding", "1"),
            ("ipv4.conf.all.accept_local", "1"),
            ("ipv4.conf.all.route_localnet", "1"),
            ("netfilter.nf_conntrack_checksum", "0"),
            ("netfilter.nf_conntrack_tcp_be_liberal", "1"),
            ("netfilter.nf_conntrack_udp_timeout", "3600"),
            ("netfilter.nf_conntrack_udp_timeout_stream", "3600"),
            ("netfilter.nf_conntrack_icmp_timeout", "3600"),
            ("netfilter.nf_conntrack_icmpv6_timeout", "3600"),
        ] {
            host.sysctl(&format!("net.{name}"), value);
        }
        let taps = host.run(|| layout.links.iter().map(|name| (name.clone(), tap(name))).collect());
        let links = layout
            .links
            .iter()
            .map(|name| format!("link set dev {name} address 02:00:00:00:00:02 arp off up\n"));
        let addresses =
            layout.addresses.iter().map(|address| format!("address add {address} dev {SPARE_LINK}\n"));
        let others = layout.links.iter().filter(|name| *name != SPARE_LINK);
        let shared = others
            .flat_map(|name| OWN.map(|address| format!("address add {address} dev {name} noprefixroute\n")));
        let routes =
            layout.routes.iter().map(|(prefix, link)| format!("route replace {prefix} dev {link}\n"));
        let router = Self { host, taps };
        let script: String = links.chain(addresses).chain(shared).chain(routes).collect();
        router
            .feed(&["ip", "-batch"], &script)
            .unwrap_or_else(|error| panic!("cannot set up the router: {error}"));
        router
    }

    /// Runs a command on a file that holds `text`. The error is what it printed.
    pub fn feed(&self, command: &[&str], text: &str) -> Result<(), String> {
        let mut file = tempfile::NamedTempFile::new().expect("cannot make a temporary file");
        writeln!(file, "{text}").expect("cannot write a temporary file");
        let finished = self.host.command(command[0]).args(&command[1..]).arg(file.path()).finish();
        if finished.code == Some(0) { Ok(()) } else { Err(finished.stderr) }
    }

    /// Starts a new record, in a table of its own.
    pub fn watch(&self) {
        let mut text = String::new();
        for (family, id) in [("ip", "@nh,32,16"), ("ip6", "@nh,16,16")] {
            let ways = (0..).zip(self.taps.keys());
            let ways = ways.map(|(at, name)| (format!("out{at}"), format!("fib daddr oifname \"{name}\"")));
            let facts = FACTS.into_iter().map(|(set, test)| (set.to_owned(), test.to_owned())).chain(ways);
            let (names, facts): (Vec<_>, String) =
                facts.map(|(set, test)| (set.clone(), format!("{test} add @{set} {{ {id} }}\n"))).unzip();
            let sets = names.iter().map(String::as_str).chain(["delivered", "forwarded"]);
            let sets = Vec::from_iter(
                sets.map(|name| format!("set {name} {{ typeof {id}; flags dynamic; size 65535; }}\n")),
            );
            let last = |hook: &str, set: &str| {
                format!(
                    "chain {set} {{ type filter hook {hook} priority 2147483646; \
                     meta iif 0-1 accept; add @{set} {{ {id} }}; {id} 1-{} drop; }}\n",
                    LET_THROUGH - 1
                )
            };
            text += &format!(
                "table {family} oracle\ndelete table {family} oracle\ntable {family} oracle {{\n{}{}{}\
                 chain state {{ type filter hook prerouting priority -199; meta iif 1 accept\n{facts}}}\n\
                 chain quiet {{ type filter hook output priority -500; drop; }}\n}}\n",
                sets.concat(),
                last("input", "delivered"),
                last("postrouting", "forwarded"),
            );
        }
        self.feed(&["nft", "-f"], &text).unwrap_or_else(|error| panic!("cannot watch the hooks: {error}"));
    }

    pub fn send(&self, probe: &Probe, id: u16) {
        for frame in probe.frames(id) {
            (&self.taps[&probe.link]).write_all(&frame).expect("cannot write to a tap");
        }
    }

    /// Every frame that the host has sent, with its link.
    pub fn sent(&self) -> Vec<(&str, Vec<u8>)> {
        let mut frames = Vec::new();
        let mut buffer = [0; 2048];
        for (name, mut tap) in &self.taps {
            while let Ok(length @ 1..) = tap.read(&mut buffer) {
                frames.push((name.as_str(), buffer[..length].to_vec()));
            }
        }
        frames
    }

    pub fn seen(&self) -> Seen {
        let listed = self.host.sh("nft -j list table ip oracle; nft -j list table ip6 oracle");
        let mut seen = Seen { links: self.taps.keys().cloned().collect(), ..Seen::default() };
        for table in serde_json::Deserializer::from_str(&listed).into_iter::<Value>() {
            for item in table.expect("nft prints JSON")["nftables"].as_array().expect("nft lists an array") {
                let Some(name) = item["set"]["name"].as_str() else { continue };
                let ids = seen.sets.entry(name.to_owned()).or_default();
                let elements = item["set"]["elem"].as_array().into_iter().flatten();
                ids.extend(elements.map(|id| id.as_u64().expect("an id is a number") as u16));
            }
        }
        seen
    }
}
