//! `inplay resolve` on one packet.

use inplay_tests::CommandExt;
use serde_json::{Value, json};

use crate::{directory, inplay_in};

const POLICY: &[u8] = b"default drop
drop from 2001:db8::/32
accept proto udp
accept proto tcp from 192.0.2.0/24 dport 22 name \"ssh \\u{1b}\"
drop proto tcp dport 80
reject proto tcp
expect accept proto tcp
";

fn lines(rules: &Value) -> Vec<u64> {
    rules.as_array().unwrap().iter().map(|rule| rule["line"].as_u64().unwrap()).collect()
}

#[test]
fn the_rules_in_play_narrow_to_the_winner_even_if_an_expectation_fails() {
    let files = directory(&[("p", POLICY)]);
    let packet = "tcp 192.0.2.1:4000 > 192.0.2.9:22";
    let expected = r#"packet   tcp 192.0.2.1:4000 > 192.0.2.9:22
verdict  accept
rule     p:4  accept proto tcp from 192.0.2.0/24 dport 22 name "ssh \u{1b}"

rules in play after each field
  family ipv4     4  lines 3, 4, 5, 6
  proto tcp       3  lines 4, 5, 6
  from 192.0.2.1  3  lines 4, 5, 6
  dport 22        2  lines 4, 6

overrides
  p:6  reject proto tcp
"#;
    assert_eq!(inplay_in(&files, &["resolve", "p", packet]).succeed(), expected);

    let report = inplay_in(&files, &["resolve", "p", packet, "--json"]).json();
    assert_eq!((&report["verdict"], &report["rule"]["name"]), (&json!("accept"), &json!("ssh \x1b")));
    assert_eq!(
        (&report["in_play"][3]["field"], lines(&report["in_play"][3]["rules"])),
        (&json!("dport"), vec![4, 6])
    );
    assert_eq!(lines(&report["overrides"]), [6]);
}

#[test]
fn the_default_and_later_fragments_are_explained() {
    let files = directory(&[("p", POLICY)]);
    let resolve = |packet| inplay_in(&files, &["resolve", "p", packet, "--json"]).json();
    let rule = &resolve("gre 10.0.0.1 > 10.0.0.2")["rule"];
    assert_eq!((&rule["default"], &rule["line"], &rule["action"]), (&json!(true), &json!(1), &json!("drop")));

    let fragment = resolve("tcp 192.0.2.1 > 10.0.0.2 fragment later");
    assert_eq!(fragment["rule"]["line"], 4);
    assert!(fragment["notes"][0].as_str().unwrap().contains("later fragment"));
}

#[test]
fn a_best_match_rule_is_listed_once_at_its_narrowest_item() {
    let policy =
        b"default drop\norder best-match\nvia \"a\" to { 10.0.0.0/8, 10.1.1.0/24 }\nvia \"b\" to 10.1.0.0/16";
    let files = directory(&[("p", policy)]);
    let resolve = |packet| inplay_in(&files, &["resolve", "p", packet, "--json"]).json();
    let narrow = resolve("gre 192.0.2.1 > 10.1.1.1");
    assert_eq!(
        (&narrow["rule"]["next_hop"], lines(&narrow["in_play"][1]["rules"])),
        (&json!("a"), vec![3, 4])
    );
    let wider = resolve("gre 192.0.2.1 > 10.1.2.1");
    assert_eq!((&wider["rule"]["next_hop"], lines(&wider["overrides"])), (&json!("b"), vec![3]));
}

#[test]
fn output_is_bounded_for_many_rules() {
    let policy = format!("default drop\n{}", "accept proto gre\n".repeat(2000));
    let files = directory(&[("p", policy.as_bytes())]);
    let output = inplay_in(&files, &["resolve", "p", "gre ::1 > ::2"]).succeed();
    assert!(output.lines().count() < 25 && output.contains("and 1989 more"), "{output}");
}

#[test]
fn bad_input_exits_2_and_shows_the_place() {
    let files = directory(&[("p", POLICY), ("typo", b"default drop\naccept dprot 22")]);
    let stderr = inplay_in(&files, &["resolve", "typo", "gre ::1 > ::2"]).exits(2).stderr;
    assert!(
        ["typo:2", "accept dprot 22", "did you mean `dport`?"].iter().all(|part| stderr.contains(part)),
        "{stderr}"
    );
    inplay_in(&files, &["resolve", "p", "tcp ::1"]).exits(2);
}
