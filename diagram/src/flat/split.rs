//! Divides rules that would multiply each other in one diagram.
//!
//! A rule that is wide in a field is in play below every narrow interval that it spans there. So a split
//! keeps the rules that are narrow in one field together and leaves the wide ones to another diagram.

use super::cut::log2;
use super::rules::{AxisId, InPlay, Rules};

/// The narrow rules and the others, both in order; `None` if no field parts them.
pub fn split(rules: &Rules, in_play: &[InPlay]) -> Option<[Vec<InPlay>; 2]> {
    let whole = rules.whole();
    let weights: Vec<usize> = in_play.iter().map(|rule| rules.weight(*rule, &whole)).collect();
    let options = (0..rules.axes.len()).filter_map(|axis| narrow_on(rules, in_play, &weights, axis));
    let (_, narrow) = options.max_by(|a, b| a.0.total_cmp(&b.0))?;
    let side = |wanted: bool| {
        in_play.iter().zip(&narrow).filter(|(_, is)| **is == wanted).map(|(rule, _)| *rule).collect()
    };
    Some([side(true), side(false)])
}

/// Which rules are narrow on `axis`, and how much a diagram of them would tell apart.
fn narrow_on(rules: &Rules, in_play: &[InPlay], weights: &[usize], axis: AxisId) -> Option<(f32, Vec<bool>)> {
    let open = || in_play.iter().enumerate().filter(|(_, rule)| rule.open.contains(axis));
    let mut lows: Vec<u128> =
        open().flat_map(|(_, rule)| rules.set(*rule, axis)).map(|interval| interval.low).collect();
    lows.sort_unstable();
    lows.dedup();

    // How many times each rule would be copied, for each unit of its weight.
    let copies = |(at, rule): (usize, &InPlay)| {
        let set = rules.set(*rule, axis);
        let spanned = set.iter().map(|interval| {
            let later = &lows[lows.partition_point(|low| *low <= interval.low)..];
            if later.first().is_none_or(|low| *low > interval.high) {
                0
            } else {
                later.partition_point(|low| *low <= interval.high)
            }
        });
        ((spanned.sum::<usize>() * (weights[at] + 1 - set.len())).div_ceil(weights[at]), at)
    };
    let mut by_copies: Vec<(usize, usize)> = open().map(copies).collect();
    by_copies.sort_unstable();

    let mut narrow = vec![false; in_play.len()];
    let (mut weight, mut copied, mut count) = (0, 0, 0);
    for equal in by_copies.chunk_by(|a, b| a.0 == b.0) {
        let added: usize = equal.iter().map(|(_, at)| weights[*at]).sum();
        copied += added * equal[0].0;
        if count > 0
            && (copied * 100 > (weight + added) * super::plan::knob("COPY", 100)
                || count + equal.len() == in_play.len())
        {
            break;
        }
        weight += added;
        count += equal.len();
        equal.iter().for_each(|(_, at)| narrow[*at] = true);
    }
    (0 < count && count < in_play.len())
        .then(|| (weight as f32 * log2(lows.len().min(weight) as f32 + 1.0), narrow))
}
