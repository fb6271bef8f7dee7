//! Flows are those on the wire, and stay with their interface whatever changes.

use std::ops::Range;
use std::thread;

use super::programs::{Place, Program};
use super::*;

const LASTING: &str = "flows.timeouts.udp_one_way = '1h'";

/// Opens one flow after the other while `work` runs, and expects each one's answer at once.
fn open_flows_during(site: &Site, wire: &Wire, ports: &mut Range<u16>, work: impl FnOnce() + Send) {
    let out = site.gateway.packet_socket("wan0").only(0x88b6);
    thread::scope(|scope| {
        let work = scope.spawn(work);
        while !work.is_finished() {
            let port = ports.next().expect("the load takes too long");
            out.send(&Packet::udp(format!("10.9.0.2:{port}"), "10.9.0.1:4000").frame());
            assert_eq!(wire.deliver(&[wire.packet(4), wire.packet(port)]), [port]);
            thread::sleep(std::time::Duration::from_micros(200));
        }
    });
}

#[test]
fn no_answer_is_lost_to_a_load_that_brings_another_table_or_other_keys() {
    let site = Site::new();
    let (wire, _) = (site.link("wan0"), site.link("wan1"));
    let settings = |more: &str| format!("interfaces = ['wan*']\n{LASTING}\n{more}");
    let daemon = site.serve(STATEFUL, &settings(""));
    let links = || site.gateway.sh("ls /sys/fs/bpf/inplay/links");
    let (before, mut ports) = (links(), 1000..u16::MAX);
    let (shared, larger) = ("flows.shared = ['wan0', 'wan1']", "flows.capacity = 300000");
    for more in [larger, &format!("{larger}\n{shared}"), ""] {
        open_flows_during(&site, &wire, &mut ports, || drop(site.reload(&daemon, &settings(more), 0)));
        assert_eq!(daemon.stats()["flows"]["entries"], ports.start - 1000, "after {more}");
        assert_eq!(links(), before);
    }

    // A load that is refused at the last moment leaves nothing behind either.
    site.link("under");
    site.gateway.ip("link add last link under type macvlan");
    let refused = format!("interfaces = ['wan*', 'last']\nmode = 'native'\n{LASTING}\n{shared}");
    open_flows_during(&site, &wire, &mut ports, || drop(site.reload(&daemon, &refused, 1)));
    wait_for("the copies to go", || daemon.stats()["flows"]["entries"] == ports.start - 1000);
    assert_eq!(links(), before);
    for ports in Vec::from_iter(1000..ports.start).chunks(32) {
        assert_eq!(wire.deliver(&Vec::from_iter(ports.iter().map(|port| wire.packet(*port)))), ports);
    }
}

#[test]
fn flows_join_and_leave_the_shared_uplinks_with_their_interface() {
    let site = Site::new();
    let wires = ["wan0", "wan1"].map(|name| site.link(name));
    let apart = format!("interfaces = ['wan*']\n{LASTING}");
    let daemon = site.serve(STATEFUL, &apart);
    site.open_flow("wan0", 2);
    site.reload(&daemon, &format!("{apart}\nflows.shared = ['wan0', 'wan1']"), 0);
    site.open_flow("wan1", 3);
    assert_eq!(wires.each_ref().map(Wire::open), [[1, 2, 3], [1, 2, 3]]);
    site.reload(&daemon, &apart, 0);
    assert_eq!(wires.each_ref().map(Wire::open), [[1, 2], [1, 3]]);
}

#[test]
fn flows_follow_an_interface_to_its_new_name_with_a_daemon_or_without() {
    let site = Site::new();
    site.link("wan0");
    let mut daemon = site.serve(STATEFUL, &format!("interfaces = ['wan*']\n{LASTING}"));
    site.open_flow("wan0", 2);
    let rename = |old: &str, new: &str| {
        site.gateway.sh(&format!("ip link set {old} down; ip link set {old} name {new} up"));
        site.gateway.wait_until_up(new);
        site.peer.wait_until_up("wan0");
        Wire::new((&site.peer, "wan0"), (&site.gateway, new))
    };
    let listed = || site.gateway.inplay(["flows", "--json"]).json()["flows"][0]["interface"].clone();
    let wire = rename("wan0", "wan5");
    wait_for("the flow to move", || listed() == "wan5");
    assert_eq!(wire.open(), [1, 2]);

    daemon.kill();
    let wire = rename("wan5", "wan6");
    assert_eq!(wire.open(), [1, 2]);
    daemon.restart();
    assert_eq!((wire.open(), listed()), (vec![1, 2], "wan6".into()));

    // The old name does not bring them to another interface.
    veth((&site.peer, "other"), (&site.gateway, "wan0"));
    wait_for("wan0 to be filtered", || interface(&daemon, "wan0")["mode"] == "native");
    assert_eq!(Wire::new((&site.peer, "other"), (&site.gateway, "wan0")).open(), [1]);
}

#[test]
fn a_flow_is_recorded_as_another_tools_nat_leaves_it() {
    for (is_filter, is_early) in [(false, false), (false, true), (true, false), (true, true)] {
        let site = Site::new();
        let wire = site.link("wan0");
        let nat = Program::translating(5000, 2);
        let attach = || match is_filter {
            true => {
                nat.add_filter(&site.gateway, Place::LastAtEgress);
                None
            }
            false => nat.link(&site.gateway, Place::LastAtEgress),
        };
        let early = is_early.then(attach);
        let mut daemon = site.serve(STATEFUL, "interfaces = ['wan0']");
        let _link = early.unwrap_or_else(attach);
        // TCX tells nobody of a change, and this saves waiting for the daemon's next look.
        site.gateway.ip("link set wan0 mtu 1400");
        wait_for("the warning", || daemon.status()["warnings"].to_string().contains("at TC egress"));
        let is_let_in = || {
            site.gateway.inplay(["flows", "--flush"]).exits(0);
            assert_eq!(wire.open(), [1]);
            site.open_flow("wan0", 5000);
            wire.open() == [1, 2]
        };
        assert!(is_let_in());
        site.reload(&daemon, "interfaces = ['wan0']\nflows.capacity = 64", 0);
        assert!(is_let_in());
        daemon.restart();
        assert!(is_let_in() && daemon.status()["healthy"] == true);
        site.gateway.inplay(["detach"]).exits(0);
        assert!(!site.gateway.sh("tc filter show dev wan0 egress; ls /sys/fs/bpf").contains("inplay"));
    }
}

#[test]
fn flows_are_recorded_although_another_tool_ends_the_chain() {
    let site = Site::new();
    let wire = site.link("wan0");
    let _link = Program::accepting().link(&site.gateway, Place::LastAtEgress);
    let _daemon = site.serve(STATEFUL, "interfaces = ['wan0']");
    site.open_flow("wan0", 2);
    assert_eq!(wire.open(), [1, 2]);
}
