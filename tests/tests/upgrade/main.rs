//! Upgrading from the real binary of the last release, over the pins and the state that it leaves.

mod filter;
mod history;
#[path = "../links/wire.rs"]
#[expect(dead_code)]
mod wire;

use std::fs;
use std::path::PathBuf;

use inplay_tests::{CommandExt, Daemon, Finished, Netns, binary, veth};
use wire::Wire;

fn release() -> PathBuf {
    let path = std::env::var_os("INPLAY_RELEASE_BIN").map(PathBuf::from).filter(|path| path.is_file());
    path.expect("INPLAY_RELEASE_BIN names no binary of the release; `cargo xtask test` builds one from git")
}

/// A gateway with the interface `wan0`, and a peer that sends to it.
struct Site {
    gateway: Netns,
    peer: Netns,
    wire: Wire,
}

impl Site {
    fn new() -> Self {
        let (gateway, peer) = (Netns::new(), Netns::new());
        veth((&peer, "peer0"), (&gateway, "wan0"));
        Self { wire: Wire::new((&peer, "peer0"), (&gateway, "wan0")), gateway, peer }
    }

    /// Runs the release as its unit does, on `files` and on `settings` beside those that name `wan0`.
    fn serve_release(&self, settings: &str, files: &[(&str, &str)]) -> Daemon {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("inplay.toml");
        fs::write(&path, format!("policy = 'policy.rules'\ninterfaces = ['wan0']\n{settings}\n")).unwrap();
        files.iter().for_each(|(name, text)| fs::write(directory.path().join(name), text).unwrap());
        let args = ["--config", path.to_str().unwrap(), "--keep"];
        Daemon::start_binary(&release(), &self.gateway, directory, &args)
    }

    /// Runs a command of the release, which must succeed.
    #[track_caller]
    fn released(&self, args: &str) -> Finished {
        self.gateway.inplay_at(&release(), args.split(' ')).exits(0)
    }

    /// Runs a command of today.
    #[track_caller]
    fn inplay(&self, args: &str, code: i32) -> Finished {
        self.gateway.inplay(args.split(' ')).exits(code)
    }
}

/// Starts today's daemon in its place. If it still runs, it is killed first.
#[track_caller]
fn upgrade(daemon: &mut Daemon) {
    assert!(fs::read(release()).unwrap() != fs::read(binary()).unwrap(), "this would upgrade nothing");
    daemon.restart_as(&binary());
}

fn write(daemon: &Daemon, name: &str, text: &str) {
    fs::write(daemon.directory().join(name), text).unwrap();
}
