//! One load, in the order that makes every crash harmless: compile, build, write ahead, swap, commit.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use inplay_common::field::Field;
use inplay_config::policy::Policy;
use inplay_config::text::printable_path;
use tokio::net::TcpListener;

use super::Operator;
use crate::api::report::{Diagram, PolicyStatus};
use crate::compile::{Compiled, Summary};
use crate::dataplane::{GenerationId, Trigger};
use crate::service::inputs::{Inputs, LoadError};
use crate::service::ledger::{Ledger, Moment, Trial};
use crate::service::reporter::{ServiceNotice, unix_time};
use crate::support::hold;

const FIRST_USE_OF_STATE: &str = "flows were not recorded until now: a connection that is already open counts \
    as `new` until its next packet goes out; `flows.always = true` records them ahead of such a change";

/// What a load does to the ledger.
pub(super) enum Record {
    /// The inputs become the last good ones, and the load is refused if that cannot be written.
    Good,
    /// The inputs become the last good ones of this ledger, which is written if possible: a start or a
    /// revert must not depend on the disk.
    Regardless(Box<Ledger>),
    /// It goes on trial from the moment at which it is loaded.
    TrialFor(Duration),
    /// Its trial goes on.
    TrialUntil(Moment),
}

impl Operator {
    pub(super) fn load_guarded(
        &mut self,
        inputs: Inputs,
        policy: Policy,
        time: Duration,
    ) -> Result<(), LoadError> {
        // Barred before it compiles: after a crash in there, the next start would load it unguarded.
        self.ledger.bar(&inputs.revision);
        self.save(&self.ledger)?;
        self.load(inputs, policy, Record::TrialFor(time), Trigger::Load)
    }

    /// Puts `inputs` in force. On failure what was in force still is.
    pub(super) fn load(
        &mut self,
        inputs: Inputs,
        policy: Policy,
        record: Record,
        trigger: Trigger,
    ) -> Result<(), LoadError> {
        let (store, filter) = (&self.resources.store, &self.resources.filter);
        let (compiled, kept) = std::thread::scope(|scope| {
            let keeping = scope.spawn(|| store.keep(&inputs));
            (inputs.compile(policy), keeping.join().expect("a panic ends the daemon"))
        });
        let compiled = compiled?;
        let listener = self.reserve_metrics(&inputs, trigger)?;
        let id = self.ledger.next_generation(hold(filter).latest_generation());
        let is_first_state =
            compiled.fields.contains(Field::State) && !hold(filter).has_flows() && !self.is_boot();
        let builder = hold(filter).builder();
        let generation = builder.build(id, &compiled, &inputs.settings)?;

        let needs_disk = !matches!(record, Record::Regardless(_));
        let next = self.ledger_after(record, &inputs, id);
        let is_trial = next.trial().is_some();
        let staged = kept.and_then(|()| self.keep_running(&next)).and_then(|()| store.stage(&next));
        // A trial is on the disk before it is in force, and a good policy in force before it is on the disk.
        let staged = staged
            .and_then(|staged| if is_trial { staged.commit().map(|()| None) } else { Ok(Some(staged)) });
        if needs_disk && let Err(error) = staged {
            hold(filter).discard(generation);
            return Err(error.into());
        }
        let switched = hold(filter).switch(generation, trigger);
        if let Err(error) = switched {
            // Should this write fail too, a start finds a trial that is not in force, and reverts it.
            if is_trial {
                let _ = self.save(&self.ledger);
            }
            return Err(error.into());
        }
        let recorded = staged.and_then(|staged| staged.map_or(Ok(()), |staged| staged.commit()));
        self.ledger = next;

        self.remarks = is_first_state.then(|| FIRST_USE_OF_STATE.into()).into_iter().collect();
        let inputs = Arc::new(inputs);
        self.announce(id, inputs.clone(), compiled);
        let failures = [
            recorded.context("a start may not find this policy: it could not be recorded"),
            self.resources.metrics.serve(&inputs.settings.metrics, listener),
        ];
        failures.into_iter().filter_map(Result::err).for_each(|error| self.add_problem(format!("{error:#}")));
        if let Err(error) = self.resources.socket.share_with(inputs.settings.control.group.as_deref()) {
            self.add_warning(format!("{error:#}"));
        }
        Ok(())
    }

    /// Whether this is the service's first load, which nobody is watching.
    fn is_boot(&self) -> bool {
        self.notice.inputs.is_none() && self.resources.invocation.is_service()
    }

    /// A taken port refuses a load, but not a revert or a boot, where it only becomes a problem.
    fn reserve_metrics(&self, inputs: &Inputs, trigger: Trigger) -> Result<Option<TcpListener>> {
        match self.resources.metrics.reserve(&inputs.settings.metrics) {
            Err(_) if self.is_boot() || trigger == Trigger::Restore => Ok(None),
            reserved => reserved,
        }
    }

    fn ledger_after(&self, record: Record, inputs: &Inputs, generation: GenerationId) -> Ledger {
        let is_first = self.notice.inputs.is_none() && !hold(&self.resources.filter).is_attached();
        let (mut next, deadline) = match record {
            Record::Good => (self.ledger.clone(), None),
            Record::Regardless(ledger) => (*ledger, None),
            Record::TrialFor(time) => (self.ledger.clone(), Some(self.resources.reporter.now().plus(time))),
            Record::TrialUntil(deadline) => (self.ledger.clone(), Some(deadline)),
        };
        next.use_generation(generation);
        let revision = inputs.revision.clone();
        match deadline {
            Some(deadline) => next.begin_trial(Trial { revision, generation, deadline, is_first }),
            None => next.promote(revision),
        }
        next
    }

    /// Describes a load that has succeeded, in the status and the log.
    fn announce(&mut self, id: GenerationId, inputs: Arc<Inputs>, compiled: Compiled) {
        let summary = compiled.summary.clone();
        self.resources.logging.set_level(inputs.settings.log.level);
        tracing::info!(
            generation = id.0,
            rules = summary.rules,
            bytes = summary.bytes,
            compile_ms = summary.compile_ms,
            "loaded {} as generation {id}",
            printable_path(&inputs.settings.policy),
        );
        let policy = PolicyStatus {
            path: inputs.settings.policy.clone(),
            generation: id.0,
            digest: inputs.revision.digest().as_str().into(),
            loaded_at: unix_time(),
            last_good: false,
            rules: summary.rules as u64,
            diagram: diagram(&summary),
        };
        let is_idle = inputs.settings.interfaces.is_empty();
        if self.ledger.trial().is_none() {
            self.confirmed = Some(inputs.clone());
        }
        self.notice = ServiceNotice {
            policy: Some(policy),
            inputs: Some(inputs),
            leaves: self.leaves.count(compiled),
            reloads: self.notice.reloads.clone(),
            ..ServiceNotice::default()
        };
        let pins = hold(&self.resources.filter).warning().map(String::from);
        let idle = is_idle.then(|| "nothing is filtered until the settings name some `interfaces`".into());
        summary.warnings.into_iter().chain(pins).chain(idle).for_each(|warning| self.add_warning(warning));
        self.remarks.iter().for_each(|remark| tracing::warn!("{remark}"));
        if let Some(trial) = self.ledger.trial() {
            let seconds = trial.deadline.time_left(&self.resources.reporter.now()).as_secs_f64();
            tracing::warn!("this policy is reverted in {seconds:.0} s unless `inplay confirm` comes");
        }
    }
}

fn diagram(summary: &Summary) -> Diagram {
    Diagram {
        diagrams: summary.diagrams as u64,
        nodes: summary.nodes as u64,
        bytes: summary.bytes,
        budget_bytes: summary.budget_bytes,
        leaves: None,
        bound: summary.bound.g.to_string(),
        admitted_by: summary.admitted_by.to_string(),
        max_steps: summary.max_steps.into(),
        compile_ms: summary.compile_ms,
    }
}
