//! Class tables.

use fastrand::Rng;
use inplay_common::classes::Widths;
use inplay_common::table::Leaf;
use inplay_diagram::classes::{Limits, Outline, OverLimit, Table};
use inplay_diagram::{FieldId, Interval, Policy, Predicate, Rule, Set};

use crate::random::{FIELDS, crossing, edge_packet, policy, random_policy};

const AMPLE: Limits = Limits { bytes: 256 << 20, work: 100 << 20 };

fn outline(policies: &[&Policy<u32>], limits: Limits) -> Result<Outline, OverLimit> {
    let widths: Widths = std::array::from_fn(|at| FIELDS.get(at).map_or(0, |(max, _)| max.ilog2() + 1));
    Outline::new(policies, widths, |rule| Leaf::new(*rule), limits)
}

/// Builds the table, and checks its size against the count and its decisions against the policies.
fn checked(rng: &mut Rng, policies: &[&Policy<u32>], limits: Limits, packets: usize) -> Table {
    let outline = outline(policies, limits).unwrap();
    let (counted, table) = (outline.bytes(), outline.build());
    assert_eq!(table.bytes(), counted);
    assert!(counted <= limits.bytes);
    for (root, policy) in policies.iter().enumerate() {
        for _ in 0..packets {
            let packet = edge_packet(rng, policy);
            let found = table.lookup(root, |field| packet[field]).leaf.value();
            assert_eq!(found, *policy.resolve(&packet), "{packet:x?} in {policy:x?}");
        }
    }
    table
}

#[test]
fn small_policies_resolve_as_a_linear_scan_does_in_a_step_a_field() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..200 {
        let [one, other] = [0, 1].map(|_| {
            let rules = rng.u32(0..10);
            random_policy(&mut rng, rules, FIELDS.len())
        });
        let table = checked(&mut rng, &[&one, &other], AMPLE, 300);
        let examined = (0..FIELDS.len()).map(FieldId);
        let examined = examined.filter(|it| one.examined().contains(it) || other.examined().contains(it));
        assert!(table.steps() as usize <= examined.count());
    }
}

#[test]
fn larger_policies_resolve_as_a_linear_scan_does() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..12 {
        let policy = random_policy(&mut rng, 100, 3);
        checked(&mut rng, &[&policy], AMPLE, 2000);
    }
}

/// Single values and prefixes, in clusters that share their leading bits.
fn list(rng: &mut Rng, field: usize, length: usize) -> Set {
    let (max, clusters) = (FIELDS[field].0, rng.usize(1..=length));
    let clusters: Vec<_> = (0..clusters).map(|_| (rng.u128(..=max), max >> rng.u32(..max.ilog2()))).collect();
    let entry = |_| {
        let (base, spread) = clusters[rng.usize(..clusters.len())];
        let (value, host) =
            ((base ^ rng.u128(..=spread)).min(max), if rng.bool() { 0 } else { spread >> 16 });
        Interval::new(value & !host, (value | host).min(max))
    };
    (0..length).map(entry).collect()
}

#[test]
fn lists_of_any_length_and_spread_are_searched_rightly() {
    let mut rng = Rng::with_seed(3);
    for length in [1, 2, 9, 17, 40, 300, 5000, 20_000] {
        for field in [3, 4, 5] {
            let rule = |decision| {
                Some(Rule {
                    predicate: Predicate::default().and(FieldId(field), list(&mut rng, field, length))?,
                    decision,
                })
            };
            let policy = policy((0..2).filter_map(rule).collect(), 2);
            let table = checked(&mut rng, &[&policy], AMPLE, 3000);
            assert!(table.bytes() < (1 << 20) + 400 * length as u64, "{} bytes for {length}", table.bytes());
        }
    }
}

#[test]
fn a_list_is_stored_once_however_many_rules_use_it() {
    let mut rng = Rng::with_seed(4);
    let shared = list(&mut rng, 3, 10_000);
    let mut bytes = |rules: u32| {
        let rule = |decision: u32| {
            let port = Predicate::default().and(FieldId(2), Interval::point((3 * decision).into()).into())?;
            Some(Rule { predicate: port.and(FieldId(3), shared.clone())?, decision })
        };
        checked(&mut rng, &[&policy((0..rules).filter_map(rule).collect(), rules)], AMPLE, 1000).bytes()
    };
    let (one, thousand) = (bytes(1), bytes(1000));
    assert!(thousand < one + 1000 * 40, "{one} bytes for one rule, and {thousand} for a thousand");
}

#[test]
fn the_limits_are_kept_or_there_is_no_outline() {
    let mut rng = Rng::with_seed(5);
    let policy = crossing(&mut rng, 60);
    let roomy = checked(&mut rng, &[&policy], AMPLE, 100).bytes();
    checked(&mut rng, &[&policy], Limits { bytes: roomy, ..AMPLE }, 500);
    assert!(outline(&[&policy], Limits { bytes: 2000, ..AMPLE }).is_err());
    assert!(outline(&[&policy], Limits { work: 100, ..AMPLE }).is_err());
    let multiplying = crossing(&mut rng, 20_000);
    assert!(outline(&[&multiplying], Limits { bytes: 8 << 20, work: 4 << 20 }).is_err());
}

#[test]
fn the_same_policy_gives_the_same_table() {
    let policy = crossing(&mut Rng::with_seed(6), 200);
    let [one, other] = [0, 1].map(|_| outline(&[&policy], AMPLE).unwrap().build());
    assert!(one == other);
}
