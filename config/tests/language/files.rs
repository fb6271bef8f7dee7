//! Policies of several files: includes, snapshots, limits, and printing with fewer rules.

use std::fs;

use inplay_config::limits::DEPTH;
use inplay_config::policy::{Document, Files, Policy};

use crate::{assert_says, load, parse, refusal};

const MAIN: &str = "# The gateway
default drop
include \"parts/lan.rules\"  # the inside
# Remote access
ACCEPT dport ssh name \"ssh\" # from anywhere
  accept dport 22 # again
accept dport { 80, # plain
               443 } # web
expect accept proto tcp dport 22 from not @banned";

fn tree() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    fs::create_dir(directory.path().join("parts")).unwrap();
    for (name, text) in [
        ("main.rules", MAIN),
        ("parts/lan.rules", "set banned = file \"banned.txt\" # daily\ndrop from @banned\ndrop from @banned"),
        ("parts/banned.txt", "192.0.2.0/24"),
    ] {
        fs::write(directory.path().join(name), text).unwrap();
    }
    directory
}

#[test]
fn a_snapshot_replays_a_load_when_its_files_are_gone() {
    let directory = tree();
    let path = directory.path().join("main.rules");
    let mut files = Files::disk();
    let policy = Policy::load_from(&path, &mut files).unwrap();
    assert_eq!(*policy.rules[1].origin.file, *directory.path().join("parts/lan.rules"));
    assert_eq!((policy.rules[1].origin.line, policy.rules[2].origin.line), (3, 5));

    let stored = serde_json::to_string(&files.into_snapshot()).unwrap();
    drop(directory);
    let mut replay = Files::replay(serde_json::from_str(&stored).unwrap());
    assert_eq!(Policy::load_from(&path, &mut replay).unwrap(), policy);
}

#[test]
fn fewer_rules_print_as_written_and_load_from_anywhere() {
    let directory = tree();
    let document = Document::load(directory.path().join("main.rules")).unwrap();
    let printed = document.with_rules(|at| at != 1 && at != 3);
    let expected = format!(
        "# The gateway
default drop
# include \"parts/lan.rules\"  # the inside
set banned = file \"{}/parts/banned.txt\" # daily
drop from @banned
# Remote access
ACCEPT dport ssh name \"ssh\" # from anywhere
# plain
accept dport {{ 80, 443 }} # web
expect accept proto tcp dport 22 from not @banned
",
        directory.path().display()
    );
    assert_eq!(printed, expected);
    let again = Policy::parse(&printed, "/elsewhere/small.rules").unwrap();
    assert_eq!(again.rules[0].clauses, document.policy.rules[0].clauses);
}

#[test]
fn a_file_that_cannot_be_read_is_blamed_on_the_line_that_names_it() {
    let directory = tree();
    let with =
        |statement| refusal(Policy::parse(&format!("default drop\n{statement}"), directory.path().join("p")));
    assert_says(&with("include \"absent\""), "p:2: cannot read");
    assert_says(&with("set s = file \"parts\""), "not a regular file");
}

#[test]
fn includes_are_limited() {
    let cycle = [("a", "default drop\ninclude \"d/b\""), ("d/b", "include \"../a\""), ("d/../a", "")];
    assert_says(&refusal(load(&cycle)), "d/b:1: the includes form a cycle: a -> d/b -> d/../a");

    let chain = |depth: usize, times: usize| {
        let text = |at| {
            if at == depth { "accept".to_owned() } else { format!("include \"{}\"\n", at + 1).repeat(times) }
        };
        let mut files: Vec<_> = (0..=depth).map(|at| (at.to_string(), text(at))).collect();
        files[0].1.push_str("default drop");
        Policy::load_from("0", &mut Files::replay(files.into_iter().collect()))
    };
    assert_eq!(chain(DEPTH, 1).unwrap().rules.len(), 1);
    assert_says(&refusal(chain(DEPTH + 1, 1)), "nested more than 16 deep");
    assert_says(&refusal(chain(DEPTH, 9)), "more than 10000 files");
}

#[test]
fn sets_are_limited() {
    let nested = |depth: usize, times| {
        let sets =
            (1..=depth).map(|at| format!("set s{at} = {{ {} }}\n", format!("@s{} ", at - 1).repeat(times)));
        parse(&format!("set s0 = 1\n{}drop ttl @s{depth}", sets.collect::<String>()))
    };
    nested(DEPTH, 1).unwrap();
    assert_says(&refusal(nested(DEPTH + 1, 1)), "nested more than 16 deep");
    assert_says(&refusal(nested(DEPTH, 100)), "more than 8000000 items");

    let many =
        format!("order best-match\nset s = {{ {} }}\n{}", "::1 ".repeat(4000), "drop to @s\n".repeat(2001));
    assert_says(&refusal(parse(&many)), "test.rules:2004: `order best-match` has more than 8000000 items");
}

#[test]
fn a_document_names_its_files_and_its_sets() {
    let directory = tree();
    let main = directory.path().join("main.rules");
    fs::write(&main, format!("{MAIN}\nSET links = {{ wan0, # first\n set\n }} # done\ndrop in @links"))
        .unwrap();
    let document = inplay_config::language::Document::load(&main).unwrap();
    assert_eq!(document.texts(), [main, directory.path().join("parts/lan.rules")]);
    assert_eq!(document.lists(), [directory.path().join("parts/banned.txt")]);
    assert_eq!(document.set_statements(), [["links", "wan0", "set"], ["banned", "file", "\"banned.txt\""]]);
}
