//! What the daemon last did, posted where questions can be answered without waiting for it.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::SystemTime;

use anyhow::{Context, Result};
use inplay_common::flow::Zone;
use inplay_config::text::printable;

use super::clock::{Moment, unix_time};
use super::crowding::{Complaints, Crowding};
use super::inputs::Inputs;
use super::ledger::Ledger;
use super::sets::Sets;
use crate::api::report::{
    self, Count, FlowTable, Observe, PolicyStatus, Reloads, RuleSelection, RuleStatistics, Statistics,
    Status, Unconfirmed,
};
use crate::dataplane::{Catalogue, Entry, LatestSnapshot, Learned, Snapshot, Totals};
use crate::kernel;
use crate::support::hold;

#[derive(Clone, Default)]
pub(super) struct ServiceNotice {
    pub policy: Option<PolicyStatus>,
    pub inputs: Option<Arc<Inputs>>,
    pub leaves: Arc<OnceLock<u128>>,
    pub ledger: Ledger,
    pub reloads: Reloads,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

impl ServiceNotice {
    pub(super) fn log_changes_since(&self, before: &Self) {
        for problem in self.problems.iter().filter(|it| !before.problems.contains(it)) {
            tracing::error!("{}", printable(problem));
        }
        for warning in self.warnings.iter().filter(|it| !before.warnings.contains(it)) {
            tracing::warn!("{}", printable(warning));
        }
        if let Some(trial) = self.ledger.trial().filter(|it| before.ledger.trial() != Some(it)) {
            let seconds = trial.deadline.time_left(&Moment::now()).as_secs_f64();
            tracing::warn!("this policy is reverted in {seconds:.0} s unless `inplay confirm` comes");
        }
    }
}

pub(super) struct Reporter {
    started_at: u64,
    filter: LatestSnapshot,
    sets: Arc<Sets>,
    service: Mutex<Arc<ServiceNotice>>,
    crowding: Crowding,
}

impl Reporter {
    pub(super) fn new(filter: LatestSnapshot, sets: Arc<Sets>) -> Self {
        Self {
            started_at: unix_time(SystemTime::now()),
            filter,
            sets,
            service: Mutex::default(),
            crowding: Crowding::default(),
        }
    }

    pub(super) fn post_service(&self, notice: ServiceNotice) {
        let _old = std::mem::replace(&mut *hold(&self.service), Arc::new(notice));
        // A load may have brought another table, whose counts start here.
        self.crowding();
    }

    fn filter(&self) -> Arc<Snapshot> {
        self.filter.get()
    }

    pub(super) fn service(&self) -> Arc<ServiceNotice> {
        hold(&self.service).clone()
    }

    /// All flows, or those with `address` at either end.
    pub(super) fn flows(&self, address: Option<IpAddr>) -> Vec<report::Flow> {
        let notice = self.filter();
        let names = notice.zone_names();
        let zones: Vec<(Zone, &str)> = names.map(|name| (Zone::of(name), name)).collect();
        let flows = notice.flows.iter().flat_map(|table| table.list()).filter(|flow| involves(flow, address));
        let describe = |flow: kernel::Flow| report::Flow {
            interface: zones.iter().find(|(zone, _)| *zone == flow.zone).map(|(_, name)| (*name).into()),
            vlan: flow.vlan,
            proto: flow.protocol,
            local: flow.local,
            remote: flow.remote,
            phase: flow.phase.name().into(),
            expires_in_s: flow.expires_in.as_secs(),
        };
        let mut flows: Vec<_> = flows.map(describe).collect();
        flows.sort_unstable_by_key(|flow| (flow.local, flow.remote, flow.proto));
        flows
    }

    pub(super) fn flush_flows(&self, address: Option<IpAddr>) -> usize {
        self.filter().flows.as_ref().map_or(0, |table| table.flush(|flow| involves(flow, address)))
    }

    pub(super) fn learn_flows(&self, address: Option<IpAddr>) -> Result<Learned> {
        let learner = self.filter().learner.clone();
        Ok(learner
            .context("no flows are recorded: that takes `state` in the policy, or `flows.always`")?
            .learn(address))
    }

    pub(super) fn sweep_flows(&self) {
        self.filter().flows.iter().for_each(|table| table.sweep());
    }

    pub(super) fn crowding(&self) -> Complaints {
        self.crowding.look(&self.filter())
    }
}

fn involves(flow: &kernel::Flow, address: Option<IpAddr>) -> bool {
    address.is_none_or(|address| flow.local.ip() == address || flow.remote.ip() == address)
}

impl Observe for Reporter {
    fn status(&self) -> Status {
        let (filter, service) = (self.filter(), self.service());
        let Complaints { problem, warning } = self.crowding();
        let problems = [
            &service.problems[..],
            &filter.coverage.problems,
            problem.as_slice(),
            self.sets.problem().as_slice(),
        ]
        .concat();
        let time_left = service.ledger.trial().map(|trial| trial.deadline.time_left(&Moment::now()));
        let mut policy = service.policy.clone();
        if let Some(policy) = &mut policy {
            policy.diagram.leaves = service.leaves.get().map(u128::to_string);
        }
        Status {
            healthy: problems.is_empty(),
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            started_at: self.started_at,
            policy,
            unconfirmed: time_left.map(|left| Unconfirmed { reverts_in_ms: left.as_millis() as u64 }),
            interfaces: filter.coverage.interfaces.clone(),
            reloads: service.reloads.clone(),
            problems,
            warnings: [
                &service.warnings[..],
                &filter.coverage.warnings,
                warning.as_slice(),
                self.sets.warning().as_slice(),
            ]
            .concat(),
        }
    }

    fn statistics(&self, selection: RuleSelection) -> Result<Statistics> {
        // An interface that goes moves its counts from the counters to the totals; then read them again.
        let (notice, totals) = loop {
            let notice = self.filter();
            let mut totals = Totals::clone(&notice.totals);
            notice.counters.iter().for_each(|counters| totals.add(counters));
            if Arc::ptr_eq(&notice.totals, &self.filter().totals) {
                break (notice, totals);
            }
        };
        let mut statistics = Statistics { status: self.status(), ..Statistics::default() };
        if let Some(catalogue) = &notice.catalogue {
            let total = |key| totals.rules.get(key).copied().unwrap_or_default();
            let mut counts: Vec<Count> = catalogue.rules.iter().map(|rule| total(&rule.key)).collect();
            statistics.never_hit = counts.iter().filter(|count| count.packets == 0).count() as u64;
            let selected = select(catalogue, selection, &counts).into_iter();
            statistics.rules =
                selected.map(|at| report(&catalogue.rules[at], std::mem::take(&mut counts[at]))).collect();
            counts.into_iter().for_each(|count| statistics.unlisted += count);
            statistics.default = Some(report(&catalogue.default, total(&catalogue.default.key)));
        }
        let usage = notice.flows.as_ref().map(|table| table.usage());
        statistics.flows =
            usage.map(|usage| FlowTable { entries: usage.used.into(), capacity: usage.slots.into() });
        Ok(Statistics {
            interfaces: totals.interfaces,
            drops: totals.drops,
            events: totals.events,
            sets: self.sets.statistics(),
            ..statistics
        })
    }
}

fn report(rule: &Entry, Count { packets, bytes }: Count) -> RuleStatistics {
    let (name, file, action) = (rule.name.to_string(), rule.file.to_path_buf(), rule.action.into());
    RuleStatistics { name, file, line: rule.line, action, packets, bytes }
}

/// The positions of the selected rules, ascending. `counts` has one for each rule.
fn select(catalogue: &Catalogue, selection: RuleSelection, counts: &[Count]) -> Vec<usize> {
    let mut chosen: Vec<usize> = (0..catalogue.rules.len()).collect();
    let mut keep_least = |most: usize, task: &dyn Fn(usize) -> u64| {
        if most < chosen.len() {
            chosen.select_nth_unstable_by_key(most, |at| (task(*at), *at));
            chosen.truncate(most);
            chosen.sort_unstable();
        }
    };
    match selection {
        RuleSelection::All => {}
        RuleSelection::NeverHit => chosen.retain(|at| counts[*at].packets == 0),
        RuleSelection::Busiest(most) => keep_least(most, &|at| !counts[at].packets),
        RuleSelection::Stable(most) => keep_least(most, &|at| u64::from(!catalogue.rules[at].is_named)),
    }
    chosen
}
