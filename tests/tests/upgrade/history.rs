//! What is on the disk: confirmed policies, reverted files, and a guard that is still running.

use inplay_tests::wait_for;

use super::wire::allowing;
use super::*;

const LISTED: &str = "default drop\nset open = file \"ports.txt\"\naccept proto udp dport @open\n";

fn reboot(site: &Site, daemon: &mut Daemon) {
    daemon.kill();
    site.inplay("detach", 0);
    daemon.restart();
}

#[test]
fn rollback_steps_back_through_the_policies_of_the_release() {
    let site = Site::new();
    let mut daemon = site.serve_release("", &[("policy.rules", LISTED), ("ports.txt", "1\n")]);
    for port in [2, 3] {
        daemon.write_policy(&allowing(&[port]));
        site.released("reload");
    }
    fs::remove_file(daemon.directory().join("ports.txt")).unwrap();
    let generation = |status: Finished| status.json()["policy"]["generation"].as_u64().unwrap();
    let before = generation(site.released("status --json"));
    assert!(daemon.stop().success());
    upgrade(&mut daemon);
    assert!(generation(site.inplay("status --json", 0)) >= before);
    assert_eq!(site.wire.open(), [3]);
    for port in [2, 1] {
        site.inplay("rollback", 0);
        assert_eq!(site.wire.open(), [port]);
    }
    site.inplay("rollback", 1);
    reboot(&site, &mut daemon);
    assert_eq!(site.wire.open(), [1], "the file still holds what was rolled back");
}

#[test]
fn the_last_good_policy_of_the_release_stands_in_for_broken_files() {
    let site = Site::new();
    let mut daemon = site.serve_release("", &[("policy.rules", LISTED), ("ports.txt", "1\n")]);
    site.released("detach");
    write(&daemon, "ports.txt", "broken\n");
    upgrade(&mut daemon);
    assert_eq!(site.wire.open(), [1]);
    site.inplay("status", 1);
}

#[test]
fn what_the_release_reverted_stays_out_until_somebody_asks_for_it() {
    let changes = [("ports.txt", "2\n".to_owned()), ("policy.rules", allowing(&[2]))];
    for (file, text) in changes {
        let site = Site::new();
        let mut daemon = site.serve_release("", &[("policy.rules", LISTED), ("ports.txt", "1\n")]);
        write(&daemon, file, &text);
        site.released("reload --confirm-within 1h");
        site.released("rollback");
        assert!(daemon.stop().success());
        upgrade(&mut daemon);
        assert_eq!(site.wire.open(), [1], "{file}");
        reboot(&site, &mut daemon);
        assert_eq!(site.wire.open(), [1], "{file}");
        site.inplay("status", 1);
        site.inplay("reload", 0);
        assert_eq!(site.wire.open(), [2], "{file}");
    }
}

/// The release has gone from port 1 to port 2 under a guard of `time`.
fn guarded(time: &str) -> (Site, Daemon) {
    let site = Site::new();
    let daemon = site.serve_release("", &[("policy.rules", LISTED), ("ports.txt", "1\n")]);
    write(&daemon, "ports.txt", "2\n");
    site.released(&format!("reload --confirm-within {time}"));
    (site, daemon)
}

#[test]
fn a_guard_counts_on_and_ends_either_way() {
    for (ending, port) in [("confirm", 2), ("rollback", 1)] {
        let (site, mut daemon) = guarded("1h");
        let left = |daemon: &Daemon| daemon.status()["unconfirmed"]["reverts_in_ms"].as_u64().unwrap();
        let before = left(&daemon);
        upgrade(&mut daemon);
        assert!((before / 2..before).contains(&left(&daemon)));
        assert_eq!(site.wire.open(), [2]);
        site.inplay(ending, 0);
        assert_eq!(site.wire.open(), [port]);
        reboot(&site, &mut daemon);
        assert_eq!(site.wire.open(), [port]);
    }
}

#[test]
fn a_guard_that_nobody_confirms_reverts() {
    let (site, mut daemon) = guarded("3s");
    upgrade(&mut daemon);
    wait_for("the revert", || daemon.status()["unconfirmed"].is_null());
    assert_eq!(site.wire.open(), [1]);
}

#[test]
fn a_guard_that_a_power_cut_ended_is_not_taken_for_confirmed() {
    let (site, mut daemon) = guarded("1h");
    daemon.kill();
    site.released("detach");
    upgrade(&mut daemon);
    assert_eq!(site.wire.open(), [1]);
}

/// The release read the first list as one address, which is now refused. It read the second likewise, and
/// the range that it is now would break the expectation.
#[test]
fn a_stored_list_that_is_now_read_otherwise_still_loads() {
    let policy = allowing(&[1])
        + "set banned = file \"banned.txt\"\nreject from @banned\n"
        + "accept from 198.51.100.50\nexpect accept from 198.51.100.50\n";
    for list in ["198.51.100.10 to 99\n", "198.51.100.10 to 198.51.100.99\n"] {
        let site = Site::new();
        let mut daemon = site.serve_release("", &[("policy.rules", &policy), ("banned.txt", list)]);
        site.released("detach");
        upgrade(&mut daemon);
        assert_eq!(site.wire.open(), [1], "{list}");
        site.inplay("status", 1);
        site.inplay("reload", 1);

        daemon.reload(&allowing(&[2]));
        assert_eq!(site.wire.open(), [2], "{list}");
        site.inplay("rollback", 0);
        assert_eq!(site.wire.open(), [1], "{list}");
        site.inplay("show", 0);
    }
}
