//! Devices on top of others: VLANs, bonds, VRFs and ipvlans.

use super::*;

#[track_caller]
fn assert_stacking_is_refused(gateway: &Netns, daemon: &mut Daemon, upper: &str) {
    daemon.stop();
    let mut run = gateway.inplay(["run"]);
    let refusal = run.arg(daemon.policy_path()).args(["--iface", "eth0", upper]).exits(1).stderr;
    assert!(refusal.contains("on top of eth0"), "{refusal}");
}

fn add_vlan(peer: &Netns, gateway: &Netns, id: u16) -> Wire {
    let name = format!("eth0.{id}");
    for host in [peer, gateway] {
        host.ip(&format!("link add {name} link eth0 up type vlan id {id}"));
        host.wait_until_up(&name);
    }
    Wire::new((peer, &name), (gateway, &name))
}

#[test]
#[ignore = "needs the 8021q driver"]
fn a_vlan_device_is_filtered_alone() {
    let (peer, gateway) = hosts();
    let (seven, eight) = (add_vlan(&peer, &gateway, 7), add_vlan(&peer, &gateway, 8));
    let mut daemon = Daemon::start(&gateway, &stateful("eth0.7"), &["--iface", "eth0.7"]);
    assert_at_tc(&daemon, "a VLAN device");
    open_flow(&gateway, "eth0.7");
    assert_eq!((seven.open(), eight.open()), (vec![1, 2], vec![1, 2, 3, 4]));
    assert_stacking_is_refused(&gateway, &mut daemon, "eth0.7");
}

#[test]
#[ignore = "needs the 8021q driver"]
fn a_trunk_that_strips_tags_moves_to_tc_and_keeps_its_vlans_flows_apart() {
    let (peer, gateway) = hosts();
    let daemon = Daemon::start(&gateway, &stateful("eth0"), &["--iface", "eth0"]);
    assert_eq!(daemon.status()["interfaces"][0]["mode"], "native");
    let (seven, eight) = (add_vlan(&peer, &gateway, 7), add_vlan(&peer, &gateway, 8));
    wait_for("the move to TC", || daemon.status()["interfaces"][0]["mode"] == "tc");
    assert_at_tc(&daemon, "rxvlan off");
    open_flow(&gateway, "eth0.7");
    assert_eq!((seven.open(), eight.open()), (vec![1, 2], vec![1]));
}

#[test]
#[ignore = "needs the bonding driver"]
fn a_bond_is_filtered_under_its_own_name_across_a_failover() {
    let (peer, gateway) = hosts();
    veth((&peer, "eth1"), (&gateway, "eth1"));
    gateway.sh("ip link add uplink type bond mode active-backup miimon 50
         for member in eth0 eth1; do ip link set $member down; ip link set $member master uplink; done
         ip link set uplink up");
    gateway.wait_until_up("uplink");
    let mut daemon = Daemon::start(&gateway, &stateful("uplink"), &["--iface", "uplink"]);
    assert_at_tc(&daemon, "on a bond");
    open_flow(&gateway, "uplink");
    for member in ["eth0", "eth1"] {
        peer.wait_until_up(member);
        wait_for("the member to take over", || {
            let args = ["link", "set", "uplink", "type", "bond", "active_slave", member];
            gateway.command("ip").args(args).finish().code == Some(0)
        });
        assert_eq!(Wire::new((&peer, member), (&gateway, "uplink")).open(), [1, 2]);
    }
    assert_stacking_is_refused(&gateway, &mut daemon, "uplink");
}

fn bond(site: &Site, mode: &str) {
    for member in ["eth0", "eth1"] {
        site.link(member);
    }
    site.gateway.sh(&format!(
        "ip link add uplink type bond mode {mode} miimon 50
         for member in eth0 eth1; do ip link set $member down; ip link set $member master uplink; done
         ip link set uplink up"
    ));
    site.gateway.wait_until_up("uplink");
    ["eth0", "eth1"].iter().for_each(|member| site.peer.wait_until_up(member));
}

#[test]
#[ignore = "needs the bonding driver"]
fn a_bonds_members_share_its_flows() {
    let site = Site::new();
    bond(&site, "balance-xor");
    let daemon = site.serve(STATEFUL, "interfaces = ['eth?']");
    site.open_flow("uplink", 2);
    for member in ["eth0", "eth1"] {
        assert_mode(&daemon, member, "native", "");
        assert_eq!(Wire::new((&site.peer, member), (&site.gateway, "uplink")).open(), [1, 2], "{member}");
    }
    assert_says(site.gateway.inplay(["flows"]).exits(0).stdout, "uplink");
    assert_says(
        site.reload(&daemon, "interfaces = ['eth0']", 0),
        "but eth1, another member of uplink, is not",
    );
}

#[test]
#[ignore = "needs the bonding driver"]
fn link_local_frames_on_a_bonds_inactive_member_are_judged_as_the_bonds() {
    let site = Site::new();
    bond(&site, "active-backup");
    let inactive =
        if site.gateway.attribute("uplink", "bonding/active_slave") == "eth0" { "eth1" } else { "eth0" };
    let wire = Wire::new((&site.peer, inactive), (&site.gateway, inactive)).to(LINK_LOCAL);
    let _daemon = site.serve(&stateful("uplink"), "interfaces = ['uplink']");
    assert_eq!(wire.open(), [1]);
}

#[test]
#[ignore = "needs the VRF driver"]
fn a_vrf_is_refused_in_favour_of_its_members() {
    let site = Site::new();
    site.link("eth0");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['red']");
    site.gateway.sh("ip link add red up type vrf table 7; ip link set eth0 master red");
    wait_for_problem(
        &daemon,
        Some("red (vrf) cannot be filtered, since no packet arrives on it; name eth0 instead"),
    );
    wait_for_state(&daemon, "red", "failed");
    for refused in ["'red'", "'r*'", "'red', 'eth0'"] {
        assert_says(site.reload(&daemon, &format!("interfaces = [{refused}]"), 1), "name eth0 instead");
    }
    site.reload(&daemon, "interfaces = ['*']", 0);
    site.gateway.inplay(["status"]).exits(0);
    site.peer.wait_until_up("eth0");
    assert_eq!(Wire::new((&site.peer, "eth0"), (&site.gateway, "eth0")).open(), [1]);
}

#[test]
#[ignore = "needs the ipvlan driver"]
fn an_ipvlan_in_mode_l3s_is_refused() {
    let site = Site::new();
    site.link("eth0");
    site.gateway.ip("link add ipv0 link eth0 type ipvlan mode l3");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['ipv0']");
    site.gateway.inplay(["status"]).exits(0);
    site.gateway.ip("link set ipv0 type ipvlan mode l3s");
    wait_for_problem(&daemon, Some("ipv0 (ipvlan) cannot be filtered"));
}
