use std::io::{Read, Write};
use std::net::{Ipv6Addr, TcpListener, TcpStream};

use super::*;

#[test]
fn every_change_of_mode_keeps_the_verdicts_and_leaves_one_hook() {
    let site = Site::new();
    let wire = site.link("wan0");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['wan0']");
    assert_mode(&daemon, "wan0", "native", "the driver supports it");
    for mode in ["generic", "tc", "native", "tc", "generic", "native"] {
        site.reload(&daemon, &format!("interfaces = ['wan0']\nmodes.'wan*' = '{mode}'"), 0);
        assert_mode(&daemon, "wan0", mode, "as set");
        assert_eq!(wire.open(), [1]);
        // Without TCX, the qdisc that the daemon added has a record of its own.
        assert_eq!(site.gateway.sh("ls --hide='*-qdisc' /sys/fs/bpf/inplay/links").lines().count(), 1);
        let link = site.gateway.ip("link show wan0");
        assert_eq!(
            (link.contains("prog/xdp"), link.contains("xdpgeneric")),
            (mode != "tc", mode == "generic")
        );
    }
    assert_eq!(daemon.packets("port 1"), 6);
}

#[test]
fn jumbo_frames_are_filtered_natively() {
    let site = Site::new();
    let wire = site.link("wan0");
    [&site.gateway, &site.peer].iter().for_each(|host| drop(host.ip("link set wan0 mtu 9000")));
    let daemon = site.serve("default drop\naccept proto udp dport 1 length 8928\n", "interfaces = ['wan0']");
    assert_mode(&daemon, "wan0", "native", "");
    assert_eq!(wire.deliver(&[1, 2].map(|port| wire.packet(port).payload(&[7; 8900]))), [1]);
}

#[test]
fn a_driver_that_refuses_xdp_gets_tc_with_the_cause_and_remedy() {
    let site = Site::new();
    // A veth needs as many receive queues for XDP as its peer has for sending.
    let peer = site.peer.path();
    site.gateway.ip(&format!(
        "link add wan0 up numrxqueues 1 numtxqueues 4 type veth peer name wan0 numtxqueues 4 netns {peer}"
    ));
    site.peer.ip("link set wan0 up");
    site.peer.wait_until_up("wan0");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['wan0']");
    assert_mode(&daemon, "wan0", "tc", "ethtool -L wan0");
    assert_says(
        site.reload(&daemon, "interfaces = ['wan0']\nmode = 'native'", 1),
        "mode native cannot be used",
    );
    assert_eq!(Wire::new((&site.peer, "wan0"), (&site.gateway, "wan0")).open(), [1]);
}

#[test]
fn a_link_without_ethernet_headers_is_filtered_at_tc() {
    let site = Site::new();
    let tun = site.gateway.tun("tun0");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['tun0']");
    assert_mode(&daemon, "tun0", "tc", "no Ethernet header");
    let stack = site.gateway.packet_socket("tun0").only(libc::ETH_P_IP as u16);
    let [dropped, accepted] =
        [2, 1].map(|port| Packet::udp("10.9.0.1:4000", format!("10.9.0.2:{port}")).ip());
    tun.send(&dropped);
    tun.send(&accepted);
    assert_eq!(stack.recv(inplay_tests::patience()), Some(accepted));
    assert_says(site.reload(&daemon, "interfaces = ['tun0']\nmode = 'generic'", 1), "no Ethernet header");
}

#[test]
fn a_bridge_is_filtered_under_its_own_name_but_not_together_with_a_port() {
    let site = Site::new();
    site.link("port0");
    site.gateway.sh("ip link add br0 up type bridge; ip link set port0 master br0");
    site.gateway.wait_until_up("br0");
    let wire = Wire::new((&site.peer, "port0"), (&site.gateway, "br0"));
    let daemon = site.serve("default drop\naccept in br0 proto udp dport 1\n", "interfaces = ['br0']");
    assert_mode(&daemon, "br0", "tc", "a bridge has no native XDP");
    assert_eq!(wire.open(), [1]);
    let refusal = site.reload(&daemon, "interfaces = ['br0', 'port0']", 1);
    assert_says(refusal, "br0 (bridge) is on top of port0, so a frame would be judged twice; filter only");
}

#[test]
fn stacking_that_comes_later_is_reported_and_opens_nothing_even_at_boot() {
    let site = Site::new();
    let wire = site.link("wan0");
    let mut daemon = site.serve(&allowing(&[1]), "interfaces = ['wan*']");
    site.gateway.ip("link add wan0m link wan0 type macvlan");
    wait_for("the problem", || daemon.status()["problems"].to_string().contains("judged twice"));
    daemon.kill();
    site.gateway.inplay(["detach"]).exits(0);
    daemon.restart();
    assert_says(site.gateway.inplay(["status"]).exits(1).stdout, "judged twice");
    assert_eq!((wire.open(), &interface(&daemon, "wan0m")["state"]), (vec![1], &"attached".into()));
}

#[test]
fn vlan_offload_keeps_a_policy_with_vlan_away_from_xdp() {
    let site = Site::new();
    let wire = site.link("wan0");
    let open = || wire.deliver(&[wire.packet(1).vlan(7), wire.packet(2).vlan(8), wire.packet(3)]);
    let daemon = site.serve("default drop\naccept vlan 7\n", "interfaces = ['wan0']");
    assert_mode(&daemon, "wan0", "tc", "ethtool -K wan0 rxvlan off");
    assert_eq!(open(), [1]);
    let native = "interfaces = ['wan0']\nmode = 'native'";
    assert_says(site.reload(&daemon, native, 1), "ethtool -K wan0 rxvlan off");

    site.gateway.sh("ethtool -K wan0 rxvlan off");
    assert_says(site.reload(&daemon, native, 0), "rx-vlan-stag-hw-parse off");
    assert_eq!(open(), [1]);

    site.gateway.sh("ethtool -K wan0 rxvlan on");
    wait_for("the move to TC", || interface(&daemon, "wan0")["mode"] == "tc");
    assert_says(site.gateway.inplay(["status"]).exits(1).stdout, "rxvlan off");
    assert_eq!(open(), [1]);
}

#[test]
fn reject_on_a_veth_prefers_tc() {
    let site = Site::new();
    site.link("wan0");
    let daemon = site.serve("default reject\n", "interfaces = ['wan0']");
    assert_mode(&daemon, "wan0", "tc", "answers of `reject`");
    assert_says(site.reload(&daemon, "interfaces = ['wan0']\nmode = 'native'", 0), "gro on");
}

/// An LTE modem starts out as Ethernet and is switched to raw IP. Here a tun device does, the other way too.
#[test]
fn a_link_that_changes_its_type_is_read_on_the_right_header_with_or_without_a_daemon() {
    let site = Site::new();
    let tun = site.gateway.tun("wwan0");
    let set_type = |kind| {
        site.gateway.ip("link set wwan0 down");
        tun.set_type(kind);
        site.gateway.ip("link set wwan0 up");
    };
    let assert_filtered = || {
        let stack = site.gateway.packet_socket("wwan0").only(libc::ETH_P_IP as u16);
        let [dropped, accepted] =
            [2, 1].map(|port| Packet::udp("10.9.0.1:4000", format!("10.9.0.2:{port}")).ip());
        tun.send(&dropped);
        tun.send(&accepted);
        assert_eq!(stack.recv(patience()), Some(accepted));
    };
    set_type(libc::ARPHRD_ETHER);
    let mut daemon = site.serve(&allowing(&[1]), "interfaces = ['wwan0']");
    assert_filtered();
    set_type(libc::ARPHRD_NONE);
    assert_filtered();
    daemon.kill();
    set_type(libc::ARPHRD_ETHER);
    assert_filtered();
}

#[test]
fn a_link_that_stops_being_ethernet_leaves_xdp_and_has_no_mac() {
    let site = Site::new();
    let tap = site.gateway.tap("wwan0");
    let policy =
        "default drop\naccept mac none dport 1\naccept mac 02:00:00:00:00:01 dport 2\naccept dport 3";
    let daemon = site.serve(policy, "interfaces = ['wwan0']");
    let first_accepted = || {
        let stack = site.gateway.packet_socket("wwan0").only(libc::ETH_P_IP as u16);
        for port in [4, 1, 2, 3] {
            let packet = Packet::udp("10.9.0.1:4000", format!("10.9.0.2:{port}"));
            tap.send(&packet.macs([2, 0, 0, 0, 0, 1], [0xff; 6]).frame());
        }
        stack.recv(patience()).unwrap()[37]
    };
    assert_mode(&daemon, "wwan0", "native", "");
    assert_eq!(first_accepted(), 2);
    site.gateway.ip("link set wwan0 down");
    tap.set_type(libc::ARPHRD_NONE);
    site.gateway.ip("link set wwan0 up");
    wait_for("the move to TC", || interface(&daemon, "wwan0")["mode"] == "tc");
    assert_eq!(first_accepted(), 1);
}

#[test]
fn the_hosts_own_multicast_is_neither_judged_nor_counted() {
    let site = Site { gateway: Netns::new(), peer: Netns::quiet() };
    site.link("wan0");
    let daemon = site.serve("default drop", "interfaces = ['wan0']\nmode = 'tc'");
    let (index, group) = (site.gateway.ifindex("wan0"), "ff02::fb".parse::<Ipv6Addr>().unwrap());
    let listener = udp(&site.gateway, "[::]:5353");
    listener.join_multicast_v6(&group, index).unwrap();
    // It comes back without an Ethernet header, so that these would read as its EtherType.
    for source in ["2001:db8:7::1", "2001:db8:800::1", "2001:db8:8100::1", "2001:db8:86dd::1"] {
        site.gateway.address("wan0", &[&format!("{source}/64")]);
        let to = std::net::SocketAddrV6::new(group, 5353, 0, index);
        udp(&site.gateway, &format!("[{source}]:0")).send_to(source.as_bytes(), to).unwrap();
        assert_eq!(heard(&listener), source);
    }
    let fates = daemon.stats()["interfaces"]["wan0"].clone();
    assert!(["accepted", "dropped", "not_ip"].iter().all(|fate| fates[fate]["packets"] == 0), "{fates}");
}

#[test]
fn big_tcp_is_judged_and_counted_by_its_segments() {
    const BYTES: usize = 8 << 20;
    let site = Site { gateway: Netns::new(), peer: Netns::new() };
    site.link("wan0");
    site.peer.ip("link set wan0 gso_max_size 180000");
    site.peer.address("wan0", &["fd00::1/64"]);
    site.gateway.address("wan0", &["fd00::2/64"]);
    let policy = "default accept\ndrop length 1501-65535 name \"long\"\naccept proto tcp name \"tcp\"";
    let daemon = site.serve(policy, "interfaces = ['wan0']\nmode = 'tc'");
    let listener = site.gateway.bind(|| TcpListener::bind("[fd00::2]:80"));
    let tap = site.gateway.packet_socket("wan0");
    let mut client = site.peer.run(|| TcpStream::connect("[fd00::2]:80")).unwrap();
    client.set_write_timeout(Some(patience())).unwrap();
    let (mut server, _) = listener.accept().unwrap();
    server.set_read_timeout(Some(patience())).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| client.write_all(&vec![7; BYTES]).unwrap());
        server.read_exact(&mut vec![0; BYTES]).unwrap();
    });
    assert!(
        tap.find(patience(), |frame| frame[18..20] == [0, 0]).is_some(),
        "nothing was merged beyond 64 KiB"
    );
    assert_eq!(daemon.packets("long"), 0);
    assert!(daemon.packets("tcp") as usize >= BYTES / 1440);
    assert_eq!(daemon.stats()["drops"]["bad_ip_header"]["packets"], 0);
}

#[test]
fn a_device_on_which_nothing_arrives_is_refused_by_name_and_left_out_by_a_glob() {
    let site = Site::new();
    site.link("wan0");
    site.gateway.ip("link add queue0 up type ifb");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['wan0', 'q*']");
    wait_for_problem(&daemon, None);
    assert!(interface(&daemon, "queue0").is_null());
    assert_says(site.reload(&daemon, "interfaces = ['queue0']", 1), "queue0 (ifb) cannot be filtered");
}
