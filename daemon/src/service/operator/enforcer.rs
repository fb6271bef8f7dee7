//! Puts a compiled policy and its settings into effect: in the kernel, the log, the metrics server and the
//! control socket. Nothing here waits for a disk, since a revert goes this way.

use std::sync::{Arc, MutexGuard, OnceLock};
use std::task::Poll;
use std::time::SystemTime;

use anyhow::{Context, Result};
use inplay_common::field::Field;
use inplay_config::text::printable_path;
use tokio::net::TcpListener;

use super::leaves::LeafCounter;
use crate::api::Socket;
use crate::api::report::{Diagram, PolicyStatus};
use crate::compile::{Compiled, Summary};
use crate::dataplane::{Arrival, Filter, GenerationId, Learned, Loaded, Progress, Trigger};
use crate::kernel::bpf;
use crate::service::clock::unix_time;
use crate::service::follower::SharedFilter;
use crate::service::inputs::Inputs;
use crate::service::logging::Logging;
use crate::service::metrics::Endpoint;

pub(in crate::service) struct Enforcer {
    filter: Arc<SharedFilter>,
    socket: Arc<Socket>,
    metrics: Endpoint,
    logging: Logging,
    leaves: LeafCounter,
    pub(super) in_force: Option<InForce>,
    /// Warnings that concern one load, and so are not kept in the status.
    pub(super) remarks: Vec<String>,
}

/// A generation that no packet meets yet.
pub(super) struct Built {
    id: GenerationId,
    generation: Loaded,
    trigger: Trigger,
    inputs: Arc<Inputs>,
    compiled: Arc<Compiled>,
    listener: Option<TcpListener>,
    remarks: Vec<String>,
}

impl Built {
    /// Says what became of the connections that are open, if the policy is going to ask.
    pub(super) fn remark_on(&mut self, Learned { learned, problems }: Learned) {
        if self.compiled.fields.contains(Field::State) {
            self.remarks.push(format!(
                "flows were not recorded until now, so {learned} were learned from conntrack and the local sockets; \
                 any other open connection counts as `new` until its next packet goes out"
            ));
            self.remarks.extend(problems);
        }
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.trigger == Trigger::Restore
    }
}

/// What the status says of the latest load.
pub(super) struct InForce {
    pub policy: PolicyStatus,
    pub leaves: Arc<OnceLock<u128>>,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

impl Enforcer {
    pub(in crate::service) fn new(
        filter: Arc<SharedFilter>,
        socket: Arc<Socket>,
        metrics: Endpoint,
        logging: Logging,
    ) -> Self {
        Self {
            filter,
            socket,
            metrics,
            logging,
            leaves: LeafCounter::start(),
            in_force: None,
            remarks: Vec::new(),
        }
    }

    pub(super) fn filter(&self) -> MutexGuard<'_, Filter> {
        self.filter.hold()
    }

    /// `is_boot` is for the service's first load, which nobody is watching.
    pub(super) fn build(
        &mut self,
        id: GenerationId,
        inputs: Arc<Inputs>,
        compiled: Arc<Compiled>,
        trigger: Trigger,
        is_boot: bool,
    ) -> Result<Built> {
        // A taken port refuses a load, but not a revert or a boot, where it only becomes a problem.
        let listener = match self.metrics.reserve(&inputs.settings.metrics) {
            Err(_) if is_boot || trigger == Trigger::Restore => None,
            reserved => reserved?,
        };
        let builder = self.filter().builder();
        let generation = builder.build(id, &compiled, &inputs.settings)?;
        Ok(Built { id, generation, trigger, inputs, compiled, listener, remarks: Vec::new() })
    }

    /// Does one slice of the attaching that `built` needs. A revert does not wait for that.
    pub(super) fn prepare(&self, built: &Built) -> Progress {
        if built.trigger == Trigger::Load {
            self.filter().prepare(&built.generation)
        } else {
            Progress::Finished
        }
    }

    pub(super) fn prepare_flows(&self, built: &mut Built) -> Poll<Option<Arrival>> {
        self.filter().prepare_flows(&mut built.generation, built.trigger)
    }

    pub(super) fn discard(&mut self, built: Built) {
        self.filter().discard(built.generation);
    }

    pub(super) fn switch(&mut self, built: Built) -> Result<()> {
        let Built { id, generation, trigger, inputs, compiled, listener, remarks } = built;
        self.filter().switch(generation, trigger)?;
        let settings = &inputs.settings;
        self.logging.set_level(settings.log.level);
        let policy = announce(id, &inputs, &compiled.summary);
        remarks.iter().for_each(|remark| tracing::warn!("{remark}"));
        self.remarks = remarks;

        let text = |error: anyhow::Error| format!("{error:#}");
        let problems = self.metrics.serve(&settings.metrics, listener).err().map(text).into_iter().collect();
        let mut warnings = compiled.summary.warnings.clone();
        warnings.extend(self.filter().warning().map(String::from));
        if settings.interfaces.is_empty() {
            warnings.push("nothing is filtered until the settings name some `interfaces`".into());
        }
        warnings.extend(self.socket.share_with(settings.control.group.as_deref()).err().map(text));
        self.in_force = Some(InForce { policy, leaves: self.leaves.count(compiled), problems, warnings });
        Ok(())
    }

    pub(super) fn withdraw(&mut self) -> Result<()> {
        self.filter().withdraw()?;
        self.in_force = None;
        Ok(())
    }

    /// What follows a change but need not delay its answer.
    pub(super) fn tidy(&self, is_settled: bool) {
        let anticipated = self.filter().anticipate();
        if self.filter().has_idle_generations() {
            bpf::wait_for_packets_in_flight();
        }
        let retired = self.filter().retire(is_settled);
        for error in [anticipated, retired].into_iter().filter_map(Result::err) {
            tracing::warn!("{error:#}");
        }
    }

    /// Frees the metrics port for the next daemon.
    pub(super) fn close(&mut self) -> Result<()> {
        self.metrics.serve(&Default::default(), None).context("cannot stop serving metrics")
    }
}

fn announce(id: GenerationId, inputs: &Inputs, summary: &Summary) -> PolicyStatus {
    tracing::info!(
        generation = id.0,
        rules = summary.rules,
        bytes = summary.bytes,
        compile_ms = summary.compile_ms,
        "loaded {} as generation {id}",
        printable_path(&inputs.settings.policy),
    );
    PolicyStatus {
        path: inputs.settings.policy.clone(),
        generation: id.0,
        digest: inputs.revision.digest().as_str().into(),
        loaded_at: unix_time(SystemTime::now()),
        last_good: false,
        rules: summary.rules as u64,
        diagram: diagram(summary),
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
