use inplay_tests::wait_for;

use super::*;

const LISTED: &str =
    "default drop\nset open = file \"ports.txt\"\naccept proto udp dport @open name \"listed\"\n";

/// A site whose list of open ports has gone from 1 to 2 under a guard of `time`.
fn on_trial(time: &str) -> (Site, Daemon) {
    let site = Site::new();
    let daemon = site.serve(LISTED, &[("ports.txt", "1\n")]);
    write(&daemon, "ports.txt", "2\n");
    assert_says(site.inplay(&format!("reload --confirm-within {time}"), 0).stdout, "unconfirmed: reverts in");
    (site, daemon)
}

#[test]
fn an_unconfirmed_list_is_reverted_and_no_start_loads_it() {
    let (site, mut daemon) = on_trial("1s");
    wait_for("the revert", || daemon.status()["reloads"]["reverted"] == 1);
    assert_eq!(site.wire.open(), [1]);
    assert_says(site.inplay("confirm", 1).stderr, "has been reverted");

    daemon.write_policy(&format!("{LISTED}# An edit elsewhere does not excuse the list.\n"));
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [1]);
    assert_says(site.inplay("status", 1).stdout, "ports.txt was reverted or left unconfirmed");

    site.inplay("reload", 0);
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [2]);
    site.inplay("status", 0);
}

#[test]
fn a_trial_goes_on_across_a_kill_and_can_be_confirmed() {
    let (site, mut daemon) = on_trial("1h");
    let left = |daemon: &Daemon| daemon.status()["unconfirmed"]["reverts_in_ms"].as_u64().unwrap();
    let before = left(&daemon);
    daemon.restart();
    assert!(left(&daemon) < before, "a restart does not wind the clock back");
    assert_eq!(site.wire.open(), [2]);
    assert_says(site.inplay("reload", 1).stderr, "not confirmed yet");

    site.inplay("confirm", 0);
    write(&daemon, "ports.txt", "broken");
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [2], "it has become the last good policy");
}

#[test]
fn the_clock_runs_on_whether_or_not_a_daemon_does() {
    for pause in [0, 2] {
        let (site, mut daemon) = on_trial("2s");
        daemon.kill();
        std::thread::sleep(std::time::Duration::from_secs(pause));
        daemon.restart();
        wait_for("the revert", || daemon.status()["unconfirmed"].is_null());
        assert_eq!(site.wire.open(), [1]);
    }
}

#[test]
fn a_trial_ends_with_a_reboot_or_a_clean_stop() {
    let (site, mut daemon) = on_trial("1h");
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [1]);

    site.inplay("reload --confirm-within 1h", 0);
    assert_eq!(site.wire.open(), [2]);
    assert!(daemon.stop().success());
    assert_eq!(site.wire.open(), [1]);
}

#[test]
fn a_revert_restores_the_settings_and_the_counters_of_removed_rules() {
    let site = Site::new();
    let second = site.second_link();
    let mut daemon = site.serve(&allowing(&[1]), &[]);
    site.wire.open();
    daemon.write_policy(&allowing(&[2]));
    write(&daemon, "inplay.toml", &SETTINGS.replace("wan0", "wan?"));
    site.inplay("reload --confirm-within 1h", 0);
    assert_eq!(second.open(), [2]);
    site.inplay("rollback", 0);
    assert_eq!((daemon.packets("port 1"), second.open()), (1, UNFILTERED.into()));

    daemon.write_policy(&allowing(&[1]));
    site.reboot(&mut daemon);
    assert_eq!((site.wire.open(), second.open()), (vec![1], UNFILTERED.into()));
    assert_says(site.inplay("status", 1).stdout, "inplay.toml was reverted");
}

#[test]
fn rollback_steps_back_through_earlier_policies_also_after_a_restart() {
    let site = Site::new();
    let mut daemon = site.serve(&allowing(&[1]), &[]);
    daemon.reload(&allowing(&[2]));
    daemon.reload(&allowing(&[3]));
    daemon.restart();
    site.inplay("rollback", 0);
    assert_eq!(site.wire.open(), [2]);
    daemon.restart();
    assert_eq!(site.wire.open(), [2], "the file still holds what was rolled back");
    site.inplay("rollback", 0);
    assert_says(site.inplay("rollback", 1).stderr, "no earlier policy");
    assert_eq!(site.wire.open(), [1]);
}

#[test]
fn a_guarded_first_load_reverts_to_no_filter() {
    let site = Site::new();
    let mut daemon =
        Daemon::start(&site.gateway, &allowing(&[]), &["--iface", "wan0", "--confirm-within", "1s"]);
    wait_for("the revert", || daemon.status()["policy"].is_null());
    assert_eq!(site.wire.open(), UNFILTERED);
    assert_says(site.inplay("status", 1).stdout, "nothing is filtered");
    assert!(daemon.stop().success());

    let run = format!("run {} --iface wan0", daemon.policy_path().display());
    assert_says(site.inplay(&run, 1).stderr, "reverted or left unconfirmed");
    assert_eq!(site.wire.open(), UNFILTERED);
}

#[test]
fn a_guarded_start_is_refused_over_a_filter_that_it_could_not_revert_to() {
    let site = Site::new();
    let mut daemon = site.serve(&allowing(&[1]), &[]);
    daemon.kill();
    site.gateway.sh("rm -r /var/lib/inplay");
    let run = format!("run {} --iface wan0 --confirm-within 1s", daemon.policy_path().display());
    assert_says(site.inplay(&run, 1).stderr, "could not revert to it");
    assert_eq!(site.wire.open(), [1]);
}
