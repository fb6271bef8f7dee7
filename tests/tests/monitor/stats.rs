use inplay_tests::{CommandExt, Netns};

use crate::{AWKWARD, Watched};

#[test]
fn the_tables_show_what_was_sent() {
    let watched = Watched::with_traffic();
    let rows = |flags: &[&str]| {
        let text = watched.host.inplay(["stats"]).args(flags).succeed();
        text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect::<Vec<_>>()
    };
    let has = |rows: &[String], start: &str| rows.iter().any(|row| row.starts_with(start));

    let all = rows(&[]);
    for row in [
        "rules 4, of which 3 never hit",
        "3 120 2 accept web",
        "0 0 4 drop drop proto udp dport 53",
        &format!("0 0 5 accept {AWKWARD}"),
        "2 80 1 drop default",
        "3 120 wan0 accepted",
        "PACKETS BYTES DROP REASON",
    ] {
        assert!(has(&all, row), "no {row:?} in {all:#?}");
    }

    let busiest = rows(&["--busiest", "1"]);
    assert!(
        has(&busiest, "3 120 2") && has(&busiest, "0 0 (3 more)") && !has(&busiest, "0 0 4"),
        "{busiest:#?}"
    );
    let idle = rows(&["--never-hit"]);
    assert!(has(&idle, "0 0 4") && has(&idle, "3 120 (1 more)") && !has(&idle, "3 120 2"), "{idle:#?}");
}

#[test]
fn the_json_has_the_promised_fields() {
    let stats = Watched::with_traffic().daemon.stats();
    let web =
        ["name", "line", "action", "packets", "bytes"].map(|field| stats["rules"][0][field].to_string());
    assert_eq!(web, [r#""web""#, "2", r#""accept""#, "3", "120"]);
    assert_eq!(stats["rules"][3]["name"], AWKWARD);
}

#[test]
fn without_a_daemon_they_say_so() {
    let host = Netns::new();
    for command in [&["stats"][..], &["top", "--json"]] {
        assert!(host.inplay(command).exits(1).stderr.contains("not running"));
    }
}
