//! The words in a picture of a diagram. Rules are numbered from one, in the order of the file.

use inplay_common::decision::Decision;
use inplay_common::field::{Class, Family, Field};
use inplay_config::language::{Action, Policy};
use inplay_config::text::abridged;
use inplay_diagram::{FieldId, Interval};

use crate::explain::{self, answers};
use crate::lower::{Lowered, RuleId};

const RULES_IN_NODE: usize = 8;
const RULES_IN_LEGEND: usize = 20;
const VALUES_ON_EDGE: usize = 4;
const LINE_CHARS: usize = 100;

pub(super) struct Labels<'a> {
    pub policy: &'a Policy,
    pub lowered: &'a Lowered,
    pub class: Class,
}

impl<'a> Labels<'a> {
    /// The rules of the class, to which the positions in a node refer.
    pub(super) fn rules(&self) -> &'a inplay_diagram::Policy<Decision> {
        self.lowered.class(self.class)
    }

    /// The place in the file of the rule at a position.
    fn written(&self, position: usize) -> Option<usize> {
        match self.lowered.rule(self.rules().rules[position].decision) {
            RuleId::Rule(rule) => Some(rule),
            RuleId::Default => None,
        }
    }

    pub(super) fn in_play(&self, positions: &[usize]) -> String {
        let mut rules: Vec<_> = positions.iter().filter_map(|position| self.written(*position)).collect();
        // A rule over a join has a position for each set.
        rules.dedup();
        let numbers = some(rules.iter().map(|rule| (rule + 1).to_string()), rules.len(), RULES_IN_NODE);
        if positions.is_empty() { "default".into() } else { format!("{{{}}}", numbers.join(", ")) }
    }

    /// What a leaf does, and its colour.
    pub(super) fn decision(&self, winner: Option<usize>) -> (String, &'static str) {
        let rule = winner.and_then(|position| self.written(position));
        let action = rule.map_or(&self.policy.default, |rule| &self.policy.rules[rule].action);
        let colour = match action {
            Action::Accept => "#cdeccd",
            Action::Drop | Action::Reject => "#f6d0cc",
            Action::Via(_) => "#d3e3f7",
        };
        (abridged(&action.to_string(), LINE_CHARS), colour)
    }

    pub(super) fn field(&self, field: FieldId) -> String {
        let keyword = || explain::keyword(Field::ALL[field.0]).into();
        self.lowered.questions.get(field).map_or_else(keyword, answers::label)
    }

    /// The lines on an edge.
    pub(super) fn values(&self, field: FieldId, intervals: &[Interval]) -> Vec<String> {
        let items = match Field::ALL.get(field.0) {
            Some(field) => explain::items(*field, self.class.family, intervals, &self.lowered.interfaces),
            None => {
                let word = |answer| Some(answers::word(self.lowered.questions.get(field)?, answer));
                intervals.iter().flat_map(|it| it.low..=it.high).filter_map(word).collect()
            }
        };
        some(items.iter().cloned(), items.len(), VALUES_ON_EDGE)
    }

    /// The lines under the picture.
    pub(super) fn legend(&self, is_cut: bool) -> Vec<String> {
        let family = if self.class.family == Family::V4 { "IPv4" } else { "IPv6" };
        let rules = (1..).zip(&self.policy.rules);
        let rules =
            rules.map(|(number, rule)| format!("{number}: {}", abridged(&rule.to_string(), LINE_CHARS)));
        let mut lines = vec![String::new(), format!("{family} packets. In braces, the rules in play:")];
        lines.extend(some(rules, self.policy.rules.len(), RULES_IN_LEGEND));
        lines.extend(is_cut.then(|| "Dashed nodes have more edges; --max-nodes draws more.".into()));
        lines
    }
}

/// The first `most` of `count` items, and how many more there are.
fn some(items: impl Iterator<Item = String>, count: usize, most: usize) -> Vec<String> {
    items.take(most).chain((count > most).then(|| format!("and {} more", count - most))).collect()
}
