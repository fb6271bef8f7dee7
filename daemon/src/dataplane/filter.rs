//! Everything that the daemon has in the kernel: generations, the links that run them, and the flows.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::task::Poll;

use anyhow::Result;
use inplay_config::settings::Settings;
use rustc_hash::FxHashSet;

use super::GenerationId;
use super::flows::{self, Arrival, Flows, Pending};
use super::generation::{Legacy, Loaded, Pinned};
use super::links::{Changes, Coverage, Links, Progress, Reminder, Trigger};
use super::pins::{self, Pins};
use super::sets::{HeldTables, LiveSets};
use super::snapshot::{LatestSnapshot, Snapshot};
use super::totals::Totals;
use crate::compile::Compiled;
use crate::kernel::{Counters, Hook, KeptFlows};
use crate::support;

pub(crate) struct Filter {
    pins: Arc<Pins>,
    latest: LatestSnapshot,
    links: Links,
    current: Option<Loaded>,
    /// Other generations: replaced, refused halfway, or left by an earlier daemon.
    others: Vec<Pinned>,
    totals: Arc<Totals>,
    flows: Flows,
    sets: Arc<LiveSets>,
    coverage: Coverage,
    reminder: Option<Reminder>,
}

/// Builds a generation. That is slow, so it borrows nothing from the filter, which meanwhile goes on
/// following interfaces.
pub(crate) struct Builder {
    pins: Arc<Pins>,
    latest: LatestSnapshot,
    flows: Option<KeptFlows>,
    predecessor: Option<Arc<Counters>>,
    sets: Arc<LiveSets>,
    /// The hooks in use, whose programs the next generation is likely to need.
    hooks: BTreeSet<Hook>,
}

impl Builder {
    pub(crate) fn build(self, id: GenerationId, compiled: &Compiled, settings: &Settings) -> Result<Loaded> {
        let flows = flows::table_for(compiled, settings, self.flows, &self.pins.flows())?;
        let sets = self.sets.provide(&compiled.policy.live_sets)?;
        let directory = self.pins.generation(id);
        let legacy = Legacy { flows, sets, counters: self.predecessor };
        let loaded = Loaded::new(id, compiled, settings, legacy, &directory, self.latest);
        let verified = loaded.and_then(|mut loaded| loaded.verify(self.hooks).map(|()| loaded));
        verified.inspect_err(|_| drop(support::remove(&directory)))
    }
}

impl Filter {
    /// Takes over whatever an earlier daemon left, changing nothing that packets see.
    pub(crate) fn adopt(root: &Path, latest: LatestSnapshot) -> Result<Self> {
        let pins = Pins::open(root)?;
        let totals = Totals::read(&pins.totals()).unwrap_or_else(|error| {
            tracing::warn!("earlier counts are lost: {error:#}");
            Totals::default()
        });
        for id in &totals.includes {
            support::remove(&pins.generation(*id))?;
        }
        let others: Vec<Pinned> =
            pins.generations()?.into_iter().map(|id| Pinned::open(id, &pins.generation(id))).collect();
        let programs: Vec<_> = others.iter().flat_map(|other| other.programs.values().cloned()).collect();
        let links = Links::adopt(&pins, &programs)?;
        let in_force =
            others.iter().filter(|it| it.programs.values().any(|program| links.runs(program.id())));
        Ok(Self {
            flows: Flows::adopt(pins.flows(), in_force)?,
            links,
            sets: Arc::new(LiveSets::adopt(pins.live_sets(), others.iter().map(|other| &other.sets))),
            pins: Arc::new(pins),
            latest,
            current: None,
            others,
            totals: Arc::new(totals),
            coverage: Coverage::default(),
            reminder: None,
        })
    }

    /// What tells when [`Filter::follow`] is due.
    pub(crate) fn subscribe(&mut self) -> std::io::Result<Changes> {
        let (changes, reminder) = Changes::subscribe()?;
        self.reminder = Some(reminder);
        Ok(changes)
    }

    /// Sees to it that unfinished work is taken up again.
    fn note(&self, progress: Progress) -> Progress {
        if let (Progress::Unfinished, Some(reminder)) = (progress, &self.reminder) {
            reminder.give();
        }
        progress
    }

    pub(crate) fn warning(&self) -> Option<&str> {
        self.pins.warning.as_deref()
    }

    fn generations(&self) -> impl Iterator<Item = &Pinned> {
        self.others.iter().chain(self.current.iter().map(|current| &current.pinned))
    }

    fn is_in_force(&self, generation: &Pinned) -> bool {
        generation.programs.values().any(|program| self.links.runs(program.id()))
    }

    /// The generations that some interface runs.
    pub(crate) fn in_force(&self) -> Vec<GenerationId> {
        self.generations().filter(|it| self.is_in_force(it)).map(|it| it.id).collect()
    }

    pub(crate) fn latest_generation(&self) -> GenerationId {
        self.generations()
            .map(|it| it.id)
            .chain(self.totals.includes.iter().copied())
            .max()
            .unwrap_or_default()
    }

    pub(crate) fn is_attached(&self) -> bool {
        !self.links.is_empty()
    }

    pub(crate) fn live_sets(&self) -> Arc<LiveSets> {
        self.sets.clone()
    }

    pub(crate) fn builder(&self) -> Builder {
        Builder {
            pins: self.pins.clone(),
            latest: self.latest.clone(),
            flows: self.flows.kept(),
            predecessor: self.predecessor(),
            sets: self.sets.clone(),
            hooks: self.links.hooks().collect(),
        }
    }

    /// The counters of the generation whose rates the next one carries on: this daemon's, or what it found in force.
    fn predecessor(&self) -> Option<Arc<Counters>> {
        let found =
            || self.others.iter().filter(|other| self.is_in_force(other)).max_by_key(|other| other.id);
        let generation = self.current.as_ref().map(|current| &current.pinned).or_else(found)?;
        Some(generation.counters.as_ref()?.counters().clone())
    }

    /// Does one slice of the slow work that a [`Trigger::Load`] of `next` needs, and that `switch` would
    /// otherwise do all at once. Packets notice nothing, and anything else may be done between the slices.
    pub(crate) fn prepare(&mut self, next: &Loaded) -> Progress {
        self.links.prepare(next)
    }

    /// Starts to bring in the flows that `next` lacks, if any. The job tells what it has learned, if `next`
    /// starts to record flows. A [`Trigger::Load`] may have to ask again, for another slice of attaching.
    pub(crate) fn prepare_flows(&mut self, next: &mut Loaded, trigger: Trigger) -> Poll<Option<Arrival>> {
        let Some(table) = next.flows.clone() else { return Poll::Ready(None) };
        let interfaces = self.links.foresee(next);
        let handed_over = interfaces.iter().filter(|it| self.flows.are_handed_over(&table, it));
        if self.links.stand_by(next, handed_over) == Progress::Unfinished && trigger == Trigger::Load {
            return Poll::Pending;
        }
        Poll::Ready(self.flows.prepare(next, &interfaces))
    }

    /// Is ready once no flows are on their way into the table. `None` says that none are.
    pub(crate) fn flows_settled(&self) -> Option<Pending<()>> {
        self.flows.settled()
    }

    /// Puts `next` on the interfaces. On failure they all have what they had. What it leaves undone,
    /// [`Filter::follow`] finishes.
    pub(crate) fn switch(&mut self, mut next: Loaded, trigger: Trigger) -> Result<()> {
        self.predecessor().inspect(|predecessor| next.take_over(predecessor));
        let result = self.links.converge(&mut next, trigger).map(|(coverage, progress)| {
            self.note(progress);
            coverage.log_changes_since(&self.coverage);
            self.coverage = coverage;
        });
        if result.is_ok() {
            self.flows.succeed(&next);
            self.sets.put_in_force(&next.pinned.sets);
            self.others.extend(self.current.replace(next).map(|old| old.pinned));
        } else {
            self.discard(next);
        }
        self.post();
        result
    }

    /// Does one slice of bringing the links up to date with the interfaces that exist.
    pub(crate) fn follow(&mut self) -> Result<Progress> {
        let Some(current) = &mut self.current else { return self.links.sweep().map(|it| self.note(it)) };
        let (coverage, progress) = self.links.converge(current, Trigger::Follow)?;
        let gone = current.take_released();
        let has_moved = self.flows.follow(current);
        self.note(progress);
        let is_news = coverage != self.coverage || !gone.is_empty() || has_moved;
        coverage.log_changes_since(&self.coverage);
        self.coverage = coverage;
        let saved = if gone.is_empty() {
            Ok(())
        } else {
            let mut totals = Totals::clone(&self.totals);
            let lasting = self.lasting_names();
            for (name, counts) in gone {
                match lasting.contains(&*name) {
                    true => totals.add_interface(name, counts),
                    false => drop(totals.interfaces.remove(&name)),
                }
            }
            self.totals = Arc::new(totals);
            self.totals.write(&self.pins.totals())
        };
        if is_news {
            self.post();
        }
        saved.map(|()| progress)
    }

    /// Takes a generation that will not be used, for [`Filter::retire`] to free.
    pub(crate) fn discard(&mut self, unused: Loaded) {
        self.links.cancel();
        self.flows.cancel(self.current.as_ref());
        self.others.push(unused.pinned);
    }

    /// Clears up after a start that failed. What is in force stays.
    pub(crate) fn abandon(&mut self) {
        let cleared = if self.is_attached() { self.retire(false) } else { self.detach() };
        if let Err(error) = cleared {
            tracing::warn!("{error:#}");
        }
    }

    /// Verifies now the programs that an interface may need when it appears, which shortens its
    /// unfiltered moment.
    pub(crate) fn anticipate(&mut self) -> Result<()> {
        self.current.as_mut().map_or(Ok(()), |current| current.anticipate(&self.coverage))
    }

    pub(crate) fn has_idle_generations(&self) -> bool {
        self.others.iter().any(|other| !self.is_in_force(other))
    }

    /// Frees the generations that no interface runs; no packet may still be inside them. With
    /// `is_settled`, also frees the counts and flows that only a return to the last policy would want.
    pub(crate) fn retire(&mut self, is_settled: bool) -> Result<()> {
        let idle: Vec<&Pinned> = self.others.iter().filter(|other| !self.is_in_force(other)).collect();
        let mut totals = Totals::clone(&self.totals);
        totals.includes.retain(|id| self.pins.generation(*id).exists());
        totals.includes.extend(idle.iter().map(|generation| generation.id));
        idle.iter()
            .filter_map(|generation| generation.counters.as_ref())
            .for_each(|counters| totals.add(counters));
        if let Some(current) = self.current.as_ref().filter(|_| is_settled) {
            let counters = current.pinned.counters.iter();
            let hit: FxHashSet<_> =
                counters.flat_map(|it| it.keys()).filter(|key| totals.rules.contains_key(key)).collect();
            totals.rules.retain(|key, _| hit.contains(key));
            let lasting = self.lasting_names();
            totals.interfaces.retain(|name, _| lasting.contains(&**name));
            self.links.settle();
            if current.flows.is_none() {
                self.flows.forget()?;
            }
        }
        support::remove(&pins::staging(&self.pins.flows()))?;
        totals.write(&self.pins.totals())?;
        self.others.retain(|other| !totals.includes.contains(&other.id));
        self.totals = Arc::new(totals);
        self.post();
        Ok(self.totals.includes.iter().try_for_each(|id| support::remove(&self.pins.generation(*id)))?)
    }

    /// The interfaces whose counts are kept: those that are here, and those that the settings spell out, which
    /// carry on when they come back. Names under a glob can change without end.
    fn lasting_names(&self) -> BTreeSet<&str> {
        let patterns = self.current.iter().flat_map(|current| &current.settings.interfaces);
        let spelt_out = patterns.filter(|pattern| !pattern.is_glob()).map(|pattern| pattern.as_str());
        self.coverage.names.values().map(String::as_str).chain(spelt_out).collect()
    }

    /// The totals without the interfaces that are not here.
    fn present_totals(&self) -> Arc<Totals> {
        let present: BTreeSet<&String> = self.coverage.names.values().collect();
        let mut totals = self.totals.clone();
        if totals.interfaces.keys().any(|name| !present.contains(name)) {
            Arc::make_mut(&mut totals).interfaces.retain(|name, _| present.contains(name));
        }
        totals
    }

    /// Takes the filter off every interface at once. Of the attachments, which no longer do anything,
    /// [`Filter::follow`] removes those that take too long.
    pub(crate) fn withdraw(&mut self) -> Result<()> {
        self.links.vacate()?;
        self.sets.put_in_force(&HeldTables::default());
        self.others.extend(self.current.take().map(|old| old.pinned));
        self.coverage = Coverage::default();
        self.post();
        let progress = self.links.sweep()?;
        self.note(progress);
        Ok(())
    }

    /// Withdraws, and removes every attachment and pin, however long that takes.
    pub(crate) fn detach(&mut self) -> Result<()> {
        self.withdraw()?;
        while self.links.sweep()? == Progress::Unfinished {}
        self.sets.close();
        self.pins.remove_all()
    }

    fn post(&self) {
        self.latest.set(Snapshot {
            coverage: self.coverage.clone(),
            catalogue: self.current.as_ref().map(|current| current.catalogue.clone()),
            totals: self.present_totals(),
            counters: self.generations().filter_map(|generation| generation.counters.clone()).collect(),
            flows: self.current.as_ref().and_then(|current| current.flows.clone()),
            learner: self.current.as_ref().and_then(Loaded::learner),
        });
    }
}
