//! One router policy, enforced by inplay or by nftables with conntrack.

use inplay_tests::{Daemon, Netns};

const POLICY: &str = include_str!("../../../config/examples/home-router.rules");

/// The same intent as nftables would have it, after NAT and routing.
const NFTABLES: &str = "
table inet filter
delete table inet filter
table inet filter {
    chain common {
        ip saddr 192.168.1.0/24 drop
        ip6 saddr 2001:db8:100::/56 drop
        ct state established,related accept
        ip daddr 192.168.1.0/24 drop
        ip6 daddr 2001:db8:100::/56 drop
        icmpv6 type 134-136 ip6 hoplimit 255 accept
        icmpv6 type 130 ip6 hoplimit 1 accept
        ip protocol igmp ip ttl 1 accept
        meta nfproto ipv4 udp sport 67 udp dport 68 accept
        ip6 daddr fe80::/10 udp dport 546 accept
        icmp type echo-request limit rate 10/second burst 20 packets accept
        icmpv6 type echo-request limit rate 10/second burst 20 packets accept
        tcp dport 113 reject with tcp reset
        udp dport 33434-33534 reject
    }
    chain input {
        type filter hook input priority filter; policy drop
        iifname != wan0 accept
        jump common
    }
    chain forward {
        type filter hook forward priority filter; policy drop
        iifname != wan0 accept
        ct status dnat accept
        ip6 daddr 2001:db8:100::10 tcp dport 80 accept
        jump common
    }
}";

pub enum Firewall {
    Inplay(Daemon),
    Nftables(Netns),
}

impl Firewall {
    pub fn inplay(router: &Netns, mode: &str) -> Self {
        let daemon = Daemon::start(router, POLICY, &["--iface", "wan0", "--mode", mode, "--keep"]);
        assert_eq!(daemon.status()["interfaces"][0]["mode"], mode);
        Self::Inplay(daemon)
    }

    pub fn nftables(router: &Netns) -> Self {
        router.nft(NFTABLES);
        Self::Nftables(router.clone())
    }

    /// Loads the policy with one more rule, which no scenario meets.
    pub fn reload(&mut self) {
        match self {
            Self::Inplay(daemon) => {
                let reload = daemon.reload(&format!("{POLICY}\naccept proto udp dport 51820\n"));
                assert_eq!(reload.code, Some(0), "{reload:?}");
            }
            Self::Nftables(router) => {
                router.nft(&format!("{NFTABLES}\nadd rule inet filter common udp dport 51820 accept"));
            }
        }
    }

    pub fn restart(&mut self) {
        match self {
            Self::Inplay(daemon) => {
                assert!(daemon.stop().success());
                daemon.restart();
            }
            Self::Nftables(router) => router.nft(NFTABLES),
        }
    }
}
