use inplay_tests::{binary, wait_for};

use super::*;

const PINS: &str = "/sys/fs/bpf/inplay";

fn has_pins(site: &Site) -> bool {
    site.list("/sys/fs/bpf").contains(&PINS.into())
}

#[test]
fn only_a_clean_exit_without_keep_takes_the_filter_off() {
    let site = Site::new();
    let mut daemon = Daemon::start(&site.gateway, &allowing(&[1]), &["--iface", "wan0"]);
    daemon.kill();
    assert_eq!(site.wire.open(), [1]);
    assert_says(site.inplay("status", 1).stderr, "a filter is pinned");
    daemon.restart();
    assert_eq!(daemon.packets("port 1"), 1, "counted while no daemon ran");
    assert!(daemon.stop().success());
    assert_eq!((site.wire.open(), has_pins(&site)), (UNFILTERED.into(), false));

    let mut kept = site.serve(&allowing(&[2]), &[]);
    assert!(kept.stop().success());
    assert_eq!(site.wire.open(), [2]);
}

#[test]
fn a_signal_ends_a_start_that_is_still_reading() {
    let site = Site::new();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("pipe");
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut daemon = site.gateway.inplay(["run"]).arg(&path).args(["--iface", "wan0"]).start();
    let _writer = fs::File::options().write(true).open(&path).unwrap();
    assert!(daemon.stop().success());
    assert!(!has_pins(&site));
}

#[test]
fn detach_removes_everything_with_or_without_a_daemon() {
    let site = Site::new();
    let mut daemon = site.serve("default drop\naccept state established\n", &[]);
    site.inplay("detach", 0);
    assert!(daemon.wait().success());
    assert_eq!((site.wire.open(), has_pins(&site)), (UNFILTERED.into(), false));

    daemon.restart();
    daemon.kill();
    assert_eq!(site.inplay("detach --json", 0).json()["detached"], true);
    assert_eq!((site.wire.open(), has_pins(&site)), (UNFILTERED.into(), false));
    assert_eq!(site.inplay("detach --json", 0).json()["detached"], false);
}

#[test]
fn broken_files_at_boot_give_the_last_good_policy_with_its_lists() {
    let site = Site::new();
    let policy = "default drop\nset open = file \"ports.txt\"\naccept proto udp dport @open\n";
    let mut daemon = site.serve(policy, &[("ports.txt", "1\n")]);
    fs::remove_file(daemon.directory().join("ports.txt")).unwrap();
    for (file, reason) in
        [("unused", "ports.txt"), ("policy.rules", "policy.rules:1"), ("inplay.toml", "inplay.toml:1")]
    {
        write(&daemon, file, "[broken");
        site.reboot(&mut daemon);
        assert_eq!(site.wire.open(), [1]);
        let status = site.inplay("status --json", 1).json();
        assert_eq!(status["policy"]["last_good"], true);
        assert_says(&status["problems"], reason);
    }
    write(&daemon, "inplay.toml", SETTINGS);
    daemon.reload(&allowing(&[2]));
    site.inplay("status", 0);
}

#[test]
fn a_start_that_fails_leaves_the_old_filter_and_borrows_no_other_policy() {
    let site = Site::new();
    let mut daemon = site.serve(&allowing(&[1]), &[]);
    daemon.kill();
    write(&daemon, "other.rules", "default acept\n");
    let run = format!("run {}/other.rules --iface wan0", daemon.directory().display());
    assert_says(site.inplay(&run, 2).stderr, "other.rules:1");
    assert_eq!(site.wire.open(), [1]);
    site.inplay("detach", 0);
    site.inplay(&run, 2);
    assert!(!has_pins(&site));
}

#[test]
fn a_policy_and_interfaces_go_together() {
    let site = Site::new();
    assert_says(site.inplay("run my.rules", 2).stderr, "name one with --iface");
    assert_says(site.inplay("run --iface wan0 my.rules", 2).stderr, "the policy comes first");
}

#[test]
fn a_second_daemon_is_refused_whichever_place_it_shares() {
    let site = Site::new();
    let daemon = site.serve(&allowing(&[1]), &[]);
    let own = ["--runtime-dir /run/second", "--state-dir /var/lib/second", "--pin-dir /sys/fs/bpf/second"];
    for shared in own {
        let flags: Vec<_> = own.into_iter().filter(|flag| *flag != shared).collect();
        let run = format!("run {} --iface wan0 {}", daemon.policy_path().display(), flags.join(" "));
        assert_says(site.inplay(&run, 1).stderr, "already running");
    }
    site.inplay("status", 0);
    assert_eq!(site.wire.open(), [1]);
}

#[test]
fn it_mounts_a_bpf_file_system_where_there_is_none() {
    let site = Site::new();
    site.gateway.sh("umount /sys/fs/bpf");
    for pins in ["/run/some/pins", PINS] {
        let mut daemon =
            Daemon::start(&site.gateway, &allowing(&[1]), &["--iface", "wan0", "--pin-dir", pins]);
        assert_says(&daemon.status()["warnings"], "private mount namespace");
        daemon.kill();
        assert_eq!(site.wire.open(), [1]);
        site.inplay(&format!("detach --pin-dir {pins}"), 0);
        assert_eq!(site.wire.open(), UNFILTERED);
    }
    assert_eq!(site.list("/run/some"), [] as [PathBuf; 0]);
}

#[test]
fn another_network_namespace_cannot_take_the_pins() {
    let site = Site::new();
    let mut daemon = site.serve(&allowing(&[1]), &[]);
    daemon.kill();
    let elsewhere = site.gateway.command("unshare").arg("--net").arg(binary()).arg("detach").exits(1);
    assert_says(elsewhere.stderr, "another network namespace");
    assert_eq!(site.wire.open(), [1]);
}

#[test]
fn it_needs_only_the_capabilities_of_its_unit() {
    let site = Site::new();
    let mut daemon =
        site.serve("default drop\naccept state established\naccept proto udp dport 1 log\n", &[]);
    daemon.kill();
    let mut run = site.gateway.command("setpriv");
    run.arg("--bounding-set=-all,+bpf,+net_admin,+perfmon").arg(binary()).args(["run", "--config"]);
    let mut confined = run.arg(daemon.directory().join("inplay.toml")).start();
    wait_for("the daemon", || site.gateway.inplay(["status"]).finish().code == Some(0));
    assert_eq!(daemon.reload(&allowing(&[2])).code, Some(0));
    assert_eq!(site.wire.open(), [2]);
    assert!(confined.stop().success());
    assert_eq!(site.wire.open(), UNFILTERED);
}

#[test]
fn it_feeds_the_watchdog() {
    let site = Site::new();
    let directory = tempfile::tempdir().unwrap();
    let (policy, address) = (directory.path().join("policy.rules"), directory.path().join("notify"));
    fs::write(&policy, allowing(&[1])).unwrap();
    let systemd = std::os::unix::net::UnixDatagram::bind(&address).unwrap();
    systemd.set_read_timeout(Some(inplay_tests::patience())).unwrap();
    let mut run = site.gateway.command("sh");
    run.args(["-c", "WATCHDOG_PID=$$ exec \"$0\" run \"$1\" --iface wan0"]).arg(binary()).arg(policy);
    let _daemon = run.env("NOTIFY_SOCKET", address).env("WATCHDOG_USEC", "150000").start();
    let mut message = [0; 256];
    for expected in ["READY=1", "WATCHDOG=1", "WATCHDOG=1", "WATCHDOG=1"] {
        let length = systemd.recv(&mut message).unwrap();
        assert_says(String::from_utf8_lossy(&message[..length]), expected);
        assert_eq!(site.wire.open(), [1]);
    }
}

#[test]
fn damaged_state_does_not_stop_a_start() {
    let site = Site::new();
    let mut daemon = site.serve(&allowing(&[1]), &[]);
    daemon.kill();
    site.gateway.sh("sed -i 's/dport 1/dport 2/' /var/lib/inplay/revision-*");
    daemon.write_policy("broken");
    let run = format!("run --config {}/inplay.toml", daemon.directory().display());
    assert_says(site.inplay(&run, 2).stderr, "is damaged");
    assert_eq!(site.wire.open(), [1]);

    site.gateway.sh("echo '{\"version\": 2}' > /var/lib/inplay/ledger.json");
    daemon.write_policy(&allowing(&[3]));
    daemon.restart();
    assert_eq!(site.wire.open(), [3]);
    assert_says(&daemon.status()["warnings"], "has version 2");
}

/// The files in `stored/` were written by the first release, and must never be changed: a confirmed
/// policy for port 1 with its list, and a list for port 2 that was left on trial.
#[test]
fn a_version_1_state_directory_is_read() {
    let site = Site::new();
    site.gateway.sh("cp -r tests/lifecycle/stored /var/lib/inplay; mkdir /run/etc");
    let policy = "default drop\nset open = file \"ports.txt\"\naccept proto udp dport @open\n";
    for (name, text) in [("inplay.toml", SETTINGS), ("policy.rules", policy), ("ports.txt", "2\n")] {
        site.gateway.run(|| fs::write(format!("/run/etc/{name}"), text)).unwrap();
    }
    let mut daemon =
        Daemon::start_in(&site.gateway, tempfile::tempdir().unwrap(), &["--config", "/run/etc/inplay.toml"]);
    assert_eq!(site.wire.open(), [1]);
    assert_says(&daemon.status()["problems"], "ports.txt was reverted or left unconfirmed");
    let history = site.inplay("history --json", 0).json();
    assert!(history["policies"][0]["generation"] == 1 && history["policies"][0]["loaded_at"] != 0);
    assert_eq!(site.inplay("show 1", 0).stdout, policy);

    site.gateway.sh("echo '# a comment' >> /run/etc/ports.txt");
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [1]);
}
