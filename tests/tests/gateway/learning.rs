//! Connections that are older than the filter go on, even if the far end speaks next.

use std::net::{SocketAddr, TcpStream, UdpSocket};

use inplay_tests::router::{Addresses, Network, Reply, transfer};
use inplay_tests::{CommandExt, Daemon, Netns, patience, veth};
use serde_json::json;

const NEIGHBOURS: &str = "default drop\naccept proto icmpv6 icmp-type 133-136\n";
const STATE: &str = "accept state established\n";

/// Its NAT makes the router track IPv4, and this rule IPv6.
fn tracking_network() -> Network {
    let network = Network::build();
    network
        .router
        .nft("table ip6 track { chain c { type filter hook forward priority 0; ct state invalid drop; }; }");
    network
}

/// In each family: from the LAN, from the router itself, and to the LAN's web server. The far end is second.
fn connect(Network { lan, router, remote, .. }: &Network) -> Vec<[TcpStream; 2]> {
    let (far, web) = (remote.listen(993), lan.listen(80));
    let all = [Addresses::ipv4(), Addresses::ipv6()].into_iter().flat_map(|at| {
        let [client, server] = remote.connect(at.web, &web, patience()).unwrap();
        let out = |host: &Netns| host.connect(SocketAddr::new(at.remote, 993), &far, patience()).unwrap();
        [out(lan), out(router), [server, client]]
    });
    all.collect()
}

fn assert_they_go_on(connections: &[[TcpStream; 2]]) {
    connections.iter().for_each(|[near, far]| transfer(far, near, 100));
}

#[test]
fn a_first_start_learns_the_connections_of_a_nat_router() {
    let network = tracking_network();
    let connections = connect(&network);
    let [near, far] = [&network.lan, &network.remote].map(|host| {
        let socket = host.bind(|| UdpSocket::bind("0.0.0.0:4500"));
        socket.set_read_timeout(Some(patience())).unwrap();
        socket
    });
    network.router.sysctl("net.netfilter.nf_conntrack_udp_timeout", "600");
    near.send_to(b"?", (Addresses::ipv4().remote, 4500)).unwrap();
    let (_, translated) = far.recv_from(&mut [0]).unwrap();

    let _daemon = Daemon::start(&network.router, &[NEIGHBOURS, STATE].concat(), &["--iface", "wan0"]);
    let flows = network.router.inplay(["flows"]).succeed();
    assert!(!flows.contains("192.168."), "these are not the addresses on the wire:\n{flows}");
    assert_eq!(flows.matches(" open ").count(), connections.len(), "{flows}");
    far.send_to(b"!", translated).unwrap();
    near.recv(&mut [0]).expect("the answer did not come");
    assert_they_go_on(&connections);
    let web = Addresses::ipv4().outside;
    let knock = network.remote.knock((web, 22).into(), &network.router.listen(22), Reply::Silence.wait());
    assert_eq!(knock, Reply::Silence);
}

#[test]
fn the_first_policy_with_state_learns_and_so_does_the_command() {
    let network = tracking_network();
    let daemon = Daemon::start(&network.router, "default accept", &["--iface", "wan0"]);
    let flows = |args: &str| network.router.inplay(format!("flows --json {args}").split(' '));
    assert!(flows("--learn").exits(1).stderr.contains("no flows are recorded"));
    let connections = connect(&network);
    let said = daemon.reload(&[NEIGHBOURS, STATE].concat()).stderr;
    assert!(said.contains("so 6 were learned"), "{said}");
    assert_they_go_on(&connections);

    // Acknowledgements that are still on their way would record some anew.
    inplay_tests::wait_for("silence", || !network.remote.sh("ss -Htni").contains("unacked"));
    flows("--flush").exits(0);
    let one_family = format!("--learn --address {}", Addresses::ipv4().remote);
    assert_eq!(flows(&one_family).json(), json!({ "learned": 3, "problems": [] }));
    assert_eq!([(); 2].map(|()| flows("--learn").json()["learned"].clone()), [3, 0]);
    assert_they_go_on(&connections);
}

#[test]
fn a_host_without_conntrack_learns_from_its_sockets_under_a_bridge_too() {
    for is_bridged in [false, true] {
        let (host, peer) = (Netns::quiet(), Netns::quiet());
        veth((&host, "wan0"), (&peer, "eth0"));
        if is_bridged {
            host.sh("ip link add br0 up type bridge; ip link set wan0 master br0");
            host.wait_until_up("br0");
        }
        host.address(if is_bridged { "br0" } else { "wan0" }, &["192.0.2.1/24"]);
        peer.address("eth0", &["192.0.2.2/24"]);
        let [far, near] =
            peer.connect("192.0.2.1:22".parse().unwrap(), &host.listen(22), patience()).unwrap();
        let _inside = host.connect("127.0.0.1:25".parse().unwrap(), &host.listen(25), patience()).unwrap();
        let daemon = Daemon::start(&host, &[NEIGHBOURS, STATE].concat(), &["--iface", "wan0"]);
        assert_eq!(daemon.stats()["flows"]["entries"], 1);
        assert_they_go_on(&[[near, far]]);
    }
}
