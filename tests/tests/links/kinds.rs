use inplay_tests::Packet;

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
