//! The flow table's life across generations and daemons.
//!
//! A generation may need flows that its table does not have yet: those of a table of another size or format,
//! those whose keys it changes (`scopes`), and those of interfaces on which nothing was recorded (`learn`).
//! They are brought in twice: ahead of the switch, so that no open connection notices it, and after it, for
//! what only the old filter saw in between. That takes long with a million flows, so a `worker` does it, and
//! whoever is in a hurry need not wait.

mod conntrack;
mod learn;
mod scopes;
mod sockets;
mod worker;

use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use inplay_common::field::Field;
use inplay_common::flow::Flow;
use inplay_config::settings::Settings;
pub(crate) use learn::{Learned, Learner};
use scopes::{Rescoping, Scopes};
pub(crate) use worker::Pending;
use worker::Worker;

use super::generation::{Loaded, Pinned};
use super::links::Foreseen;
use super::pins;
use crate::compile::Compiled;
use crate::kernel::{FlowTable, KeptFlows, Options, bpf};
use crate::support;

/// The table that a generation needs, if any: `existing` while its size and format are right, else an empty
/// one, which is staged at `path`.
pub(super) fn table_for(
    compiled: &Compiled,
    settings: &Settings,
    existing: Option<KeptFlows>,
    path: &Path,
) -> Result<Option<Arc<FlowTable>>> {
    if !settings.flows.always && !compiled.fields.contains(Field::State) {
        return Ok(None);
    }
    let slots = FlowTable::slots_for(settings.flows.capacity.get());
    if let Some(KeptFlows::Current(table)) = existing
        && table.slots() == slots
    {
        return Ok(Some(table));
    }
    if slots < settings.flows.capacity.get() {
        tracing::warn!("flows.capacity is more than a table can have, so it has {slots} places");
    }
    let table = FlowTable::create(slots).context("cannot create the flow table")?;
    support::remove(&pins::staging(path))?;
    table.pin(&pins::staging(path))?;
    Ok(Some(Arc::new(table)))
}

/// The bringing in of flows ahead of a load. It tells what was learned, if recording starts anywhere.
pub(crate) type Arrival = Pending<Option<Learned>>;

pub(super) struct Flows {
    path: PathBuf,
    kept: Option<KeptFlows>,
    /// How each device that is still here last scoped its flows, even if it is filtered no more.
    scopes: Scopes,
    /// What was brought in for a generation that is not in force yet.
    ahead: Ahead,
    worker: Worker,
}

#[derive(Default)]
struct Ahead {
    /// The interfaces that were learned for.
    unrecorded: Scopes,
    /// Whether the table in use was given copies under other keys.
    has_copies: bool,
}

impl Flows {
    /// Takes over the table at `path`, which `in_force` have been filling.
    pub(super) fn adopt<'a>(path: PathBuf, in_force: impl Iterator<Item = &'a Pinned>) -> Result<Self> {
        let lost = |error: &_| tracing::warn!("the recorded flows are lost: {error}");
        Ok(Self {
            kept: path.exists().then(|| KeptFlows::open(&path).inspect_err(lost).ok()).flatten(),
            path,
            scopes: in_force.flat_map(Pinned::scopes).collect(),
            ahead: Ahead::default(),
            worker: Worker::start().context("cannot start a thread")?,
        })
    }

    pub(super) fn kept(&self) -> Option<KeptFlows> {
        self.kept.clone()
    }

    /// The kept table, if `next` is another.
    fn replaced_by(&self, next: &Arc<FlowTable>) -> Option<KeptFlows> {
        self.kept().filter(|kept| !matches!(kept, KeptFlows::Current(kept) if Arc::ptr_eq(kept, next)))
    }

    /// Whether a load that brings `scopes` may change a key.
    fn differs_from(&self, scopes: &Scopes) -> bool {
        self.kept.is_some() && scopes.iter().any(|(device, it)| self.scopes.get(device) != Some(it))
    }

    /// Whether `next` would look for the flows of `interface` elsewhere than they are recorded now.
    pub(super) fn are_handed_over(&self, next: &Arc<FlowTable>, interface: &Foreseen) -> bool {
        let has_other_keys = self.scopes.get(&interface.index()) != Some(&interface.profile.info().scoping());
        interface.records_flows && (has_other_keys || self.replaced_by(next).is_some())
    }

    /// Brings in the flows that `next` will need on `interfaces`, if it lacks any.
    pub(super) fn prepare(&mut self, next: &Loaded, interfaces: &[Foreseen]) -> Option<Arrival> {
        let scope = |it: &Foreseen| (it.index(), it.profile.info().scoping());
        let scopes: Scopes = interfaces.iter().map(scope).collect();
        let unrecorded = interfaces.iter().filter(|it| !it.records_flows || self.kept.is_none()).map(scope);
        let learner = Learner { scopes: unrecorded.collect(), ..next.learner()? };
        let old = self.replaced_by(&learner.table);
        let copies = old.is_none() && self.differs_from(&scopes);
        if old.is_none() && !copies && learner.scopes.is_empty() {
            return None;
        }
        self.ahead = Ahead { unrecorded: learner.scopes.clone(), has_copies: copies };
        let rescoping = Rescoping::new(&self.scopes, scopes);
        Some(self.worker.give(move || {
            let Learner { table, options, scopes } = &learner;
            if old.is_some() || copies {
                // These may have missed the standby recorder.
                bpf::wait_for_packets_in_flight();
            }
            let mut flows = old.map_or_else(Vec::new, |old| old.copy());
            if copies {
                flows = table.copy();
                flows.retain(|flow| rescoping.moves(flow));
            }
            // Whatever finds no room is tried again after the switch, and reported then.
            table.absorb(&rescoping.apply(flows), options);
            (!scopes.is_empty()).then(|| learner.learn(None))
        }))
    }

    /// Makes the table of `next`, which is in force by now, the one that is kept.
    pub(super) fn succeed(&mut self, next: &Loaded) {
        let Ahead { unrecorded, has_copies } = mem::take(&mut self.ahead);
        let Some(Learner { table, options, scopes }) = next.learner() else { return };
        let old = self.replaced_by(&table);
        let moves = has_copies || self.differs_from(&scopes);
        if (old.is_some() || self.kept.is_none())
            && let Err(error) = std::fs::rename(pins::staging(&self.path), &self.path)
        {
            tracing::warn!("flows will not outlast a restart: cannot pin {}: {error}", self.path.display());
        }
        self.kept = Some(KeptFlows::Current(table.clone()));
        let (rescoping, learner) = (self.rescope(scopes), Learner { table, options, scopes: unrecorded });
        if old.is_some() || moves || !learner.scopes.is_empty() {
            self.worker.give(move || {
                if moves {
                    relocate(&learner.table, &rescoping, &learner.options);
                }
                if let Some(old) = old {
                    absorb(&learner.table, &rescoping.apply(old.copy()), &learner.options);
                }
                let problems = learner.learn(None).problems;
                problems
                    .iter()
                    .for_each(|problem| tracing::warn!("open connections may be missed: {problem}"));
            });
        }
    }

    /// Moves the flows of the interfaces that `current` has come to know by other names. Says whether there
    /// are any such interfaces.
    pub(super) fn follow(&mut self, current: &Loaded) -> bool {
        let Some(learner) = current.learner() else { return false };
        let has_changed = |(device, now)| self.scopes.get(device).is_some_and(|before| before != now);
        let moves = learner.scopes.iter().any(has_changed);
        self.settle(learner, moves);
        moves
    }

    /// Takes back the copies that were made for a generation that will not be used.
    pub(super) fn cancel(&mut self, current: Option<&Loaded>) {
        if mem::take(&mut self.ahead).has_copies
            && let Some(learner) = current.and_then(Loaded::learner)
        {
            self.settle(learner, true);
        }
    }

    fn settle(&mut self, Learner { table, options, scopes }: Learner, moves: bool) {
        let rescoping = self.rescope(scopes);
        if moves {
            self.worker.give(move || relocate(&table, &rescoping, &options));
        }
    }

    fn rescope(&mut self, now: Scopes) -> Rescoping {
        let rescoping = Rescoping::new(&self.scopes, now.clone());
        self.scopes
            .retain(|device, _| now.contains_key(device) || nix::net::if_::if_indextoname(device.0).is_ok());
        self.scopes.extend(now);
        rescoping
    }

    /// Is ready when all that was begun is done, unless it is already.
    pub(super) fn settled(&self) -> Option<Pending<()>> {
        self.worker.is_busy().then(|| self.worker.give(|| ()))
    }

    pub(super) fn forget(&mut self) -> std::io::Result<()> {
        support::remove(&self.path)?;
        self.kept = None;
        Ok(())
    }
}

impl Loaded {
    /// For all its interfaces, if it records flows.
    pub(super) fn learner(&self) -> Option<Learner> {
        let table = self.flows.clone()?;
        Some(Learner { table, options: (&self.settings).into(), scopes: self.pinned.scopes().collect() })
    }
}

fn relocate(table: &FlowTable, rescoping: &Rescoping, options: &Options) {
    absorb(table, &rescoping.apply(table.take(|flow| rescoping.moves(flow))), options);
}

fn absorb(table: &FlowTable, flows: &[Flow], options: &Options) {
    match table.absorb(flows, options) {
        0 => {}
        homeless => tracing::warn!("{}", no_room(homeless)),
    }
}

fn no_room(flows: usize) -> String {
    format!("the flow table has no room for {flows} of the flows; raise flows.capacity")
}
