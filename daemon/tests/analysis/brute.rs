//! Random written policies from a small vocabulary, against a scan of one packet for each case that the
//! vocabulary can tell apart.

use fastrand::Rng;
use inplay::explain::Packet;
use inplay::lower::{Lowered, RuleId};
use inplay::prove::{self, DiffOptions, ExpectationError, LintOptions};
use inplay_config::language::{Clause, Document, Policy};
use inplay_diagram::analysis::Effort;
use serde_json::Value;

const VOCABULARY: &[&[&str]] = &[
    &["proto tcp", "proto udp", "proto { tcp, udp }", "proto not tcp"],
    &["dport 22", "dport not 22"],
    &["from 10.0.0.0/8", "from not 10.0.0.0/8", "from @both"],
    &["state new", "state { established, related }", "state not related"],
    &["family ipv4", "family ipv6", "flags syn/syn", "icmp-type echo-request"],
    &["fragment later", "fragment not first", "in eth*", "in not eth*"],
];
const HEADER: &str = "set both = { 10.0.0.0/8, 2001:db8::/32 }\n";

fn packets() -> Vec<Packet> {
    let mut all = Vec::new();
    for (icmp, to, sources) in
        [("icmp", "192.0.2.1", ["10.0.0.1", "11.0.0.1"]), ("icmpv6", "[::2]", ["[2001:db8::1]", "[::1]"])]
    {
        for (from, interface) in sources.into_iter().flat_map(|from| [(from, "eth0"), (from, "wan")]) {
            let mut whole = Vec::new();
            for state in ["new", "established"] {
                for (protocol, more) in
                    [("tcp", "flags syn"), ("tcp", "flags ack"), ("udp", ""), ("sctp", "")]
                {
                    whole.extend(
                        [22, 23]
                            .map(|port| format!("{protocol} {from}:9 > {to}:{port} state {state} {more}")),
                    );
                }
                whole.push(format!("47 {from} > {to} state {state}"));
            }
            let error = if icmp == "icmp" { "3" } else { "1" };
            let kinds = [
                ("echo-request", "new"),
                ("echo-reply", "new"),
                ("echo-reply", "established"),
                (error, "related"),
            ];
            whole.extend(
                kinds.map(|(kind, state)| format!("{icmp} {from} > {to} icmp-type {kind} state {state}")),
            );
            let later =
                ["tcp", "udp", "47"].map(|protocol| format!("{protocol} {from} > {to} fragment later"));
            let first = whole.iter().map(|packet| format!("{packet} fragment first")).collect::<Vec<_>>();
            let texts = whole.into_iter().chain(first).chain(later);
            all.extend(texts.map(|text| format!("{text} in {interface}").parse::<Packet>().unwrap()));
        }
    }
    all
}

fn clauses(random: &mut Rng) -> String {
    loop {
        let word =
            |words: &&[&'static str]| (random.u8(0..4) == 0).then(|| words[random.usize(..words.len())]);
        let text = VOCABULARY.iter().filter_map(word).collect::<Vec<_>>().join(" ");
        if Policy::parse(&format!("{HEADER}default drop\ndrop {text}\n"), "p").is_ok() {
            return text;
        }
    }
}

fn rule(random: &mut Rng) -> String {
    let (action, modifier) = [
        ("accept", ""),
        ("accept", ""),
        ("accept", "log"),
        ("accept", "limit 5/s"),
        ("drop", ""),
        ("drop", ""),
        ("reject", ""),
    ][random.usize(..7)];
    format!("{action} {} {modifier}\n", clauses(random))
}

fn lines(random: &mut Rng) -> Vec<String> {
    let default = format!("default {}\n", if random.bool() { "drop" } else { "accept" });
    [HEADER.to_owned(), default].into_iter().chain((0..random.u8(1..7)).map(|_| rule(random))).collect()
}

pub fn policy(text: &str) -> Policy {
    Policy::parse(text, "p").unwrap_or_else(|error| panic!("{error}\n{text}"))
}

pub fn linted(policy: &Policy) -> Vec<Value> {
    let lint = prove::lint(policy, LintOptions::default(), &|_, _| (), &Effort::unlimited()).unwrap();
    serde_json::to_value(lint).unwrap()["findings"].as_array().unwrap().clone()
}

fn packet(text: &Value) -> Packet {
    text.as_str().unwrap().parse().unwrap()
}

/// A rule that matches a packet, or the default.
#[derive(Clone, Debug, PartialEq)]
struct Match {
    line: u64,
    action: String,
    log: bool,
    /// The line again, if the rule's limit applies.
    limit: Option<u64>,
}

impl Match {
    fn meaning(&self) -> (&str, bool, Option<u64>) {
        (&self.action, self.log, self.limit)
    }
}

struct Scan {
    policy: Policy,
    lowered: Lowered,
}

impl Scan {
    fn new(text: &str) -> Self {
        let policy = policy(text);
        Self { lowered: Lowered::new(&policy), policy }
    }

    fn in_play(&self, packet: &Packet) -> Vec<Match> {
        let (class, fields) = (self.lowered.class(packet.class()), packet.fields(&self.lowered.interfaces));
        let matching =
            class.rules.iter().filter(|rule| rule.predicate.matches(&fields)).map(|rule| rule.decision);
        let describe = |decision| {
            let (origin, action) = match self.lowered.rule(decision) {
                RuleId::Rule(at) => (&self.policy.rules[at].origin, &self.policy.rules[at].action),
                RuleId::Default => (&self.policy.default_origin, &self.policy.default),
            };
            let line = origin.line.into();
            Match {
                line,
                action: action.to_string(),
                log: decision.logs(),
                limit: decision.is_limited().then_some(line),
            }
        };
        matching.chain([class.default]).map(describe).collect()
    }
}

/// Tells whether a packet is among those that an `expect` with these clauses is about.
fn matcher(clauses: &str) -> impl Fn(&Packet) -> bool + use<> {
    let scan = Scan::new(&format!("{HEADER}default accept\ndrop {clauses}\n"));
    let has_fragment = clauses.contains("fragment");
    move |packet| (has_fragment || !packet.class().later_fragment) && scan.in_play(packet).len() == 2
}

#[test]
fn an_expectation_fails_exactly_if_a_packet_breaks_it() {
    let (packets, mut held) = (packets(), 0);
    for seed in 0..400 {
        let mut random = Rng::with_seed(seed);
        let (action, clauses) = (["accept", "drop", "reject"][random.usize(..3)], clauses(&mut random));
        let text = format!("{}expect {action} {clauses}\n", lines(&mut random).concat());
        let (scan, is_about) = (Scan::new(&text), matcher(&clauses));
        let breaks = |packet: &Packet| {
            let winner = scan.in_play(packet).remove(0);
            let is_met = winner.action == action || (&*winner.action, action) == ("reject", "drop");
            is_about(packet) && (!is_met || winner.limit.is_some())
        };
        match prove::expectations(&scan.policy, &scan.lowered) {
            Ok(()) => {
                assert!(!packets.iter().any(breaks), "{text}");
                held += 1;
            }
            Err(ExpectationError::Broken(broken)) => {
                assert!(breaks(&packet(&serde_json::to_value(broken).unwrap()[0]["packet"])), "{text}");
            }
            Err(error) => panic!("{error}"),
        }
    }
    assert!((40..360).contains(&held), "{held}");
}

#[test]
fn lint_and_minimize_agree_with_brute_force() {
    let (packets, mut findings) = (packets(), 0);
    for seed in 0..300 {
        let text = lines(&mut Rng::with_seed(seed)).concat();
        let scan = Scan::new(&text);
        let mut leaves: Vec<_> =
            packets.iter().map(|packet| (packet.class().later_fragment, scan.in_play(packet))).collect();
        leaves.sort_by_cached_key(|(is_later, leaf)| {
            (*is_later, leaf.iter().map(|rule| rule.line).collect::<Vec<_>>())
        });
        leaves.dedup();
        let changes = |leaf: &[Match], kept: &dyn Fn(u64) -> bool| {
            leaf.iter().find(|rule| rule.line == 2 || kept(rule.line)).unwrap().meaning() != leaf[0].meaning()
        };

        let found = linted(&scan.policy);
        findings += found.len();
        for rule in &scan.policy.rules {
            let line = u64::from(rule.origin.line);
            let has_fragment = rule.clauses.iter().any(|clause| matches!(clause, Clause::Fragment(_)));
            let judged =
                || leaves.iter().filter(|(is_later, _)| has_fragment || !is_later).map(|(_, leaf)| leaf);
            let matters = |leaf: &Vec<Match>| changes(leaf, &|other| other != line);
            let matches = |leaf: &Vec<Match>| leaf.iter().any(|rule| rule.line == line);
            let expected = match () {
                () if judged().any(matters) => None,
                () if judged().any(|leaf| leaf[0].line == line) => Some("redundant"),
                () if judged().any(matches) => Some("shadowed"),
                () => Some("unmatched"),
            };
            let finding = found.iter().find(|finding| finding["rule"]["line"] == line);
            assert_eq!(
                finding.and_then(|finding| finding["kind"].as_str()),
                expected,
                "line {line} of\n{text}"
            );
            let Some(finding) = finding else { continue };
            if expected != Some("unmatched") {
                let leaf = scan.in_play(&packet(&finding["packet"]));
                assert!(
                    matches(&leaf) && (leaf[0].line == line) == (expected == Some("redundant")),
                    "{text}"
                );
            }
            match &finding["later_fragment"] {
                Value::Null => assert!(!leaves.iter().any(|(_, leaf)| matters(leaf)), "{text}"),
                later => assert!(matters(&scan.in_play(&packet(later))), "{text}"),
            }
        }

        let is_equivalent = |subset: &u32| {
            !leaves.iter().any(|(_, leaf)| changes(leaf, &|line| subset >> (line - 3) & 1 == 1))
        };
        let optimum =
            (0..1 << scan.policy.rules.len()).filter(is_equivalent).map(u32::count_ones).min().unwrap();
        let minimized = prove::minimize(&Document::parse(&text, "p").unwrap(), |_| (), &Effort::unlimited());
        assert_eq!(policy(&minimized.policy).rules.len(), optimum as usize, "{text}");
        minimized.verify(&scan.policy, &|_, _| (), &Effort::unlimited()).unwrap();
    }
    assert!(findings > 200, "{findings}");
}

#[test]
fn the_regions_of_a_diff_read_back_as_the_packets_that_change() {
    let (packets, mut regions) = (packets(), 0);
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let mut lines = lines(&mut random);
        let old = Scan::new(&lines.concat());
        let at = random.usize(2..lines.len());
        lines.splice(at..at + random.usize(..2), [rule(&mut random)]);
        let new = Scan::new(&lines.concat());
        let options = DiffOptions { limit: usize::MAX, fragments: true };
        let diff = prove::diff(&old.policy, &new.policy, options, &|_, _| (), &Effort::unlimited()).unwrap();
        let context = format!("{}\n{}\n{diff}", old.policy, new.policy);
        let diff = serde_json::to_value(diff).unwrap();
        let changes = diff["changes"].as_array().unwrap();
        let matchers: Vec<_> =
            changes.iter().map(|change| matcher(change["region"].as_str().unwrap())).collect();
        let clauses = lines.concat() + &old.policy.to_string();
        let tells_fragments = ["proto", "port", "state", "flags", "icmp-type", "fragment"]
            .iter()
            .any(|word| clauses.contains(word));
        regions += changes.len();

        let examples = changes.iter().map(|change| (packet(&change["packet"]), Some(change)));
        for (packet, example_of) in packets.iter().map(|packet| (packet.clone(), None)).chain(examples) {
            let sides = [("old", old.in_play(&packet)), ("new", new.in_play(&packet))];
            let is_excepted = |change: &Value| {
                sides.iter().any(|(side, leaf)| {
                    let except = change[side]["except"].as_array().unwrap();
                    leaf.iter().any(|rule| except.contains(&format!("p:{}", rule.line).into()))
                })
            };
            let holding = changes
                .iter()
                .zip(&matchers)
                .filter(|(change, matches)| matches(&packet) && !is_excepted(change));
            let holding: Vec<_> = holding.map(|(change, _)| change).collect();
            let [before, after] = [&sides[0].1[0], &sides[1].1[0]];
            let value = |rule: &Match| (rule.action.clone(), rule.log, rule.limit.is_some());
            let is_listed =
                value(before) != value(after) && (tells_fragments || !packet.class().later_fragment);
            let lines: Vec<_> = holding
                .iter()
                .map(|change| ["old", "new"].map(|side| change[side]["line"].as_u64().unwrap()))
                .collect();
            assert_eq!(
                lines,
                is_listed.then_some([before.line, after.line]).as_slice(),
                "{packet}\n{context}"
            );
            assert!(example_of.is_none_or(|change| holding == [change]), "{packet}\n{context}");
        }
    }
    assert!(regions > 300, "{regions}");
}

#[test]
fn every_kind_of_clause_is_written_back_as_a_region() {
    for (clauses, region) in [
        ("vlan not 10 ttl 1-5 dscp 3 length 100-200", "vlan not 10 ttl 1-5 dscp 3 length 100-200"),
        ("mac not 02:00:00:00:00:01", "mac not 02:00:00:00:00:01"),
        ("mac { none, 02:00:00:00:00:01 }", "mac { 02:00:00:00:00:01, none }"),
        (
            "icmp-code 1 proto icmp icmp-type not echo-request",
            "proto icmp icmp-type not echo-request icmp-code 1",
        ),
        ("to 2001:db8::/32 sport 1-1023", "to 2001:db8::/32 sport 1-1023"),
    ] {
        let [old, new] =
            ["", &format!("drop {clauses}\n")].map(|rule| policy(&format!("default accept\n{rule}")));
        let options = DiffOptions { limit: 10, fragments: false };
        let diff =
            serde_json::to_value(prove::diff(&old, &new, options, &|_, _| (), &Effort::unlimited()).unwrap())
                .unwrap();
        let parsed = |text: &str| policy(&format!("default accept\ndrop {text}\n")).rules.remove(0).clauses;
        assert_eq!(diff["changes"].as_array().unwrap().len(), 1, "{diff}");
        assert_eq!(parsed(diff["changes"][0]["region"].as_str().unwrap()), parsed(region));
    }
}
