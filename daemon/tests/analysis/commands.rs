//! The commands as a user runs them, with each finding's packet pasted into `resolve`.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

const GATEWAY: &str = "\
# The gateway.
default drop
set office = { 198.51.100.0/24, 2001:db8:10::/48 }
reject proto tcp dport 23
accept proto tcp from @office dport 22 log name \"ssh\"  # administrators
accept proto tcp dport 1000-1999
accept proto tcp dport 2000-2999
drop proto tcp dport 1500-2500 flags syn/syn,ack
accept in eth* proto tcp dport { 80, 443 }
drop proto udp
accept proto tcp state related
expect accept proto tcp from 198.51.100.7 dport 22
";

const ROUTES: &str = "\
default drop
order best-match
via \"b\" to 10.1.1.0/24
via \"a\" to 10.0.0.0/8
via \"b\" to 10.1.0.0/16
via \"a\" to 10.1.1.128/25
";

struct Folder(TempDir);

struct Ended {
    code: i32,
    out: String,
    errors: String,
}

impl Folder {
    fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn run(&self, args: &[&str]) -> Ended {
        let output =
            Command::new(env!("CARGO_BIN_EXE_inplay")).args(args).current_dir(&self.0).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ended { code: output.status.code().unwrap(), out: text(output.stdout), errors: text(output.stderr) }
    }

    fn json(&self, args: &[&str], code: i32) -> Value {
        let ended = self.run(&[args, &["--json"]].concat());
        assert_eq!(ended.code, code, "{}{}", ended.out, ended.errors);
        serde_json::from_str(&ended.out).unwrap()
    }

    /// The lines of the rules that match a packet, the winner first.
    fn resolve(&self, policy: &str, packet: &Value) -> Vec<Value> {
        let report = self.json(&["resolve", policy, packet.as_str().unwrap()], 0);
        [&report["rule"]]
            .into_iter()
            .chain(items(&report["overrides"]))
            .map(|rule| rule["line"].clone())
            .collect()
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

fn summary(lint: &Value) -> Value {
    let lines = |rules| items(rules).map(|rule| rule["line"].clone()).collect::<Value>();
    items(&lint["findings"])
        .map(|found| json!([found["kind"], found["rule"]["line"], lines(&found["others"])]))
        .collect()
}

fn regions(diff: &Value) -> Value {
    items(&diff["changes"])
        .map(|change| json!([change["region"], change["old"]["line"], change["new"]["line"]]))
        .collect()
}

#[test]
fn lint_names_the_rules_that_hide_one_together() {
    let folder = Folder::with(&[("p", GATEWAY), ("clean", "default drop\naccept proto tcp\n")]);
    let lint = folder.json(&["lint", "p"], 1);
    assert_eq!(
        summary(&lint),
        json!([["shadowed", 8, [6, 7]], ["redundant", 10, [2]], ["unmatched", 11, []]])
    );
    assert_eq!(folder.resolve("p", &lint["findings"][0]["packet"])[..2], [6, 8]);
    assert_eq!(folder.resolve("p", &lint["findings"][1]["packet"])[0], 10);
    let text = folder.run(&["lint", "p"]).out;
    assert!(text.starts_with("p:8: shadowed: drop proto tcp dport 1500-2500"), "{text}");
    assert!(text.contains("  packet: tcp 203.0.113.1:49152 > 192.0.2.1:1500\n"), "{text}");
    assert_eq!(folder.json(&["lint", "clean"], 0)["findings"], json!([]));
}

#[test]
fn a_hidden_accept_is_reported_although_it_lets_later_fragments_in() {
    let folder =
        Folder::with(&[("p", "default drop\nreject proto tcp dport 23\naccept proto tcp dport 23\n")]);
    let lint = folder.json(&["lint", "p"], 1);
    assert_eq!(summary(&lint), json!([["shadowed", 3, [2]]]));
    assert_eq!(folder.resolve("p", &lint["findings"][0]["later_fragment"])[0], 3);

    let minimized = folder.json(&["minimize", "p"], 0);
    assert_eq!(minimized["rules"], 2);
    folder.write("q", "default drop\nreject proto tcp dport 23\n");
    let diff = folder.json(&["diff", "p", "q"], 1);
    let expected =
        json!([["family ipv4 proto tcp fragment later", 3, 1], ["family ipv6 fragment later", 3, 1]]);
    assert_eq!(regions(&diff), expected);
}

#[test]
fn conflicts_are_reported_on_request_and_exceptions_are_none() {
    let policy =
        "default accept\naccept from 10.1.0.0/16\naccept proto udp\nreject from 10.0.0.0/8\ndrop ttl 1\n";
    let folder = Folder::with(&[("p", policy)]);
    folder.json(&["lint", "p"], 0);
    let lint = folder.json(&["lint", "p", "--conflicts"], 1);
    assert_eq!(summary(&lint), json!([["conflict", 4, [3]], ["conflict", 5, [2]], ["conflict", 5, [3]]]));
    for finding in items(&lint["findings"]) {
        let lines = folder.resolve("p", &finding["packet"]);
        assert!(
            lines[0] == finding["others"][0]["line"] && lines.contains(&finding["rule"]["line"]),
            "{finding}"
        );
    }
    let cut = folder.json(&["lint", "p", "--conflicts", "--limit", "2"], 1);
    assert_eq!(
        (items(&cut["findings"]).count(), &cut["complete"], &lint["complete"]),
        (2, &json!(false), &json!(true))
    );
}

#[test]
fn diff_shows_only_what_an_edit_changes() {
    let edited = GATEWAY.replace("80, 443", "80, 443, 8080").replace(" log ", " ");
    let folder = Folder::with(&[("old", GATEWAY), ("new", &edited)]);
    let diff = folder.json(&["diff", "old", "new"], 1);
    assert_eq!(
        regions(&diff),
        json!([["proto tcp from @office dport 22", 5, 5], ["in eth* proto tcp dport 8080", 2, 9]])
    );
    assert_eq!(diff["changes"][0]["old"]["action"], "accept log");
    for (change, side) in items(&diff["changes"]).flat_map(|change| [(change, "old"), (change, "new")]) {
        assert_eq!(folder.resolve(side, &change["packet"])[0], change[side]["line"]);
    }
    assert!(
        folder.run(&["diff", "old", "new"]).out.contains("drop -> accept: in eth* proto tcp dport 8080\n")
    );
    let cut = folder.json(&["diff", "old", "new", "--limit", "0"], 1);
    assert_eq!((&cut["equivalent"], &cut["complete"]), (&json!(false), &json!(false)));
}

#[test]
fn later_fragments_that_change_along_are_listed_on_request() {
    let folder = Folder::with(&[
        ("old", "default drop\n"),
        ("new", "default drop\naccept to 192.0.2.1 proto tcp dport 80\n"),
    ]);
    let diff = folder.json(&["diff", "old", "new"], 1);
    assert_eq!((items(&diff["changes"]).count(), &diff["later_fragments_omitted"]), (1, &json!(true)));
    let diff = folder.json(&["diff", "old", "new", "--fragments"], 1);
    assert_eq!(diff["changes"][1]["region"], "proto tcp to 192.0.2.1 fragment later");
}

#[test]
fn policies_that_are_written_differently_can_be_equivalent() {
    let folder = Folder::with(&[
        ("old", "default accept\ndrop from 10.0.0.0/9\ndrop from 10.128.0.0/9\n"),
        ("new", "default drop\naccept from not 10.0.0.0/8\n"),
    ]);
    assert_eq!(folder.json(&["diff", "old", "new"], 0)["equivalent"], true);
    assert!(folder.run(&["diff", "old", "new"]).out.starts_with("equivalent"));
}

#[test]
fn minimize_keeps_comments_names_and_expectations() {
    let folder = Folder::with(&[("p", GATEWAY)]);
    let ended = folder.run(&["minimize", "p"]);
    assert_eq!(
        (ended.code, &*ended.errors),
        (0, "kept 5 of 8 rules, verified equivalent: this is the minimum\n")
    );
    let kept = GATEWAY.lines().zip(1..).filter(|(_, line)| ![8, 10, 11].contains(line));
    assert_eq!(ended.out, kept.map(|(text, _)| format!("{text}\n")).collect::<String>());
}

#[test]
fn minimize_counts_log_and_each_limit_as_meaning() {
    let policy = "default drop\naccept ttl 1 log\naccept ttl 2 limit 5/s\naccept ttl 2-3 limit 5/s\naccept ttl 4\naccept ttl 1-9\n";
    let minimized = Folder::with(&[("p", policy)]).json(&["minimize", "p"], 0);
    assert_eq!(items(&minimized["removed"]).map(|rule| &rule["line"]).collect::<Vec<_>>(), [5]);
}

#[test]
fn out_of_time_nothing_is_claimed() {
    let folder = Folder::with(&[("p", GATEWAY), ("q", "default drop\n")]);
    let minimized = folder.json(&["minimize", "p", "--timeout", "0"], 0);
    assert_eq!((&minimized["minimum"], &minimized["rules"]), (&json!(false), &json!(8)));
    assert!(!folder.run(&["minimize", "p", "--timeout", "0"]).errors.contains("minimum"));
    for command in [&["lint", "p"][..], &["diff", "p", "q"]] {
        let ended = folder.run(&[command, &["--timeout", "0s"]].concat());
        assert!(
            ended.code == 2 && ended.out.is_empty() && ended.errors.contains("--timeout"),
            "{}",
            ended.errors
        );
    }
}

#[test]
fn a_routing_table_is_judged_by_its_next_hops() {
    let folder =
        Folder::with(&[("old", ROUTES), ("new", &ROUTES.replace("\"b\" to 10.1.0.0", "\"c\" to 10.1.0.0"))]);
    assert_eq!(summary(&folder.json(&["lint", "old"], 1)), json!([["redundant", 3, [5]]]));
    assert_eq!(folder.json(&["minimize", "old"], 0)["removed"][0]["line"], 3);
    let diff = folder.json(&["diff", "old", "new"], 1);
    assert_eq!(regions(&diff), json!([["to { 10.1.0.0/24, 10.1.2.0-10.1.255.255 }", 5, 5]]));
    assert_eq!(diff["changes"][0]["new"]["action"], "via \"c\"");
    assert_eq!(folder.resolve("new", &diff["changes"][0]["packet"])[0], 5);
    assert_eq!(folder.json(&["check", "old"], 0)["warnings"], json!([]));
}

#[test]
fn under_best_match_a_list_stays_while_any_item_is_needed() {
    let policy = "default accept\norder best-match from\ndrop from { 10.0.0.0/8, 10.1.1.0/24 }\naccept from 10.1.0.0/16\ndrop from 10.0.0.0/7\ndrop from 10.2.0.0/16\n";
    let folder = Folder::with(&[("p", policy)]);
    assert_eq!(summary(&folder.json(&["lint", "p"], 1)), json!([["redundant", 6, [3]]]));
    assert_eq!(folder.json(&["minimize", "p"], 0)["rules"], 3);
}

#[test]
fn check_refuses_a_broken_expectation_with_a_packet() {
    let locked_out = GATEWAY
        .replace("reject proto tcp dport 23", "drop proto tcp dport 1-23 in wan0 vlan 7 ttl 0-9 dscp 1");
    let folder = Folder::with(&[("good", GATEWAY), ("bad", &locked_out)]);
    folder.json(&["check", "good"], 0);
    let ended = folder.run(&["check", "bad"]);
    assert!(ended.code == 1 && ended.errors.contains("bad:12: this does not hold"), "{}", ended.errors);
    let packet = ended.errors.lines().find_map(|line| line.split_once("packet: ")).unwrap().1;
    assert_eq!(folder.resolve("bad", &packet.into())[..2], [4, 5]);
}

#[test]
fn check_warns_of_each_essential_kind_until_its_remedy_is_applied() {
    let mut policy = "default drop\naccept state established\n".to_owned();
    let folder = Folder::with(&[]);
    for left in (0..=8).rev() {
        folder.write("p", &policy);
        let warnings = folder.json(&["check", "p"], 0)["warnings"].clone();
        let warnings: Vec<_> =
            items(&warnings).filter_map(Value::as_str).filter(|text| text.contains("drops all")).collect();
        assert_eq!(warnings.len(), left, "{warnings:?}");
        let Some(warning) = warnings.first() else { break };
        let packet = warning.split('\'').nth(1).unwrap().into();
        assert_eq!(folder.resolve("p", &packet)[0], 1);
        policy += &format!("{}\n", warning.split_once("to allow: ").unwrap().1);
    }
    folder.write("p", "default drop\naccept state related\nexpect drop proto tcp state related\n");
    let warnings = folder.json(&["check", "p"], 0)["warnings"].to_string();
    assert!(
        !warnings.contains("path-MTU") && warnings.contains("p:3: this expectation matches no packet"),
        "{warnings}"
    );
}

#[test]
fn check_warns_of_a_dhcpv6_rule_that_names_the_servers_port() {
    let warnings = |rule: &str| {
        let folder = Folder::with(&[("p", &format!("default drop\n{rule}\n"))]);
        folder.json(&["check", "p"], 0)["warnings"].to_string()
    };
    let narrow = warnings("accept proto udp sport 547 dport 546");
    assert!(narrow.contains("DHCPv6 replies from an ephemeral port"), "{narrow}");
    assert!(!warnings("accept proto udp dport 546").contains("DHCPv6"));
}

#[test]
fn check_warns_of_a_rule_that_drops_dhcp_requests_for_their_source_alone() {
    let folder = Folder::with(&[]);
    let warnings = |rules: &str| {
        folder.write("p", &format!("default drop\nset lan = {{ 10.0.0.0/8, fd00::/8 }}\n{rules}\n"));
        let warnings = folder.json(&["check", "p"], 0)["warnings"].clone();
        let texts = items(&warnings).filter_map(Value::as_str).filter(|text| text.contains("requests"));
        texts.map(str::to_owned).collect::<Vec<_>>()
    };
    for (rules, families) in [
        ("drop in lan0 from not @lan\naccept in lan0", 2),
        ("drop in { dmz0, lan0, wan0 } from not @lan\naccept in lan0 proto udp dport 67", 1),
        ("reject vlan 7 from not @lan\naccept proto udp", 2),
        ("drop from { 0.0.0.0/8, 127.0.0.0/8 }\naccept ttl 1-255", 1),
    ] {
        let (found, mut remedies) = (warnings(rules), String::new());
        assert_eq!(found.len(), families, "{rules}: {found:?}");
        for warning in found {
            assert!(warning.starts_with("p:3: "), "{warning}");
            assert_eq!(folder.resolve("p", &warning.split('\'').nth(1).unwrap().into())[0], 3);
            remedies += &format!("{}\n", warning.split_once("put before it: ").unwrap().1);
        }
        assert_eq!(remedies.contains("accept in lan0 "), rules.contains("lan0"), "{remedies}");
        assert_eq!(warnings(&(remedies + rules)), [""; 0]);
    }
    for no_accident in [
        "drop in dmz0 from not @lan\naccept in lan0",
        "drop in lan0 from not @lan\naccept in lan0 proto tcp",
        "drop in lan0 from not @lan proto udp dport { 67, 547 }\naccept in lan0",
        "drop in wan0 from @lan\naccept in wan0",
        "accept from @lan",
    ] {
        assert_eq!(warnings(no_accident), [""; 0], "{no_accident}");
    }
}

#[test]
fn bad_input_is_refused_with_its_place() {
    let folder = Folder::with(&[("good", GATEWAY), ("bad", "default drop\naccept dprot 22\n")]);
    for command in
        [&["lint", "bad"][..], &["minimize", "bad"], &["diff", "good", "bad"], &["diff", "absent", "good"]]
    {
        let ended = folder.run(command);
        assert!(ended.code == 2 && ended.out.is_empty(), "{command:?}");
        assert!(
            ended.errors.contains(if command[1] == "absent" { "absent" } else { "bad:2" }),
            "{}",
            ended.errors
        );
    }
}
