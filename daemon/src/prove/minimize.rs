//! The smallest subset of a policy's rules, as the policy's own text less the others.

use std::fmt::{self, Display, Formatter};

use inplay_config::language::{Document, Policy};
use inplay_diagram::analysis::{self, Effort, Exhausted, Owner};
use miette::Diagnostic;
use serde::Serialize;

use super::statement::{Statement, counted};
use super::subject::{Limits, Meanings, Space, classes};
use super::{DiffOptions, Progress, diff};
use crate::lower::Lowered;

#[derive(Debug, Serialize)]
pub struct Minimized {
    rules_before: usize,
    rules: usize,
    /// No subset with fewer rules has the same meaning.
    lower_bound: usize,
    /// Whether `rules` is proved to be the least.
    minimum: bool,
    removed: Vec<Statement>,
    pub policy: String,
}

/// The result did not pass its last check, so it is withheld.
#[derive(Debug, thiserror::Error, Diagnostic)]
pub enum NotVerified {
    #[error("the smaller policy cannot be read back")]
    Unreadable(#[source] inplay_config::Error),
    #[error("the smaller policy is not equivalent\n{0}")]
    #[diagnostic(help("if no list file changed meanwhile, this is a fault in inplay"))]
    Differs(String),
    #[error("the smaller policy could not be verified in time")]
    #[diagnostic(help("raise --timeout"))]
    Unfinished(#[from] Exhausted),
}

/// Gives the best subset found within `effort`. It still has to be [verified](Minimized::verify).
pub fn minimize(document: &Document, progress: impl Fn(analysis::Progress), effort: &Effort) -> Minimized {
    let policy = &document.policy;
    let lowered = Lowered::new(policy);
    let space = Space::new(&lowered);
    let views = space.views(policy, &lowered, classes([policy]), &mut Meanings::new(Limits::Separate));
    let best = analysis::minimize(&views, policy.rules.len(), progress, effort);
    let removed = (0..policy.rules.len()).filter(|at| !best.kept[*at]);
    Minimized {
        rules_before: policy.rules.len(),
        rules: best.rules(),
        lower_bound: best.lower_bound,
        minimum: best.is_proved(),
        removed: removed.map(|at| Statement::of(policy, Some(Owner(at)))).collect(),
        policy: document.with_rules(|at| best.kept[at]),
    }
}

impl Minimized {
    /// Reads the text back, as a user will, and compares it with the `original`.
    pub fn verify(&self, original: &Policy, progress: Progress, effort: &Effort) -> Result<(), NotVerified> {
        let smaller = Policy::parse(&self.policy, "minimized").map_err(NotVerified::Unreadable)?;
        let diff = diff(original, &smaller, DiffOptions { limit: 1, fragments: true }, progress, effort)?;
        if diff.is_equivalent() { Ok(()) } else { Err(NotVerified::Differs(diff.to_string())) }
    }
}

/// The outcome in one line.
impl Display for Minimized {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "kept {} of {}, verified equivalent: ", self.rules, counted(self.rules_before, "rule"))?;
        if self.minimum {
            f.write_str("this is the minimum")
        } else {
            write!(f, "the best found in time; the lower bound is {}", self.lower_bound)
        }
    }
}
