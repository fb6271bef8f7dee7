//! Counts what rules and expectations use up of the limits on a whole policy.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Clause;
use crate::Error;
use crate::limits::QUESTIONS;

#[derive(Default)]
pub(super) struct Budget {
    rules: usize,
    rates: usize,
    /// Each live set with the keyword of a clause that uses it.
    live: BTreeSet<(&'static str, Arc<str>)>,
}

impl Budget {
    /// A rule over a join counts once for each set that a packet can be in, and one with `state invalid` or
    /// `reverse-path` four times.
    pub fn rules(&self) -> usize {
        self.rules
    }

    pub fn spend(&mut self, clauses: &[Clause], has_rate: bool) -> Result<(), Error> {
        let mut ways = 1;
        for clause in clauses {
            if matches!(clause, Clause::Standing(_) | Clause::ReversePath(_)) {
                ways *= 4;
            }
            let (Clause::FromLive(live) | Clause::ToLive(live)) = clause else { continue };
            self.live.extend(live.sets.iter().map(|set| (clause.keyword(), set.clone())));
            if !live.fixed.negated {
                ways *= live.sets.len() + usize::from(!live.fixed.items.is_empty());
            }
        }
        self.rules += ways;
        self.rates += usize::from(has_rate);
        if self.rates + self.live.len() <= QUESTIONS {
            return Ok(());
        }
        let help = "each rule with `over` is one, and so is each live set in `from` and in `to`; \
                    `limit` is none";
        Err(Error::new(format!("the policy asks more than {QUESTIONS} questions, the limit")).with_help(help))
    }
}
