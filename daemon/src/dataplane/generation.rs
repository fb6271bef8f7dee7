//! One load of a policy into the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use inplay_common::field::Field;
use inplay_config::language::Interface;
use inplay_config::settings::{Mode, Settings};
use serde::{Deserialize, Serialize};

use super::catalogue::Catalogue;
use super::links::{Coverage, HostWatch, InterfaceState, Needs, Profile, Target};
use super::packet_log::PacketLog;
use super::sets::HeldTables;
use super::snapshot::LatestSnapshot;
use super::totals::KeyedCounters;
use crate::compile::Compiled;
use crate::kernel::bpf::{IfIndex, Program};
use crate::kernel::{self, Counters, FlowTable, Generation, Hook, LinkCounts, Scoping, Station};
use crate::support::private_directory;

/// What the uplinks that share flows are called. No interface can have this name.
pub(crate) const SHARED_UPLINKS: &str = "shared uplinks";

const MAPS: &str = "maps";
const PROGRAMS: [(Hook, &str); 5] = [
    (Hook::Xdp, "xdp"),
    (Hook::Ingress, "ingress"),
    (Hook::Port, "port"),
    (Hook::Egress, "egress"),
    (Hook::LastEgress, "last"),
];

/// The number of a load. It names the load's kernel objects, and is never used twice while they last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct GenerationId(pub u64);

impl fmt::Display for GenerationId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What remains of a generation for as long as it is pinned.
pub(crate) struct Pinned {
    pub id: GenerationId,
    pub programs: BTreeMap<Hook, Arc<Program>>,
    pub counters: Option<Arc<KeyedCounters>>,
    pub sets: HeldTables,
    _log: Option<PacketLog>,
    _watch: Option<HostWatch>,
}

/// What a generation gets from those before it.
pub(super) struct Legacy {
    pub flows: Option<Arc<FlowTable>>,
    pub sets: HeldTables,
    /// Those of the generation in force, which also know what its rates have left.
    pub counters: Option<Arc<Counters>>,
}

impl Pinned {
    pub(crate) fn open(id: GenerationId, directory: &Path) -> Self {
        let program = |(hook, name)| Some((hook, Arc::new(Program::open(&directory.join(name)).ok()?)));
        let programs: BTreeMap<_, _> = PROGRAMS.into_iter().filter_map(program).collect();
        let counters = KeyedCounters::open(directory, &directory.join(MAPS));
        // Without programs it was cut short by a crash, and has counted nothing.
        if let Err(error) = &counters
            && !programs.is_empty()
        {
            tracing::warn!("the counts of generation {id} are lost: {error:#}");
        }
        Self {
            id,
            programs,
            counters: counters.ok().map(Arc::new),
            sets: HeldTables::open(directory),
            _log: None,
            _watch: None,
        }
    }

    /// How each of its interfaces scopes its flows.
    pub(super) fn scopes(&self) -> impl Iterator<Item = (IfIndex, Scoping)> {
        self.counters.iter().flat_map(|keyed| keyed.counters.scopes())
    }
}

impl Profile {
    pub(super) fn info(&self) -> kernel::DeviceInfo<'_> {
        kernel::DeviceInfo {
            name: &self.name,
            alias: self.alias.as_deref(),
            ethernet: self.ethernet,
            hides_tags: self.hides_tags,
            bond: self.bond.as_deref(),
            flow_group: self.is_shared_uplink.then_some(SHARED_UPLINKS),
            answers_for: self.answers_for,
        }
    }
}

/// A generation that this daemon built, and can put on more interfaces.
pub(crate) struct Loaded {
    pub pinned: Pinned,
    pub catalogue: Arc<Catalogue>,
    pub settings: Settings,
    pub flows: Option<Arc<FlowTable>>,
    kernel: Generation,
    directory: PathBuf,
    needs: Needs,
    /// What the policy's `in` clauses name.
    mentioned: Vec<Interface>,
    assigned: BTreeMap<IfIndex, Profile>,
    twins: BTreeMap<Hook, Arc<Program>>,
    /// What interfaces that are gone or renamed had counted.
    released: Vec<(String, LinkCounts)>,
}

impl Loaded {
    pub(super) fn new(
        id: GenerationId,
        compiled: &Compiled,
        settings: &Settings,
        Legacy { flows, sets, counters }: Legacy,
        directory: &Path,
        latest: LatestSnapshot,
    ) -> Result<Self> {
        let (kernel, catalogue) = rayon::join(
            || {
                Generation::load_with(
                    compiled,
                    &settings.into(),
                    flows.as_deref(),
                    sets.tables.clone(),
                    counters.as_deref(),
                )
            },
            || Arc::new(Catalogue::new(compiled)),
        );
        let mut kernel = kernel.context("the kernel refused the policy's tables")?;
        private_directory(&directory.join(MAPS))?;
        kernel.pin(&directory.join(MAPS))?;
        sets.pin(directory)?;
        let counters = KeyedCounters::pin(kernel.counters(), catalogue.keys(), directory)?;
        let log =
            kernel.take_log().map(|log| PacketLog::start(log, catalogue.clone(), latest)).transpose()?;
        let ways_out = compiled.lowered.questions.ways_out().cloned().unwrap_or_default();
        let watch = HostWatch::start(kernel.host_tables().clone(), ways_out)?;
        let needs = Needs {
            vlan: compiled.fields.contains(Field::Vlan),
            reject: kernel.rejects(),
            state: compiled.fields.contains(Field::State),
            flows: flows.is_some(),
        };
        Ok(Self {
            pinned: Pinned {
                id,
                programs: BTreeMap::new(),
                counters: Some(Arc::new(counters)),
                sets,
                _log: log,
                _watch: watch,
            },
            catalogue,
            settings: settings.clone(),
            flows,
            kernel,
            directory: directory.into(),
            needs,
            mentioned: compiled.lowered.interfaces.mentioned().to_vec(),
            assigned: BTreeMap::new(),
            twins: BTreeMap::new(),
            released: Vec::new(),
        })
    }

    pub(crate) fn take_over(&self, predecessor: &Counters) {
        self.kernel.take_over(predecessor);
    }

    /// What the interfaces that were released since the last call had counted, by name.
    pub(crate) fn take_released(&mut self) -> Vec<(String, LinkCounts)> {
        std::mem::take(&mut self.released)
    }

    pub(crate) fn anticipate(&mut self, coverage: &Coverage) -> Result<()> {
        let is_pending = coverage.interfaces.iter().any(|it| it.state == InterfaceState::Pending);
        let may_appear = is_pending || self.settings.interfaces.iter().any(|name| name.is_glob());
        self.verify([Hook::Egress, Hook::Ingress, Hook::Xdp].into_iter().filter(|_| may_appear))
    }

    /// Has the kernel verify the programs for those of `hooks` that this generation can use.
    pub(crate) fn verify(&mut self, hooks: impl IntoIterator<Item = Hook>) -> Result<()> {
        let may_use_xdp =
            self.settings.modes.values().chain([&self.settings.mode]).any(|mode| *mode != Mode::Tc);
        for hook in hooks {
            let is_usable = match hook {
                Hook::Egress | Hook::LastEgress => self.needs.flows,
                Hook::Ingress | Hook::Port => true,
                Hook::Xdp => may_use_xdp,
            };
            if is_usable {
                self.program(hook)?;
            }
        }
        Ok(())
    }
}

impl Target for Loaded {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn needs(&self) -> Needs {
        self.needs
    }

    fn mentioned(&self) -> &[Interface] {
        &self.mentioned
    }

    fn assign(&mut self, interface: IfIndex, profile: &Profile) -> Result<()> {
        match self.assigned.get(&interface) {
            Some(old) if old == profile => return Ok(()),
            Some(old) if old.name != profile.name => {
                self.released.push((old.name.clone(), self.kernel.release(interface.0)))
            }
            _ => {}
        }
        self.kernel.assign(interface.0, &profile.info())?;
        self.assigned.insert(interface, profile.clone());
        Ok(())
    }

    fn release_all_but(&mut self, is_kept: impl Fn(IfIndex) -> bool) {
        for (interface, profile) in self.assigned.extract_if(.., |interface, _| !is_kept(*interface)) {
            self.released.push((profile.name, self.kernel.release(interface.0)));
        }
    }

    fn set_surroundings(
        &mut self,
        masters: &BTreeMap<IfIndex, IfIndex>,
        stations: &BTreeSet<Station>,
    ) -> Result<()> {
        self.kernel.set_ports(&masters.iter().map(|(port, master)| (port.0, master.0)).collect())?;
        Ok(self.kernel.set_stations(stations)?)
    }

    fn program(&mut self, hook: Hook) -> Result<Arc<Program>> {
        if let Some(program) = self.pinned.programs.get(&hook) {
            return Ok(program.clone());
        }
        let program = if hook == Hook::LastEgress {
            // TCX cannot hold one program twice, so this is a twin, which takes the first one's place in `kernel`.
            self.program(Hook::Egress)?;
            self.kernel.twin(hook)?
        } else {
            self.kernel.program(hook)?
        };
        let program = Arc::new(Program::new(program)?);
        let name = PROGRAMS.iter().find(|(other, _)| *other == hook).map_or("", |(_, name)| name);
        // The next daemon needs it to take back a swap, and may not look a program up by its number.
        program.pin(&self.directory.join(name)).context("cannot pin a program")?;
        self.pinned.programs.insert(hook, program.clone());
        Ok(program)
    }

    fn twin(&mut self, hook: Hook) -> Result<Arc<Program>> {
        if let Some(twin) = self.twins.get(&hook) {
            return Ok(twin.clone());
        }
        // The twin takes its place in `kernel`.
        self.program(hook)?;
        let twin = Arc::new(Program::new(self.kernel.twin(hook)?)?);
        self.twins.insert(hook, twin.clone());
        Ok(twin)
    }
}
