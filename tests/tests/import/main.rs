//! Imported rule sets against the kernel's own netfilter.

mod generate;
mod host;
#[path = "../../src/bin/import-oracle/oracle/mod.rs"]
mod oracle;
mod written;

use std::fs;

use self::oracle::{Comparison, Original, View};

/// How many rule sets of each kind are generated: `INPLAY_TEST_SEEDS`, for a longer search.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("INPLAY_TEST_SEEDS").map_or(usual, |count| count.parse().expect("a number of seeds"))
}

/// Each file is a name, the command that loads it, and its text.
fn compare(files: &[(&str, &'static str, &str)], seed: u64) -> Vec<Comparison> {
    let directory = tempfile::tempdir().unwrap();
    for (name, _, text) in files {
        fs::write(directory.path().join(name), text).unwrap();
    }
    let has = |ending| files.iter().any(|(name, ..)| name.ends_with(ending));
    let original = Original {
        format: if has(".nft") { "nft" } else { "iptables" },
        files: files.iter().map(|(name, ..)| directory.path().join(name)).collect(),
        loads: files
            .iter()
            .map(|(_, command, text)| (command.split(' ').collect(), (*text).to_owned()))
            .collect(),
        v6: if has(".nft") || has(".v6") { vec![false, true] } else { vec![false] },
    };
    let texts: String = files.iter().map(|(.., text)| *text).collect();
    original.compare(2000, seed).unwrap_or_else(|error| panic!("seed {seed}: {error}\n{texts}"))
}

/// No import breaks its promise, and in the views `exact` the exact one is not refused.
#[track_caller]
fn check(files: &[(&str, &'static str, &str)], exact: &[View], seed: u64) -> Comparison {
    let texts: String = files.iter().map(|(.., text)| *text).collect();
    let mut results = compare(files, seed);
    for result in &results {
        let broken = &result.broken_promises;
        assert!(
            broken.is_empty(),
            "seed {seed}, {} times:\n{}\n{texts}",
            broken.len(),
            broken[..broken.len().min(2)].join("\n")
        );
        if let Some(refusal) = result.inexact.as_ref().filter(|_| exact.contains(&result.view)) {
            panic!("seed {seed}, {:?}: {refusal}\n{texts}", result.view);
        }
    }
    let router = results.pop().unwrap();
    assert!(router.packets > 1000, "too few packets reached the rules: {router:?}");
    router
}

fn generated(usual: u64, mut check: impl FnMut(u64) -> Comparison) {
    let results: Vec<Comparison> = seeds(usual).map(&mut check).collect();
    assert!(results.iter().map(|result| result.shed).sum::<usize>() > 200, "{results:?}");
    assert!(results.iter().map(|result| result.kept).sum::<usize>() > 200, "{results:?}");
}

fn iptables(seed: u64, exact: bool) -> Comparison {
    let [v4, v6] = [false, true].map(|v6| generate::iptables(seed, v6, exact));
    let [load4, load6] = if seed.is_multiple_of(2) {
        ["iptables-nft-restore", "ip6tables-nft-restore"]
    } else {
        ["iptables-legacy-restore", "ip6tables-legacy-restore"]
    };
    let views: &[View] = if exact { &[View::Input, View::Forward, View::Bare, View::Router] } else { &[] };
    check(&[("rules.v4", load4, &v4), ("rules.v6", load6, &v6)], views, seed)
}

fn nft(seed: u64, exact: bool) -> Comparison {
    let views: &[View] = if exact { &[View::Input, View::Forward, View::Bare, View::Router] } else { &[] };
    check(&[("rules.nft", "nft -f", &generate::nft(seed, exact))], views, seed)
}

#[test]
fn generated_iptables_imports_exactly() {
    generated(4, |seed| iptables(seed, true));
}

#[test]
fn generated_iptables_with_doubts_stays_on_the_promised_side() {
    generated(4, |seed| iptables(seed, false));
}

#[test]
fn generated_nft_imports_exactly() {
    generated(3, |seed| nft(seed, true));
}

#[test]
fn generated_nft_with_doubts_stays_on_the_promised_side() {
    generated(3, |seed| nft(seed, false));
}
