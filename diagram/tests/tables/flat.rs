//! Split diagrams.

use fastrand::Rng;
use inplay_common::key::Key;
use inplay_common::table::Leaf;
use inplay_diagram::flat::{self, Error, Source, Table};
use inplay_diagram::{FieldId, Interval, Policy, Predicate, Rule};

use crate::random::{FIELDS, crossing, edge_packet, policy, random_policy};

fn source<'a>(policy: &'a Policy<u32>, order: &'a [FieldId], rare: bool) -> Source<'a, u32> {
    Source { policy, lanes: FIELDS.iter().map(|(_, lanes)| *lanes).collect(), order, rare }
}

fn compile(policy: &Policy<u32>, max_bytes: u64) -> Result<Table, Error> {
    flat::compile(&[source(policy, &policy.examined(), false)], |rule| Leaf::new(*rule), max_bytes)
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
