//! Ways round an interface's hook, which are closed or make the status unhealthy.

use super::*;

fn bridge(site: &Site, ports: &[&str]) {
    site.gateway.ip("link add br0 up type bridge mcast_snooping 0");
    for port in ports {
        site.link(port);
        site.gateway.ip(&format!("link set {port} master br0"));
    }
    site.gateway.wait_until_up("br0");
}

#[test]
fn link_local_frames_on_a_bridges_ports_are_judged_as_the_bridges() {
    let site = Site::new();
    bridge(&site, &["port0"]);
    let daemon = site.serve("default drop\naccept in br0 proto udp dport 1\n", "interfaces = ['br0']");
    let open = |port| Wire::new((&site.peer, port), (&site.gateway, port)).to(LINK_LOCAL).open();
    assert_eq!(open("port0"), [1]);
    assert_eq!(daemon.stats()["interfaces"]["br0"]["dropped"]["packets"], 3);

    site.link("port1");
    site.gateway.ip("link set port1 master br0");
    wait_for("the new port", || open("port1") == [1]);
    assert_eq!(Wire::new((&site.peer, "port0"), (&site.peer, "port1")).open(), UNFILTERED);
    site.gateway.inplay(["status"]).exits(0);
    site.gateway.ip("link set port1 nomaster");
    wait_for("the port to be released", || open("port1") == UNFILTERED);
}

#[test]
fn a_bridge_is_unhealthy_while_br_netfilter_translates_before_it() {
    let site = Site::new();
    // It may be built in.
    site.gateway.sh("[ -d /proc/sys/net/bridge ] || modprobe br_netfilter");
    bridge(&site, &["port0"]);
    site.gateway.sysctl("net.bridge.bridge-nf-call-iptables", "1");
    site.gateway.sh("nft 'table ip n { chain out { type nat hook postrouting priority 100; }; }'");
    let daemon = site.serve(STATEFUL, "interfaces = ['br0']");
    let is_healthy_under = |settings| {
        site.reload(&daemon, settings, 0);
        daemon.status()["healthy"] == true
    };
    assert!(is_healthy_under("interfaces = ['br0']"));
    site.gateway.sh("nft add rule ip n out oifname br0 masquerade");
    wait_for_problem(&daemon, Some("br_netfilter applies NAT on the ports of br0"));
    assert!(is_healthy_under("interfaces = ['port0']"));
    assert!(!is_healthy_under("interfaces = ['br0']"));
    site.gateway.sysctl("net.bridge.bridge-nf-call-iptables", "0");
    assert!(is_healthy_under("interfaces = ['br0']"));
}

/// Adds a container with a macvlan on wan0. Only of one that is moved there does the gateway learn the mode.
fn container(site: &Site, mode: &str, is_moved: bool) -> Netns {
    let container = Netns::quiet();
    let (add, place) = (format!("link wan0 type macvlan mode {mode}"), format!("netns {}", container.path()));
    match is_moved {
        true => site.gateway.sh(&format!("ip link add guest {add}; ip link set guest {place}")),
        false => site.gateway.ip(&format!("link add guest {place} {add}")),
    };
    container.ip("link set guest up");
    container
}

#[test]
fn a_container_that_reaches_the_host_through_sibling_macvlans_is_reported() {
    let site = Site::new();
    site.link("wan0");
    site.gateway.ip("link add host0 up link wan0 type macvlan mode bridge");
    let _apart = container(&site, "vepa", true);
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['wan0']");
    site.gateway.inplay(["status"]).exits(0);

    let sibling = container(&site, "bridge", false);
    assert_eq!(Wire::new((&sibling, "guest"), (&site.gateway, "host0")).open(), UNFILTERED);
    wait_for_problem(&daemon, Some("reach this host's host0 round the filter"));
    site.gateway.ip("link set host0 type macvlan mode vepa");
    wait_for_problem(&daemon, None);
}

#[test]
fn sibling_containers_whose_answers_state_would_drop_are_reported() {
    let site = Site::new();
    site.link("wan0");
    let _containers = [container(&site, "bridge", true), container(&site, "bridge", false)];
    let daemon = site.serve(STATEFUL, "interfaces = ['wan0']");
    site.gateway.inplay(["status"]).exits(0);
    assert_says(site.reload(&daemon, "interfaces = ['wan0']\nmode = 'tc'", 0), "takes the answers for new");
    site.gateway.inplay(["status"]).exits(1);
    assert_eq!(daemon.reload(&allowing(&[1])).code, Some(0));
    site.gateway.inplay(["status"]).exits(0);
}
