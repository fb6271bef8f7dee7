use inplay_tests::Packet;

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
    assert_eq!(second.open(), [3]);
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
