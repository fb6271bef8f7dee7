//! Proves a policy's `expect` statements.

use std::fmt::{self, Display, Formatter};

use inplay_common::field::Class;
use inplay_config::language::{Action, Expectation, Origin, Policy};
use inplay_config::text;
use inplay_diagram::Predicate;
use inplay_diagram::analysis::{Effort, Exhausted, View};
use miette::Diagnostic;
use serde::Serialize;

use super::statement::{SHOWN_CHARS, Statement, write_some};
use super::subject::{Limits, Meanings, Space, Treatment, WHOLE, mention_fragments};
use crate::lower::{Lowered, Regions};

/// The work that all of a policy's expectations may take: a few seconds. It is counted in steps and not in
/// time, so that a policy which passes `check` also loads on a slow or busy gateway.
const STEPS: u64 = 100_000_000;

/// Is added for each rule, so that size alone never makes a policy too hard.
const STEPS_PER_RULE: u64 = 1000;

/// The search stops after this many expectations have failed.
const REPORTED: usize = 8;

#[derive(Debug, thiserror::Error, Diagnostic)]
pub enum ExpectationError {
    #[error("{}", fmt::from_fn(|f| write_some(.0, "\n", f)))]
    #[diagnostic(help("`inplay resolve POLICY 'PACKET'` shows how a packet is decided"))]
    Broken(Vec<Broken>),
    #[error("{0}: this expectation could be neither proved nor refuted within the limit on work")]
    #[diagnostic(help(
        "very many rules overlap in it, each in several fields: give it more clauses, so that it is about \
         fewer packets"
    ))]
    TooHard(Origin),
}

impl ExpectationError {
    /// Whether an expectation is known to fail, as opposed to being beyond a limit.
    pub fn is_finding(&self) -> bool {
        matches!(self, Self::Broken(_))
    }
}

/// An expectation and a counter-example.
#[derive(Debug, Serialize)]
pub struct Broken {
    place: String,
    expectation: String,
    packet: String,
    action: String,
    decided_by: Statement,
}

impl Display for Broken {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(
            f,
            "{}: this does not hold: {}",
            self.place,
            text::abridged(&self.expectation, SHOWN_CHARS)
        )?;
        writeln!(f, "  packet: {}", self.packet)?;
        write!(f, "  gets {} from {}", self.action, self.decided_by)
    }
}

/// Succeeds only if every packet of every expectation gets the expected action.
pub fn expectations(policy: &Policy, lowered: &Lowered) -> Result<(), ExpectationError> {
    let Some(classes) = policy.expectations.iter().map(classes).max() else { return Ok(()) };
    let space = Space::new(lowered);
    let mut meanings = Meanings::new(Limits::ByValue);
    let views = space.views(policy, lowered, classes, &mut meanings);
    let effort = Effort::steps(STEPS + STEPS_PER_RULE * policy.rules.len() as u64);
    let mut prover = Prover { policy, regions: lowered.regions(), space: &space, views, meanings, effort };

    let mut broken = Vec::new();
    for expectation in &policy.expectations {
        match prover.refute(expectation) {
            Ok(found) if broken.len() < REPORTED => broken.extend(found),
            Err(Exhausted) if broken.is_empty() => {
                return Err(ExpectationError::TooHard(expectation.origin.clone()));
            }
            _ => break,
        }
    }
    if broken.is_empty() { Ok(()) } else { Err(ExpectationError::Broken(broken)) }
}

/// How many of [`Class::ALL`] an expectation ranges over.
pub(super) fn classes(expectation: &Expectation) -> usize {
    if mention_fragments(&expectation.clauses) { Class::ALL.len() } else { WHOLE }
}

/// The packets that an expectation is about.
pub(super) fn regions<'a>(
    expectation: &'a Expectation,
    regions: &mut Regions<'a>,
) -> Vec<(Class, Predicate)> {
    let of =
        |class| regions.matching(&expectation.clauses, class).into_iter().map(move |region| (class, region));
    Class::ALL.into_iter().take(classes(expectation)).flat_map(of).collect()
}

struct Prover<'a> {
    policy: &'a Policy,
    regions: Regions<'a>,
    space: &'a Space<'a>,
    views: Vec<View<'a>>,
    meanings: Meanings<'a>,
    effort: Effort,
}

impl<'a> Prover<'a> {
    fn refute(&mut self, expectation: &'a Expectation) -> Result<Option<Broken>, Exhausted> {
        let fails = |meaning| !satisfies(self.meanings.treatment(meaning), &expectation.action);
        for (class, region) in regions(expectation, &mut self.regions) {
            let view = &self.views[class.index()];
            let Some(packet) = view.find(&region, fails, &self.effort)? else { continue };
            let winner = view.winner(&packet, None);
            let shows = |packet: &[u128]| region.matches(packet) && view.winner(packet, None) == winner;
            return Ok(Some(Broken {
                place: expectation.origin.to_string(),
                expectation: expectation.to_string(),
                packet: self.space.example(class, packet, shows),
                action: self.meanings.treatment(winner.meaning).to_string(),
                decided_by: Statement::of(self.policy, winner.owner),
            }));
        }
        Ok(None)
    }
}

/// A limit may drop any packet and may pass any packet, so it satisfies nothing.
fn satisfies(treatment: Treatment, expected: &Action) -> bool {
    treatment.limit.is_none()
        && (treatment.action == expected || (treatment.action, expected) == (&Action::Reject, &Action::Drop))
}
