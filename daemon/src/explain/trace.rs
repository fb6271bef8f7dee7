//! The rules in play for one packet, field by field.
//!
//! The table keeps none of this: it follows exactly from the lowered policy, in one pass over the rules.

use inplay_common::decision::Decision;
use inplay_common::field::Field;

use super::Packet;
use crate::compile::{Compiled, RuleId, field_id};

/// How a packet was resolved. Rules are in the order of matching, each once, and without the default.
#[derive(Debug)]
pub struct Trace {
    /// From the compiled table, by the kernel's own walk.
    pub decision: Decision,
    pub steps: u32,
    pub winner: RuleId,
    /// The packet's class, then each field that a rule still in play examines.
    pub stages: Vec<Stage>,
    /// The other rules that match.
    pub overridden: Vec<RuleId>,
}

#[derive(Debug)]
pub struct Stage {
    /// `None` for the first stage, where only the family and being a later fragment are known.
    pub field: Option<Field>,
    pub in_play: Vec<RuleId>,
}

impl Trace {
    pub fn new(compiled: &Compiled, packet: &Packet) -> Self {
        let lowered = &compiled.lowered;
        let values = packet.fields(&lowered.interfaces);
        let mut rules: Vec<_> = lowered.class(packet.class()).rules.iter().collect();
        let written = |rules: &[&inplay_diagram::Rule<Decision>]| {
            // Under best match, a rule has a rank for each width among its items.
            let mut seen = vec![false; compiled.policy.rules.len()];
            let is_new =
                |rule: &RuleId| matches!(rule, RuleId::Rule(at) if !std::mem::replace(&mut seen[*at], true));
            rules.iter().map(|rule| lowered.rule(rule.decision)).filter(is_new).collect::<Vec<_>>()
        };

        let mut stages = vec![Stage { field: None, in_play: written(&rules) }];
        for field in Field::ALL {
            let mut is_examined = false;
            rules.retain(|rule| {
                let set = rule.predicate.get(field_id(field));
                is_examined |= set.is_some();
                set.is_none_or(|set| set.contains(values[field as usize]))
            });
            if is_examined {
                stages.push(Stage { field: Some(field), in_play: written(&rules) });
            }
        }

        let (decision, steps) = compiled.lookup(packet.class(), &packet.key(&lowered.interfaces));
        let winner = lowered.rule(decision);
        let mut overridden = written(&rules);
        overridden.retain(|rule| *rule != winner);
        Self { decision, steps, winner, stages, overridden }
    }
}
