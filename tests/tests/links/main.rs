//! Attaching to every kind of link, and following links as they come and go.

mod coming_and_going;
mod kinds;
mod neighbours;
mod wire;

use std::fs;

use inplay_tests::{CommandExt, Daemon, Netns, veth, wait_for};
use serde_json::Value;
use wire::{Wire, allowing};

const UNFILTERED: [u16; 4] = [1, 2, 3, 4];
const STATEFUL: &str = "default drop\naccept state established\naccept proto udp dport 1\n";

struct Site {
    gateway: Netns,
    peer: Netns,
}

impl Site {
    fn new() -> Self {
        Self { gateway: Netns::quiet(), peer: Netns::quiet() }
    }

    /// Adds an interface, whose other end has the same name on the peer.
    fn link(&self, name: &str) -> Wire {
        veth((&self.peer, name), (&self.gateway, name));
        Wire::new((&self.peer, name), (&self.gateway, name))
    }

    fn serve(&self, policy: &str, settings: &str) -> Daemon {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("inplay.toml");
        fs::write(&path, format!("policy = 'policy.rules'\n{settings}\n")).unwrap();
        fs::write(directory.path().join("policy.rules"), policy).unwrap();
        Daemon::start_in(&self.gateway, directory, &["--config", path.to_str().unwrap(), "--keep"])
    }

    /// Reloads under other settings, and returns what the command said.
    #[track_caller]
    fn reload(&self, daemon: &Daemon, settings: &str, code: i32) -> String {
        fs::write(daemon.directory().join("inplay.toml"), format!("policy = 'policy.rules'\n{settings}\n"))
            .unwrap();
        self.gateway.inplay(["reload"]).exits(code).stderr
    }

    /// Sends out the packet that a wire's packets for `port` answer.
    fn open_flow(&self, interface: &str, port: u16) {
        let packet = inplay_tests::Packet::udp(format!("10.9.0.2:{port}"), "10.9.0.1:4000");
        self.gateway.packet_socket(interface).send(&packet.frame());
    }
}

/// What `status` says of an interface.
fn interface(daemon: &Daemon, name: &str) -> Value {
    let status = daemon.status();
    status["interfaces"].as_array().unwrap().iter().find(|it| it["name"] == name).cloned().unwrap_or_default()
}

#[track_caller]
fn assert_mode(daemon: &Daemon, name: &str, mode: &str, reason: &str) {
    let interface = interface(daemon, name);
    assert_eq!(interface["mode"], mode, "{interface}");
    assert_says(&interface["reason"], reason);
}

#[track_caller]
fn assert_says(text: impl ToString, part: &str) {
    // Errors are wrapped to the width of a terminal.
    let text = text.to_string().replace('│', "").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(text.contains(part), "no {part:?} in: {text}");
}
