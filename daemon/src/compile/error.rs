//! Why a policy that parses is not loaded, and what its author can do about it.

use std::fmt::Write;

use bytesize::ByteSize;
use inplay_common::decision::Decision;
use inplay_common::question::MAX_FLOOR;
use inplay_config::language::{Origin, Policy};
use inplay_config::text::abridged;
use inplay_diagram::flat::{self, Resource, Table};
use miette::Diagnostic;

use super::Options;
use super::admission::Ceiling;
use super::summary::approximately;
use crate::lower::{Interfaces, Lowered, RuleId};
use crate::prove::ExpectationError;

#[derive(Debug, thiserror::Error, Diagnostic)]
pub enum CompileError {
    #[error(transparent)]
    #[diagnostic(transparent)]
    Expectation(#[from] ExpectationError),
    #[error("{what}")]
    TooLarge {
        what: String,
        #[help]
        remedy: String,
    },
    #[error("the policy names {0} interfaces, and the limit is {max}", max = Interfaces::MAX)]
    #[diagnostic(help("a prefix such as `in vlan*` counts as one"))]
    Interfaces(usize),
    #[error(
        "{0}: a packet could be asked the questions of more than {MAX_FLOOR} rules up to this one, the limit"
    )]
    #[diagnostic(help(
        "rules count once if they ask the same and stand together, or if no packet can match two of them"
    ))]
    Rounds(Origin),
    #[error("{0}: this rule's `out` names too many interfaces between which other rules name others")]
    #[diagnostic(help("use a prefix such as `out vlan*`, or divide the list among several rules"))]
    WaysOut(Origin),
    #[error("the policy asks too many questions, or uses a live set that it does not declare")]
    Questions,
    #[error("the policy cannot be compiled")]
    Build(#[source] flat::Error),
}

/// About what a table takes for each of many scattered addresses.
const BYTES_PER_ADDRESS: usize = 100;

impl CompileError {
    /// Whether the policy was understood and found wanting, as opposed to refused as input.
    pub fn is_finding(&self) -> bool {
        matches!(self, Self::Expectation(error) if error.is_finding())
    }

    /// Neither the bound nor the sweep shows that the policy fits, and building is not allowed.
    pub(super) fn unproved(policy: &Policy, lowered: &Lowered, ceiling: &Ceiling, options: &Options) -> Self {
        // g grows with the intervals of rules that examine many fields.
        let mut rules: Vec<_> = lowered.classes.iter().flat_map(|class| &class.rules).collect();
        rules.sort_by_cached_key(|rule| {
            let sets = rule.predicate.conditions().iter().map(|(_, set)| set.intervals());
            let edges = sets.map(|set| set.len() + usize::from(set[0].low < set[0].high));
            std::cmp::Reverse(edges.fold(1usize, |product, edges| product.saturating_mul(edges + 1)))
        });
        let headline = "the policy cannot be shown to fit without building it";
        Self::TooLarge {
            what: explain(
                headline,
                policy,
                lowered,
                ceiling,
                options,
                rules.iter().map(|rule| rule.decision),
            ),
            remedy:
                "real tables are far below the bound: set admission = \"build\" to build within the budget, \
                     or raise max_memory"
                    .into(),
        }
    }

    pub(super) fn unbuilt(
        error: flat::Error,
        policy: &Policy,
        lowered: &Lowered,
        ceiling: &Ceiling,
        options: &Options,
    ) -> Self {
        let flat::Error::TooLarge(refusal) = error else {
            return Self::Build(error);
        };
        let headline = match refusal.exhausted {
            Resource::Memory => "the policy does not fit in the memory budget",
            Resource::Work => "the policy takes more work to build than the memory budget allows",
            Resource::Steps => "some packets would take more steps than a lookup may have",
        };
        let culprits = refusal.culprits.into_iter().map(Decision::from_leaf);
        let rules = lowered.classes.iter().flat_map(|class| &class.rules);
        let sets = rules.flat_map(|rule| rule.predicate.conditions());
        let longest = sets.map(|(_, set)| set.intervals().len()).max().unwrap_or(0);
        let mut remedy = if longest.saturating_mul(BYTES_PER_ADDRESS) as u64 > options.max_memory {
            format!(
                "a set has {longest} separate ranges, which take about {BYTES_PER_ADDRESS} bytes each: shorten it, \
                 or put it in a live set with `inplay set add NAME -`"
            )
        } else {
            "ranges that partly overlap in several fields multiply each other: narrow such rules, or merge those \
             that differ in one field into one rule with a set"
                .to_owned()
        };
        if refusal.exhausted != Resource::Steps && options.max_memory < Table::MAX_BYTES {
            remedy += "; or raise the budget (--max-memory, or max_memory in the settings) up to 512MiB";
        }
        Self::TooLarge { what: explain(headline, policy, lowered, ceiling, options, culprits), remedy }
    }
}

fn explain(
    headline: &str,
    policy: &Policy,
    lowered: &Lowered,
    ceiling: &Ceiling,
    options: &Options,
    culprits: impl Iterator<Item = Decision>,
) -> String {
    let mut text = format!(
        "{headline}\nbudget: {}\nprojected: g = {} leaves, up to {} bytes",
        ByteSize(options.max_memory.min(Table::MAX_BYTES)),
        approximately(&ceiling.leaves),
        approximately(&ceiling.bytes),
    );
    let mut named = Vec::new();
    for culprit in culprits {
        let RuleId::Rule(at) = lowered.rule(culprit) else { continue };
        if named.is_empty() {
            text += "\nrules that cause the most growth:";
        }
        if !named.contains(&at) {
            named.push(at);
            let rule = &policy.rules[at];
            let _ = write!(text, "\n  {}: {}", rule.origin, abridged(&rule.to_string(), 100));
        }
        if named.len() == 5 {
            break;
        }
    }
    text
}
