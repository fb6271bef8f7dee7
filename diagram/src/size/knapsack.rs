//! The maximum over all partitions of the singletons, which is an unbounded knapsack over piece sizes.

use num_traits::NumRef;

/// An exact unsigned integer: `u128` where that is wide enough, since it is far quicker.
pub(super) trait Number: NumRef + Clone + Ord + From<u64> {}

impl<N: NumRef + Clone + Ord + From<u64>> Number for N {}

/// The highest total worth of pieces whose sizes add up to `worth.len()`. A piece of size `s` is worth
/// `worth[s - 1]`.
pub(super) fn best_partition<N: Number>(worth: &[N]) -> N {
    let total = worth.len();
    let times = |value: &N, count: usize| N::from(count as u64) * value;
    let denser = |best: usize, size: usize| {
        if times(&worth[size - 1], best) > times(&worth[best - 1], size) { size } else { best }
    };
    let Some(densest) = (1..=total).reduce(denser) else { return N::zero() };
    let (repeats, rest) = (total / densest, total % densest);
    if rest == 0 {
        return times(&worth[densest - 1], repeats);
    }

    // Measure each piece by what it loses against the densest, scaled by that one's size to stay whole.
    // Hardly any piece loses less than the plain filling does, so the search below is tiny.
    let loss = |size: usize| times(&worth[densest - 1], size) - times(&worth[size - 1], densest);
    let mut to_beat = loss(rest).min(times(&loss(1), rest));
    let mut pieces: Vec<_> =
        (1..=total).map(|size| (loss(size), size)).filter(|piece| piece.0 < to_beat).collect();
    pieces.sort_unstable();
    let mut least: Vec<Option<N>> = vec![None; total + 1];
    least[0] = Some(N::zero());
    for filled in 0..total {
        let Some(so_far) = least[filled].take() else { continue };
        for (loss, size) in pieces.iter().filter(|piece| filled + piece.1 <= total) {
            let loss = so_far.clone() + loss;
            if loss >= to_beat {
                break;
            }
            if filled + size == total {
                to_beat = loss;
            } else if least[filled + size].as_ref().is_none_or(|known| loss < *known) {
                least[filled + size] = Some(loss);
            }
        }
    }
    (times(&worth[densest - 1], total) - to_beat) / N::from(densest as u64)
}

#[cfg(test)]
mod tests {
    use super::best_partition;

    #[test]
    fn pruning_agrees_with_the_full_table() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let noise = random.u128(1..60);
            let worth: Vec<u128> =
                (1..random.u128(1..25)).map(|s| 10 * s + random.u128(0..noise * s)).collect();
            let mut best = vec![0];
            for total in 1..=worth.len() {
                best.push((1..=total).map(|size| best[total - size] + worth[size - 1]).max().unwrap());
            }
            assert_eq!(best_partition(&worth), best[worth.len()], "{worth:?}");
        }
    }
}
