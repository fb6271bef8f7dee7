//! A day in the life of a NAT router. Every scenario runs in both families behind inplay in each mode, and
//! behind nftables with conntrack, and must end the same way.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use inplay_tests::router::Reply::{Answered, Refused, Silence};
use inplay_tests::router::{Addresses, NARROW_MTU, Network, Reply, transfer};
use inplay_tests::{CommandExt, Netns, patience};

use crate::firewall::Firewall;

#[test]
fn behind_native_xdp() {
    live_through(|network| {
        network.provider.take_xdp_answers("customer0");
        Firewall::inplay(&network.router, "native")
    });
}

#[test]
fn behind_generic_xdp() {
    live_through(|network| Firewall::inplay(&network.router, "generic"));
}

#[test]
fn behind_tc() {
    live_through(|network| Firewall::inplay(&network.router, "tc"));
}

#[test]
fn behind_nftables() {
    live_through(|network| Firewall::nftables(&network.router));
}

/// What the others take for the firewall's doing is not a hole in the network.
#[test]
fn with_no_firewall_every_stranger_gets_in() {
    let network = Network::build();
    for at in [Addresses::ipv4(), Addresses::ipv6()] {
        path_mtu_discovery(&network, at);
        strangers(&network, at, Answered, Answered);
    }
}

fn live_through(firewall: impl FnOnce(&Network) -> Firewall) {
    let network = Network::build();
    let mut firewall = firewall(&network);
    dhcp(&network);
    dhcpv6(&network);
    let families = [Addresses::ipv4(), Addresses::ipv6()];
    for at in families {
        path_mtu_discovery(&network, at);
        outbound(&network, at);
        traceroute(&network, at);
        published_server(&network, at);
        strangers(&network, at, Silence, Refused);
        flushed_neighbours(&network, at);
    }
    for upheaval in [Firewall::reload, Firewall::restart] {
        let listener = network.remote.listen(443);
        let open = families.map(|at| network.lan.connect((at.remote, 443).into(), &listener, patience()));
        upheaval(&mut firewall);
        for [near, far] in open.map(Result::unwrap) {
            // The far end speaks first: a packet from inside would record the flow anew.
            transfer(&far, &near, 10_000);
            transfer(&near, &far, 10_000);
        }
    }
}

/// Runs a real client against a real server, and returns what the client said.
fn lease(network: &Network, range: &str, family: &str) -> String {
    let mut server = network.provider.command("dnsmasq");
    server.args(["--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping", "--leasefile-ro"]);
    let server = server.args(["--interface=customer0", &format!("--dhcp-range={range}")]).start();
    server.wait_for_log("IP range");
    // The client's script would rewrite the machine's resolv.conf, so on this host it does nothing.
    network.router.sh("mkdir -p /var/lib/dhcp; mount --bind /bin/true /sbin/dhclient-script");
    let mut client = network.router.command("dhclient");
    client.args([family, "-d", "-v", "-sf", "/sbin/dhclient-script", "-cf", "/dev/null", "wan0"]);
    let client = client.start();
    client.wait_for_log(if family == "-4" { "bound to" } else { "Bound to lease" });
    client.log()
}

fn dhcp(network: &Network) {
    let said = lease(network, "198.51.100.77,198.51.100.77", "-4");
    assert!(said.contains("bound to 198.51.100.77"), "{said}");
}

fn dhcpv6(network: &Network) {
    let said = lease(network, "2001:db8:1::77,2001:db8:1::77", "-6");
    assert!(said.contains("IAADDR 2001:db8:1::77"), "{said}");
}

/// This goes first, since a large datagram is lost until its sender knows of the narrow link.
fn path_mtu_discovery(Network { lan, router, remote, .. }: &Network, at: Addresses) {
    for client in [lan, router] {
        let knows = || client.ip(&format!("route get {}", at.remote)).contains(&format!("mtu {NARROW_MTU}"));
        assert!(!knows());
        let [near, far] = client.connect((at.remote, 443).into(), &remote.listen(443), patience()).unwrap();
        transfer(&near, &far, 300_000);
        transfer(&far, &near, 300_000);
        assert!(knows(), "the upload to {} never met the narrow link", at.remote);
    }
}

fn outbound(Network { lan, router, remote, .. }: &Network, at: Addresses) {
    for client in [lan, router] {
        assert_eq!(client.knock((at.remote, 443).into(), &remote.listen(443), patience()), Answered);
        // A DNS answer, the largest that EDNS suggests, and one in four fragments.
        for length in [512, 1232, 4000] {
            assert_eq!(ask(client, remote, (at.remote, 53).into(), length, Answered), Answered);
        }
        ping(client, at.remote, 56);
        // Nothing listens there, and the ICMP error that says so has to come back.
        assert_eq!(ask(client, lan, (at.remote, 54).into(), 1, Refused), Refused);
    }
    ping(lan, at.remote, 3000);
}

fn traceroute(Network { lan, .. }: &Network, at: Addresses) {
    let wait = patience().as_secs().to_string();
    for method in ["--udp", "--icmp", "--tcp"] {
        let mut traceroute = lan.command("traceroute");
        let path = traceroute
            .args([method, "-n", "-q1", "-N1", "-m3", "-w", &wait, &at.remote.to_string()])
            .succeed();
        let hops: Vec<_> = path.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
        assert_eq!(hops, [at.inside, at.provider, at.remote].map(|hop| hop.to_string()), "{method}");
    }
}

fn published_server(Network { lan, remote, .. }: &Network, at: Addresses) {
    let [near, far] = remote.connect(at.web, &lan.listen(80), patience()).unwrap();
    transfer(&near, &far, 100_000);
    transfer(&far, &near, 100_000);
    ping(remote, at.outside, 56);
}

/// Knocks from outside on ports where something listens.
fn strangers(Network { lan, router, remote, .. }: &Network, at: Addresses, dropped: Reply, rejected: Reply) {
    let tcp = |server: &Netns, address: IpAddr, port, expected: Reply| {
        let reply = remote.knock((address, port).into(), &server.listen(port), expected.wait());
        assert_eq!(reply, expected, "TCP to {address} port {port}");
    };
    let udp = |server: &Netns, address: IpAddr, port, length, expected| {
        let reply = ask(remote, server, (address, port).into(), length, expected);
        assert_eq!(reply, expected, "UDP to {address} port {port}");
    };
    // Side by side, since silence takes time.
    std::thread::scope(|scope| {
        scope.spawn(|| tcp(router, at.outside, 22, dropped));
        scope.spawn(|| tcp(lan, at.lan, 445, dropped));
        scope.spawn(|| udp(router, at.outside, 53, 100, dropped));
        scope.spawn(|| udp(lan, at.lan, 5353, 3000, dropped));
        scope.spawn(|| tcp(router, at.outside, 113, rejected));
        scope.spawn(|| udp(router, at.outside, 33434, 100, rejected));
    });
}

fn flushed_neighbours(Network { lan, router, provider, remote }: &Network, at: Addresses) {
    let flush = || [router, provider].map(|host| host.ip("neighbour flush all"));
    flush();
    assert_eq!(lan.knock((at.remote, 443).into(), &remote.listen(443), patience()), Answered);
    flush();
    assert_eq!(remote.knock(at.web, &lan.listen(80), patience()), Answered);
}

#[track_caller]
fn ping(from: &Netns, to: IpAddr, length: usize) {
    from.sh(&format!("ping -n -c1 -W{} -s{length} {to}", patience().as_secs()));
}

/// Sends a datagram of `length` bytes to `address`, and has `server` echo it if it arrives there.
fn ask(client: &Netns, server: &Netns, address: SocketAddr, length: usize, expected: Reply) -> Reply {
    let echo = server.bind(|| UdpSocket::bind(("::", address.port())));
    let socket = client.run(|| UdpSocket::bind("[::]:0")).unwrap();
    socket.connect(address).unwrap();
    socket.send(&vec![7; length]).unwrap();
    let mut buffer = vec![0; length + 1];
    if expected != Refused {
        echo.set_read_timeout(Some(expected.wait())).unwrap();
        let Ok((received, peer)) = echo.recv_from(&mut buffer) else { return Silence };
        assert_ne!(expected, Silence, "a datagram reached {address}");
        echo.send_to(&buffer[..received], peer).unwrap();
    }
    socket.set_read_timeout(Some(patience())).unwrap();
    match socket.recv(&mut buffer) {
        Ok(received) => {
            assert_eq!(received, length);
            Answered
        }
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Refused,
        Err(error) if error.kind() == ErrorKind::WouldBlock => Silence,
        Err(error) => panic!("UDP to {address}: {error}"),
    }
}
