use inplay_tests::Packet;
use inplay_tests::tcp_flags::{ACK, SYN};

use super::*;

const STATEFUL: &str = "default drop\naccept state established\n";

/// Sends out the packet that the wire's packets for `port` answer.
fn open_flow(site: &Site, interface: &str, port: u16) {
    site.gateway
        .packet_socket(interface)
        .send(&Packet::udp(format!("10.9.0.2:{port}"), "10.9.0.1:4000").frame());
}

#[test]
fn flows_outlast_reloads_resizing_and_restarts_until_they_are_flushed() {
    let site = Site::new();
    let mut daemon = site.serve(&allowing(&[]), &[]);
    assert_says(daemon.reload(STATEFUL).stderr, "flows were not recorded until now");
    open_flow(&site, "wan0", 2);
    write(&daemon, "inplay.toml", &format!("{SETTINGS}flows.capacity = 1024\n"));
    assert!(!site.inplay("reload", 0).stderr.contains("not recorded"));
    daemon.restart();
    assert_eq!(site.wire.open(), [2]);
    assert_eq!(daemon.stats()["flows"], serde_json::json!({ "entries": 1, "capacity": 1024 }));
    assert_says(site.inplay("flows", 0).stdout, "wan0 0 udp 10.9.0.2:2 10.9.0.1:4000");

    daemon.write_policy(&allowing(&[]));
    site.inplay("reload --confirm-within 1h", 0);
    site.inplay("rollback", 0);
    assert_eq!(site.wire.open(), [2], "a trial without `state` keeps the flows for its revert");

    assert_eq!(site.inplay("flows --flush --address 10.9.0.7 --json", 0).json()["flushed"], 0);
    assert_eq!(site.inplay("flows --flush --address 10.9.0.1 --json", 0).json()["flushed"], 1);
    assert_eq!(site.wire.open(), [0; 0]);
}

/// Pins a flow table of format version 1 whose one bucket holds `flows`: each a local port of the wire's
/// that has left by `wan0`, its phase and timer by number, and the seconds that it has left.
fn pin_version_1(path: &std::path::Path, flows: &[(u64, u64, u64, u64)]) {
    const WAN0: u64 = 0x5e7d_e2f6_2c24_6b23;
    let now = std::time::Duration::from(nix::time::ClockId::CLOCK_MONOTONIC.now().unwrap());
    let (mut bucket, mut trailer) = ([0; 64], [0; 64]);
    for (way, (port, phase, timer, seconds)) in flows.iter().enumerate() {
        let expiry = (now.as_nanos() as u64 + seconds * 1_000_000_000) >> 28;
        bucket[way] = expiry << 28 | timer << 24 | phase << 20 | 0x12345;
        let key = [0, 0x0a09_0002, 0, 0x0a09_0001, 17 << 48 | 4000 << 16 | port, WAN0];
        bucket[8 + 7 * way..][..6].copy_from_slice(&key);
    }
    trailer[0] = 1;
    // An array of two values that can be mapped, with keys of four bytes.
    let shape: [u32; 5] = [2, 4, 512, 2, 1 << 10];
    // SAFETY: the kernel reads the start of the attributes of MAP_CREATE, and gives us a new descriptor.
    let fd = unsafe { libc::syscall(libc::SYS_bpf, 0, shape.as_ptr(), size_of_val(&shape)) };
    assert!(fd >= 0, "cannot make a map: {}", std::io::Error::last_os_error());
    // SAFETY: nothing else owns it.
    let map = aya::maps::MapData::from_fd(unsafe { std::os::fd::FromRawFd::from_raw_fd(fd as i32) }).unwrap();
    let mut array = aya::maps::Array::<_, [u64; 64]>::try_from(aya::maps::Map::Array(map)).unwrap();
    array.set(0, bucket, 0).and_then(|()| array.set(1, trailer, 0)).unwrap();
    fs::remove_file(path).unwrap();
    array.pin(path).unwrap();
}

#[test]
fn a_flow_table_of_version_1_is_taken_over() {
    let site = Site::new();
    let mut daemon = site.serve(STATEFUL, &[]);
    daemon.kill();
    let flows = [(1, 3, 4, 600), (2, 10, 5, 900), (3, 10, 5, 0)];
    site.gateway.run(|| pin_version_1("/sys/fs/bpf/inplay/flows".as_ref(), &flows));
    daemon.restart();
    let listed = site.inplay("flows --json", 0).json();
    let brief = |flow: &serde_json::Value| {
        let minutes = flow["expires_in_s"].as_u64().unwrap().div_ceil(300) * 5;
        format!("{} {} {} {minutes}", flow["interface"], flow["local"], flow["phase"]).replace('"', "")
    };
    let listed: Vec<_> = listed["flows"].as_array().unwrap().iter().map(brief).collect();
    assert_eq!(listed, ["wan0 10.9.0.2:1 unanswered 10", "wan0 10.9.0.2:2 stream 15"]);
    daemon.restart();
    assert_eq!(site.wire.open(), [1, 2]);
}

#[test]
fn flows_can_be_recorded_ahead_of_the_policy_and_shared_between_uplinks() {
    let site = Site::new();
    let second = site.second_link();
    let settings = format!("{}flows.always = true\n", SETTINGS.replace("wan0", "wan*"));
    let daemon = site.serve(&allowing(&[]), &[("inplay.toml", &settings)]);
    open_flow(&site, "wan0", 2);
    assert!(!daemon.reload(STATEFUL).stderr.contains("not recorded"));
    assert_eq!((site.wire.open(), second.open()), (vec![2], vec![]));

    write(&daemon, "inplay.toml", &format!("{settings}flows.shared = ['wan0', 'wan1']\n"));
    site.inplay("reload", 0);
    open_flow(&site, "wan0", 3);
    assert_eq!(second.open(), [2, 3]);
}

#[test]
fn a_full_table_shows_in_the_status_and_the_log() {
    let site = Site::new();
    let daemon = site.serve(STATEFUL, &[("inplay.toml", &format!("{SETTINGS}flows.capacity = 8\n"))]);
    (1..=9).for_each(|port| open_flow(&site, "wan0", port));
    daemon.wait_for_log("the flow table of 8 places is full, so new flows replace");
    assert_says(site.inplay("status", 0).stdout, "is full, so new flows replace");

    let out = site.gateway.packet_socket("wan0");
    for port in 1..=9 {
        let local = format!("10.9.0.2:{port}");
        out.send(&Packet::tcp(&local, "10.9.0.1:4000").frame());
        site.wire.deliver(&[Packet::tcp("10.9.0.1:4000", &local).flags(SYN | ACK).sequence(1, 2)]);
    }
    daemon.wait_for_log("is full of open connections");
    assert_says(site.inplay("status", 1).stdout, "is full of open connections");
    write(&daemon, "inplay.toml", SETTINGS);
    site.inplay("reload", 0);
    assert!(!site.inplay("status", 0).stdout.contains("is full"));
}

#[test]
fn flows_go_by_the_kernels_clock_whatever_the_daemons_says() {
    let site = Site::new();
    let settings = format!("{SETTINGS}flows.timeouts.udp_one_way = '1h'\n");
    let mut daemon = site.serve(STATEFUL, &[("inplay.toml", &settings)]);
    open_flow(&site, "wan0", 2);
    let unshare = "unshare --fork --kill-child --time --monotonic 1000000";
    let script = format!("#!/bin/sh\nexec {unshare} '{}' \"$@\"\n", inplay_tests::binary().display());
    write(&daemon, "script", &script);
    // No process that another test is starting may hold the executable open for writing.
    site.gateway.sh(&format!("cd '{}'; cp script ahead; chmod +x ahead", daemon.directory().display()));
    write(&daemon, "inplay.toml", &format!("{settings}flows.capacity = 64\n"));
    daemon.restart_as(&daemon.directory().join("ahead"));
    let left = site.inplay("flows --json", 0).json()["flows"][0]["expires_in_s"].as_u64();
    assert!(left.is_some_and(|seconds| (3000..=3600).contains(&seconds)), "{left:?}");
    assert_eq!(site.wire.open(), [2]);
}

#[test]
fn logged_packets_name_their_rule_in_every_generation() {
    let site = Site::new();
    let daemon = site.serve("default drop\naccept proto udp dport 1 log name \"first\"\n", &[]);
    site.wire.open();
    daemon.reload("default drop\ndrop proto tcp\ndrop proto udp dport 3 log name \"second\"\n");
    site.wire.open();
    daemon.wait_for_log("accept udp 10.9.0.1:4000 > 10.9.0.2:1 in wan0: first");
    daemon.wait_for_log("drop udp 10.9.0.1:4000 > 10.9.0.2:3 in wan0: second");
    assert_says(daemon.log(), "rule=\"second\" line=3 interface=\"wan0\" proto=17 from=10.9.0.1");
}

#[test]
fn a_stalled_terminal_does_not_stall_the_revert() {
    let site = Site::new();
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("inplay.toml"), format!("{SETTINGS}log.rate = 100000\n")).unwrap();
    fs::write(directory.path().join("policy.rules"), "default drop\ndrop proto udp log\n").unwrap();
    let mut run = site.gateway.command("sh");
    // The daemon holds both ends of the pipe, and nobody reads it.
    let script =
        "mkfifo \"$1/pipe\"; exec \"$0\" run --config \"$1/inplay.toml\" --confirm-within 1h 2<>\"$1/pipe\"";
    let _daemon = run.args(["-c", script]).arg(inplay_tests::binary()).arg(directory.path()).start();
    inplay_tests::wait_for("the daemon", || site.gateway.inplay(["status"]).finish().code == Some(0));
    let burst = vec![site.wire.packet(1); 100];
    (0..20).for_each(|_| assert_eq!(site.wire.deliver(&burst), [0; 0]));
    let mut rollback = site.gateway.inplay(["rollback"]).start();
    assert!(rollback.wait().success());
    assert_eq!(site.wire.open(), UNFILTERED);
}
