//! The flattened table against a linear scan of the policy that it was built from.

use fastrand::Rng;
use inplay_common::key::{Key, Lane};
use inplay_common::table::Leaf;
use inplay_diagram::flat::{self, Error, Source, Table};
use inplay_diagram::{Domain, FieldId, Interval, Policy, Predicate, Rule, Set};

const fn lane(word: u8, shift: u8, bits: u8) -> Lane {
    Lane { word, shift, bits }
}

/// Fields of every shape: tiny, with a ragged domain, sharing a word, and spread over several words.
const FIELDS: [(u128, &[Lane]); 7] = [
    (1, &[lane(0, 4, 1)]),
    (200, &[lane(0, 6, 8)]),
    (0xffff, &[lane(0, 15, 16)]),
    (u32::MAX as u128, &[lane(1, 31, 32)]),
    (1 << 48, &[lane(2, 4, 49)]),
    (u128::MAX, &[lane(3, 7, 56), lane(4, 23, 40), lane(5, 31, 32)]),
    (1000, &[lane(6, 4, 3), lane(6, 8, 4), lane(7, 9, 3)]),
];

fn interval(rng: &mut Rng, max: u128, anchors: &[u128]) -> Interval {
    let bits = 128 - max.leading_zeros();
    let mask = |rng: &mut Rng| u128::MAX.checked_shr(128 - rng.u32(0..=bits)).unwrap_or(0);
    let value = ((anchors[rng.usize(..anchors.len())] ^ (rng.u128(..) & mask(rng)))
        & (u128::MAX >> (128 - bits)))
        .min(max);
    let span = mask(rng);
    match rng.u8(..4) {
        0 => Interval::point(value),
        1 => Interval::new(value, value.saturating_add(rng.u128(..) & span).min(max)),
        _ => Interval::new(value & !span, (value | span).min(max)),
    }
}

fn random_policy(rng: &mut Rng, rules: u32, most_fields: usize) -> Policy<u32> {
    let anchors: Vec<u128> = (0..rng.usize(1..6)).map(|_| rng.u128(..)).chain([0, u128::MAX]).collect();
    let count = rng.usize(1..=most_fields);
    let used = rng.choose_multiple(0..FIELDS.len(), count);
    let rule = |decision| {
        let mut predicate = Predicate::default();
        for (at, &field) in used.iter().enumerate() {
            if at == decision as usize % used.len() || rng.bool() {
                let (max, count) = (FIELDS[field].0, [1, 1, 1, 2, 3, 20][rng.usize(..6)]);
                let set: Set = (0..count).map(|_| interval(rng, max, &anchors)).collect();
                predicate = predicate
                    .and(FieldId(field), if rng.u8(..12) == 0 { set.complement(max) } else { set })?;
            }
        }
        Some(Rule { predicate, decision })
    };
    policy((0..rules).filter_map(rule).collect(), rules)
}

fn policy(rules: Vec<Rule<u32>>, default: u32) -> Policy<u32> {
    Policy { fields: FIELDS.iter().map(|(max, _)| Domain { max: *max }).collect(), rules, default }
}

fn source<'a>(policy: &'a Policy<u32>, order: &'a [FieldId], rare: bool) -> Source<'a, u32> {
    Source { policy, lanes: FIELDS.iter().map(|(_, lanes)| *lanes).collect(), order, rare }
}

fn compile(policy: &Policy<u32>, max_bytes: u64) -> Result<Table, Error> {
    flat::compile(&[source(policy, &policy.examined(), false)], |rule| Leaf::new(*rule), max_bytes)
}

/// A packet on, or just beside, the edges of one rule.
fn edge_packet(rng: &mut Rng, policy: &Policy<u32>) -> Vec<u128> {
    let mut packet: Vec<u128> = FIELDS.iter().map(|(max, _)| rng.u128(..=*max)).collect();
    for _ in 0..policy.rules.len().min(2) {
        for (field, set) in policy.rules[rng.usize(..policy.rules.len())].predicate.conditions() {
            let Interval { low, high } = set.intervals()[rng.usize(..set.intervals().len())];
            let edges =
                [low, high, low, high, rng.u128(low..=high), low.saturating_sub(1), high.saturating_add(1)];
            packet[field.0] = edges[rng.usize(..edges.len())].min(FIELDS[field.0].0);
        }
    }
    packet
}

fn assert_agrees(rng: &mut Rng, policy: &Policy<u32>, table: &Table, entry: usize, packets: usize) {
    for _ in 0..packets {
        let packet = edge_packet(rng, policy);
        let mut key = Key::default();
        FIELDS.iter().zip(&packet).for_each(|((_, lanes), value)| key.set_lanes(lanes, *value));
        assert_eq!(
            table.lookup(entry, &key).leaf.value(),
            *policy.resolve(&packet),
            "{packet:x?} in {policy:x?}"
        );
    }
}

#[test]
fn small_policies_resolve_as_a_linear_scan_does() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..300 {
        let policies = [0, 1].map(|_| {
            let rules = rng.u32(0..14);
            random_policy(&mut rng, rules, FIELDS.len())
        });
        let sources = [source(&policies[0], &[], false), source(&policies[1], &[], true)];
        let table = flat::compile(&sources, |rule| Leaf::new(*rule), 256 << 20).unwrap();
        for (entry, policy) in policies.iter().enumerate() {
            assert_agrees(&mut rng, policy, &table, entry, 300);
        }
    }
}

/// Rules that are each narrow in one of two fields and take any value in the other.
fn crossing(rng: &mut Rng, rules: u32) -> Policy<u32> {
    let rule = |decision: u32| {
        let field = 3 + decision as usize % 2;
        let address =
            Predicate::default().and(FieldId(field), Interval::point(rng.u128(..=FIELDS[field].0)).into())?;
        Some(Rule {
            predicate: address.and(FieldId(2), Interval::new(rng.u128(..99), 100).into())?,
            decision,
        })
    };
    policy((0..rules).filter_map(rule).collect(), rules)
}

#[test]
fn rules_that_multiply_each_other_are_split() {
    let mut rng = Rng::with_seed(2);
    let policy = crossing(&mut rng, 4000);
    let table = compile(&policy, 256 << 20).unwrap();
    assert_eq!(table.parts(0).len(), 2);
    assert!(table.bytes() < 1 << 20, "{} bytes", table.bytes());
    assert_agrees(&mut rng, &policy, &table, 0, 2000);
}

#[test]
fn larger_policies_resolve_as_a_linear_scan_does() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..12 {
        let policy = random_policy(&mut rng, 150, 3);
        assert_agrees(&mut rng, &policy, &compile(&policy, 256 << 20).unwrap(), 0, 2000);
    }
}

#[test]
fn two_large_sets_in_one_rule_are_no_cross_product() {
    let mut rng = Rng::with_seed(4);
    let mut predicate = Predicate::default();
    for field in [3, 5] {
        let set = (0..3000).map(|_| Interval::point(rng.u128(..=FIELDS[field].0))).collect();
        predicate = predicate.and(FieldId(field), set).unwrap();
    }
    let policy = policy(vec![Rule { predicate, decision: 0 }], 1);
    let table = compile(&policy, 256 << 20).unwrap();
    assert!(table.bytes() < 6000 * 200, "{} bytes", table.bytes());
    assert_agrees(&mut rng, &policy, &table, 0, 5000);
}

#[test]
fn the_same_policy_gives_the_same_table() {
    let policy = crossing(&mut Rng::with_seed(5), 2000);
    assert!(compile(&policy, 256 << 20).unwrap() == compile(&policy, 256 << 20).unwrap());
}

#[test]
fn a_budget_is_kept_or_the_policy_is_refused() {
    let mut rng = Rng::with_seed(6);
    let policy = crossing(&mut rng, 500);
    let roomy = compile(&policy, 256 << 20).unwrap().bytes();
    let tight = compile(&policy, roomy - 8).unwrap();
    assert!(tight.bytes() < roomy);
    assert_agrees(&mut rng, &policy, &tight, 0, 2000);
    match compile(&policy, 2000) {
        Err(Error::TooLarge(refusal)) => assert!(!refusal.culprits.is_empty()),
        other => panic!("500 addresses cannot fit in 2000 bytes: {:?}", other.map(|table| table.bytes())),
    }
}

#[test]
fn the_odd_ends_of_wide_ranges_take_few_steps() {
    let mut rng = Rng::with_seed(7);
    let rule = |decision| {
        let mut predicate = Predicate::default();
        for field in [3, 5] {
            let mut range = || {
                let low = rng.u128(..FIELDS[field].0);
                Interval::new(low, low + rng.u128(..(FIELDS[field].0 - low) / 8))
            };
            predicate = predicate.and(FieldId(field), [range(), range(), range()].into_iter().collect())?;
        }
        Some(Rule { predicate, decision })
    };
    let policy = policy((0..10).filter_map(rule).collect(), 10);
    let table = compile(&policy, 256 << 20).unwrap();
    // Four bits at a time, the 128-bit field alone would take 32.
    assert!(table.max_steps() < 24, "{} steps", table.max_steps());
    assert_agrees(&mut rng, &policy, &table, 0, 5000);
}
