//! Statistics as Prometheus metrics. Their names and labels are promised; docs/monitoring.md lists them.

use std::borrow::Cow;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use sha2::{Digest, Sha256};

use crate::api::report::{Count, InterfaceState, PolicyStatus, SetStatistics, Statistics, Status};

/// An unnamed rule is known by its text, which may list a great many addresses.
const LONGEST_LABEL: usize = 200;

pub(super) fn render(statistics: Statistics) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("inplay");
    registry.register_collector(Box::new(Scrape(statistics)));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)?;
    Ok(text)
}

#[derive(Debug)]
struct Scrape(Statistics);

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let (mut page, Self(statistics)) = (Page(encoder), self);
        page.health(&statistics.status)?;
        page.traffic(statistics)?;
        if let Some(policy) = &statistics.status.policy {
            page.policy(policy)?;
            page.gauge("rules_never_hit", "Rules that have decided no packet.", statistics.never_hit as f64)?;
        }
        if let Some(flows) = statistics.flows {
            page.gauge("flows", "Flows in the flow table.", flows.entries as f64)?;
            page.gauge("flows_capacity", "Flows that the table can hold.", flows.capacity as f64)?;
        }
        if statistics.sets.is_empty() { Ok(()) } else { page.sets(&statistics.sets) }
    }
}

type Labels<'a> = Vec<(&'static str, Cow<'a, str>)>;

fn labels<'a, const N: usize>(pairs: [(&'static str, &'a str); N]) -> Labels<'a> {
    pairs.into_iter().map(|(key, value)| (key, shortened(value))).collect()
}

/// Cuts a long value, and ends it with a digest of the whole so that different values stay different.
fn shortened(value: &str) -> Cow<'_, str> {
    if value.len() <= LONGEST_LABEL {
        return value.into();
    }
    let digest: String = Sha256::digest(value).iter().take(8).map(|byte| format!("{byte:02x}")).collect();
    let kept = value.floor_char_boundary(LONGEST_LABEL - "... ".len() - digest.len());
    format!("{}... {digest}", &value[..kept]).into()
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn health(&mut self, status: &Status) -> fmt::Result {
        let version = [(labels([("version", &status.version)]), ConstGauge::new(1))];
        self.family("build_info", "The version of the daemon.", MetricType::Gauge, version)?;
        self.gauge("start_time_seconds", "When the daemon started.", status.started_at as f64)?;
        self.flag("healthy", "Whether the filter is what the files ask for.", status.healthy)?;
        self.flag("policy_loaded", "Whether a policy is in force.", status.policy.is_some())?;
        self.flag(
            "policy_unconfirmed",
            "Whether the policy awaits confirmation.",
            status.unconfirmed.is_some(),
        )?;

        let reloads = &status.reloads;
        self.flag(
            "last_reload_successful",
            "Whether the latest reload was taken.",
            reloads.last_error.is_none(),
        )?;
        let results =
            [("succeeded", reloads.succeeded), ("failed", reloads.failed), ("reverted", reloads.reverted)]
                .map(|(result, times)| (labels([("result", result)]), ConstCounter::new(times)));
        self.family("reloads", "Reloads since the daemon started.", MetricType::Counter, results)?;

        let states = [
            ("attached", InterfaceState::Attached),
            ("pending", InterfaceState::Pending),
            ("failed", InterfaceState::Failed),
        ];
        let interfaces = status.interfaces.iter().flat_map(|interface| {
            states.map(|(name, state)| {
                let labels = labels([("interface", &interface.name), ("state", name)]);
                (labels, ConstGauge::new(i64::from(interface.state == state)))
            })
        });
        self.family(
            "interface_state",
            "1 for the state that the interface is in.",
            MetricType::Gauge,
            interfaces,
        )?;
        let modes = status.interfaces.iter().filter_map(|interface| {
            let mut labels = labels([("interface", &interface.name)]);
            labels.push(("mode", interface.mode?.to_string().into()));
            Some((labels, ConstGauge::new(1)))
        });
        self.family(
            "interface_info",
            "Where in the kernel the interface is filtered.",
            MetricType::Gauge,
            modes,
        )
    }

    fn policy(&mut self, policy: &PolicyStatus) -> fmt::Result {
        let diagram = &policy.diagram;
        let real = |digits: &str| digits.parse().unwrap_or(f64::NAN);
        self.flag(
            "policy_last_good",
            "Whether the last good policy stands in for the files.",
            policy.last_good,
        )?;
        [
            ("policy_generation", "Rises with each load.", policy.generation as f64),
            ("policy_load_time_seconds", "When the policy was loaded.", policy.loaded_at as f64),
            ("policy_compile_seconds", "How long the policy took to compile.", diagram.compile_ms / 1000.0),
            ("rules", "Rules in the policy.", policy.rules as f64),
            ("diagrams", "Diagrams that the policy was split into.", diagram.diagrams as f64),
            ("diagram_nodes", "Nodes in the diagrams.", diagram.nodes as f64),
            ("diagram_size_bytes", "The size of the tables in the kernel.", diagram.bytes as f64),
            ("diagram_budget_bytes", "The most that the tables may take.", diagram.budget_bytes as f64),
            (
                "diagram_leaves",
                "Leaves of the expanded trees.",
                diagram.leaves.as_deref().map_or(f64::NAN, real),
            ),
            ("diagram_leaves_bound", "The bound g on those leaves.", real(&diagram.bound)),
            ("lookup_max_steps", "The most steps that one lookup takes.", diagram.max_steps as f64),
        ]
        .into_iter()
        .try_for_each(|(name, help, value)| self.gauge(name, help, value))
    }

    fn traffic(&mut self, statistics: &Statistics) -> fmt::Result {
        let rules = statistics.rules.iter();
        let rules =
            rules.map(|rule| (labels([("rule", &rule.name), ("action", &rule.action)]), rule.count()));
        self.counts("rule", "decided by the rule", rules)?;
        self.counts(
            "other_rules",
            "decided by rules beyond metrics.max_rules",
            [(vec![], statistics.unlisted)],
        )?;
        let default =
            statistics.default.iter().map(|rule| (labels([("action", &rule.action)]), rule.count()));
        self.counts("default", "that no rule matched", default)?;
        let interfaces = statistics.interfaces.iter().flat_map(|(name, outcomes)| {
            outcomes
                .iter()
                .map(|(outcome, count)| (labels([("interface", name), ("outcome", outcome)]), *count))
        });
        self.counts("interface", "that arrived on the interface", interfaces)?;
        let drops = statistics.drops.iter().map(|(reason, count)| (labels([("reason", reason)]), *count));
        self.counts("dropped", "dropped other than by a rule's action", drops)?;
        let events = statistics.events.iter();
        let events =
            events.map(|(event, count)| (labels([("event", event)]), ConstCounter::new(count.packets)));
        self.family("events", "Other things that happened to packets.", MetricType::Counter, events)
    }

    fn sets(&mut self, sets: &[SetStatistics]) -> fmt::Result {
        let entries = sets.iter().flat_map(|set| {
            [("command", set.entries - set.kernel_entries), ("kernel", set.kernel_entries)].map(
                |(origin, count)| {
                    (labels([("set", &set.name), ("origin", origin)]), ConstGauge::new(count as f64))
                },
            )
        });
        self.family(
            "set_entries",
            "Entries of the live set that have not expired.",
            MetricType::Gauge,
            entries,
        )?;
        let limits = (sets.iter())
            .filter_map(|set| Some((labels([("set", &set.name)]), ConstGauge::new(i64::from(set.max?)))));
        self.family("set_max_entries", "The live set's `max`.", MetricType::Gauge, limits)?;
        let changes = sets.iter().flat_map(|set| {
            let changes = [
                ("command", "added", set.added),
                ("command", "renewed", set.renewed),
                ("command", "removed", set.removed),
                ("command", "expired", set.expired),
                ("kernel", "added", set.kernel_added),
                ("kernel", "renewed", set.kernel_renewed),
                ("kernel", "evicted", set.kernel_evicted),
            ];
            changes.map(|(origin, change, count)| {
                (
                    labels([("set", &set.name), ("origin", origin), ("change", change)]),
                    ConstCounter::new(count),
                )
            })
        });
        self.family("set_changes", "Changes to entries of the live set.", MetricType::Counter, changes)?;
        let refusals = sets.iter().map(|set| (labels([("set", &set.name)]), ConstCounter::new(set.refused)));
        self.family(
            "set_refusals",
            "Changes that the live set could not take.",
            MetricType::Counter,
            refusals,
        )
    }

    /// A family of packets and a family of bytes.
    fn counts<'a>(
        &mut self,
        prefix: &str,
        which: &str,
        series: impl IntoIterator<Item = (Labels<'a>, Count)>,
    ) -> fmt::Result {
        let series: Vec<_> = series.into_iter().collect();
        let packets = series.iter().map(|(labels, count)| (labels.clone(), ConstCounter::new(count.packets)));
        self.family(
            &format!("{prefix}_packets"),
            &format!("Packets {which}."),
            MetricType::Counter,
            packets,
        )?;
        let bytes = series.into_iter().map(|(labels, count)| (labels, ConstCounter::new(count.bytes)));
        self.family(&format!("{prefix}_bytes"), &format!("Bytes {which}."), MetricType::Counter, bytes)
    }

    fn flag(&mut self, name: &str, help: &str, value: bool) -> fmt::Result {
        self.family(name, help, MetricType::Gauge, [(vec![], ConstGauge::new(i64::from(value)))])
    }

    fn gauge(&mut self, name: &str, help: &str, value: f64) -> fmt::Result {
        self.family(name, help, MetricType::Gauge, [(vec![], ConstGauge::new(value))])
    }

    fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        series: impl IntoIterator<Item = (Labels<'a>, impl EncodeMetric)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        series.into_iter().try_for_each(|(labels, value)| value.encode(family.encode_family(&labels)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_labels_are_cut_between_characters_and_stay_distinct() {
        for padding in ["", "x"] {
            let [one, other] = ["1", "2"].map(|end| format!("{padding}{}{end}", "é".repeat(500)));
            assert!(shortened(&one).len() <= LONGEST_LABEL);
            assert_ne!(shortened(&one), shortened(&other));
        }
    }
}
