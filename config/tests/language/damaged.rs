//! Seeded damage to valid inputs. No reader may panic, and whatever one accepts must print as a policy
//! that parses back to the same.

use std::path::Path;

use fastrand::Rng;
use inplay_config::import::{classbench, routes};
use inplay_config::policy::{Document, Policy};
use inplay_config::{Error, list, text};

use crate::importers::{CEF, CLASSBENCH, IP_ROUTE};
use crate::policies::EVERY_CONSTRUCT;

const LIST: &str =
    "192.0.2.0/24 ; x\n010.0.0.1 - 010.0.0.9 , 0 , y\n{\"cidr\":\"::/8\"}\nadd s 10.0.0.1 comment \"z\"";

const PIECES: &[&str] = &[
    "{", "}", ",", "\"", "\\", "#", "\n", " ", "-", "/", ":", "@", "*", "=", " not ", "é", "\u{202e}",
    "\x1b", "0", "255", "65536", "::", "\\u{0}", "\r", "\t",
];

/// Calls `read` on damaged copies of `sample`, and checks that both outcomes occur.
fn damage(sample: &str, read: impl Fn(&str) -> Result<(), Error>) {
    const ROUNDS: usize = 3000;
    let mut rng = Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..ROUNDS {
        let mut bytes = sample.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..=bytes.len());
            let end = bytes.len().min(at + rng.usize(..6));
            let from = rng.usize(..sample.len());
            let piece = match rng.u8(..4) {
                0 => vec![rng.u8(..)],
                1 => sample.bytes().skip(from).take(rng.usize(..20)).collect(),
                _ => rng.choice(PIECES).unwrap().as_bytes().to_vec(),
            };
            bytes.splice(at..end, piece);
        }
        match text::decode(bytes).map(|text| read(&text)) {
            Ok(Ok(())) => accepted += 1,
            Ok(Err(error)) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
            Err(_) => {}
        }
    }
    assert!((30..ROUNDS - 30).contains(&accepted), "{accepted} of {ROUNDS} were accepted");
}

#[track_caller]
fn assert_parses_to(text: &str, policy: &Policy) {
    let again = Policy::parse(text, "printed").unwrap_or_else(|error| panic!("{error} in:\n{text}"));
    let meaning = |policy: &Policy| {
        let rules = policy
            .rules
            .iter()
            .cloned()
            .map(|rule| (rule.action, rule.clauses, rule.name, rule.log, rule.limit));
        let expected = policy.expectations.iter().cloned().map(|expect| (expect.action, expect.clauses));
        (policy.default.clone(), policy.order, rules.collect::<Vec<_>>(), expected.collect::<Vec<_>>())
    };
    assert_eq!(meaning(&again), meaning(policy), "{text}");
}

fn assert_prints(policy: &Policy) {
    assert_parses_to(&policy.to_string(), policy);
}

#[test]
fn policies() {
    damage(EVERY_CONSTRUCT, |text| {
        let document = Document::parse(text, "p")?;
        assert_prints(&document.policy);
        assert_parses_to(&document.with_rules(|_| true), &document.policy);
        Ok(())
    });
}

#[test]
fn lists() {
    for sample in [
        LIST,
        include_str!("../../../fuzz/seeds/list/cloud.json"),
        include_str!("../../../fuzz/seeds/list/countries.csv"),
        include_str!("../../../fuzz/seeds/list/delegated"),
        include_str!("../../../fuzz/seeds/list/exit-addresses"),
        include_str!("../../../fuzz/seeds/list/ranges.txt"),
        include_str!("../../../fuzz/seeds/list/table.csv"),
    ] {
        damage(sample, |text| {
            let selected = list::selected(text, Path::new("l"), &["ZZ".into()]).unwrap_or_default();
            for item in list::addresses(text, Path::new("l"))?.into_iter().chain(selected) {
                assert_eq!(item.to_string().parse().ok(), Some(item));
            }
            Ok(())
        });
    }
}

#[test]
fn classbench_sets() {
    damage(CLASSBENCH, |text| {
        classbench::parse([(Path::new("c"), text)]).map(|set| assert_prints(&set.policy))
    });
}

#[test]
fn routing_tables() {
    for sample in [IP_ROUTE, CEF] {
        damage(sample, |text| {
            routes::parse([(Path::new("r"), text)]).map(|table| assert_prints(&table.policy))
        });
    }
}
