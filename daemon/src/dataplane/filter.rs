//! Everything that the daemon has in the kernel: generations, the links that run them, and the flows.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use inplay_config::settings::Settings;
use rustc_hash::FxHashSet;

use super::GenerationId;
use super::flows;
use super::generation::{Loaded, Pinned};
use super::links::{Links, Occasion, Standing};
use super::pins::{self, Pins};
use super::snapshot::{LatestSnapshot, Snapshot};
use super::tally::Tally;
use crate::compile::Compiled;
use crate::kernel::FlowTable;
use crate::kernel::bpf::Hook;
use crate::support;

/// How many interfaces that are gone keep their counts. Names under a glob can change without end.
const ABSENT_INTERFACES: usize = 256;

pub struct Filter {
    pins: Arc<Pins>,
    latest: LatestSnapshot,
    links: Links,
    current: Option<Loaded>,
    /// Other generations: replaced, refused halfway, or left by an earlier daemon.
    others: Vec<Pinned>,
    tally: Arc<Tally>,
    flows: Option<Arc<FlowTable>>,
    standing: Standing,
}

/// Builds a generation. That is slow, so it borrows nothing from the filter, which meanwhile goes on
/// following interfaces.
pub struct Builder {
    pins: Arc<Pins>,
    latest: LatestSnapshot,
    flows: Option<Arc<FlowTable>>,
    /// The hooks in use, whose programs the next generation is likely to need.
    hooks: BTreeSet<Hook>,
}

impl Builder {
    pub fn build(self, id: GenerationId, compiled: &Compiled, settings: &Settings) -> Result<Loaded> {
        let flows = flows::table_for(compiled, settings, self.flows, &self.pins.flows())?;
        let directory = self.pins.generation(id);
        let loaded = Loaded::new(id, compiled, settings, flows, &directory, self.latest);
        let verified = loaded.and_then(|mut loaded| loaded.verify(self.hooks).map(|()| loaded));
        verified.inspect_err(|_| drop(support::remove(&directory)))
    }
}

impl Filter {
    /// Takes over whatever an earlier daemon left, changing nothing that packets see.
    pub fn adopt(root: &Path, latest: LatestSnapshot) -> Result<Self> {
        let pins = Pins::open(root)?;
        let tally = Tally::read(&pins.tally()).unwrap_or_else(|error| {
            tracing::warn!("earlier counts are lost: {error:#}");
            Tally::default()
        });
        for id in &tally.includes {
            support::remove(&pins.generation(*id))?;
        }
        let others: Vec<Pinned> =
            pins.generations()?.into_iter().map(|id| Pinned::open(id, &pins.generation(id))).collect();
        let programs: Vec<_> = others.iter().flat_map(|other| other.programs.values().cloned()).collect();
        Ok(Self {
            links: Links::adopt(pins.links(), &programs)?,
            flows: flows::open(&pins.flows()),
            pins: Arc::new(pins),
            latest,
            current: None,
            others,
            tally: Arc::new(tally),
            standing: Standing::default(),
        })
    }

    pub fn warning(&self) -> Option<&str> {
        self.pins.warning.as_deref()
    }

    fn generations(&self) -> impl Iterator<Item = &Pinned> {
        self.others.iter().chain(self.current.iter().map(|current| &current.pinned))
    }

    fn is_in_force(&self, generation: &Pinned) -> bool {
        generation.programs.values().any(|program| self.links.runs(program.id()))
    }

    /// The generations that some interface runs.
    pub fn in_force(&self) -> Vec<GenerationId> {
        self.generations().filter(|it| self.is_in_force(it)).map(|it| it.id).collect()
    }

    pub fn latest_generation(&self) -> GenerationId {
        self.generations()
            .map(|it| it.id)
            .chain(self.tally.includes.iter().copied())
            .max()
            .unwrap_or_default()
    }

    pub fn is_attached(&self) -> bool {
        !self.links.is_empty()
    }

    pub fn has_flows(&self) -> bool {
        self.flows.is_some()
    }

    pub fn builder(&self) -> Builder {
        Builder {
            pins: self.pins.clone(),
            latest: self.latest.clone(),
            flows: self.flows.clone(),
            hooks: self.links.hooks().collect(),
        }
    }

    /// Puts `next` on the interfaces. On failure they all have what they had.
    pub fn switch(&mut self, mut next: Loaded, occasion: Occasion) -> Result<()> {
        let result = self.links.converge(&mut next, occasion).map(|standing| {
            standing.log_changes_since(&self.standing);
            self.standing = standing;
        });
        if result.is_ok() {
            if let Some(table) = next.flows.clone() {
                flows::succeed(&mut self.flows, table, &next.settings, &self.pins.flows());
            }
            self.others.extend(self.current.replace(next).map(|old| old.pinned));
        } else {
            self.discard(next);
        }
        self.post();
        result
    }

    /// Brings the links up to date with the interfaces that exist.
    pub fn follow(&mut self) -> Result<()> {
        let Some(current) = &mut self.current else { return Ok(()) };
        let standing = self.links.converge(current, Occasion::Follow)?;
        let gone = current.release_all_but(&standing.names);
        let is_news = standing != self.standing || !gone.is_empty();
        standing.log_changes_since(&self.standing);
        self.standing = standing;
        let saved = if gone.is_empty() {
            Ok(())
        } else {
            let mut tally = Tally::clone(&self.tally);
            gone.into_iter().for_each(|(name, counts)| tally.add_interface(name, counts));
            self.forget_absent_interfaces(&mut tally);
            self.tally = Arc::new(tally);
            self.tally.write(&self.pins.tally())
        };
        if is_news {
            self.post();
        }
        saved
    }

    /// Takes a generation that will not be used, for [`Filter::retire`] to free.
    pub fn discard(&mut self, unused: Loaded) {
        self.others.push(unused.pinned);
    }

    /// Clears up after a start that failed. What is in force stays.
    pub fn abandon(&mut self) {
        let cleared = if self.is_attached() { self.retire(false) } else { self.detach() };
        if let Err(error) = cleared {
            tracing::warn!("{error:#}");
        }
    }

    /// Verifies now the programs that an interface may need when it appears, which shortens its
    /// unfiltered moment.
    pub fn anticipate(&mut self) -> Result<()> {
        self.current.as_mut().map_or(Ok(()), |current| current.anticipate(&self.standing))
    }

    pub fn has_idle_generations(&self) -> bool {
        self.others.iter().any(|other| !self.is_in_force(other))
    }

    /// Frees the generations that no interface runs; no packet may still be inside them. With
    /// `is_settled`, also frees the counts and flows that only a return to the last policy would want.
    pub fn retire(&mut self, is_settled: bool) -> Result<()> {
        let idle: Vec<&Pinned> = self.others.iter().filter(|other| !self.is_in_force(other)).collect();
        let mut tally = Tally::clone(&self.tally);
        tally.includes.retain(|id| self.pins.generation(*id).exists());
        tally.includes.extend(idle.iter().map(|generation| generation.id));
        idle.iter().filter_map(|generation| generation.meter.as_ref()).for_each(|meter| tally.add(meter));
        if let Some(current) = self.current.as_ref().filter(|_| is_settled) {
            let meters = current.pinned.meter.iter();
            let hit: FxHashSet<_> =
                meters.flat_map(|it| it.keys()).filter(|key| tally.rules.contains_key(key)).collect();
            tally.rules.retain(|key, _| hit.contains(key));
            tally.interfaces.retain(|name, _| current.settings.filters(name));
            self.forget_absent_interfaces(&mut tally);
            if current.flows.is_none() {
                support::remove(&self.pins.flows())?;
                self.flows = None;
            }
        }
        support::remove(&pins::staging(&self.pins.flows()))?;
        tally.write(&self.pins.tally())?;
        self.others.retain(|other| !tally.includes.contains(&other.id));
        self.tally = Arc::new(tally);
        self.post();
        Ok(self.tally.includes.iter().try_for_each(|id| support::remove(&self.pins.generation(*id)))?)
    }

    fn forget_absent_interfaces(&self, tally: &mut Tally) {
        let present: BTreeSet<&String> = self.standing.names.values().collect();
        if tally.interfaces.len() > present.len() + ABSENT_INTERFACES {
            tally.interfaces.retain(|name, _| present.contains(name));
        }
    }

    /// Takes the filter off every interface.
    pub fn withdraw(&mut self) -> Result<()> {
        self.links.detach_all()?;
        self.others.extend(self.current.take().map(|old| old.pinned));
        self.standing = Standing::default();
        self.post();
        Ok(())
    }

    /// Withdraws, and removes every pin.
    pub fn detach(&mut self) -> Result<()> {
        self.withdraw()?;
        self.pins.remove_all()
    }

    fn post(&self) {
        self.latest.set(Snapshot {
            standing: self.standing.clone(),
            catalogue: self.current.as_ref().map(|current| current.catalogue.clone()),
            tally: self.tally.clone(),
            meters: self.generations().filter_map(|generation| generation.meter.clone()).collect(),
            flows: self.current.as_ref().and_then(|current| current.flows.clone()),
        });
    }
}
