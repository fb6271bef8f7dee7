//! Random policies, and packets at the edges of their rules.

use fastrand::Rng;
use inplay_common::key::Lane;
use inplay_diagram::{Domain, FieldId, Interval, Policy, Predicate, Rule, Set};

const fn lane(word: u8, shift: u8, bits: u8) -> Lane {
    Lane { word, shift, bits }
}

/// Fields of every shape: tiny, with a ragged domain, sharing a word, and spread over several words.
pub const FIELDS: [(u128, &[Lane]); 7] = [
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

pub fn random_policy(rng: &mut Rng, rules: u32, most_fields: usize) -> Policy<u32> {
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

pub fn policy(rules: Vec<Rule<u32>>, default: u32) -> Policy<u32> {
    Policy { fields: FIELDS.iter().map(|(max, _)| Domain { max: *max }).collect(), rules, default }
}

/// A packet on, or just beside, the edges of one rule.
pub fn edge_packet(rng: &mut Rng, policy: &Policy<u32>) -> Vec<u128> {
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

/// Rules that are each narrow in one of two fields and take any value in the other.
pub fn crossing(rng: &mut Rng, rules: u32) -> Policy<u32> {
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
