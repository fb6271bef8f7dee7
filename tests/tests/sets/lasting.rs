use std::thread::sleep;
use std::time::Duration;

use inplay_tests::wait_for;

use super::*;

const STORE: &str = "/var/lib/inplay/live-sets";

#[test]
fn entries_expire_with_no_daemon() {
    let mut gateway = Gateway::start(&policy("live", "3s"));
    let sources = "192.0.2.1 192.0.2.2 2001:db8::1 2001:db8:1::1";
    gateway.inplay("set add banned 192.0.2.1", 0);
    gateway.inplay("set add banned 192.0.2.0/24 2001:db8::1 --for 3s", 0);
    gateway.trap(&addresses("2001:db8:1::2"));
    gateway.daemon.kill();
    assert_eq!(gateway.dropped(sources), sources);
    wait_for("the bans to end", || gateway.dropped(sources) == "192.0.2.1");
    assert_says(gateway.inplay("set add banned 192.0.2.2", 1).stderr, "not running");
    gateway.daemon.restart();
    assert_eq!(gateway.listed(), ["192.0.2.1 -"]);
}

#[test]
fn a_reboot_keeps_entries_less_the_time_that_it_took() {
    let mut gateway = Gateway::start(&policy("live", "1h"));
    gateway.inplay("set add banned 192.0.2.1 --for 1h --by jail", 0);
    gateway.inplay("set add banned 192.0.2.2 --for 1s", 0);
    gateway.trap(&addresses("192.0.2.3"));
    gateway.shut_down();
    let sources = "192.0.2.1 192.0.2.2 192.0.2.3";
    assert_eq!(gateway.dropped(sources), "");
    sleep(Duration::from_secs(3));
    gateway.daemon.restart();
    assert_eq!(gateway.dropped(sources), "192.0.2.1 192.0.2.3");
    assert_eq!(gateway.listed(), ["192.0.2.1 jail", "192.0.2.3 kernel"]);
    for entry in gateway.entries() {
        assert!((3500..3599).contains(&entry["expires_in_s"].as_u64().unwrap()), "{entry}");
    }
}

#[test]
fn a_power_cut_loses_only_the_change_that_it_tears() {
    let mut gateway = Gateway::start(&policy("live", "1h"));
    let size = |gateway: &Gateway| gateway.host.run(|| std::fs::metadata(STORE).map_or(0, |it| it.len()));
    wait_for("the store", || size(&gateway) > 0);
    for entries in ["192.0.2.1", "192.0.2.2 192.0.2.3"] {
        let before = size(&gateway);
        gateway.inplay(&format!("set add banned {entries}"), 0);
        wait_for("the change to reach the disk", || size(&gateway) > before);
    }
    gateway.daemon.kill();
    gateway.inplay("detach", 0);
    gateway.host.sh(&format!("truncate -s -1 {STORE}"));
    gateway.daemon.restart();
    assert_eq!(gateway.dropped("192.0.2.1 192.0.2.2 192.0.2.3"), "192.0.2.1");
    assert_says(&gateway.daemon.status()["warnings"], "cut short");
}

#[test]
fn a_store_of_a_later_version_is_reported_and_left_as_it_is() {
    let mut gateway = Gateway::start(&policy("live", "1h"));
    gateway.shut_down();
    let later = b"inplay live sets\x02\0\0\0whatever";
    gateway.host.run(|| std::fs::write(STORE, later)).unwrap();
    gateway.daemon.restart();
    assert_says(gateway.inplay("status", 1).stdout, "version 2");
    gateway.inplay("set add banned 192.0.2.1", 0);
    assert_eq!(gateway.dropped("192.0.2.1"), "192.0.2.1");
    gateway.daemon.restart();
    assert_says(gateway.inplay("status", 1).stdout, "version 2");
    gateway.daemon.stop();
    assert_eq!(gateway.host.run(|| std::fs::read(STORE)).unwrap(), later);
}

#[test]
fn a_read_only_disk_stops_no_ban_and_gets_them_later() {
    let mut gateway = Gateway::start(&policy("live", "1h"));
    gateway.inplay("confirm", 1);
    gateway.host.sh("mount --bind -o ro /var/lib/inplay /var/lib/inplay");
    gateway.inplay("set add banned 192.0.2.1", 0);
    assert_eq!(gateway.dropped("192.0.2.1"), "192.0.2.1");
    wait_for("the problem", || gateway.daemon.status()["problems"].to_string().contains("outlast a reboot"));
    gateway.host.sh("umount --lazy /var/lib/inplay");
    wait_for("the disk to catch up", || gateway.daemon.status()["healthy"] == true);
    gateway.daemon.kill();
    gateway.inplay("detach", 0);
    gateway.daemon.restart();
    assert_eq!(gateway.dropped("192.0.2.1"), "192.0.2.1");
}

#[test]
fn a_revert_keeps_entries_even_beyond_its_max_or_from_a_policy_without_the_set() {
    let gateway = Gateway::start(&policy("live max 1", "1h"));
    let sources = "192.0.2.1 192.0.2.2 192.0.2.3";
    gateway.reload(&policy("live max 100", "1h"), "--confirm-within 1h");
    gateway.inplay("set add banned 192.0.2.1 192.0.2.2", 0);
    gateway.trap(&addresses("192.0.2.3"));
    gateway.inplay("rollback", 0);
    assert_eq!(gateway.dropped(sources), sources);
    assert_says(gateway.inplay("set add banned 192.0.2.4", 1).stderr, "full");

    gateway.reload("default accept", "");
    assert_eq!(gateway.dropped(sources), "");
    assert_says(gateway.inplay("set add banned 192.0.2.4", 1).stderr, "no longer declares");
    gateway.inplay("set del banned 192.0.2.2", 0);
    gateway.inplay("rollback", 0);
    assert_eq!(gateway.dropped(sources), "192.0.2.1 192.0.2.3");
}

#[test]
fn many_changes_leave_few_pins_and_a_short_store() {
    let mut gateway = Gateway::start(&policy("live", "1h"));
    gateway.host.sh(&format!(
        "for n in $(seq 300); do {} set add banned 192.0.2.$((n % 2)); done",
        inplay_tests::binary().display()
    ));
    let count = |command: &str| gateway.host.sh(command).trim().parse::<u32>().unwrap();
    wait_for("the journal to begin again", || {
        count("ls /sys/fs/bpf/inplay/live-sets | wc -l") < 50 && count(&format!("wc -c < {STORE}")) < 2000
    });
    gateway.daemon.restart();
    assert_eq!(gateway.listed(), ["192.0.2.0 -", "192.0.2.1 -"]);
}
