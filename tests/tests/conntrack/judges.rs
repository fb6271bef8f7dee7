//! The two firewalls, with the same policy and the same timeouts.
//!
//! The policy accepts what is established or related, and whatever carries the DSCP [`GRANTED`]. Conntrack's
//! firewall is a sealed router between two tun devices. Ours gets the same packets in trial runs.

use std::time::Duration;

use inplay::compile::compile;
use inplay::kernel::{DeviceInfo, FlowTable, Generation, Hook, Options, Verdict};
use inplay_config::language::Policy;
use inplay_config::settings::Settings;
use inplay_tests::{Netns, Packet, Tun};

pub const GRANTED: u8 = 8;
/// The router lets invalid packets through with this DSCP, so that the test can tell them from new ones.
const INVALID: u8 = 9;

/// Each timeout is either this or an hour.
pub const SHORT: Duration = Duration::from_secs(4);

/// Our timeouts, each with those of conntrack that it stands for.
const TIMEOUTS: [(&str, &[&str]); 6] = [
    ("tcp_half_open", &["tcp_timeout_syn_sent", "tcp_timeout_syn_recv"]),
    ("tcp_open", &["tcp_timeout_established", "tcp_timeout_unacknowledged", "tcp_timeout_max_retrans"]),
    (
        "tcp_closing",
        &[
            "tcp_timeout_fin_wait",
            "tcp_timeout_close_wait",
            "tcp_timeout_last_ack",
            "tcp_timeout_time_wait",
            "tcp_timeout_close",
        ],
    ),
    ("udp_one_way", &["udp_timeout"]),
    ("udp", &["udp_timeout_stream"]),
    ("echo", &["icmp_timeout", "icmpv6_timeout"]),
];

/// What conntrack's firewall does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Judgement {
    Accepted,
    New,
    Invalid,
}

pub struct Judges {
    _router: Netns,
    lan: Tun,
    wan: Tun,
    filter: Generation,
    _flows: FlowTable,
}

impl Judges {
    /// The timeouts that are not named in `short` last an hour.
    pub fn new(short: &[&str]) -> Self {
        let router = Netns::new();
        router.nft(&format!(
            "table inet oracle {{
                chain quiet {{ type filter hook output priority -500; drop; }}
                chain forward {{
                    type filter hook forward priority 0; policy drop;
                    ct state invalid ip dscp set {INVALID} accept
                    ct state invalid ip6 dscp set {INVALID} accept
                    ct state established,related accept
                    iifname lan accept
                    ip dscp {GRANTED} accept
                    ip6 dscp {GRANTED} accept
                }}
            }}"
        ));
        let (lan, wan) = (router.tun("lan"), router.tun("wan"));
        router.address("lan", &["10.1.0.254/24", "fd01::fe/64"]);
        router.address("wan", &["10.2.0.254/24", "fd02::fe/64"]);
        router.sysctl("net.ipv4.conf.all.forwarding", "1");
        router.sysctl("net.ipv6.conf.all.forwarding", "1");

        let mut settings = String::from("[flows.timeouts]\n");
        for (ours, theirs) in TIMEOUTS {
            let seconds = if short.contains(&ours) { SHORT.as_secs() } else { 3600 };
            settings += &format!("{ours} = \"{seconds}s\"\n");
            for name in theirs {
                router.sysctl(&format!("net.netfilter.nf_conntrack_{name}"), &seconds.to_string());
            }
        }
        let options = Options::from(&Settings::parse(&settings, "inplay.toml".as_ref()).unwrap());
        let policy = format!("default drop\naccept state {{ established, related }}\naccept dscp {GRANTED}");
        let compiled = compile(Policy::parse(&policy, "test.rules").unwrap(), &Default::default()).unwrap();
        let flows = FlowTable::create(65_536).unwrap();
        let filter = Generation::load(&compiled, &options, Some(&flows)).unwrap();
        // Trial runs arrive on the loopback device.
        filter.assign(1, &DeviceInfo::ethernet("wan")).unwrap();
        Self { _router: router, lan, wan, filter, _flows: flows }
    }

    pub fn leave(&mut self, packet: &Packet) -> Judgement {
        self.filter.test_run(Hook::Egress, &packet.frame()).unwrap();
        forward(packet, &self.lan, &self.wan)
    }

    /// Whether our filter at `hook` accepts the packet, and what conntrack's does.
    pub fn arrive(&mut self, packet: &Packet, hook: Hook) -> (bool, Judgement) {
        let verdict = self.filter.test_run(hook, &packet.frame()).unwrap().verdict;
        (verdict == Verdict::Pass, forward(packet, &self.wan, &self.lan))
    }
}

fn forward(packet: &Packet, from: &Tun, to: &Tun) -> Judgement {
    from.send(&packet.ip());
    let dscp = |ip: Vec<u8>| if ip[0] >> 4 == 4 { ip[1] >> 2 } else { (ip[0] << 4 | ip[1] >> 4) >> 2 };
    // A packet has been through the stack when the write returns.
    match to.recv(Duration::ZERO).map(dscp) {
        Some(INVALID) => Judgement::Invalid,
        Some(_) => Judgement::Accepted,
        None => Judgement::New,
    }
}
