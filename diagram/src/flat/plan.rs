//! Decides how many diagrams a policy gets and how generously each is built.
//!
//! Every further diagram costs each packet a walk, and every further byte costs cache. So rules stay in
//! one diagram while it is small for their number, and are split otherwise. What is still too large when no
//! split is left may use the whole budget. If that fails too, thriftier styles are tried.

use inplay_common::table::MAX_DIAGRAMS;
use rayon::prelude::*;

use super::TooLarge;
use super::build::{Allowance, Builder, Diagram, Style};
use super::checks::Checker;
use super::rules::{InPlay, Rules};
use super::split::split;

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
    let work = (8 << 20) + 100 * weight + room / 4;
    let whole = Allowance { bytes: room, work };
    let fast = |rules: &Rules| if rules.rare { THRIFTY } else { fast_style(rules) };
    let refusal = match greedy(policies, whole, fast) {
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
    mut left: Allowance,
    style: impl Fn(&Rules) -> Style + Sync,
) -> Result<Vec<Vec<Diagram>>, TooLarge> {
    let parts: Vec<Vec<Part>> =
        policies.par_iter().map(|rules| divide(rules, style(rules), left.bytes)).collect();
    let mut finish = |rules: &Rules, part: Part| match part {
        Part::Built(diagram) if diagram.nodes.bytes() <= left.bytes => {
            left.bytes -= diagram.nodes.bytes();
            Ok(diagram)
        }
        Part::Built(Diagram { rules: in_play, .. }) | Part::Large(in_play) => {
            within(rules, &in_play, style(rules), &mut left)
        }
    };
    policies
        .iter()
        .zip(parts)
        .map(|(rules, parts)| parts.into_iter().map(|part| finish(rules, part)).collect())
        .collect()
}

fn ordered(policies: &[Rules], mut left: Allowance) -> Result<Vec<Vec<Diagram>>, TooLarge> {
    policies.iter().map(|rules| Ok(vec![within(rules, &rules.all, Style::Ordered, &mut left)?])).collect()
}

/// Builds one diagram and takes what it used from `left`.
fn within(
    rules: &Rules,
    in_play: &[InPlay],
    style: Style,
    left: &mut Allowance,
) -> Result<Diagram, TooLarge> {
    let (diagram, work) = Builder::new(rules, &Checker::new(&rules.guards), style, *left).build(in_play)?;
    *left = Allowance { bytes: left.bytes - diagram.nodes.bytes(), work };
    Ok(diagram)
}

enum Part {
    Built(Diagram),
    /// Rules whose diagram is not small, and that cannot be split further.
    Large(Vec<InPlay>),
}

/// Splits until every diagram is small, or there are as many as a lookup may walk.
fn divide(rules: &Rules, style: Style, room: usize) -> Vec<Part> {
    let mut parts = Vec::new();
    let mut pending = std::collections::VecDeque::from([rules.all.clone()]);
    while let Some(in_play) = pending.pop_front() {
        let weight = rules.total_weight(&in_play);
        let floor = if rules.rare { 16 << 10 } else { knob("FLOOR", 256) << 10 };
        let bytes = floor + knob("PER", 100) * weight;
        let mut small = Allowance { bytes: bytes.min(room), work: bytes * knob("WORK", 100) / 100 };
        match within(rules, &in_play, style, &mut small) {
            Ok(diagram) => parts.push(Part::Built(diagram)),
            Err(_) => match (parts.len() + pending.len() + 2 <= MAX_DIAGRAMS)
                .then(|| split(rules, &in_play))
                .flatten()
            {
                Some(halves) => pending.extend(halves),
                None => parts.push(Part::Large(in_play)),
            },
        }
    }
    parts
}
