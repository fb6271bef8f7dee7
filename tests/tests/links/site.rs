//! A gateway and its neighbour, and what the tests ask of the gateway's daemon.

use std::fs;
use std::net::UdpSocket;

use inplay_tests::{CommandExt, Daemon, Netns, patience, veth, wait_for};
use serde_json::Value;

use crate::wire::Wire;

pub const UNFILTERED: [u16; 4] = [1, 2, 3, 4];
pub const STATEFUL: &str = "default drop\naccept state established\naccept proto udp dport 1\n";

pub struct Site {
    pub gateway: Netns,
    pub peer: Netns,
}

impl Site {
    pub fn new() -> Self {
        Self { gateway: Netns::quiet(), peer: Netns::quiet() }
    }

    /// Adds an interface, whose other end has the same name on the peer.
    pub fn link(&self, name: &str) -> Wire {
        veth((&self.peer, name), (&self.gateway, name));
        Wire::new((&self.peer, name), (&self.gateway, name))
    }

    pub fn serve(&self, policy: &str, settings: &str) -> Daemon {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("inplay.toml");
        fs::write(&path, format!("policy = 'policy.rules'\n{settings}\n")).unwrap();
        fs::write(directory.path().join("policy.rules"), policy).unwrap();
        Daemon::start_in(&self.gateway, directory, &["--config", path.to_str().unwrap(), "--keep"])
    }

    /// Reloads under other settings, and returns what the command said.
    #[track_caller]
    pub fn reload(&self, daemon: &Daemon, settings: &str, code: i32) -> String {
        fs::write(daemon.directory().join("inplay.toml"), format!("policy = 'policy.rules'\n{settings}\n"))
            .unwrap();
        self.gateway.inplay(["reload"]).exits(code).stderr
    }

    /// Sends out the packet that a wire's packets for `port` answer.
    pub fn open_flow(&self, interface: &str, port: u16) {
        let packet = inplay_tests::Packet::udp(format!("10.9.0.2:{port}"), "10.9.0.1:4000");
        self.gateway.packet_socket(interface).send(&packet.frame());
    }
}

/// What `status` says of an interface.
pub fn interface(daemon: &Daemon, name: &str) -> Value {
    let status = daemon.status();
    status["interfaces"].as_array().unwrap().iter().find(|it| it["name"] == name).cloned().unwrap_or_default()
}

#[track_caller]
pub fn assert_mode(daemon: &Daemon, name: &str, mode: &str, reason: &str) {
    let interface = interface(daemon, name);
    assert_eq!(interface["mode"], mode, "{interface}");
    assert_says(&interface["reason"], reason);
}

#[track_caller]
pub fn assert_says(text: impl ToString, part: &str) {
    // Errors are wrapped to the width of a terminal.
    let text = text.to_string().replace('│', "").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(text.contains(part), "no {part:?} in: {text}");
}

#[track_caller]
pub fn wait_for_state(daemon: &Daemon, name: &str, state: &str) {
    wait_for(&format!("{name} to be {state}"), || interface(daemon, name)["state"] == state);
}

/// Waits for a problem that says `part`, or with `None` for there to be none.
#[track_caller]
pub fn wait_for_problem(daemon: &Daemon, part: Option<&str>) {
    wait_for(&format!("the problems to be {part:?}"), || {
        let status = daemon.status();
        status["healthy"] == part.is_none() && status["problems"].to_string().contains(part.unwrap_or(""))
    });
}

/// A UDP socket that waits as long as a test may.
pub fn udp(host: &Netns, address: &str) -> UdpSocket {
    let socket = host.bind(|| UdpSocket::bind(address));
    socket.set_read_timeout(Some(patience())).unwrap();
    socket
}

#[track_caller]
pub fn heard(socket: &UdpSocket) -> String {
    let mut datagram = [0; 64];
    let length = socket.recv(&mut datagram).unwrap();
    String::from_utf8_lossy(&datagram[..length]).into()
}
