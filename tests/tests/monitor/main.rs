//! `stats`, `top` and `/metrics`, against a running daemon.

mod metrics;
mod stats;
mod top;

use inplay_tests::{Daemon, Netns, Packet, PacketSocket, veth, wait_for};

const POLICY: &str = r#"default drop
accept proto tcp dport 443 name "web"
accept state established name "replies"
drop proto udp dport 53
accept proto tcp dport 22 name "a \"quoted\" \\ {name}, 日本"
"#;

/// The last rule's name, as its author means it.
const AWKWARD: &str = r#"a "quoted" \ {name}, 日本"#;

/// A daemon that filters `wan0` and waits for `absent0`, with the wire into `wan0`.
struct Watched {
    daemon: Daemon,
    host: Netns,
    wire: PacketSocket,
}

impl Watched {
    fn start(policy: &str) -> Self {
        let (host, outside) = (Netns::quiet(), Netns::quiet());
        veth((&host, "wan0"), (&outside, "eth0"));
        let args = ["--iface", "wan0", "--iface", "absent0", "--metrics", metrics::ADDRESS];
        Self { daemon: Daemon::start(&host, policy, &args), host, wire: outside.packet_socket("eth0") }
    }

    /// Runs [`POLICY`] and sends it one frame with a cut header, two for the default and three for "web".
    fn with_traffic() -> Self {
        let watched = Self::start(POLICY);
        watched.wire.send(&syn(443)[..24]);
        for port in [1, 2, 443, 443, 443] {
            watched.wire.send(&syn(port));
        }
        wait_for("the frames to be counted", || watched.daemon.packets("web") == 3);
        watched
    }
}

/// Forty bytes of IP.
fn syn(port: u16) -> Vec<u8> {
    Packet::tcp("192.0.2.1:4000", format!("192.0.2.2:{port}")).frame()
}
