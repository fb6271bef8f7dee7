//! Live sets: their commands, what they outlast, and the programs that fill them.

mod commands;
mod lasting;
mod model;
mod rates;
mod tools;

use std::fs::File;
use std::io::{Seek, Write};
use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use inplay_tests::{CommandExt, Daemon, Finished, Netns, Packet, PacketSocket, ethernet, patience, veth};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use serde_json::Value;

/// Whoever sends to this port is banned by a rule.
const TRAP: u16 = 1;

/// Drops what the set `banned` covers. It is declared as `live`, and the trap bans for `time`.
fn policy(live: &str, time: &str) -> String {
    format!(
        "default accept\nset banned = {live}\ndrop from @banned\n\
         drop proto udp dport {TRAP} add @banned for {time}\n"
    )
}

/// A filtered host, and a wire on which packets arrive from any source.
struct Gateway {
    daemon: Daemon,
    host: Netns,
    sender: PacketSocket,
    receiver: PacketSocket,
    _outside: Netns,
}

impl Gateway {
    fn start(policy: &str) -> Self {
        let (host, outside) = (Netns::quiet(), Netns::quiet());
        veth((&host, "wan0"), (&outside, "eth0"));
        Self {
            daemon: Daemon::start(&host, policy, &["--iface", "wan0", "--mode", "native", "--keep"]),
            sender: outside.packet_socket("eth0"),
            receiver: host.packet_socket("wan0"),
            host,
            _outside: outside,
        }
    }

    fn command(&self, args: &str) -> Command {
        self.host.inplay(args.split_whitespace())
    }

    #[track_caller]
    fn inplay(&self, args: &str, code: i32) -> Finished {
        self.command(args).exits(code)
    }

    #[track_caller]
    fn piped(&self, args: &str, input: impl AsRef<[u8]>, code: i32) -> Finished {
        let mut file: File = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).unwrap();
        file.rewind().unwrap();
        self.command(args).stdin(file).exits(code)
    }

    #[track_caller]
    fn reload(&self, policy: &str, flags: &str) {
        self.daemon.write_policy(policy);
        self.inplay(&format!("reload {flags}"), 0);
    }

    /// Stops the daemon, and has the kernel forget the filter.
    fn shut_down(&mut self) {
        assert!(self.daemon.stop().success());
        self.inplay("detach", 0);
        assert_eq!(self.host.sh("find /sys/fs/bpf -path '*inplay/*'"), "");
    }

    fn entries(&self) -> Vec<Value> {
        self.command("set list --json").json()["entries"].as_array().unwrap().clone()
    }

    /// Each entry's address and owner.
    fn listed(&self) -> Vec<String> {
        self.entries().iter().map(described).collect()
    }

    fn statistics(&self) -> Value {
        self.daemon.stats()["sets"][0].clone()
    }

    /// Sends a packet from each source to its port, and returns the ports that are reached.
    fn deliver(&self, packets: impl Iterator<Item = (IpAddr, u16)> + Send) -> Vec<u16> {
        /// Not IP, so it passes any policy.
        const MARKER: u16 = 0x88b5;
        // Frames sent from one CPU stay in order, so the marker arrives after all that will.
        self.host.run(|| {
            let mut cpu = CpuSet::new();
            cpu.set(sched_getcpu().unwrap()).unwrap();
            sched_setaffinity(Pid::from_raw(0), &cpu).unwrap();
            for (source, port) in packets {
                let to = if source.is_ipv4() { "10.9.0.2" } else { "[fd09::2]" };
                self.sender.send(&Packet::udp(SocketAddr::new(source, 9), format!("{to}:{port}")).frame());
            }
            self.sender.send(&ethernet([0xff; 6], [2, 0, 0, 0, 0, 1], MARKER, &[0; 46]));
        });
        let port = |frame: Vec<u8>| {
            let word = |at: usize| u16::from_be_bytes([frame[at], frame[at + 1]]);
            (word(12) != MARKER).then(|| word(if word(12) == libc::ETH_P_IP as u16 { 36 } else { 56 }))
        };
        std::iter::from_fn(|| port(self.receiver.recv(patience()).expect("the link is dead"))).collect()
    }

    /// For each of `sources`, whether the filter drops its packets.
    fn drops(&self, sources: &[IpAddr]) -> Vec<bool> {
        let ports = || (TRAP + 1..).take(sources.len());
        let reached = self.deliver(sources.iter().copied().zip(ports()));
        ports().map(|port| reached.binary_search(&port).is_err()).collect()
    }

    /// Those of the words of `sources` whose packets are dropped.
    fn dropped(&self, sources: &str) -> String {
        let words = sources.split_whitespace().zip(self.drops(&addresses(sources)));
        words.filter_map(|(word, is_dropped)| is_dropped.then_some(word)).collect::<Vec<_>>().join(" ")
    }

    fn trap(&self, sources: &[IpAddr]) {
        assert!(self.deliver(sources.iter().map(|source| (*source, TRAP))).is_empty());
    }
}

fn addresses(words: &str) -> Vec<IpAddr> {
    words.split_whitespace().map(|word| word.parse().unwrap()).collect()
}

fn described(entry: &Value) -> String {
    format!("{} {}", entry["address"].as_str().unwrap(), entry["by"].as_str().unwrap_or("-"))
}

#[track_caller]
fn assert_says(text: impl ToString, part: &str) {
    assert!(text.to_string().contains(part), "no {part:?} in: {}", text.to_string());
}
