//! Whatever hangs or is read-only, a start filters, a revert comes, and the watchdog tells the truth.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;

use inplay_tests::{Process, binary, patience, wait_for};
use nix::mount::{MntFlags, MsFlags, mount, umount2};

use super::*;

const STATE: &str = "/var/lib/inplay";

/// A file system over a directory, whose server never answers.
struct Hung<'a> {
    site: &'a Site,
    directory: PathBuf,
    _server: File,
}

impl<'a> Hung<'a> {
    fn over(site: &'a Site, directory: impl Into<PathBuf>) -> Self {
        let directory = directory.into();
        let server = site.gateway.run(|| {
            let server =
                File::options().read(true).write(true).open("/dev/fuse").expect("this test needs FUSE");
            let options = format!("fd={},rootmode=40000,user_id=0,group_id=0", server.as_raw_fd());
            mount(Some("hung"), &directory, Some("fuse"), MsFlags::empty(), Some(&*options)).unwrap();
            server
        });
        Self { site, directory, _server: server }
    }
}

impl Drop for Hung<'_> {
    fn drop(&mut self) {
        let _ = self.site.gateway.run(|| umount2(&self.directory, MntFlags::MNT_DETACH));
    }
}

/// Holds up the next reload until it is dropped, as a long compilation would.
fn stall_a_reload(site: &Site, daemon: &Daemon, args: &str) -> (Process, File) {
    let path = daemon.directory().join("inplay.toml");
    make_pipe(&path);
    let reload = site.gateway.inplay(args.split(' ')).start();
    let pipe = File::options().write(true).open(&path).unwrap();
    fs::remove_file(&path).unwrap();
    // Should the reload be tried again, it is refused.
    write(daemon, "inplay.toml", "broken");
    (reload, pipe)
}

fn make_pipe(path: &Path) {
    fs::remove_file(path).unwrap();
    nix::unistd::mkfifo(path, nix::sys::stat::Mode::S_IRWXU).unwrap();
}

fn on_trial(site: &Site, time: &str) -> Daemon {
    let daemon = site.serve(&allowing(&[1]), &[]);
    daemon.write_policy(&allowing(&[2]));
    site.inplay(&format!("reload --confirm-within {time}"), 0);
    daemon
}

#[test]
fn a_stuck_reload_holds_up_no_revert_confirmation_or_stop() {
    for (time, command, open) in
        [("3s", "status", 1), ("1h", "rollback", 1), ("1h", "confirm", 2), ("1h", "", 1)]
    {
        let site = Site::new();
        let mut daemon = on_trial(&site, time);
        let (mut reload, _pipe) = stall_a_reload(&site, &daemon, "reload --confirm-within 1h");
        if command.is_empty() {
            assert!(daemon.stop().success());
        } else {
            assert!(site.gateway.inplay([command]).start().wait().success());
            wait_for("the trial to end", || daemon.status()["unconfirmed"].is_null());
        }
        assert_eq!(site.wire.open(), [open], "{command}");
        assert!(!reload.wait().success());
    }
}

#[test]
fn a_reload_that_was_waiting_does_not_undo_the_revert() {
    let site = Site::new();
    let daemon = on_trial(&site, "5s");
    let (_stuck, _pipe) = stall_a_reload(&site, &daemon, "reload --confirm-within 1h");
    let mut waiting = site.gateway.run(|| UnixStream::connect("/run/inplay/control.sock")).unwrap();
    waiting.write_all(b"{\"version\": 1, \"command\": \"reload\"}\n").unwrap();
    // After the revert the stuck reload begins again, and is refused for what this pipe gives it.
    let path = daemon.directory().join("inplay.toml");
    make_pipe(&path);
    let mut again = File::options().write(true).open(&path).unwrap();
    fs::remove_file(&path).unwrap();
    write(&daemon, "inplay.toml", SETTINGS);
    again.write_all(b"broken").unwrap();
    drop(again);
    assert_says(std::io::read_to_string(waiting).unwrap(), "was reverted");
    assert_eq!(site.wire.open(), [1]);
}

#[test]
fn a_hung_state_disk_holds_up_no_revert_and_is_caught_up_with() {
    let site = Site::new();
    let daemon = on_trial(&site, "3s");
    let hung = Hung::over(&site, STATE);
    let mut confirm = site.gateway.inplay(["confirm"]).start();
    wait_for("the revert", || site.wire.open() == [1]);
    assert!(!confirm.wait().success());
    assert_says(site.inplay("reload", 1).stderr, "does not answer");
    wait_for("the problem", || daemon.status()["problems"].to_string().contains("could not be recorded"));
    drop(hung);
    wait_for("the ledger to be written", || daemon.status()["healthy"] == true);
}

#[test]
fn a_start_without_its_ledger_keeps_what_is_attached_or_else_filters() {
    let site = Site::new();
    let mut daemon = site.serve(&allowing(&[1]), &[]);
    daemon.kill();
    daemon.write_policy(&allowing(&[2]));
    let hung = Hung::over(&site, STATE);
    let run = format!("run --config {}/inplay.toml", daemon.directory().display());
    assert_says(site.inplay(&run, 1).stderr, "the filter stays as it is");
    assert_eq!(site.wire.open(), [1]);
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [2]);
    drop(hung);
    assert_says(site.inplay("reload", 1).stderr, "restart the daemon");
}

#[test]
fn a_hung_list_holds_up_no_revert_and_no_later_reload() {
    let site = Site::new();
    site.gateway.sh("mkdir /run/share; echo 3 > /run/share/ports");
    let daemon = site.serve(&allowing(&[1]), &[]);
    daemon.write_policy("default drop\nset open = file \"/run/share/ports\"\naccept proto udp dport @open\n");
    site.inplay("reload --confirm-within 3s", 0);
    let _hung = Hung::over(&site, "/run/share");
    let _job = site.gateway.inplay(["reload", "--lists"]).start();
    wait_for("the revert", || daemon.status()["unconfirmed"].is_null());
    assert_eq!(site.wire.open(), [1]);
    assert_says(site.inplay("reload", 1).stderr, "has not answered");
    assert_eq!(daemon.reload(&allowing(&[2])).code, Some(0));
}

#[test]
fn a_read_only_disk_does_not_stop_a_start() {
    for preparation in ["true", "mkdir /var/lib/inplay"] {
        let site = Site::new();
        site.gateway.sh(&format!("{preparation}; mount -o remount,ro /var/lib"));
        let daemon = site.serve(&allowing(&[1]), &[]);
        assert_eq!(site.wire.open(), [1]);
        assert_says(site.inplay("status", 1).stdout, "could not be recorded");
        site.gateway.sh("mount -o remount,rw /var/lib");
        assert_eq!(daemon.reload(&allowing(&[2])).code, Some(0));
        site.inplay("rollback", 0);
        site.inplay("status", 0);
    }
}

/// A daemon that believes that it runs under systemd, whose two sockets are the test's.
struct Supervised {
    _daemon: Process,
    journal: UnixDatagram,
    systemd: UnixDatagram,
}

impl Supervised {
    fn start(site: &Site, policy: &str) -> Self {
        site.gateway.sh("mkdir -p /run/systemd/journal");
        let bind = |path: &str| site.gateway.run(|| UnixDatagram::bind(Path::new(path))).unwrap();
        let (journal, systemd) = (bind("/run/systemd/journal/socket"), bind("/run/notify"));
        [&journal, &systemd].iter().for_each(|socket| socket.set_read_timeout(Some(patience())).unwrap());
        Self::write_policy(site, policy);
        let mut run = site.gateway.command("sh");
        let script =
            "JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2) exec \"$0\" run /run/policy --iface wan0";
        run.args(["-c", script])
            .arg(binary())
            .env("NOTIFY_SOCKET", "/run/notify")
            .env("WATCHDOG_USEC", "600000");
        let supervised = Self { _daemon: run.start(), journal, systemd };
        assert_says(receive(&supervised.systemd), "READY=1");
        supervised
    }

    fn write_policy(site: &Site, policy: &str) {
        site.gateway.run(|| fs::write("/run/policy", policy)).unwrap();
    }

    fn is_vouched_for(&self) -> bool {
        receive(&self.systemd).contains("WATCHDOG=1")
    }
}

fn receive(socket: &UnixDatagram) -> String {
    let mut message = vec![0; 1 << 16];
    let length = socket.recv(&mut message).unwrap();
    String::from_utf8_lossy(&message[..length]).into()
}

#[test]
fn a_stalled_journal_holds_up_nothing_and_gets_whole_entries() {
    let site = Site::new();
    let rules: String =
        (1..=10).map(|port| format!("accept proto udp dport {port} log name \"p{port}\"\n")).collect();
    let daemon = Supervised::start(&site, &format!("default drop\n{rules}"));
    // More entries than the journal's socket takes.
    (1..=10).for_each(|port| drop(site.wire.deliver(&vec![site.wire.packet(port); 70])));
    Supervised::write_policy(&site, &allowing(&[]));
    assert!(site.gateway.inplay(["reload", "--confirm-within", "1s"]).start().wait().success());
    wait_for("the revert", || site.wire.open() == UNFILTERED);
    wait_for("the watchdog to be fed", || daemon.is_vouched_for());

    let entry =
        std::iter::repeat_with(|| receive(&daemon.journal)).find(|it| it.contains("INPLAY_RULE\n")).unwrap();
    for (name, value) in
        [("INPLAY_RULE", "p1"), ("INPLAY_DPORT", "1"), ("INPLAY_FROM", "10.9.0.1"), ("PRIORITY", "6")]
    {
        assert!(
            entry.contains(&format!("{name}\n{}\0\0\0\0\0\0\0{value}\n", value.len() as u8 as char)),
            "{entry:?}"
        );
    }
}

#[test]
fn the_watchdog_does_not_vouch_for_a_daemon_that_cannot_revert() {
    let site = Site::new();
    let daemon = Supervised::start(&site, &allowing(&[1]));
    Supervised::write_policy(&site, &allowing(&[2]));
    site.inplay("reload --confirm-within 3s", 0);
    site.gateway.sh("mount -o remount,bind,ro /sys/fs/bpf");
    assert!(daemon.is_vouched_for());
    wait_for("the watchdog to go unfed", || !daemon.is_vouched_for());
    wait_for("the problem", || site.gateway.inplay(["status"]).finish().stdout.contains("cannot revert"));

    site.gateway.sh("mount -o remount,bind,rw /sys/fs/bpf");
    wait_for("the revert", || site.wire.open() == [1]);
    wait_for("the watchdog to be fed", || daemon.is_vouched_for());
}

#[test]
fn when_detach_returns_all_is_free_for_the_next_daemon() {
    let site = Site::new();
    let settings = format!("{SETTINGS}metrics.listen = '127.0.0.1:9464'\n");
    let _daemon = site.serve(&allowing(&[1]), &[("inplay.toml", &settings)]);
    // A client that says nothing keeps the old process alive for a moment.
    let _silent = site.gateway.run(|| UnixStream::connect("/run/inplay/control.sock")).unwrap();
    site.inplay("detach", 0);
    site.gateway.run(|| {
        ["/run/inplay/lock", STATE]
            .iter()
            .for_each(|place| File::open(place).unwrap().try_lock().expect(place));
        std::net::TcpListener::bind("127.0.0.1:9464").unwrap();
    });
}
