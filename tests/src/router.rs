//! A home router on a small Internet, for `config/examples/home-router.rules`.
//!
//! ```text
//! lan ------ lan0 router wan0 ------ provider ------ remote
//!                 NAT                        MTU 1300
//! ```

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use crate::{Netns, patience, veth, wait_for};

/// The MTU of the link to the remote host.
pub const NARROW_MTU: usize = 1300;

const NAT: &str = "
table ip nat {
    chain prerouting {
        type nat hook prerouting priority dstnat
        iifname wan0 tcp dport 8080 dnat to 192.168.1.10:80
    }
    chain postrouting {
        type nat hook postrouting priority srcnat
        oifname wan0 masquerade
    }
}";

/// The addresses of one family.
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    pub lan: IpAddr,
    /// The router's, on the LAN.
    pub inside: IpAddr,
    /// The router's, on the uplink.
    pub outside: IpAddr,
    pub provider: IpAddr,
    pub remote: IpAddr,
    /// Where the Internet finds port 80 of the LAN host.
    pub web: SocketAddr,
}

impl Addresses {
    pub fn ipv4() -> Self {
        Self::parse(
            ["192.168.1.10", "192.168.1.1", "198.51.100.2", "198.51.100.1", "203.0.113.9"],
            "198.51.100.2:8080",
        )
    }

    pub fn ipv6() -> Self {
        let hosts =
            ["2001:db8:100::10", "2001:db8:100::1", "2001:db8:1::2", "2001:db8:1::1", "2001:db8:2::9"];
        Self::parse(hosts, "[2001:db8:100::10]:80")
    }

    fn parse(hosts: [&str; 5], web: &str) -> Self {
        let [lan, inside, outside, provider, remote] = hosts.map(|host| host.parse().expect("an address"));
        Self { lan, inside, outside, provider, remote, web: web.parse().expect("an endpoint") }
    }
}

/// Four hosts, routed and translated, with no filter yet.
pub struct Network {
    pub lan: Netns,
    pub router: Netns,
    pub provider: Netns,
    pub remote: Netns,
}

impl Network {
    pub fn build() -> Self {
        let [lan, router, provider, remote] = std::array::from_fn(|_| Netns::new());
        veth((&lan, "eth0"), (&router, "lan0"));
        veth((&router, "wan0"), (&provider, "customer0"));
        veth((&provider, "far0"), (&remote, "eth0"));
        for forwarder in [&router, &provider] {
            forwarder.sysctl("net.ipv4.ip_forward", "1");
            forwarder.sysctl("net.ipv6.conf.all.forwarding", "1");
        }
        for host in [&router, &provider, &remote] {
            host.sysctl("net.ipv4.icmp_ratelimit", "0");
            host.sysctl("net.ipv6.icmp.ratelimit", "0");
        }
        provider.ip(&format!("link set far0 mtu {NARROW_MTU}"));
        remote.ip(&format!("link set eth0 mtu {NARROW_MTU}"));

        for (at, length, far) in
            [(Addresses::ipv4(), 24, "203.0.113.1"), (Addresses::ipv6(), 64, "2001:db8:2::1")]
        {
            let give = |host: &Netns, interface, address: &dyn ToString| {
                host.address(interface, &[&format!("{}/{length}", address.to_string())]);
            };
            give(&lan, "eth0", &at.lan);
            give(&router, "lan0", &at.inside);
            give(&router, "wan0", &at.outside);
            give(&provider, "customer0", &at.provider);
            give(&provider, "far0", &far);
            give(&remote, "eth0", &at.remote);
            lan.ip(&format!("route add default via {}", at.inside));
            router.ip(&format!("route add default via {}", at.provider));
            // It invites full segments, so that senders have to discover the narrow link.
            remote.ip(&format!("route add default via {far} advmss 1440"));
        }
        // The second is what a hostile provider would add, to get around the NAT.
        provider.ip("route add 2001:db8:100::/64 via 2001:db8:1::2");
        provider.ip("route add 192.168.1.0/24 via 198.51.100.2");
        router.nft(NAT);
        Self { lan, router, provider, remote }
    }
}

/// How an attempt to reach something ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    Answered,
    Refused,
    Silence,
}

impl Reply {
    /// How long to wait for this: long for what should come, briefly for what should not.
    pub fn wait(self) -> Duration {
        if self == Self::Silence { Duration::from_millis(300) } else { patience() }
    }
}

impl Netns {
    /// Loads an nftables script.
    #[track_caller]
    pub fn nft(&self, script: &str) {
        self.sh(&format!("nft -f - <<'END'\n{script}\nEND"));
    }

    /// Binds a socket to a port that an earlier one may have had. A process that another test is starting holds
    /// a copy of every descriptor until it has called exec, so a closed socket can keep its port for a moment.
    #[track_caller]
    pub fn bind<T: Send>(&self, bind: impl Fn() -> io::Result<T> + Sync) -> T {
        let mut bound = None;
        wait_for("the port to be free", || {
            bound = Some(self.run(&bind))
                .filter(|bound| !matches!(bound, Err(error) if error.kind() == ErrorKind::AddrInUse));
            bound.is_some()
        });
        bound.expect("the wait is over").expect("cannot bind")
    }

    /// Listens on a TCP port, in both families.
    #[track_caller]
    pub fn listen(&self, port: u16) -> TcpListener {
        self.bind(|| TcpListener::bind(("::", port)))
    }

    /// Connects to `address`, which should lead to `listener`, and returns both ends.
    #[track_caller]
    pub fn connect(
        &self,
        address: SocketAddr,
        listener: &TcpListener,
        wait: Duration,
    ) -> Result<[TcpStream; 2], Reply> {
        let near = match self.run(|| TcpStream::connect_timeout(&address, wait)) {
            Ok(stream) => stream,
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => return Err(Reply::Refused),
            Err(error) if error.kind() == ErrorKind::TimedOut => return Err(Reply::Silence),
            Err(error) => panic!("cannot connect to {address}: {error}"),
        };
        socket2::SockRef::from(listener).set_read_timeout(Some(patience())).expect("cannot set a timeout");
        let (far, _) = listener.accept().expect("the handshake did not finish");
        for end in [&near, &far] {
            end.set_read_timeout(Some(patience())).expect("cannot set a timeout");
            end.set_write_timeout(Some(patience())).expect("cannot set a timeout");
        }
        Ok([near, far])
    }

    /// Tries a TCP connection, with a word each way.
    #[track_caller]
    pub fn knock(&self, address: SocketAddr, listener: &TcpListener, wait: Duration) -> Reply {
        match self.connect(address, listener, wait) {
            Ok([near, far]) => {
                transfer(&near, &far, 5);
                transfer(&far, &near, 5);
                Reply::Answered
            }
            Err(reply) => reply,
        }
    }
}

/// Sends `length` bytes from one end of a connection, and panics unless they reach the other.
#[track_caller]
pub fn transfer(mut from: &TcpStream, mut to: &TcpStream, length: usize) {
    let sent: Vec<u8> = (0..=250).cycle().take(length).collect();
    let mut received = vec![0; length];
    let arrived = std::thread::scope(|scope| {
        scope.spawn(|| from.write_all(&sent));
        to.read_exact(&mut received)
    });
    arrived.expect("the data did not arrive");
    assert!(sent == received, "the data changed on the way");
}
