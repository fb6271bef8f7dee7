//! `inplay bound` and `inplay graph`: how large a diagram can get, and what one looks like.

mod graph;
mod labels;

use std::path::PathBuf;

use inplay_common::field::{Class, Family};
use inplay_config::language::Policy;
use inplay_diagram::size::{Percent, Shape, f, old};
use num_bigint::BigUint;

use super::outcome::{Failure, Outcome, print, print_json};
use crate::compile::{Bound, approximately};
use crate::lower::Lowered;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Compute the bounds on a diagram's leaves from the number of rules and fields
    #[command(
        after_help = "Example:\n  inplay bound --rules 1000 --fields 5 --allprob 40 --oneprob 20 --narrow 2,2"
    )]
    Bound(BoundArgs),
    /// Draw a policy's diagram with its rules in play, as DOT
    #[command(after_help = "Example:\n  inplay graph policy.rules | dot -Tsvg > policy.svg")]
    Graph(GraphArgs),
}

#[derive(clap::Args)]
pub(super) struct BoundArgs {
    /// The number of rules, n
    #[arg(long, value_name = "N")]
    rules: u64,
    /// The number of fields, d, the narrow ones included
    #[arg(long, value_name = "D")]
    fields: usize,
    /// The percentage of conditions that match a whole field
    #[arg(long, value_name = "P", default_value = "0", allow_negative_numbers = true)]
    allprob: Percent,
    /// The percentage of conditions that match a single value
    #[arg(long, value_name = "P", default_value = "0", allow_negative_numbers = true)]
    oneprob: Percent,
    /// The width in bits of each narrow field
    #[arg(long, value_name = "BITS", value_delimiter = ',')]
    narrow: Vec<u32>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct GraphArgs {
    /// The policy file
    policy: PathBuf,
    /// Whose packets to draw it for [default: the family that has more rules]
    #[arg(long, ignore_case = true)]
    family: Option<FamilyName>,
    /// Draw at most this many nodes, those nearest to the root
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(2..=10_000))]
    max_nodes: u16,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum FamilyName {
    Ipv4,
    Ipv6,
}

impl Command {
    pub(super) fn run(self) -> Outcome {
        match self {
            Self::Bound(args) => args.run(),
            Self::Graph(args) => args.run(),
        }
    }
}

impl BoundArgs {
    fn run(self) -> Outcome {
        let Self { rules, fields, allprob, oneprob, narrow, json } = self;
        let shape = Shape { rules, fields, allprob, oneprob, narrow };
        let g = shape.g().map_err(|error| Failure::Refused(miette::miette!("{error}")))?;
        let bound = Bound { old: old(&rules.into(), fields), f: f(&rules.into(), fields), g };
        if json {
            return print_json(&bound);
        }
        let spelt = |leaves: &BigUint| match (leaves.to_string(), approximately(leaves)) {
            (exact, about) if about.contains('e') => format!("{exact} (about {about})"),
            (exact, _) => exact,
        };
        print(|out| {
            writeln!(out, "(2n-1)^d  {}", spelt(&bound.old))?;
            writeln!(out, "f         {}", spelt(&bound.f))?;
            writeln!(out, "g         {}", spelt(&bound.g))
        })
    }
}

impl GraphArgs {
    fn run(self) -> Outcome {
        let policy = Policy::load(&self.policy).map_err(Failure::refused)?;
        let lowered = Lowered::new(&policy);
        let class = |family| Class { family, later_fragment: false };
        let rules = |family| lowered.class(class(family)).rules.len();
        let family = match self.family {
            Some(FamilyName::Ipv6) => Family::V6,
            None if rules(Family::V6) > rules(Family::V4) => Family::V6,
            Some(FamilyName::Ipv4) | None => Family::V4,
        };
        let labels = labels::Labels { policy: &policy, lowered: &lowered, class: class(family) };
        print(|out| graph::write(out, &labels, self.max_nodes.into()))
    }
}
