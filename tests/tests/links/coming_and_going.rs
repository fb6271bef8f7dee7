use std::time::{Duration, Instant};

use inplay_tests::Packet;

use super::*;

fn wait_for_state(daemon: &Daemon, name: &str, state: &str) {
    wait_for(&format!("{name} to be {state}"), || interface(daemon, name)["state"] == state);
}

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
    let daemon = site.serve(STATEFUL, "interfaces = ['tun0']");
    let forbidden = Packet::udp("10.9.0.1:4000", "10.9.0.2:2").ip();
    let dropped = |daemon: &Daemon| daemon.stats()["default"]["packets"].as_u64().unwrap();
    let links = format!("/proc/{}/root/sys/fs/bpf/inplay/links", daemon.pid());
    let mut moments: Vec<Duration> = Vec::new();
    for turn in 1..=100 {
        wait_for_state(&daemon, "tun0", "pending");
        let mut listener = site.gateway.run(|| {
            use nix::sys::socket::{AddressFamily, NetlinkAddr, SockFlag, SockType, bind, socket};
            let socket = socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, None).unwrap();
            bind(std::os::fd::AsRawFd::as_raw_fd(&socket), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))
                .unwrap();
            fs::File::from(socket)
        });
        let tun = std::thread::scope(|scope| {
            let tun = scope.spawn(|| site.gateway.tun("tun0"));
            assert!(std::io::Read::read(&mut listener, &mut [0; 8192]).unwrap() > 0);
            let announced = Instant::now();
            while fs::read_dir(&links).unwrap().count() < 2 {
                assert!(announced.elapsed() < inplay_tests::patience());
                std::thread::sleep(Duration::from_micros(50));
            }
            moments.push(announced.elapsed());
            tun.join().unwrap()
        });
        tun.send(&forbidden);
        assert_eq!(dropped(&daemon), turn);
    }
    moments.sort();
    println!("median {:?}, longest {:?}", moments[50], moments[99]);
}
