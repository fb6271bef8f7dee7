//! `inplay resolve`, the text form of packets, and routing tables against the kernel's own lookups.

mod captures;
mod host;
mod packets;
mod routes;
mod rules_in_play;

use std::process::Command;

use inplay_tests::inplay;
use tempfile::TempDir;

/// A directory that holds `files`.
fn directory(files: &[(&str, &[u8])]) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        std::fs::write(directory.path().join(name), bytes).unwrap();
    }
    directory
}

fn inplay_in(directory: &TempDir, args: &[&str]) -> Command {
    let mut command = inplay(args);
    command.current_dir(directory.path());
    command
}
