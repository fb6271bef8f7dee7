//! Decides how many diagrams a policy gets and how generously each is built.
//!
//! Every further diagram costs a packet another walk, and every copy of a rule costs cache. So each diagram
//! tolerates more copies than the one before it, and the last any number.
//!
//! Four ways are tried in turn, each giving up speed to fit a policy that the one before could not:
//!
//! 1. Many slots, so that paths are short. Nearly every policy ends here.
//! 2. Few slots and longer runs of tests, for a tight budget.
//! 3. Equal shares of the rules, for rules that overlap so much that evicting some helps none.
//! 4. The paper's construction. It is the only one that g bounds, so admission by g rests on it.

use inplay_common::table::MAX_DIAGRAMS;
use rayon::prelude::*;

use super::TooLarge;
use super::build::{Allowance, Builder, Diagram, Style};
use super::rules::{InPlay, Rules};
use super::sample::mean_steps;
use super::split::Split;

/// The copies of a rule that the first diagram tolerates. Each later one tolerates twice as many.
const COPIES: usize = 16;
/// Further copies, shared among a diagram's rules, so that a small policy needs only one diagram.
const SPARE_COPIES: usize = 20_000;
/// The weight up to which a table fits in cache even with many slots.
const SMALL: usize = 20_000;

/// Cuts that resolve a packet in this many steps leave little for scatters to save.
const SHORT: f32 = 3.2;

const ROOMY: Style = Style::Greedy { density: 8, tests: 2, scatters: false };
const COMPACT: Style = Style::Greedy { density: 3, tests: 2, scatters: false };
const THRIFTY: Style = Style::Greedy { density: 1, tests: 8, scatters: false };
/// For rules that overlap too much to be parted.
const TANGLED: Style = Style::Greedy { density: 1, tests: 20, scatters: false };

/// The diagrams of each policy, in `room` bytes for all of them.
pub fn build_all(policies: &[Rules], room: usize) -> Result<Vec<Vec<Diagram>>, TooLarge> {
    let weight: usize = policies.iter().map(|rules| rules.total_weight(&rules.all)).sum();
    let usual = Allowance { bytes: room, work: (4 << 20) + 200 * weight };
    // Looking at a rule takes longer the more fields it has, and a refusal should take seconds with any number.
    let fields = policies.iter().map(|rules| rules.axes.len()).fold(5, usize::max);
    let utmost = Allowance { work: usual.work + room * 4 / fields.pow(2), ..usual };
    greedy(policies, usual, fastest)
        .or_else(|_| greedy(policies, usual, |_| THRIFTY))
        .or_else(|_| in_shares(policies, MAX_DIAGRAMS, TANGLED, utmost))
        .or_else(|refusal| {
            in_shares(policies, 1, Style::Ordered, Allowance { work: utmost.work / 4, ..usual })
                .map_err(|_| refusal)
        })
}

fn fastest(rules: &Rules) -> Style {
    match rules.total_weight(&rules.all) {
        _ if rules.rare => THRIFTY,
        ..SMALL => ROOMY,
        _ => COMPACT,
    }
}

fn greedy(
    policies: &[Rules],
    whole: Allowance,
    style: impl Fn(&Rules) -> Style + Sync,
) -> Result<Vec<Vec<Diagram>>, TooLarge> {
    // Diagrams that evict are linear in size, so the policies can build theirs side by side. The last ones
    // may explode, and take turns with what is left.
    let drafts = policies.par_iter().map(|rules| shortest(rules, style(rules), whole));
    let drafts: Vec<Draft> = drafts.collect::<Vec<_>>().into_iter().collect::<Result<_, _>>()?;
    let mut left = whole;
    for (rules, draft) in policies.iter().zip(&drafts) {
        for diagram in &draft.diagrams {
            left.bytes = left.bytes.checked_sub(diagram.nodes.bytes()).ok_or_else(|| TooLarge {
                exhausted: super::Resource::Memory,
                culprits: diagram.worst.iter().map(|rule| rules.leaf(*rule)).collect(),
            })?;
        }
    }
    let finish = |(rules, Draft { mut diagrams, rest, style }): (&Rules, Draft)| {
        if !rest.is_empty() {
            diagrams.push(Builder::new(rules, style, Split::new(rules, u32::MAX), &mut left).build(&rest)?.0);
        }
        Ok(diagrams)
    };
    policies.iter().zip(drafts).map(finish).collect()
}

/// All diagrams of a policy but the last.
struct Draft {
    diagrams: Vec<Diagram>,
    /// The rules that they leave to the last.
    rest: Vec<InPlay>,
    style: Style,
}

impl Draft {
    fn bytes(&self) -> usize {
        self.diagrams.iter().map(|diagram| diagram.nodes.bytes()).sum()
    }
}

/// Builds with cuts alone and with scatters too, and keeps the shorter paths. Scatters halve the paths of some
/// policies, but evict so many rules from others that they double. Where values span several words they are
/// the likelier to win, and go first.
fn shortest(rules: &Rules, style: Style, left: Allowance) -> Result<Draft, TooLarge> {
    let Style::Greedy { density: density @ 2.., tests, .. } = style else {
        return fewest(rules, style, left);
    };
    let scatters = rules.axes.iter().any(|axis| axis.lanes.len() > 1);
    let build = |scatters| fewest(rules, Style::Greedy { density, tests, scatters }, left);
    let steps =
        |draft: &Draft| if draft.rest.is_empty() { mean_steps(rules, &draft.diagrams) } else { f32::MAX };
    let Ok(first) = build(scatters) else { return build(!scatters) };
    let to_beat = if rules.all.is_empty() { 0.0 } else { steps(&first) };
    if to_beat <= SHORT {
        return Ok(first);
    }
    Ok(build(!scatters).ok().filter(|second| steps(second) < 0.95 * to_beat).unwrap_or(first))
}

/// [`evicting`], tried again with far more copies if a small policy was spread over many diagrams. Rules
/// that each examine a few out of many fields do that, and their copies mostly share nodes.
fn fewest(rules: &Rules, style: Style, left: Allowance) -> Result<Draft, TooLarge> {
    let first = evicting(rules, style, SPARE_COPIES, left)?;
    if style != ROOMY || first.diagrams.len() < MAX_DIAGRAMS - 1 {
        return Ok(first);
    }
    let bytes = left.bytes.min(3 * first.bytes());
    let second = evicting(rules, style, 100 * SPARE_COPIES, Allowance { bytes, ..left }).ok();
    Ok(second.filter(|it| it.rest.is_empty() && it.diagrams.len() < first.diagrams.len()).unwrap_or(first))
}

fn evicting(rules: &Rules, style: Style, spare: usize, mut left: Allowance) -> Result<Draft, TooLarge> {
    let (mut diagrams, mut rest) = (Vec::new(), rules.all.clone());
    for round in 0..MAX_DIAGRAMS - 1 {
        if rest.is_empty() {
            break;
        }
        let copies = (COPIES << round) + spare / rules.total_weight(&rest);
        let (diagram, evicted) =
            Builder::new(rules, style, Split::new(rules, copies as u32), &mut left).build(&rest)?;
        if diagram.rules.is_empty() {
            left.bytes += diagram.nodes.bytes();
        } else {
            diagrams.push(diagram);
        }
        rest = evicted;
    }
    Ok(Draft { diagrams, rest, style })
}

/// Gives each of up to `count` diagrams an equal run of the rules.
fn in_shares(
    policies: &[Rules],
    count: usize,
    style: Style,
    mut left: Allowance,
) -> Result<Vec<Vec<Diagram>>, TooLarge> {
    let mut build =
        |rules, share| Ok(Builder::new(rules, style, Split::new(rules, u32::MAX), &mut left).build(share)?.0);
    let diagrams = policies.iter().map(|rules| {
        rules.all.chunks(rules.all.len().div_ceil(count).max(1)).map(|share| build(rules, share)).collect()
    });
    diagrams.collect()
}

#[cfg(test)]
mod tests {
    use inplay_common::key::{Key, Lane};
    use inplay_common::table::Leaf;

    use super::super::{Source, Table};
    use super::*;
    use crate::size::Gate;
    use crate::{Domain, FieldId, Interval, Policy, Predicate, Rule};

    const LANES: [&[Lane]; 3] = [
        &[Lane { word: 0, shift: 4, bits: 16 }],
        &[Lane { word: 0, shift: 21, bits: 16 }],
        &[Lane { word: 1, shift: 4, bits: 6 }, Lane { word: 2, shift: 4, bits: 10 }],
    ];

    /// Admission by the bound or by a sweep rests on this.
    #[test]
    fn the_ordered_diagram_is_right_and_fits_in_the_bytes_projected_for_its_leaves() {
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..200 {
            let count = rng.u32(1..12);
            let mut rule = |decision| {
                let mut predicate = Predicate::default();
                for field in 0..rng.usize(1..=3) {
                    let (low, width) = (rng.u128(..=0xffff), rng.u128(..=0xffff) >> rng.u8(..16));
                    let interval = Interval::new(low, (low + width).min(0xffff));
                    predicate =
                        predicate.and(FieldId((field + decision as usize) % 3), interval.into()).unwrap();
                }
                Rule { predicate, decision }
            };
            let rules = (0..count).map(&mut rule).collect();
            let policy = Policy { fields: vec![Domain { max: 0xffff }; 3], rules, default: count };
            let gate = Gate::new(&policy);
            let source = Source { policy: &policy, lanes: LANES.into(), order: &gate.order(), rare: false };
            let bytes = gate.leaves().unwrap() as usize * source.bytes_per_leaf() as usize;

            let policies = [Rules::new(&source, |rule| Leaf::new(*rule)).unwrap()];
            let diagrams =
                in_shares(&policies, 1, Style::Ordered, Allowance { bytes, work: usize::MAX }).unwrap();
            let table = Table::join(&policies, diagrams).unwrap();
            for rule in policy.rules.iter().cycle().take(100) {
                let mut packet = [0; 3].map(|_| rng.u128(..=0xffff));
                for (field, set) in rule.predicate.conditions() {
                    let Interval { low, high } = set.intervals()[0];
                    packet[field.0] =
                        [low, high, low.saturating_sub(1), (high + 1).min(0xffff)][rng.usize(..4)];
                }
                let mut key = Key::default();
                LANES.iter().zip(packet).for_each(|(lanes, value)| key.set_lanes(lanes, value));
                assert_eq!(table.lookup(0, &key).leaf.value(), *policy.resolve(&packet));
            }
        }
    }
}
