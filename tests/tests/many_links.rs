//! A thousand interfaces. Attaching them keeps the kernel's networking busy, so no other test runs beside.

#[path = "links/wire.rs"]
#[expect(dead_code)]
mod wire;

use std::fs;

use inplay_tests::{CommandExt, Netns, Packet, binary, veth, wait_for};
use wire::Wire;

const INTERFACES: u32 = 1000;

const POLICY: &str = "default drop\naccept state established\naccept in { wan0, ppp999 } proto udp dport 1\n";

fn recording_flows(gateway: &Netns) -> u32 {
    let status = gateway.inplay(["status", "--json"]).finish().json();
    status["interfaces"].as_array().unwrap().iter().filter(|it| it["records_flows"] == true).count() as u32
}

/// Has patience for as long as there is progress.
fn wait_for_all(gateway: &Netns) {
    let mut done = 0;
    while done < INTERFACES {
        let before = done;
        wait_for("more interfaces", || {
            done = recording_flows(gateway);
            done > before
        });
    }
    gateway.inplay(["status"]).exits(0);
}

#[test]
fn they_fit_in_1024_descriptors_whatever_their_indices() {
    let (gateway, peer) = (Netns::quiet(), Netns::quiet());
    veth((&peer, "wan0"), (&gateway, "wan0"));
    let first = Wire::new((&peer, "wan0"), (&gateway, "wan0"));
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("policy.rules");
    fs::write(&path, POLICY).unwrap();
    let mut run = gateway.command("prlimit");
    run.arg("--nofile=1024").arg(binary()).arg("run").arg(&path).args(["--iface", "wan0", "ppp*"]);
    let mut daemon = run.env_remove("NOTIFY_SOCKET").start();
    wait_for("the daemon", || gateway.inplay(["status"]).finish().code == Some(0));

    // They come all at once, with indices that all have the same place in the table of devices.
    daemon.signal(nix::sys::signal::Signal::SIGSTOP);
    let add = |n| {
        format!(
            "link add ppp{n} index {} up type veth peer name far{n} index {} netns {}\n",
            n * 1024,
            n + 9,
            peer.path()
        )
    };
    fs::write(directory.path().join("links"), (1..INTERFACES).map(add).collect::<String>()).unwrap();
    gateway.command("ip").arg("-batch").arg(directory.path().join("links")).succeed();
    daemon.signal(nix::sys::signal::Signal::SIGCONT);
    wait_for_all(&gateway);
    peer.ip("link set far999 up");
    gateway.wait_until_up("ppp999");
    peer.wait_until_up("far999");
    let last = Wire::new((&peer, "far999"), (&gateway, "ppp999"));
    gateway.packet_socket("ppp999").send(&Packet::udp("10.9.0.2:4", "10.9.0.1:4000").frame());
    assert_eq!((first.open(), last.open()), (vec![1], vec![1, 4]));

    // Without `state`, a thousand egress programs are to go. The revert needs them again.
    fs::write(&path, "default drop\naccept in ppp999 proto udp dport 3").unwrap();
    gateway.inplay(["reload", "--confirm-within", "1h"]).exits(0);
    assert_eq!((first.open(), last.open(), recording_flows(&gateway)), (vec![], vec![3], 0));
    gateway.inplay(["rollback"]).exits(0);
    assert_eq!((first.open(), last.open()), (vec![1], vec![1, 4]));
    wait_for_all(&gateway);
}
