use std::net::UdpSocket;
use std::time::{Duration, Instant};

use super::*;

#[test]
fn an_absent_interface_is_pending_and_filtered_each_time_it_appears() {
    let site = Site::new();
    let policy = "default drop\naccept in wan0 proto udp dport 1\n";
    let mut daemon = site.serve(policy, "interfaces = ['wan0', 'ppp*']");
    site.gateway.inplay(["status"]).exits(0);
    for _ in 0..3 {
        wait_for_state(&daemon, "wan0", "pending");
        let wire = site.link("wan0");
        wait_for_state(&daemon, "wan0", "attached");
        assert_eq!(wire.open(), [1]);
        site.gateway.ip("link del wan0");
    }
    wait_for_state(&daemon, "wan0", "pending");
    assert_eq!(interface(&daemon, "ppp*")["state"], "pending");
    assert_eq!(site.gateway.sh("ls /sys/fs/bpf/inplay/links"), "");

    site.link("wan0");
    wait_for_state(&daemon, "wan0", "attached");
    daemon.kill();
    site.gateway.ip("link del wan0");
    let wire = site.link("wan0");
    daemon.restart();
    assert_eq!(wire.open(), [1]);
    assert_eq!(daemon.stats()["interfaces"]["wan0"]["accepted"]["packets"], 4);
}

#[test]
fn a_deleted_interface_leaves_the_statistics_and_under_a_glob_is_forgotten() {
    let site = Site::new();
    let daemon = site.serve(&allowing(&[1]), "interfaces = ['wan0', 'veth*']");
    let accepted = |name: &str| daemon.stats()["interfaces"][name]["accepted"]["packets"].clone();
    for (name, totals) in [("veth7", [1, 1]), ("wan0", [1, 2])] {
        for total in totals {
            let wire = site.link(name);
            wait_for_state(&daemon, name, "attached");
            assert_eq!((wire.open(), accepted(name)), (vec![1], total.into()));
            site.gateway.inplay(["reload"]).exits(0);
            site.gateway.ip(&format!("link del {name}"));
            wait_for("the interface to leave", || daemon.stats()["interfaces"] == serde_json::json!({}));
        }
    }
    assert_eq!(daemon.packets("port 1"), 4);
}

#[test]
fn the_filter_follows_names_and_stays_in_its_namespace() {
    let site = Site::new();
    site.link("wan0");
    let policy = "default drop\naccept in wan0 proto udp dport 1\naccept in wan1 proto udp dport 2\n";
    let daemon = site.serve(policy, "interfaces = ['wan?']");
    let rename = |old: &str, new: &str| {
        site.gateway
            .sh(&format!("ip link set {old} down; ip link set {old} name {new}; ip link set {new} up"));
        site.peer.wait_until_up("wan0");
        Wire::new((&site.peer, "wan0"), (&site.gateway, new))
    };
    let wire = rename("wan0", "wan1");
    wait_for_state(&daemon, "wan1", "attached");
    assert_eq!(wire.open(), [2]);
    let wire = rename("wan1", "lan0");
    wait_for_state(&daemon, "wan?", "pending");
    assert_eq!(wire.open(), UNFILTERED);

    rename("lan0", "wan0");
    wait_for_state(&daemon, "wan0", "attached");
    let elsewhere = Netns::quiet();
    site.gateway.ip(&format!("link set wan0 netns {}", elsewhere.path()));
    wait_for_state(&daemon, "wan?", "pending");
    assert!(!elsewhere.ip("link show wan0").contains("xdp"));
}

#[test]
fn interfaces_that_came_while_the_daemon_could_not_listen_are_found() {
    use nix::sys::signal::Signal;

    let site = Site::new();
    let mut daemon = site.serve(&allowing(&[1]), "interfaces = ['wan*']\nmode = 'tc'");
    site.link("noise");
    daemon.signal(Signal::SIGSTOP);
    // Far more news than a netlink socket holds, so that of wan0 is lost.
    site.gateway.sh("for mtu in $(seq 1000 2000); do echo link set noise mtu $mtu; done | ip -batch -");
    let wire = site.link("wan0");
    daemon.signal(Signal::SIGCONT);
    wait_for_state(&daemon, "wan0", "attached");
    assert_eq!(wire.open(), [1]);
}

#[test]
fn a_glob_leaves_out_the_loopback_and_in_warns_of_unfiltered_names() {
    let site = Site::new();
    site.link("wan0");
    let daemon =
        site.serve("default drop\naccept in { wan0, wna0, wa*, ppp* }\n", "interfaces = ['wan*', 'l*']");
    assert!(interface(&daemon, "lo").is_null());
    let warnings = daemon.status()["warnings"].to_string();
    let named: Vec<_> = warnings.split("`in ").skip(1).filter_map(|rest| rest.split('`').next()).collect();
    assert_eq!(named, ["ppp*", "wna0"]);
    assert_says(site.gateway.inplay(["reload"]).exits(0).stderr, "`in wna0`");
}

#[test]
#[ignore = "a measurement for docs/interfaces.md; run it with --nocapture"]
fn the_unfiltered_moment_of_a_new_interface() {
    let site = Site::new();
    site.link("under");
    site.gateway.address("lo", &["10.9.0.2/32"]);
    let daemon = site.serve(STATEFUL, "interfaces = ['new0']");
    let (sender, receiver) =
        (site.peer.packet_socket("under"), site.gateway.run(|| UdpSocket::bind("10.9.0.2:2")).unwrap());
    receiver.set_nonblocking(true).unwrap();
    // Only the new interface takes frames for this address, and its filter drops them.
    let forbidden =
        Packet::udp("10.9.0.1:4000", "10.9.0.2:2").macs([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 9]).frame();
    let moment = |_| {
        wait_for_state(&daemon, "new0", "pending");
        let mut arrivals = Vec::new();
        std::thread::scope(|scope| {
            let creating = scope.spawn(|| {
                site.gateway.ip("link add new0 address 02:00:00:00:00:09 up link under type macvlan");
                wait_for_state(&daemon, "new0", "attached");
            });
            while !creating.is_finished() {
                sender.send(&forbidden);
                arrivals.extend(receiver.recv(&mut [0; 16]).map(|_| Instant::now()));
                std::thread::sleep(Duration::from_micros(20));
            }
        });
        site.gateway.ip("link del new0");
        arrivals.first().zip(arrivals.last()).map_or(Duration::ZERO, |(first, last)| *last - *first)
    };
    let mut moments: Vec<Duration> = (0..100).map(moment).collect();
    moments.sort();
    println!("median {:?}, ninth decile {:?}, longest {:?}", moments[50], moments[90], moments[99]);
    assert!(moments[99] > Duration::ZERO, "no packet ever got through, so this measures nothing");
}
