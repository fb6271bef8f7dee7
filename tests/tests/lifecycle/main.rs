//! The daemon's life: reloads, guards, crashes, restarts, and who may ask it what.

mod control;
mod crashes;
mod flows;
mod guard;
mod lists;
mod reloads;
mod stalls;
mod starts;
mod unasked;
mod unit;
#[path = "../links/wire.rs"]
#[expect(dead_code)]
mod wire;

use std::fs;
use std::path::PathBuf;

use inplay_tests::{CommandExt, Daemon, Finished, Netns, veth};
use wire::{Wire, allowing};

const UNFILTERED: [u16; 4] = [1, 2, 3, 4];

/// A gateway with the interface `wan0`, and a peer that sends to it.
struct Site {
    gateway: Netns,
    peer: Netns,
    wire: Wire,
}

impl Site {
    fn new() -> Self {
        let (gateway, peer) = (Netns::quiet(), Netns::quiet());
        veth((&peer, "peer0"), (&gateway, "wan0"));
        Self { wire: Wire::new((&peer, "peer0"), (&gateway, "wan0")), gateway, peer }
    }

    /// Adds the interface `wan1`.
    fn second_link(&self) -> Wire {
        veth((&self.peer, "peer1"), (&self.gateway, "wan1"));
        Wire::new((&self.peer, "peer1"), (&self.gateway, "wan1"))
    }

    /// Runs the daemon as its unit does, on `policy`, other `files`, and settings that name `wan0`.
    fn serve(&self, policy: &str, files: &[(&str, &str)]) -> Daemon {
        let directory = tempfile::tempdir().unwrap();
        for (name, text) in [("inplay.toml", SETTINGS), ("policy.rules", policy)].iter().chain(files) {
            fs::write(directory.path().join(name), text).unwrap();
        }
        let settings = directory.path().join("inplay.toml");
        Daemon::start_in(&self.gateway, directory, &["--config", settings.to_str().unwrap(), "--keep"])
    }

    #[track_caller]
    fn inplay(&self, args: &str, code: i32) -> Finished {
        self.gateway.inplay(args.split(' ')).exits(code)
    }

    /// Does to the daemon what a power cut does: it ends, and the kernel forgets the filter.
    fn reboot(&self, daemon: &mut Daemon) {
        daemon.kill();
        self.inplay("detach", 0);
        assert_eq!(self.wire.open(), UNFILTERED);
        daemon.restart();
    }

    /// The entries of one of the gateway's directories.
    fn list(&self, directory: &str) -> Vec<PathBuf> {
        self.gateway.run(|| fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect())
    }
}

const SETTINGS: &str = "policy = 'policy.rules'\ninterfaces = ['wan0']\n";

fn turns(usual: usize) -> usize {
    inplay_tests::at_most("INPLAY_TEST_ROUNDS", usual)
}

fn unit_setting(key: &str) -> &'static str {
    let mut lines = include_str!("../../../packaging/inplay.service").lines();
    lines.find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap()
}

fn write(daemon: &Daemon, name: &str, text: &str) {
    fs::write(daemon.directory().join(name), text).unwrap();
}

#[track_caller]
fn assert_says(text: impl ToString, part: &str) {
    // Errors are wrapped to the width of a terminal.
    let text = text.to_string().replace('│', "").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(text.contains(part), "no {part:?} in: {text}");
}
