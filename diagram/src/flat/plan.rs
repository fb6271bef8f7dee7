//! Decides how many diagrams a policy gets and how generously each is built.
//!
//! Every further diagram costs a packet another walk, and every copy of a rule costs cache. So each diagram
//! tolerates more copies than the one before it, and the last any number. If the result is over the budget,
//! thriftier styles are tried.

use inplay_common::table::MAX_DIAGRAMS;
use rayon::prelude::*;

use super::TooLarge;
use super::build::{Allowance, Builder, Diagram, Style};
use super::rules::{InPlay, Rules};
use super::split::Split;

pub fn knob(name: &str, default: usize) -> usize {
    static K: std::sync::LazyLock<Vec<(String, usize)>> = std::sync::LazyLock::new(|| {
        std::env::vars()
            .filter_map(|(k, v)| Some((k.strip_prefix("K_")?.to_owned(), v.parse().ok()?)))
            .collect()
    });
    K.iter().find(|(k, _)| k == name).map_or(default, |k| k.1)
}

const THRIFTY: Style = Style::Greedy { density: 1, tests: 4 };

/// The diagrams of each policy, in `room` bytes for all of them.
pub fn build_all(policies: &[Rules], room: usize) -> Result<Vec<Vec<Diagram>>, TooLarge> {
    let weight: usize = policies.iter().map(|rules| rules.total_weight(&rules.all)).sum();
    let work = (8 << 20) + 300 * weight + room / 4;
    let fast = |rules: &Rules| if rules.rare { THRIFTY } else { fast_style(rules) };
    let refusal = match greedy(policies, Allowance { bytes: room, work }, fast) {
        Ok(diagrams) => return Ok(diagrams),
        Err(refusal) => refusal,
    };
    let retry = Allowance { bytes: room, work: work / 4 };
    greedy(policies, retry, |_| THRIFTY).or_else(|_| ordered(policies, retry)).map_err(|_| refusal)
}

/// Small policies fit in cache anyway, so they get more slots.
fn fast_style(rules: &Rules) -> Style {
    let density =
        if rules.total_weight(&rules.all) < knob("SMALL", 20_000) { knob("DS", 8) } else { knob("DL", 3) };
    Style::Greedy { density, tests: knob("TESTS", 2) }
}

fn greedy(
    policies: &[Rules],
    whole: Allowance,
    style: impl Fn(&Rules) -> Style + Sync,
) -> Result<Vec<Vec<Diagram>>, TooLarge> {
    // Diagrams that evict are linear in size, so the policies can build theirs side by side. The last ones
    // may explode, and take turns with what is left.
    let evicting = policies.par_iter().map(|rules| evicting(rules, style(rules), whole));
    let evicting: Vec<_> = evicting.collect::<Vec<_>>().into_iter().collect::<Result<_, _>>()?;
    let mut left = whole;
    for (rules, (diagrams, _)) in policies.iter().zip(&evicting) {
        for diagram in diagrams {
            left.bytes = left.bytes.checked_sub(diagram.nodes.bytes()).ok_or_else(|| TooLarge {
                exhausted: super::Resource::Memory,
                culprits: diagram.worst.iter().map(|rule| rules.leaf(*rule)).collect(),
            })?;
        }
    }
    let finish = |(rules, (mut diagrams, rest)): (&Rules, (Vec<Diagram>, Vec<InPlay>))| {
        if !rest.is_empty() {
            diagrams.push(
                Builder::new(rules, style(rules), Split::new(rules, u32::MAX), &mut left).build(&rest)?.0,
            );
        }
        Ok(diagrams)
    };
    policies.iter().zip(evicting).map(finish).collect()
}

/// All diagrams but the last, and the rules that they leave to it.
fn evicting(
    rules: &Rules,
    style: Style,
    mut left: Allowance,
) -> Result<(Vec<Diagram>, Vec<InPlay>), TooLarge> {
    let (mut diagrams, mut rest) = (Vec::new(), rules.all.clone());
    for round in 0..MAX_DIAGRAMS - 1 {
        if rest.is_empty() {
            break;
        }
        // Few rules can afford many copies each.
        let copies = (knob("COPY", 16) << (round * knob("STEP", 1)))
            + knob("FLOOR", 20_000) / rules.total_weight(&rest);
        let (diagram, evicted) =
            Builder::new(rules, style, Split::new(rules, copies as u32), &mut left).build(&rest)?;
        if diagram.rules.is_empty() {
            left.bytes += diagram.nodes.bytes();
        } else {
            diagrams.push(diagram);
        }
        rest = evicted;
    }
    Ok((diagrams, rest))
}

fn ordered(policies: &[Rules], mut left: Allowance) -> Result<Vec<Vec<Diagram>>, TooLarge> {
    let mut build =
        |rules| Builder::new(rules, Style::Ordered, Split::new(rules, u32::MAX), &mut left).build(&rules.all);
    policies.iter().map(|rules| Ok(vec![build(rules)?.0])).collect()
}
