//! `inplay check` and the size gate, through the real binary.

use std::fmt::Write;
use std::process::Command;

use num_bigint::BigUint;
use serde_json::Value;

struct Checked {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

fn check_with(policy: &str, settings: &str, arguments: &[&str]) -> Checked {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("p.rules"), policy).unwrap();
    std::fs::write(folder.path().join("s.toml"), settings).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_inplay"));
    command.current_dir(&folder).args(["check", "p.rules", "--config", "s.toml"]).args(arguments);
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Checked { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

fn report(policy: &str) -> Value {
    let checked = check_with(policy, "", &["--json"]);
    assert_eq!(checked.code, Some(0), "{}", checked.stderr);
    let report: Value = serde_json::from_str(&checked.stdout).unwrap();
    let figures = [&report["leaves"], &report["bound"]["g"], &report["bound"]["f"], &report["bound"]["old"]];
    let figures = figures.map(|figure| figure.as_str().unwrap().parse::<BigUint>().unwrap());
    assert!(figures.is_sorted(), "{report}");
    assert!(report["bytes"].as_u64().unwrap() <= report["projected_bytes"].as_u64().unwrap(), "{report}");
    report
}

/// Rules with random, overlapping ranges in four fields.
fn tangle(rules: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut policy = String::from("default drop\n");
    for at in 0..rules {
        let mut range = |max: u32| {
            let (a, b) = (rng.u32(..=max), rng.u32(..=max));
            (a.min(b), a.max(b))
        };
        let [from, to] = [range(u32::MAX), range(u32::MAX)].map(|(low, high)| {
            format!("{}-{}", std::net::Ipv4Addr::from(low), std::net::Ipv4Addr::from(high))
        });
        let [sport, dport] = [range(0xffff), range(0xffff)].map(|(low, high)| format!("{low}-{high}"));
        let action = ["accept", "drop"][at % 2];
        writeln!(policy, "{action} proto tcp from {from} to {to} sport {sport} dport {dport}").unwrap();
    }
    policy
}

#[test]
fn a_small_policy_is_admitted_by_the_bound_and_measured() {
    let report = report("default accept\ndrop family ipv4 ttl 1\ndrop family ipv4 ttl 5-9 length 100-200\n");
    assert_eq!(report["admitted_by"], "bound");
    assert_eq!(
        (&report["rules"], &report["fields"], &report["fieldwidth"]),
        (&2.into(), &2.into(), &8.into())
    );
    assert_eq!((&report["allprob"], &report["oneprob"]), (&25.0.into(), &25.0.into()));
    assert_eq!(report["diagrams"], 1);
}

#[test]
fn a_policy_of_only_a_default_has_one_leaf_and_no_steps() {
    let report = report("default accept\n");
    assert_eq!(
        (&report["leaves"], &report["nodes"], &report["max_steps"]),
        (&"1".into(), &0.into(), &0.into())
    );
}

#[test]
fn each_step_of_admission_admits_some_policy() {
    let mut apart = String::from("default drop\n");
    for at in 0..200 {
        writeln!(
            apart,
            "accept proto tcp from 10.0.{at}.0/24 to 10.1.{at}.0/24 dport {}-{}",
            at * 10,
            at * 10 + 5
        )
        .unwrap();
    }
    assert_eq!(report(&apart)["admitted_by"], "sweep");
    assert_eq!(report(&tangle(150))["admitted_by"], "build");

    let only_proof = "admission = \"bound\"\n";
    assert_eq!(check_with(&apart, only_proof, &[]).code, Some(0));
    // Its class table is large, but can be counted.
    assert_eq!(check_with(&tangle(150), only_proof, &[]).code, Some(0));
    let refused = check_with(&tangle(150), only_proof, &["--max-memory", "8MiB"]);
    assert_eq!(refused.code, Some(2));
    assert!(refused.stderr.contains("admission = \"build\""), "{}", refused.stderr);
}

#[test]
fn a_thousand_rules_on_one_list_are_counted_to_the_byte_and_store_it_once() {
    let mut rng = fastrand::Rng::with_seed(2);
    let list: Vec<_> = (0..10_000).map(|_| std::net::Ipv4Addr::from(rng.u32(..)).to_string()).collect();
    let mut policy = format!("default drop\nset x = {{ {} }}\n", list.join(",\n"));
    (0..1000).for_each(|at| writeln!(policy, "accept proto tcp from @x dport {}", 2 * at).unwrap());
    let report: Value = serde_json::from_str(&check_with(&policy, "", &["--json"]).stdout).unwrap();
    assert_eq!((&report["admitted_by"], &report["bytes"]), (&"sweep".into(), &report["projected_bytes"]));
    assert!(report["bytes"].as_u64().unwrap() < 2 << 20, "{report}");
    assert!(report["max_steps"].as_u64() <= report["fields"].as_u64(), "{report}");
}

#[test]
fn a_refusal_gives_the_projection_the_rules_and_a_remedy() {
    let refused = check_with(&tangle(400), "", &["--max-memory", "8KiB"]);
    assert_eq!((refused.code, &*refused.stdout), (Some(2), ""));
    for part in ["budget: 8.0 KiB", "projected: g = ", "p.rules:", "proto tcp from", "--max-memory"] {
        assert!(refused.stderr.contains(part), "no {part:?} in {}", refused.stderr);
    }
}

#[test]
fn a_list_that_is_too_long_for_the_budget_is_named_as_the_cause() {
    let list: Vec<_> = (1..=3000).map(|at| std::net::Ipv4Addr::from(at * 999_983).to_string()).collect();
    let policy = format!("default accept\ndrop from {{ {} }}\n", list.join(",\n"));
    let refused = check_with(&policy, "", &["--max-memory", "16KiB"]);
    assert!(refused.stderr.contains("a set has 3000 separate ranges"), "{}", refused.stderr);
}

#[test]
fn a_broken_expectation_is_a_finding_and_a_syntax_error_a_refusal() {
    let broken = check_with("default drop\nexpect accept proto tcp dport 22\n", "", &[]);
    assert_eq!(broken.code, Some(1));
    assert!(broken.stderr.contains("p.rules:2"), "{}", broken.stderr);
    assert_eq!(check_with("default drop\nacept proto tcp\n", "", &[]).code, Some(2));
}

#[test]
fn each_list_is_reported_with_its_entries() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("l.csv");
    std::fs::write(&path, "ip,country\n192.0.2.1,ZZ\n192.0.2.2,YY\n::ffff:192.0.2.0/120,YY\n").unwrap();
    let policy = format!(
        "default accept\nset one = file {path:?} select \"ZZ\"\nset all = file {path:?}\ndrop from @one\n"
    );
    let lists = serde_json::json!([
        { "set": "one", "path": path, "entries": 1, "used": true },
        { "set": "all", "path": path, "entries": 3, "used": false },
    ]);
    assert_eq!(report(&policy)["lists"], lists);
    let said = check_with(&policy, "", &[]).stdout;
    for part in ["@one: 1 entry from", "@all: 3 entries from", "(not used)", "matches no IPv4 packet"] {
        assert!(said.contains(part), "{said}");
    }
}
