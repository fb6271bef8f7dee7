//! Random policies with live sets and rates, against a scan of every packet under every combination of answers.
//! The scan reads the test's own form of a rule, and shares nothing with the product.

use std::collections::BTreeSet;

use fastrand::Rng;
use inplay::lower::Lowered;
use inplay::prove::{self, DiffOptions, ExpectationError};
use inplay_config::language::Document;
use inplay_diagram::analysis::Effort;
use serde_json::Value;

use crate::brute::{linted, policy};

const HEADER: &str = "default drop\nset a = live\nset b = live\nset join = { @a, @b, 10.0.0.0/8 }\n";
const FIRST_LINE: u64 = 5;
const DEFAULT_LINE: u64 = 1;
const MOST_RULES: usize = 5;

/// A packet with its answers.
#[derive(Clone, Copy, Debug)]
struct Case {
    has_ttl_1: bool,
    is_from_ten: bool,
    is_from_a: bool,
    is_from_b: bool,
    is_to_a: bool,
    /// A bit for each number of packets a minute.
    over: u8,
}

impl Case {
    fn all() -> impl Iterator<Item = Self> + Clone {
        (0..1_u32 << (5 + MOST_RULES)).map(|bits| {
            let [has_ttl_1, is_from_ten, is_from_a, is_from_b, is_to_a] =
                [0, 1, 2, 3, 4].map(|at| bits >> at & 1 == 1);
            Self { has_ttl_1, is_from_ten, is_from_a, is_from_b, is_to_a, over: (bits >> 5 << 1) as u8 }
        })
    }

    /// A finding's example.
    fn read(packet: &Value) -> Self {
        let text = format!("{} ", packet.as_str().unwrap());
        let is_over = |rate: &u8| text.contains(&format!("over {rate}/min ")) || text.ends_with("over ");
        Self {
            has_ttl_1: text.contains("ttl 1 "),
            is_from_ten: text.split(' ').nth(1).unwrap().starts_with("10."),
            is_from_a: text.contains("from @a "),
            is_from_b: text.contains("from @b "),
            is_to_a: text.contains("to @a "),
            over: (1..=MOST_RULES as u8).filter(is_over).map(|rate| 1 << rate).sum(),
        }
    }
}

type Clause = (&'static str, fn(Case) -> bool);

const VOCABULARY: [&[Clause]; 3] = [
    &[("ttl 1", |case| case.has_ttl_1), ("ttl not 1", |case| !case.has_ttl_1)],
    &[("to @a", |case| case.is_to_a), ("to not @a", |case| !case.is_to_a)],
    &[
        ("from 10.0.0.0/8", |case| case.is_from_ten),
        ("from @a", |case| case.is_from_a),
        ("from not @a", |case| !case.is_from_a),
        ("from @b", |case| case.is_from_b),
        ("from @join", |case| case.is_from_a || case.is_from_b || case.is_from_ten),
        ("from not @join", |case| !(case.is_from_a || case.is_from_b || case.is_from_ten)),
    ],
];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Meaning {
    accepts: bool,
    adds: bool,
    /// Packets a minute. No two rules of a policy have the same.
    over: Option<u8>,
}

#[derive(Clone)]
struct Rule {
    clauses: Vec<Clause>,
    meaning: Meaning,
}

impl Rule {
    fn random(random: &mut Rng, position: usize) -> Self {
        let clause = |row: &[Clause]| random.bool().then(|| row[random.usize(..row.len())]);
        let clauses = VOCABULARY.into_iter().filter_map(clause).collect();
        let over = (random.u8(..4) == 0).then_some(position as u8 + 1);
        Self { clauses, meaning: Meaning { accepts: random.bool(), adds: random.u8(..6) == 0, over } }
    }

    fn matches(&self, case: Case) -> bool {
        self.clauses.iter().all(|(_, holds)| holds(case))
            && self.meaning.over.is_none_or(|rate| case.over >> rate & 1 == 1)
    }

    fn text(&self) -> String {
        let Meaning { accepts, adds, over } = self.meaning;
        let clauses: Vec<_> = self.clauses.iter().map(|(text, _)| *text).collect();
        let over = over.map(|rate| format!("over {rate}/min")).unwrap_or_default();
        let (action, add) =
            (if accepts { "accept" } else { "drop" }, if adds { "add @b for 1h" } else { "" });
        format!("{action} {} {over} {add}\n", clauses.join(" "))
    }
}

fn rules(random: &mut Rng) -> Vec<Rule> {
    (0..random.usize(1..=MOST_RULES)).map(|position| Rule::random(random, position)).collect()
}

fn text(rules: &[Rule]) -> String {
    rules.iter().fold(HEADER.to_owned(), |text, rule| text + &rule.text())
}

/// The line that decides, and what it does, if only the rules with a bit in `kept` are there.
fn winner(rules: &[Rule], kept: u32, case: Case) -> (u64, Meaning) {
    let found = (0..).zip(rules).find(|(at, rule)| kept >> at & 1 == 1 && rule.matches(case));
    found.map_or((DEFAULT_LINE, Meaning::default()), |(at, rule)| (FIRST_LINE + at, rule.meaning))
}

const ALL: u32 = u32::MAX;

#[test]
fn an_expectation_holds_only_if_it_does_under_every_answer() {
    let mut held = 0;
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let (rules, mut expected) = (rules(&mut random), Rule::random(&mut random, 0));
        expected.meaning = Meaning { accepts: random.bool(), ..Meaning::default() };
        let text = format!("{}expect {}", text(&rules), expected.text());
        let breaks =
            |case| expected.matches(case) && winner(&rules, ALL, case).1.accepts != expected.meaning.accepts;
        let policy = policy(&text);
        match prove::expectations(&policy, &Lowered::new(&policy)) {
            Ok(()) => {
                assert!(!Case::all().any(breaks), "{text}");
                held += 1;
            }
            Err(ExpectationError::Broken(broken)) => {
                let packet = &serde_json::to_value(broken).unwrap()[0]["packet"];
                assert!(breaks(Case::read(packet)), "{packet}\n{text}");
            }
            Err(error) => panic!("{error}"),
        }
    }
    assert!((30..270).contains(&held), "{held}");
}

#[test]
fn lint_and_minimize_keep_what_some_answer_needs() {
    let mut findings = 0;
    for seed in 0..200 {
        let rules = rules(&mut Rng::with_seed(seed));
        let text = text(&rules);
        let is_equivalent =
            |kept| Case::all().all(|case| winner(&rules, kept, case).1 == winner(&rules, ALL, case).1);
        let finding = |at: u64| {
            let wins = Case::all().any(|case| winner(&rules, ALL, case).0 == FIRST_LINE + at);
            is_equivalent(!(1 << at))
                .then_some((FIRST_LINE + at, if wins { "redundant" } else { "shadowed" }))
        };
        let (expected, found): (Vec<_>, _) =
            ((0..rules.len() as u64).filter_map(finding).collect(), linted(&policy(&text)));
        let found =
            found.iter().map(|it| (it["rule"]["line"].as_u64().unwrap(), it["kind"].as_str().unwrap()));
        assert_eq!(found.collect::<Vec<_>>(), expected, "{text}");
        findings += expected.len();

        let optimum = (0..1 << rules.len()).filter(|kept| is_equivalent(*kept)).map(u32::count_ones).min();
        let minimized = prove::minimize(&Document::parse(&text, "p").unwrap(), |_| (), &Effort::unlimited());
        assert_eq!(Some(policy(&minimized.policy).rules.len() as u32), optimum, "{text}");
        minimized.verify(&policy(&text), &|_, _| (), &Effort::unlimited()).unwrap();
    }
    assert!(findings > 100, "{findings}");
}

#[test]
fn a_diff_names_each_pair_of_lines_that_differ_under_some_answer() {
    let mut regions = 0;
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let old = rules(&mut random);
        let (mut new, at) = (old.clone(), random.usize(..old.len()));
        if random.bool() {
            new[at] = Rule::random(&mut random, at);
        } else {
            new.swap(at, random.usize(..old.len()));
        }
        let change = |case| {
            let [before, after] = [&old, &new].map(|rules| winner(rules, ALL, case));
            (before.1 != after.1).then_some([before.0, after.0])
        };
        let options = DiffOptions { limit: usize::MAX, fragments: true };
        let [before, after] = [&old, &new].map(|rules| policy(&text(rules)));
        let diff = prove::diff(&before, &after, options, &|_, _| (), &Effort::unlimited()).unwrap();
        let context = format!("{before}\n{after}\n{diff}");
        let mut listed = BTreeSet::new();
        for region in serde_json::to_value(diff).unwrap()["changes"].as_array().unwrap() {
            let lines = ["old", "new"].map(|side| region[side]["line"].as_u64().unwrap());
            assert_eq!(change(Case::read(&region["packet"])), Some(lines), "{context}");
            listed.insert(lines);
        }
        assert_eq!(listed, Case::all().filter_map(change).collect(), "{context}");
        regions += listed.len();
    }
    assert!(regions > 150, "{regions}");
}
