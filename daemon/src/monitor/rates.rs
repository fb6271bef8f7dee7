//! Rates, from one reading of the counters to the next.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use serde::Serialize;

use crate::api::Client;
use crate::api::report::{Count, FlowTable, RuleSelection, Statistics, Status};

/// Reading every rule of a huge policy each second would keep the daemon busy. A rule with real traffic
/// is among this many busiest within moments.
const RULES_WATCHED: usize = 2000;

/// One line of `top --json`.
#[derive(Debug, Serialize)]
pub(crate) struct Rates {
    /// In policy order, then the default.
    pub rules: Vec<RuleRate>,
    pub interfaces: BTreeMap<String, BTreeMap<String, Rate>>,
    pub drops: BTreeMap<String, Rate>,
    pub flows: Option<FlowTable>,
    pub status: Status,
}

#[derive(Debug, Serialize)]
pub(crate) struct RuleRate {
    pub name: String,
    pub line: u32,
    pub action: String,
    #[serde(flatten)]
    pub rate: Rate,
}

/// The rates are absent until a counter has been read twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Rate {
    pub packets: u64,
    pub bytes: u64,
    pub packets_per_second: Option<f64>,
    pub bytes_per_second: Option<f64>,
}

impl Rate {
    fn between(before: Option<Count>, now: Count, seconds: f64) -> Self {
        // A counter that fell was reset, at an unknown moment.
        let per_second =
            |part: fn(Count) -> u64| Some(part(now).checked_sub(part(before?))? as f64 / seconds);
        Self {
            packets: now.packets,
            bytes: now.bytes,
            packets_per_second: per_second(|count| count.packets),
            bytes_per_second: per_second(|count| count.bytes),
        }
    }
}

/// Reads a daemon's counters again and again.
pub(crate) struct Sampler {
    client: Client,
    previous: Option<(Instant, Statistics)>,
}

impl Sampler {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, previous: None }
    }

    /// The rates since the last reading that succeeded.
    pub(crate) fn read(&mut self) -> anyhow::Result<Rates> {
        let now = self.client.statistics(RuleSelection::Busiest(RULES_WATCHED))?;
        let at = Instant::now();
        let (then, before) = self.previous.take().unwrap_or((at, Statistics::default()));
        let rates = Rates::between(&before, &now, (at - then).as_secs_f64());
        self.previous = Some((at, now));
        Ok(rates)
    }
}

impl Rates {
    fn between(before: &Statistics, now: &Statistics, seconds: f64) -> Self {
        let each = |before: Option<&BTreeMap<String, Count>>, now: &BTreeMap<String, Count>| {
            let earlier = |name| before?.get(name).copied();
            now.iter()
                .map(|(name, count)| (name.clone(), Rate::between(earlier(name), *count, seconds)))
                .collect()
        };
        let earlier: HashMap<_, _> = before.rules.iter().map(|rule| (&rule.name, rule)).collect();
        let rules = now.rules.iter().map(|rule| (earlier.get(&rule.name).copied(), rule));
        let rules = rules.chain(now.default.iter().map(|rule| (before.default.as_ref(), rule)));
        let rules = rules.map(|(before, rule)| RuleRate {
            name: rule.name.clone(),
            line: rule.line,
            action: rule.action.clone(),
            rate: Rate::between(before.map(|rule| rule.count()), rule.count(), seconds),
        });
        let interfaces = now.interfaces.iter();
        Self {
            rules: rules.collect(),
            interfaces: interfaces
                .map(|(name, now)| (name.clone(), each(before.interfaces.get(name), now)))
                .collect(),
            drops: each(Some(&before.drops), &now.drops),
            flows: now.flows,
            status: now.status.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::report::RuleStatistics;

    fn reading(rules: &[(&str, u64)]) -> Statistics {
        let rule = |&(name, packets): &(&str, u64)| RuleStatistics {
            name: name.into(),
            packets,
            ..Default::default()
        };
        Statistics { rules: rules.iter().map(rule).collect(), ..Default::default() }
    }

    #[test]
    fn rules_are_followed_by_name_and_a_new_or_reset_one_has_no_rate() {
        let before = reading(&[("moved", 10), ("reset", 500), ("idle", 3)]);
        let now = reading(&[("new", 900), ("reset", 2), ("idle", 3), ("moved", 30)]);
        let rates = Rates::between(&before, &now, 2.0).rules;
        let rates: Vec<_> = rates.iter().map(|rule| rule.rate.packets_per_second).collect();
        assert_eq!(rates, [None, None, Some(0.0), Some(10.0)]);
    }
}
