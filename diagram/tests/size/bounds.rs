use inplay_diagram::size::{Percent, Shape, ShapeError, f, old};
use num_bigint::BigUint;

fn shape(rules: u64, fields: usize, allprob: u64, oneprob: u64) -> Shape {
    let percent = |value| Percent::new(value as f64).unwrap();
    Shape { rules, fields, allprob: percent(allprob), oneprob: percent(oneprob), narrow: Vec::new() }
}

fn printed_f(n: u64, d: usize) -> u64 {
    match (n, d) {
        (0, _) => 0,
        (_, 0) => 1,
        _ => 2 * (1..n).map(|i| printed_f(i, d - 1)).sum::<u64>() + printed_f(n, d - 1),
    }
}

fn partitions(total: u64, largest: u64) -> Vec<Vec<u64>> {
    if total == 0 {
        return vec![Vec::new()];
    }
    let starting_with =
        |first| partitions(total - first, first).into_iter().map(move |rest| [vec![first], rest].concat());
    (1..=largest.min(total)).flat_map(starting_with).collect()
}

/// g(n, d) for every n that `below` holds g(n, d - 1) for.
fn printed_g(below: &[u64], d: usize, allprob: u64, oneprob: u64) -> Vec<u64> {
    let g = |n: u64| {
        let (u, s) = (n * allprob / 100, n * oneprob / 100);
        let t = n - u - s;
        let worth = |pieces: &Vec<u64>| {
            (pieces.len() as u64 + 1) * below[(t + u) as usize]
                + pieces.iter().map(|piece| below[(t + piece + u) as usize]).sum::<u64>()
        };
        2 * (0..t).map(|i| printed_f(i + u, d - 1)).sum::<u64>()
            + partitions(s, s).iter().map(worth).max().unwrap()
    };
    (0..below.len() as u64).map(g).collect()
}

#[test]
fn the_papers_figures() {
    let n = BigUint::from(1000u32);
    assert_eq!(f(&n, 10).to_string(), "280799210396754158609079601");
    assert_eq!(old(&n, 10), BigUint::from(1999u32).pow(10));
    assert_eq!(shape(1000, 10, 0, 0).g().unwrap(), f(&n, 10));
    assert_eq!(shape(1000, 10, 100, 0).g().unwrap(), 1u8.into());
}

#[test]
fn f_follows_its_recurrence() {
    for (n, d) in (0..12).flat_map(|n| (0..7).map(move |d| (n, d))) {
        assert_eq!(f(&n.into(), d), printed_f(n, d).into(), "f({n}, {d})");
    }
}

#[test]
fn g_equals_enumerating_the_partitions() {
    for allprob in [0, 15, 40, 80, 100] {
        for oneprob in [0, 10, 20, 45, 60, 85, 100].into_iter().filter(|oneprob| allprob + oneprob <= 100) {
            let mut row: Vec<u64> = (0..=17).map(|n| n.min(1)).collect();
            for d in 1..=5 {
                row = printed_g(&row, d, allprob, oneprob);
                for (n, expected) in row.iter().enumerate().skip(1) {
                    let shape = shape(n as u64, d, allprob, oneprob);
                    assert_eq!(shape.g().unwrap(), (*expected).into(), "{shape:?}");
                }
            }
        }
    }
}

#[test]
fn singletons_lower_g_at_full_size_and_beyond_128_bits() {
    for (n, d) in [(1000, 10), (120, 40)] {
        let [none, some] = [0, 20].map(|oneprob| shape(n, d, 40, oneprob).g().unwrap());
        assert!(some < none && none < f(&n.into(), d));
    }
}

#[test]
fn narrow_fields_multiply_by_their_values() {
    let narrow = Shape { narrow: vec![2, 3], ..shape(100, 5, 40, 20) };
    assert_eq!(narrow.g().unwrap(), shape(100, 3, 40, 20).g().unwrap() * 32u8);
}

#[test]
fn impossible_and_oversized_shapes_are_refused() {
    assert_eq!(shape(0, 5, 0, 0).g(), Err(ShapeError::NoRules));
    assert_eq!(shape(5, 65, 0, 0).g(), Err(ShapeError::Fields));
    assert_eq!(shape(5, 5, 60, 50).g(), Err(ShapeError::OverWhole));
    assert_eq!(shape(u64::MAX, 5, 0, 1).g(), Err(ShapeError::TooLarge));
    assert!(shape(u64::MAX, 64, 50, 0).g().is_ok());
    for text in ["-1", "101", "NaN", "half"] {
        assert_eq!(text.parse::<Percent>(), Err(ShapeError::NotPercent));
    }
}
