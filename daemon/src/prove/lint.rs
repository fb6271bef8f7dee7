//! Finds the rules of a policy that do nothing, and on request those that contradict each other in part.
//!
//! A rule is judged on whole packets and first fragments, unless it has a `fragment` clause. An `accept` that
//! a `drop` on the same port hides still lets later fragments in, and that should not excuse it.

use std::fmt::{self, Display, Formatter};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use inplay_common::field::Class;
use inplay_config::language::{Action, Policy};
use inplay_diagram::analysis::{self, Effort, Exhausted, Owner, Standing, View, Witness};
use rayon::prelude::*;
use serde::Serialize;

use super::Progress;
use super::statement::{Statement, Statements, counted, write_some};
use super::subject::{Limits, Meanings, Space, WHOLE, classes, mention_fragments};
use crate::lower::Lowered;

#[derive(Clone, Copy, Debug, Default)]
pub struct LintOptions {
    /// How many partial conflicts to report, if any.
    pub conflicts: Option<usize>,
}

#[derive(Debug, Serialize)]
pub struct Lint {
    rules: usize,
    /// In the order of their rules, and then the conflicts.
    findings: Vec<Finding>,
    /// False if there are more conflicts than were asked for.
    complete: bool,
}

#[derive(Debug, Serialize)]
struct Finding {
    kind: Kind,
    rule: Statement,
    /// The rules that hide it, would take over from it, or conflict with it.
    others: Vec<Statement>,
    packet: Option<String>,
    /// A later fragment that would be treated differently without the rule.
    later_fragment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Shadowed,
    Redundant,
    Unmatched,
    Conflict,
}

pub fn lint(
    policy: &Policy,
    options: LintOptions,
    progress: Progress,
    effort: &Effort,
) -> Result<Lint, Exhausted> {
    let lowered = Lowered::new(policy);
    let space = Space::new(&lowered);
    let mut meanings = Meanings::new(Limits::Separate);
    let views = space.views(policy, &lowered, classes([policy]), &mut meanings);
    let linter =
        Linter { policy, space: &space, views, meanings, statements: Statements::new(policy), effort };

    let rules = policy.rules.len();
    let done = AtomicUsize::new(0);
    let advance =
        || progress(done.fetch_add(1, Relaxed), rules * (1 + usize::from(options.conflicts.is_some())));
    let judge = |at| {
        advance();
        linter.judge(Owner(at)).transpose()
    };
    let mut findings: Vec<_> = (0..rules).into_par_iter().filter_map(judge).collect::<Result<_, _>>()?;

    let mut complete = true;
    if let Some(limit) = options.conflicts {
        let most = findings.len().saturating_add(limit);
        for at in 0..rules {
            advance();
            findings.extend(linter.conflicts(Owner(at), (most - findings.len()).saturating_add(1))?);
            if findings.len() > most {
                findings.truncate(most);
                complete = false;
                break;
            }
        }
    }
    Ok(Lint { rules, findings, complete })
}

struct Linter<'a> {
    policy: &'a Policy,
    space: &'a Space<'a>,
    views: Vec<View<'a>>,
    meanings: Meanings<'a>,
    statements: Statements<'a>,
    effort: &'a Effort,
}

impl Linter<'_> {
    /// How many views a rule is judged on.
    fn judged_on(&self, owner: Owner) -> usize {
        if mention_fragments(&self.policy.rules[owner.0].clauses) { self.views.len() } else { WHOLE }
    }

    fn judge(&self, owner: Owner) -> Result<Option<Finding>, Exhausted> {
        let (judged, rest) = self.views.split_at(self.judged_on(owner));
        let wins = |view: &View, packet: &[u128]| view.winner(packet, None).owner == Some(owner);
        let (kind, others, packet) = match analysis::standing(judged, owner, self.effort)? {
            Standing::Needed(_) => return Ok(None),
            Standing::Unmatched => (Kind::Unmatched, Vec::new(), None),
            Standing::Redundant { witness, heirs } => {
                (Kind::Redundant, heirs, Some(self.example(witness, wins)))
            }
            Standing::Shadowed { witness, by } => {
                let packet = self.example(witness, |view, packet| view.matches(owner, packet));
                (Kind::Shadowed, by.into_iter().map(Some).collect(), Some(packet))
            }
        };
        let later_fragment = analysis::use_of(rest, owner, self.effort)?.map(|witness| {
            let matters = |view: &View, packet: &[u128]| {
                view.winner(packet, Some(owner)).meaning != view.winner(packet, None).meaning
            };
            self.example(Witness { view: judged.len() + witness.view, ..witness }, matters)
        });
        let others = others.into_iter().map(|other| self.statements.of(other)).collect();
        Ok(Some(Finding { kind, rule: self.statements.of(Some(owner)), others, packet, later_fragment }))
    }

    fn conflicts(&self, owner: Owner, limit: usize) -> Result<Vec<Finding>, Exhausted> {
        let outcome = |meaning| match self.meanings.treatment(meaning).action {
            Action::Reject => &Action::Drop,
            action => action,
        };
        let views = &self.views[..self.judged_on(owner)];
        let conflicts =
            analysis::conflicts(views, owner, |a, b| outcome(a) != outcome(b), limit, self.effort)?;
        let finding = |analysis::Conflict { earlier, witness }| {
            let shows = |view: &View, packet: &[u128]| {
                view.winner(packet, None).owner == Some(earlier) && view.matches(owner, packet)
            };
            Finding {
                kind: Kind::Conflict,
                rule: self.statements.of(Some(owner)),
                others: vec![self.statements.of(Some(earlier))],
                packet: Some(self.example(witness, shows)),
                later_fragment: None,
            }
        };
        Ok(conflicts.into_iter().map(finding).collect())
    }

    fn example(&self, witness: Witness, shows: impl Fn(&View, &[u128]) -> bool) -> String {
        let view = &self.views[witness.view];
        self.space.example(Class::ALL[witness.view], witness.packet, |packet| shows(view, packet))
    }
}

impl Lint {
    pub fn is_clean(&self) -> bool {
        self.findings.is_empty() && self.complete
    }
}

impl Display for Lint {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.findings.iter().try_for_each(|finding| writeln!(f, "{finding}"))?;
        writeln!(f, "{} in {}", counted(self.findings.len(), "finding"), counted(self.rules, "rule"))?;
        if !self.complete {
            writeln!(f, "There are more conflicts: raise --limit to see them.")?;
        }
        let of_kind = |kind| self.findings.iter().filter(move |finding| finding.kind == kind).count();
        if of_kind(Kind::Redundant) > 0 && of_kind(Kind::Redundant) + of_kind(Kind::Shadowed) > 1 {
            writeln!(
                f,
                "Each holds while the other rules stay. To remove several at once, use `inplay minimize`."
            )?;
        }
        Ok(())
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (headline, relation) = match (self.kind, self.others.len()) {
            (Kind::Shadowed, 1) => ("shadowed", "it never wins, because this rule comes first:"),
            (Kind::Shadowed, _) => ("shadowed", "it never wins, because these rules together come first:"),
            (Kind::Redundant, _) => ("redundant", "without it, its packets get the same from:"),
            (Kind::Unmatched, _) if self.later_fragment.is_some() => {
                ("unmatched", "no whole packet matches it")
            }
            (Kind::Unmatched, _) => ("unmatched", "no packet matches it"),
            (Kind::Conflict, _) => ("conflict", "some of its packets get another action first, from:"),
        };
        write!(f, "{}: {headline}: {}\n  {relation}", self.rule.place(), self.rule.abridged())?;
        f.write_str(if self.others.is_empty() { "" } else { "\n    " })?;
        write_some(&self.others, "\n    ", f)?;
        writeln!(f)?;
        self.packet.iter().try_for_each(|packet| writeln!(f, "  packet: {packet}"))?;
        self.later_fragment
            .iter()
            .try_for_each(|packet| writeln!(f, "  but it decides later fragments: {packet}"))
    }
}
