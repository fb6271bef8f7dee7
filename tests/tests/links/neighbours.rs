//! Living beside other XDP programs and TC filters.

use super::programs::{Place, Program};
use super::*;

#[test]
fn a_foreign_xdp_program_is_named_and_left_alone() {
    let site = Site::new();
    let wire = site.link("wan0");
    let places =
        ["--runtime-dir", "/run/other", "--state-dir", "/run/other-state", "--pin-dir", "/sys/fs/bpf/other"];
    let mut other =
        Daemon::start(&site.gateway, &allowing(&[1, 2]), &[&["--iface", "wan0"], &places[..]].concat());
    let daemon = site.serve(&allowing(&[2, 3]), "interfaces = ['wan0']");
    assert_mode(&daemon, "wan0", "tc", "the XDP program inplay_xdp (id");
    assert_says(site.reload(&daemon, "interfaces = ['wan0']\nmode = 'native'", 1), "does not evict");
    assert_eq!(wire.open(), [2]);
    assert_says(site.reload(&daemon, "interfaces = ['wan0']\nmode = 'tc'", 0), "misses what it redirects");

    other.stop();
    assert_eq!(wire.open(), [2, 3]);
    site.reload(&daemon, "interfaces = ['wan0']", 0);
    assert_mode(&daemon, "wan0", "native", "");
}

#[test]
fn if_one_interface_fails_all_keep_the_old_policy_and_mode() {
    let site = Site::new();
    let wires = ["wan0", "wan1", "wan2"].map(|name| site.link(name));
    site.link("under");
    site.gateway.ip("link add last link under type macvlan");
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['wan0', 'wan1']\nmodes.wan1 = 'generic'");
    let links = site.gateway.sh("ls /sys/fs/bpf/inplay/links");

    // By the time that the last one refuses, wan1 has changed its mode and wan2 is attached.
    daemon.write_policy(&allowing(&[2]));
    let refusal = site.reload(&daemon, "interfaces = ['wan*', 'last']\nmode = 'native'", 1);
    assert_says(refusal, "last: mode native cannot be used: the driver has no native XDP");
    assert_eq!(wires.each_ref().map(Wire::open), [vec![1], vec![1], UNFILTERED.into()]);
    assert_eq!(site.gateway.sh("ls /sys/fs/bpf/inplay/links"), links);
    assert_mode(&daemon, "wan1", "generic", "");
}

/// Another's filter, which sends the packets for UDP port 3 back where they came from.
const MIRROR: &str = "protocol ip u32 match ip dport 3 0xffff action mirred egress redirect dev wan0";

#[test]
fn other_tc_filters_run_after_ours_and_stay() {
    let site = Site::new();
    let wire = site.link("wan0");
    let policy = "default drop\naccept state established\naccept proto udp ttl 9\n";
    let _daemon = site.serve(policy, "interfaces = ['wan0']\nmode = 'tc'");
    // As the manual has shaping set up after inplay, on any kernel.
    site.gateway
        .sh(&format!("tc qdisc replace dev wan0 clsact; tc filter add dev wan0 ingress prio 5 {MIRROR}"));
    site.open_flow("wan0", 2);
    assert_eq!(wire.open(), [2]);
    let echoes = site.peer.packet_socket("wan0").only(libc::ETH_P_IP as u16);
    assert_eq!(wire.deliver(&[wire.packet(3).ttl(8), wire.packet(3).ttl(9), wire.packet(1).ttl(9)]), [1]);
    assert_eq!(echoes.recv(patience()), Some(wire.packet(3).ttl(9).frame()));
    site.gateway.inplay(["detach"]).exits(0);
    assert_eq!(wire.open(), [1, 2, 4]);
}

#[test]
fn the_filter_moves_back_in_front_of_a_later_program_and_reports_one_that_insists() {
    let site = Site::new();
    let wire = site.link("wan0");
    site.link("noise");
    let mut daemon = site.serve(&allowing(&[1]), "interfaces = ['wan0']\nmode = 'tc'");
    let mut others = Vec::new();
    // TCX tells nobody of a change, and this saves waiting for the daemon's next look.
    let mut overtake = |mtu| {
        others.push(Program::accepting().link(&site.gateway, Place::FirstAtIngress));
        site.gateway.ip(&format!("link set noise mtu {mtu}"));
    };
    for round in 1..=3 {
        overtake(1400 + round);
        wait_for("the move", || daemon.log().matches("moved back in front").count() == round);
        assert_eq!(wire.open(), [1]);
        wait_for_problem(&daemon, None);
    }
    overtake(1500);
    wait_for_problem(&daemon, Some("runs before the filter"));
    assert_eq!(wire.open(), UNFILTERED);

    site.gateway.inplay(["reload"]).exits(0);
    site.gateway.inplay(["status"]).exits(0);
    daemon.kill();
    assert_eq!(wire.open(), [1]);
    site.gateway.inplay(["detach"]).exits(0);
    assert_eq!(wire.open(), UNFILTERED);
}
