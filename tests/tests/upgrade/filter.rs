//! What is in the kernel: the filter never lapses, and counters and flows carry on.

use std::collections::BTreeSet;
use std::net::TcpStream;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use inplay_tests::router::transfer;
use inplay_tests::{Packet, PacketSocket, patience};
use serde_json::Value;

use super::*;

const POLICY: &str = r#"
default drop
accept proto udp dport 1 name "open"
drop   proto udp dport 2 name "shut"
accept proto udp dport 5 limit 1/s burst 2 name "limited"
accept proto icmpv6 icmp-type 133-136 ttl 255
accept state { established, related }
"#;

/// No flow of a test expires, however slow the machine.
const TIMEOUTS: &str = "[flows.timeouts]\nudp_one_way = '1h'\nudp = '1h'\n";

/// The gateway's ports for the flows that it opens while it is being upgraded.
const FRESH_PORTS: Range<u16> = 10_000..30_000;

#[test]
fn in_native_mode_after_a_stop() {
    nothing_is_lost("native", |daemon| assert!(daemon.stop().success()));
}

#[test]
fn in_generic_mode_after_a_crash() {
    nothing_is_lost("generic", |daemon| daemon.kill());
}

#[test]
fn at_tc_after_a_stop() {
    nothing_is_lost("tc", |daemon| assert!(daemon.stop().success()));
}

fn nothing_is_lost(mode: &str, end: impl FnOnce(&mut Daemon)) {
    let site = Site::new();
    let mut daemon = site.serve_release(&format!("mode = '{mode}'\n{TIMEOUTS}"), &[("policy.rules", POLICY)]);
    let (connections, out) = (connect(&site), site.gateway.packet_socket("wan0").only(0x88b6));
    open_flow(&out, 3);
    site.wire.deliver(&vec![site.wire.packet(5); 20]);
    // The release keeps the counts of earlier generations apart from those of the one in force.
    assert_eq!(site.wire.open(), [1, 3]);
    daemon.write_policy(&format!("{POLICY}accept proto tcp dport 6\n"));
    site.released("reload");
    assert_eq!(site.wire.open(), [1, 3]);
    let (stats, flows) = (site.released("stats --json").json(), tcp_flows(site.released("flows --json")));
    assert_eq!(flows.len(), connections.len());

    let (rounds, fresh) = under_traffic(&site, &out, || {
        end(&mut daemon);
        upgrade(&mut daemon);
    });

    let status = daemon.status();
    assert!(status["healthy"] == true && status["interfaces"][0]["mode"] == mode, "{status:#}");
    assert!(!status["warnings"].to_string().contains("not recorded"), "{status:#}");
    let counted = |daemon: &Daemon| ["open", "shut", "limited"].map(|rule| daemon.packets(rule));
    assert_eq!(counted(&daemon), [2 + rounds, 2 + rounds, 20]);
    let after = daemon.stats();
    for part in ["rules", "default", "interfaces", "drops", "events"] {
        assert_none_went_down(&stats[part], &after[part], part);
    }
    assert_eq!(tcp_flows(site.inplay("flows --json", 0)), flows);

    // What today's daemon made of the pins serves the next one too.
    daemon.restart();
    assert_eq!(counted(&daemon), [2 + rounds, 2 + rounds, 20]);
    for ports in Vec::from_iter(fresh).chunks(32) {
        let answers = Vec::from_iter(ports.iter().map(|port| site.wire.packet(*port)));
        assert_eq!(site.wire.deliver(&answers), ports, "flows that began during the upgrade are lost");
    }
    for [near, far] in &connections {
        // The far end speaks first: a packet from inside would record the flow anew.
        transfer(far, near, 1000);
        transfer(near, far, 1000);
    }
    site.inplay("detach", 0);
    assert_nothing_is_left(&site);
}

#[test]
fn detach_takes_off_the_filter_that_the_release_left() {
    for mode in ["native", "tc"] {
        let site = Site::new();
        let mut daemon = site.serve_release(&format!("mode = '{mode}'"), &[("policy.rules", POLICY)]);
        assert!(daemon.stop().success());
        assert_eq!(site.wire.open(), [1]);
        site.inplay("detach", 0);
        assert_nothing_is_left(&site);
    }
}

/// A package replaces the binary some time before it restarts the daemon.
#[test]
fn todays_commands_work_on_the_daemon_of_the_release() {
    let site = Site::new();
    let daemon = site.serve_release("", &[("policy.rules", POLICY)]);
    assert_eq!(site.wire.open(), [1]);
    assert_eq!((&daemon.status()["healthy"], daemon.packets("open")), (&true.into(), 1));
    assert_eq!(daemon.reload(&wire::allowing(&[4])).code, Some(0));
    assert_eq!(site.wire.open(), [4]);
    site.inplay("detach", 0);
    assert_nothing_is_left(&site);
}

#[track_caller]
fn assert_nothing_is_left(site: &Site) {
    assert_eq!(site.wire.open(), [1, 2, 3, 4]);
    assert!(!site.gateway.sh("ls /sys/fs/bpf").contains("inplay"));
}

/// Both ends of a connection that the gateway has made, in each family.
fn connect(Site { gateway, peer, .. }: &Site) -> [[TcpStream; 2]; 2] {
    gateway.address("wan0", &["192.0.2.1/24", "2001:db8::1/64"]);
    peer.address("peer0", &["192.0.2.2/24", "2001:db8::2/64"]);
    let listener = peer.listen(443);
    ["192.0.2.2:443", "[2001:db8::2]:443"]
        .map(|address| gateway.connect(address.parse().unwrap(), &listener, patience()).unwrap())
}

/// Sends out the packet that the wire's packets for `port` answer.
fn open_flow(out: &PacketSocket, port: u16) {
    out.send(&Packet::udp(format!("10.9.0.2:{port}"), "10.9.0.1:4000").frame());
}

/// Runs `work` while rounds of packets arrive, each for an open port, a shut one, an old flow, no flow, and a
/// flow that has just begun. Returns the number of rounds, and the ports of the flows that they began.
fn under_traffic(site: &Site, out: &PacketSocket, work: impl FnOnce()) -> (u64, Range<u16>) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let stopped = AtomicBool::new(false);
    let traffic = || {
        let (mut rounds, mut unused) = (0, FRESH_PORTS);
        while !stopped.load(Ordering::Relaxed) {
            let fresh = unused.next().inspect(|port| open_flow(out, *port));
            let packets = Vec::from_iter((1..=4).chain(fresh).map(|port| site.wire.packet(port)));
            let expected = Vec::from_iter([1, 3].into_iter().chain(fresh));
            assert_eq!(site.wire.deliver(&packets), expected, "in round {rounds}");
            rounds += 1;
            thread::sleep(Duration::from_micros(500));
        }
        assert!(rounds > 10, "there was hardly any traffic");
        (rounds, FRESH_PORTS.start..unused.start)
    };
    thread::scope(|scope| {
        let traffic = scope.spawn(traffic);
        let stop = Stop(&stopped);
        work();
        drop(stop);
        traffic.join().unwrap()
    })
}

/// What the release's `flows --json` says of each TCP flow, but for its times.
fn tcp_flows(listing: Finished) -> BTreeSet<String> {
    let listing = listing.json();
    let flows = listing["flows"].as_array().unwrap().iter().filter(|flow| flow["proto"] == 6);
    let describe = |flow: &Value| {
        let parts = ["interface", "vlan", "local", "remote", "phase"].map(|key| flow.get(key).expect(key));
        format!("{parts:?}")
    };
    flows.map(describe).collect()
}

/// Every count of packets or bytes in `before` is in `after`, and no smaller.
#[track_caller]
fn assert_none_went_down(before: &Value, after: &Value, path: &str) {
    match before {
        Value::Object(fields) => fields.iter().for_each(|(key, value)| {
            assert_none_went_down(value, &after[key], &format!("{path}.{key}"));
        }),
        Value::Array(items) => items.iter().enumerate().for_each(|(at, item)| {
            assert_none_went_down(item, &after[at], &format!("{path}[{at}]"));
        }),
        Value::Number(count) if path.ends_with(".packets") || path.ends_with(".bytes") => {
            assert!(after.as_f64() >= count.as_f64(), "{path} went from {count} to {after}");
        }
        _ => {}
    }
}
