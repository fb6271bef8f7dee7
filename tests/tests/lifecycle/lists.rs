//! `reload --lists`, `history` and `show`.

use serde_json::{Value, json};

use super::*;

/// Opens the listed ports, and `port` by a rule.
fn listing_and(port: u16) -> String {
    format!("{}set open = file \"ports.txt\"\t# by a job\naccept proto udp dport @open\n", allowing(&[port]))
}

fn serve(site: &Site) -> Daemon {
    site.serve(&listing_and(4), &[("ports.txt", "1\n")])
}

fn run_job(site: &Site, daemon: &Daemon, ports: &str) -> Finished {
    write(daemon, "ports.txt", ports);
    site.inplay("reload --lists", 0)
}

fn history(site: &Site) -> Value {
    site.inplay("history --json", 0).json()["policies"].take()
}

#[test]
fn a_job_changes_the_lists_alone_and_they_outlast_a_revert_and_a_reboot() {
    let site = Site::new();
    let mut daemon = serve(&site);
    let before = history(&site);
    daemon.write_policy(&listing_and(3));
    site.inplay("reload --confirm-within 1h", 0);
    assert_says(run_job(&site, &daemon, "2\n").stdout, "unconfirmed");
    assert_eq!(site.wire.open(), [2, 3]);
    daemon.restart();
    assert!(!daemon.status()["unconfirmed"].is_null());
    site.inplay("rollback", 0);
    assert_eq!(site.wire.open(), [2, 4]);

    run_job(&site, &daemon, "1\n2\n");
    assert_eq!(site.wire.open(), [1, 2, 4]);
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [1, 2, 4]);
    run_job(&site, &daemon, "1\n");
    assert_says(site.inplay("status", 1).stdout, "policy.rules was reverted");
    assert_eq!(history(&site), before);
}

#[test]
fn a_binary_list_is_updated_and_stored_like_any_other() {
    let site = Site::new();
    let policy = allowing(&[1]) + "set abroad = file \"countries\" select \"ZZ\"\ndrop from @abroad\n";
    let mut daemon = site.serve(&policy, &[("countries", "192.0.2.1,ZZ\n")]);
    let path = daemon.directory().join("countries");
    fs::write(&path, include_bytes!("../../../fuzz/seeds/list/countries.mmdb")).unwrap();
    let generation = |daemon: &Daemon| daemon.status()["policy"]["generation"].as_u64().unwrap();
    let before = generation(&daemon);
    site.inplay("reload --lists", 0);
    assert_eq!(generation(&daemon), before + 1);
    fs::remove_file(&path).unwrap();
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [1]);
}

#[test]
fn new_lists_outlast_a_rollback_to_an_earlier_policy() {
    let site = Site::new();
    let daemon = serve(&site);
    daemon.reload(&listing_and(3));
    run_job(&site, &daemon, "2\n");
    site.inplay("rollback", 0);
    assert_eq!(site.wire.open(), [2, 4]);
}

#[test]
fn a_job_hides_no_refusal_and_loads_no_broken_list() {
    let site = Site::new();
    let daemon = serve(&site);
    assert_eq!(daemon.reload("broken").code, Some(1));
    write(&daemon, "ports.txt", "<html>");
    assert_says(site.inplay("reload --lists", 1).stderr, "ports.txt:1");
    assert_eq!(site.wire.open(), [1, 4]);
    run_job(&site, &daemon, "2\n");
    assert_says(&daemon.status()["reloads"]["last_error"], "policy.rules:1");
}

#[test]
fn a_job_neither_confirms_a_list_nor_brings_it_back() {
    let site = Site::new();
    let daemon = serve(&site);
    write(&daemon, "ports.txt", "2\n");
    site.inplay("reload --confirm-within 1h", 0);
    run_job(&site, &daemon, "# Monday\n2\n");
    site.inplay("rollback", 0);
    assert_says(run_job(&site, &daemon, "# Tuesday\n2\n").stderr, "ports.txt is left out");
    assert_eq!(site.wire.open(), [1, 4]);
    run_job(&site, &daemon, "3\n");
    assert_eq!(site.wire.open(), [3, 4]);
}

#[test]
fn a_list_that_was_carried_along_does_not_hold_up_a_mended_policy() {
    let site = Site::new();
    let mut daemon = serve(&site);
    write(&daemon, "ports.txt", "2\n");
    daemon.write_policy(&listing_and(3));
    site.inplay("reload --confirm-within 1h", 0);
    run_job(&site, &daemon, "# A new date does not make it the job's list.\n2\n");
    site.inplay("rollback", 0);
    assert_eq!(site.wire.open(), [1, 4]);
    daemon.write_policy(&listing_and(1));
    site.reboot(&mut daemon);
    assert_eq!(site.wire.open(), [1, 2]);
    site.inplay("status", 0);
}

#[test]
fn history_and_show_tell_what_is_stored_with_or_without_a_daemon() {
    let site = Site::new();
    let mut daemon = serve(&site);
    write(&daemon, "more.rules", "accept proto udp dport 2 # \x1b[2J\n");
    daemon.write_policy("default drop\ninclude \"more.rules\"\n");
    site.inplay("reload --confirm-within 1h", 0);
    daemon.write_policy("broken");
    let column =
        |name: &str| json!(history(&site).as_array().unwrap().iter().map(|it| &it[name]).collect::<Vec<_>>());
    let loaded_at = daemon.status()["policy"]["loaded_at"].as_u64().unwrap();
    for _ in ["with a daemon", "without"] {
        assert_eq!(
            ["generation", "in_force", "confirmed"].map(column),
            [json!([2, 1]), json!([true, false]), json!([false, true])]
        );
        assert!(column("loaded_at")[0].as_u64().unwrap().abs_diff(loaded_at) < 60);
        assert_says(
            site.inplay("history", 0).stdout,
            &format!("unconfirmed {}", daemon.policy_path().display()),
        );
        assert_eq!(site.inplay("show 1", 0).stdout, listing_and(4));
        assert_says(site.inplay("show", 0).stdout, r"accept proto udp dport 2 # \u{1b}[2J");
        assert_eq!(
            site.inplay("show --json", 0).json()["files"][1]["text"],
            "accept proto udp dport 2 # \x1b[2J\n"
        );
        assert_says(site.inplay("show 9", 1).stderr, "generation 9 is not stored");
        daemon.kill();
    }
    daemon.restart();
    site.inplay("rollback", 0);
    let in_force = &daemon.status()["policy"]["generation"];
    assert_eq!(site.inplay(&format!("show {in_force}"), 0).stdout, listing_and(4));
}
