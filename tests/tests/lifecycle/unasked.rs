//! The ways by which a reverted policy might come back without anybody's asking.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt as _;

use inplay_tests::{binary, wait_for};
use nix::sys::signal::Signal;

use super::*;

/// A site whose policy has gone from port 1 to port 2 and been reverted.
fn reverted() -> (Site, Daemon) {
    let site = Site::new();
    let daemon = site.serve(&allowing(&[1]), &[]);
    daemon.write_policy(&allowing(&[2]));
    site.inplay("reload --confirm-within 1h", 0);
    site.inplay("rollback", 0);
    (site, daemon)
}

#[test]
fn a_signal_and_the_units_reload_refuse_it_and_a_person_is_warned() {
    let (site, mut daemon) = reverted();
    daemon.signal(Signal::SIGHUP);
    wait_for("the refusal", || daemon.status()["reloads"]["failed"] == 1);
    let reload = unit_setting("ExecReload").trim_start_matches("/usr/bin/inplay ");
    assert_says(site.inplay(reload, 1).stderr, "policy.rules was reverted");
    assert_eq!(site.wire.open(), [1]);

    daemon.write_policy(&allowing(&[3]));
    site.inplay(reload, 0);
    assert_eq!(site.wire.open(), [3]);
    daemon.write_policy(&allowing(&[2]));
    assert_says(site.inplay("reload", 0).stderr, "had been reverted");
    assert_eq!(site.wire.open(), [2]);
}

#[test]
fn edits_that_packets_cannot_feel_do_not_excuse_it() {
    let (site, mut daemon) = reverted();
    write(&daemon, "rules.inc", "ACCEPT dport 2 proto udp log # why does this not work?\n");
    write(&daemon, "moved.rules", "# Tuesday\ndefault drop\ninclude \"rules.inc\"\n");
    write(
        &daemon,
        "inplay.toml",
        &format!("{}log.level = 'debug'\n", SETTINGS.replace("policy.rules", "moved.rules")),
    );
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [1]);
    assert_says(site.inplay("status", 1).stdout, "moved.rules was reverted");
}

#[test]
fn a_reverted_interface_stays_out_when_another_joins_it() {
    let site = Site::new();
    let mut daemon = site.serve(&allowing(&[1]), &[("inplay.toml", &SETTINGS.replace("'wan0'", ""))]);
    write(&daemon, "inplay.toml", SETTINGS);
    site.inplay("reload --confirm-within 1h", 0);
    write(&daemon, "inplay.toml", &SETTINGS.replace("'wan0'", "'wan0', 'wan1'"));
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), UNFILTERED);
    assert_says(site.inplay("status", 1).stdout, "inplay.toml was reverted");
}

/// The emulator's end of a new terminal, and the device of the other.
fn open_terminal() -> (File, String) {
    let (terminal, mut number) = (File::options().read(true).write(true).open("/dev/ptmx").unwrap(), 0_u32);
    let descriptor = terminal.as_raw_fd();
    // SAFETY: the descriptor is open, and the request writes one integer.
    assert!(unsafe {
        libc::unlockpt(descriptor) == 0 && libc::ioctl(descriptor, libc::TIOCGPTN, &raw mut number) == 0
    });
    (terminal, format!("/dev/pts/{number}"))
}

#[test]
fn closing_the_terminal_loads_nothing() {
    let site = Site::new();
    let directory = tempfile::tempdir().unwrap();
    let policy = directory.path().join("policy.rules");
    fs::write(&policy, allowing(&[1])).unwrap();
    let (terminal, device) = open_terminal();
    let mut run = site.gateway.command("sh");
    // The first terminal that a session's leader opens becomes its own.
    run.args(["-c", "exec \"$0\" run \"$1\" --iface wan0 <\"$2\""]).arg(binary()).arg(&policy);
    // SAFETY: the hook makes one system call.
    unsafe { run.arg(device).pre_exec(|| Ok(nix::unistd::setsid().map(drop)?)) };
    let mut daemon = run.start();
    wait_for("the daemon", || site.gateway.inplay(["status"]).finish().code == Some(0));

    fs::write(&policy, allowing(&[2])).unwrap();
    drop(terminal);
    daemon.wait_for_log("the terminal has closed");
    site.inplay("confirm", 1);
    assert_eq!(site.wire.open(), [1], "an edit that nobody has asked to load");
    wait_for("a later signal to reload", || {
        daemon.signal(Signal::SIGHUP);
        site.wire.open() == [2]
    });
}
