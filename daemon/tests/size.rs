//! `inplay bound` and `inplay graph`, as a user runs them.

use std::io::Write;
use std::process::{Command, Output};

fn inplay(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_inplay"));
    command.args(arguments.split(' '));
    command
}

fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().expect("cannot run it; is graphviz installed?");
    assert!(status.success() && stderr.is_empty(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

fn with_file(command: &mut Command, contents: &str) -> String {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(contents.as_bytes()).unwrap();
    succeed(command.arg(file.path()))
}

fn nodes(dot: &str) -> Vec<&str> {
    let lines = dot.lines().filter(|line| line.contains(" [label=") && !line.contains(" -> "));
    lines.map(|line| line.split('"').nth(1).unwrap()).collect()
}

#[test]
fn bound_prints_big_integers_as_strings() {
    let text = succeed(&mut inplay("bound --rules 1000 --fields 10 --json"));
    let f = "280799210396754158609079601";
    let expected = serde_json::json!({ "old": 1999u128.pow(10).to_string(), "f": f, "g": f });
    assert_eq!(serde_json::from_str::<serde_json::Value>(&text).unwrap(), expected);
    let text = succeed(&mut inplay("bound --rules 100 --fields 3 --allprob 50% --oneprob 30.0 --narrow 2"));
    assert!(text.ends_with(&format!("g         {}\n", 9111 * 4)), "{text}");
}

#[test]
fn bound_says_why_it_refuses() {
    for (arguments, reason) in [
        ("--rules 0 --fields 5", "at least one rule"),
        ("--rules 5 --fields 1000000000", "from 1 to 64"),
        ("--rules 5 --fields 1 --narrow 2,2", "narrow fields"),
        ("--rules 5 --fields 2 --narrow 4000000000", "bits wide"),
        ("--rules 5 --fields 2 --allprob -1", "percentage"),
        ("--rules 5 --fields 2 --allprob 70 --oneprob 40", "more than 100"),
        ("--rules 1000000000 --fields 9 --oneprob 1", "at most 50000"),
    ] {
        let output = inplay(&format!("bound {arguments}")).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{arguments}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(reason), "{arguments}: {output:?}");
    }
}

#[test]
fn graph_shows_the_rules_in_play_and_the_first_decides() {
    let dot = with_file(
        &mut inplay("graph"),
        "default drop\naccept ttl 10-110 dscp 9-19\nreject ttl 20-120 dscp 8-18",
    );
    let mut found = nodes(&dot);
    found.sort_unstable();
    let expected = [
        r"accept\n{1, 2}\n",
        r"accept\n{1}\n",
        r"drop\ndefault\n",
        r"dscp\n{1, 2}\n",
        r"reject\n{2}\n",
        r"ttl\n{1, 2}\n",
        r"ttl\n{1}\n",
        r"ttl\n{2}\n",
    ];
    assert_eq!(found, expected);
    assert!(dot.contains(r#"[label="20-110\n"]"#) && !dot.contains("dashed"), "{dot}");
}

#[test]
fn graph_follows_the_family_and_names_only_real_states() {
    let policy = "default drop\naccept from 2001:db8::/32 in wan* state established\n";
    let dot = with_file(&mut inplay("graph"), policy);
    for label in [r#""2001:db8::/32\n""#, r#""wan*\n""#, r#""established\n""#] {
        assert!(dot.contains(label), "{label} is not in {dot}");
    }
    assert_eq!(nodes(&with_file(&mut inplay("graph --family IPv4"), policy)), [r"drop\ndefault\n"]);
}

#[test]
fn graph_is_bounded_and_says_so() {
    let rules: String =
        (0..3000).map(|at| format!("accept sport {at}-{} dport {at}-{0}\n", 9000 - at)).collect();
    let dot = with_file(&mut inplay("graph --max-nodes 30"), &format!("default drop\n{rules}"));
    assert!((20..=30).contains(&nodes(&dot).len()), "{dot}");
    assert!(dot.len() < 20_000 && dot.contains("style=dashed") && dot.contains("--max-nodes"), "{dot}");
}

#[test]
fn a_rules_name_stays_text_in_the_picture() {
    let dot = with_file(
        &mut inplay("graph"),
        r#"default drop
        accept ttl 1 name "a\"]} \\N &lt; <b>""#,
    );
    let svg = with_file(Command::new("dot").arg("-Tsvg"), &dot);
    assert!(svg.contains(r"a\&quot;]} \\N &amp;lt; &lt;b&gt;"), "{svg}");
}
