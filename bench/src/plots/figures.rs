//! The charts of the bounds.

use anyhow::Result;
use inplay::compile::{Options, compile};
use inplay_config::language::Policy;
use inplay_diagram::size::{Percent, Shape, old};
use num_bigint::BigUint;
use num_traits::ToPrimitive;

use crate::chart::{Chart, Scale, Series};
use crate::tools::Scratch;
use crate::work::Entry;

const FIELDS: usize = 5;

fn float(leaves: &BigUint) -> f64 {
    leaves.to_f64().unwrap_or(f64::MAX)
}

fn curve(name: impl Into<String>, leaves: impl Fn(u64) -> Result<BigUint>) -> Result<Series> {
    let line = (100..=1000).step_by(50).map(|rules| Ok((rules as f64, float(&leaves(rules)?))));
    Ok(Series { name: name.into(), line: line.collect::<Result<_>>()?, dots: Vec::new() })
}

/// g, with `narrow` of the fields two bits wide.
fn g(name: impl Into<String>, allprob: u8, oneprob: u8, narrow: usize) -> Result<Series> {
    let (allprob, oneprob) = (Percent::new(allprob.into())?, Percent::new(oneprob.into())?);
    curve(name, |rules| Ok(Shape { rules, fields: FIELDS, allprob, oneprob, narrow: vec![2; narrow] }.g()?))
}

/// The paper's four plots, each with the end of its file name.
pub fn of_the_paper() -> Result<[(&'static str, Chart<'static>); 4]> {
    let chart = |title, series: Vec<Result<Series>>| {
        let series = series.into_iter().collect::<Result<_>>()?;
        anyhow::Ok(Chart {
            title,
            horizontal: Scale::Linear,
            vertical: Scale::Logarithmic,
            unit: "leaves",
            series,
        })
    };
    let first = vec![curve("(2n-1)^d", |rules| Ok(old(&rules.into(), FIELDS))), g("f(n,d)", 0, 0, 0)];
    let allprob = [0, 20, 40, 60, 80].map(|all| g(format!("allprob {all}"), all, 0, 0));
    let narrow =
        [0, 1, 2].map(|narrow| g(format!("{} wide, {narrow} narrow", FIELDS - narrow), 40, 0, narrow));
    let oneprob = [0, 20, 40, 60].map(|one| g(format!("oneprob {one}"), 40, one, 1));
    Ok([
        ("first", chart("Rules in play tighten the bound (5 fields)", first)?),
        // These curves are within a factor of two, and a logarithm would merge them.
        (
            "allprob",
            Chart { vertical: Scale::Linear, ..chart("g(n,5) by allprob (linear scale)", allprob.into())? },
        ),
        ("narrow", chart("g(n,5) by narrow fields of 2 bits (allprob 40)", narrow.into())?),
        ("oneprob", chart("g(n,5) by oneprob (allprob 40, one narrow field)", oneprob.into())?),
    ])
}

/// What `inplay check` reports for each set.
pub fn real_sizes(entries: &[Entry], scratch: &Scratch) -> Result<Chart<'static>> {
    let mut series = ["(2n-1)^d", "f", "the gate's g", "leaves", "nodes in the table"].map(|name| Series {
        name: name.into(),
        line: Vec::new(),
        dots: Vec::new(),
    });
    for entry in entries {
        for work in entry.load(scratch)? {
            let compiled = compile(Policy::load(&work.policy)?, &Options::default())?;
            let (summary, leaves) = (&compiled.summary, compiled.leaves());
            let [old, f, g] = [&summary.bound.old, &summary.bound.f, &summary.bound.g].map(float);
            let counted = leaves.map_or("too many to count".into(), |leaves| leaves.to_string());
            eprintln!("{}: g {g:.2e}, leaves {counted}, nodes {}", work.name, summary.nodes);
            let sizes =
                [Some(old), Some(f), Some(g), leaves.map(|leaves| leaves as f64), Some(summary.nodes as f64)];
            for (series, size) in series.iter_mut().zip(sizes) {
                series.dots.extend(size.map(|size| (work.size as f64, size)));
            }
        }
    }
    let title = "Real sizes beside the bounds, a dot for each rule set";
    Ok(Chart {
        title,
        horizontal: Scale::Logarithmic,
        vertical: Scale::Logarithmic,
        unit: "count",
        series: series.into(),
    })
}
