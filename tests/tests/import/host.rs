//! `import --from host` on sealed routers: the import replaces the rules, and the same connections get through.
//!
//! ufw and firewalld are Debian's, unpacked and not installed.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::process::CommandExt as _;

use inplay_tests::router::Reply;
use inplay_tests::{CommandExt, Daemon, Netns, Process, veth, wait_for};

/// Where `cargo xtask test` unpacks the packages.
const UNPACKED: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/../tools");
const PORTS: [u16; 4] = [22, 23, 80, 8080];

/// A gateway between two hosts, of which each listens on [`PORTS`].
struct Site {
    /// The outside, the gateway and the inside.
    hosts: [Netns; 3],
    _listeners: [[TcpListener; PORTS.len()]; 3],
}

impl Site {
    fn with(packages: &[&str]) -> Self {
        let hosts = [(); 3].map(|()| Netns::new());
        let [outside, gateway, inside] = &hosts;
        veth((gateway, "wan0"), (outside, "eth0"));
        veth((gateway, "lan0"), (inside, "eth0"));
        gateway.address("wan0", &["192.0.2.1/24", "2001:db8::1/64"]);
        gateway.address("lan0", &["10.0.0.1/24", "2001:db8:1::1/64"]);
        outside.address("eth0", &["192.0.2.2/24", "2001:db8::2/64"]);
        inside.address("eth0", &["10.0.0.2/24", "2001:db8:1::2/64"]);
        outside.sh("ip route add default via 192.0.2.1; ip route add default via 2001:db8::1");
        inside.sh("ip route add default via 10.0.0.1; ip route add default via 2001:db8:1::1");
        gateway.sysctl("net.ipv4.ip_forward", "1");
        gateway.sysctl("net.ipv6.conf.all.forwarding", "1");
        gateway.sysctl("net.ipv4.icmp_ratemask", "0");
        gateway.sysctl("net.ipv6.icmp.ratelimit", "0");
        gateway.overlay(packages.iter().map(|name| format!("{UNPACKED}/{name}")));
        let listeners = hosts.each_ref().map(|host| PORTS.map(|port| host.listen(port)));
        Self { hosts, _listeners: listeners }
    }

    fn gateway(&self) -> &Netns {
        &self.hosts[1]
    }

    /// With Debian's Python, whichever this machine prefers.
    fn sh(&self, script: &str) -> String {
        self.gateway().sh(&format!("PATH=/usr/sbin:/usr/bin:/sbin:/bin\n{script}"))
    }

    /// In a PID namespace of its own, so that its children end with it.
    fn start(&self, command: &str) -> Process {
        let mut unshare = self.gateway().command("unshare");
        unshare
            .args(["--pid", "--kill-child", "sh", "-c", command])
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        unshare.process_group(0).start()
    }

    fn connect(&self, client: usize, to: SocketAddr, expected: Reply) -> std::io::Result<TcpStream> {
        self.hosts[client].run(|| TcpStream::connect_timeout(&to, expected.wait()))
    }

    /// The connections that get through, of all from each side to the gateway and across it.
    fn open(&self, expected: &[&str]) -> Vec<String> {
        let ends = [
            (0, ["192.0.2.1", "2001:db8::1", "10.0.0.2", "2001:db8:1::2"]),
            (2, ["10.0.0.1", "2001:db8:1::1", "192.0.2.2", "2001:db8::2"]),
        ];
        let mut open = Vec::new();
        for (client, addresses) in ends {
            for to in
                addresses.iter().flat_map(|it| PORTS.map(|port| SocketAddr::new(it.parse().unwrap(), port)))
            {
                let reply =
                    if expected.contains(&&*to.to_string()) { Reply::Answered } else { Reply::Silence };
                open.extend(self.connect(client, to, reply).ok().map(|_| to.to_string()));
            }
        }
        open
    }

    /// Imports the rules, loads the result, and has `empty` take the filter rules away.
    fn replace(&self, expected: &[&str], empty: &str) -> (Daemon, String) {
        assert_eq!(self.open(expected), expected, "under the original");
        let listing =
            "nft -s list ruleset; cat /proc/net/ip_tables_names /proc/net/ip6_tables_names 2>&1 || true";
        let before = self.sh(listing);
        let policy = self.gateway().inplay(["import", "--from", "host"]).succeed();
        assert!(policy.starts_with("# Imported exactly"), "{policy}");
        assert_eq!(self.sh(listing), before);
        let daemon = Daemon::start(self.gateway(), &policy, &["--iface", "wan0", "--iface", "lan0"]);
        self.sh(empty);
        assert_eq!(self.open(expected), expected, "{policy}");
        (daemon, policy)
    }

    /// Shows that it was inplay that kept them out.
    fn expect_all_open(&self, mut daemon: Daemon) {
        daemon.stop();
        self.gateway().inplay(["detach"]).finish();
        assert!(self.open(&[]).len() > 25);
    }
}

#[test]
fn ufw_with_a_limit_and_routed_rules() {
    let site = Site::with(&["ufw"]);
    site.sh("cp /usr/share/ufw/iptables/*.rules /usr/share/ufw/ufw.conf /etc/ufw
        chmod 640 /etc/ufw/*.rules
        cp -a /run/root/lib/. /usr/lib
        ufw limit 22/tcp; ufw allow in on lan0 to any port 80 proto tcp; ufw reject 23/tcp
        ufw route allow in on lan0 out on wan0 to any port 22,80 proto tcp
        ufw route allow in on wan0 to 2001:db8:1::2 port 80 proto tcp
        ufw --force enable");
    let open = [
        "192.0.2.1:22",
        "[2001:db8::1]:22",
        "[2001:db8:1::2]:80",
        "10.0.0.1:22",
        "10.0.0.1:80",
        "[2001:db8:1::1]:22",
        "[2001:db8:1::1]:80",
        "192.0.2.2:22",
        "192.0.2.2:80",
        "[2001:db8::2]:22",
        "[2001:db8::2]:80",
    ];
    let (daemon, policy) = site.replace(&open, "nft flush ruleset");
    assert!(policy.contains("over 5/30s per address"), "{policy}");
    let knock =
        |_| site.connect(0, "192.0.2.1:22".parse().unwrap(), Reply::Answered).err().map(|error| error.kind());
    let errors: Vec<_> = (0..12).map(knock).collect();
    assert!(
        errors[0].is_none() && errors.contains(&Some(std::io::ErrorKind::ConnectionRefused)),
        "{errors:?}"
    );
    site.expect_all_open(daemon);
}

#[test]
fn firewalld_with_masquerading_and_a_port_forward() {
    let site = Site::with(&["firewalld", "python3-firewall", "python3-nftables"]);
    site.sh(r#"mkdir -p /run/dbus; cat > /run/bus.conf <<END
<busconfig><listen>unix:path=/run/dbus/system_bus_socket</listen><auth>EXTERNAL</auth>
<policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>
END"#);
    let _bus = site.start("dbus-daemon --config-file=/run/bus.conf --nofork");
    wait_for("the bus", || site.sh("ls /run/dbus").contains("socket"));
    let mut firewalld = site.start("firewalld --nofork --nopid");
    wait_for("firewalld", || site.sh("firewall-cmd --state 2>&1 || true").trim() == "running");
    site.sh("set -- firewall-cmd --permanent
        \"$@\" --zone external --add-interface wan0
        \"$@\" --zone external --add-forward-port port=8080:proto=tcp:toport=80:toaddr=10.0.0.2
        \"$@\" --zone internal --add-interface lan0; \"$@\" --zone internal --add-service http
        \"$@\" --zone internal --remove-service samba-client
        \"$@\" --new-policy out; \"$@\" --policy out --add-ingress-zone internal
        \"$@\" --policy out --add-egress-zone external; \"$@\" --policy out --add-service http
        firewall-cmd --reload");
    firewalld.kill();
    let open = [
        "192.0.2.1:22",
        "192.0.2.1:8080",
        "[2001:db8::1]:22",
        "10.0.0.2:8080",
        "10.0.0.1:22",
        "10.0.0.1:80",
        "[2001:db8:1::1]:22",
        "[2001:db8:1::1]:80",
        "192.0.2.2:80",
        "[2001:db8::2]:80",
    ];
    let empty =
        "for chain in INPUT FORWARD PREROUTING; do nft flush chain inet firewalld filter_$chain; done";
    site.expect_all_open(site.replace(&open, empty).0);
}

#[test]
fn all_three_back_ends_at_once() {
    let site = Site::with(&[]);
    site.sh("ipset create web bitmap:port range 0-1024; ipset add web 80
        iptables-legacy -A FORWARD -m set --match-set web dst -j DROP
        iptables-nft -A INPUT -p tcp -m multiport ! --ports 22,80 -j DROP
        ip6tables-nft -A FORWARD -i wan0 -p tcp --syn -j REJECT
        nft 'table inet mine { chain early { type filter hook prerouting priority 0; tcp dport { 23, 8080 } drop; }; }'");
    let open = [
        "192.0.2.1:22",
        "192.0.2.1:80",
        "[2001:db8::1]:22",
        "[2001:db8::1]:80",
        "10.0.0.2:22",
        "10.0.0.1:22",
        "10.0.0.1:80",
        "[2001:db8:1::1]:22",
        "[2001:db8:1::1]:80",
        "192.0.2.2:22",
        "[2001:db8::2]:22",
        "[2001:db8::2]:80",
    ];
    site.expect_all_open(site.replace(&open, "nft flush ruleset; iptables-legacy -F").0);
}

#[test]
fn a_machine_without_rules_is_not_imported_as_open() {
    let refusal = Netns::new().inplay(["import", "--from", "host"]).exits(2).stderr;
    assert!(refusal.contains("has no rules"), "{refusal}");
}
