//! The rules in play for one packet, field by field.
//!
//! The table keeps none of this: it follows exactly from the lowered policy, in one pass over the rules.

use inplay_common::decision::Decision;
use inplay_diagram::FieldId;
use rustc_hash::FxHashSet;

use super::Packet;
use crate::lower::{Lowered, RuleId};

/// How a packet was resolved. Rules are in the order of matching, each once, and without the default.
#[derive(Debug)]
pub struct Trace {
    /// From the compiled table, by the kernel's own walk.
    pub decision: Decision,
    pub steps: u32,
    /// The questions that the lookup asked, in that order.
    pub asked: Vec<FieldId>,
    pub winner: RuleId,
    /// The packet's class, then each field that a rule still in play examines.
    pub stages: Vec<Stage>,
    /// The other rules that match.
    pub overridden: Vec<RuleId>,
}

#[derive(Debug)]
pub struct Stage {
    /// `None` for the first stage, where only the family and being a later fragment are known.
    pub field: Option<FieldId>,
    pub in_play: Vec<RuleId>,
}

impl Trace {
    /// `decision`, `steps` and `asked` are those of the lookup.
    pub(crate) fn new(
        lowered: &Lowered,
        packet: &Packet,
        decision: Decision,
        steps: u32,
        asked: Vec<FieldId>,
    ) -> Self {
        let values = packet.values(lowered);
        let mut rules: Vec<_> = lowered.class(packet.class()).rules.iter().collect();
        let written = |rules: &[&inplay_diagram::Rule<Decision>]| {
            // Under best match, a rule has a rank for each width among its items.
            let mut seen = FxHashSet::default();
            rules
                .iter()
                .map(|rule| lowered.rule(rule.decision))
                .filter(|rule| seen.insert(*rule))
                .collect::<Vec<_>>()
        };

        let mut stages = vec![Stage { field: None, in_play: written(&rules) }];
        for field in (0..values.len()).map(FieldId) {
            let mut is_examined = false;
            rules.retain(|rule| {
                let set = rule.predicate.get(field);
                is_examined |= set.is_some();
                set.is_none_or(|set| set.contains(values[field.0]))
            });
            if is_examined {
                stages.push(Stage { field: Some(field), in_play: written(&rules) });
            }
        }

        let winner = lowered.rule(decision);
        let mut overridden = written(&rules);
        overridden.retain(|rule| *rule != winner);
        Self { decision, steps, asked, winner, stages, overridden }
    }
}
