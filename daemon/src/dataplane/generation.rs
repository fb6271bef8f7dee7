//! One load of a policy into the kernel.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use inplay_common::field::Field;
use inplay_config::policy::Interface;
use inplay_config::settings::{Mode, Settings};
use serde::{Deserialize, Serialize};

use super::catalogue::Catalogue;
use super::links::{Coverage, Device, InterfaceState, Needs, Target};
use super::packet_log::PacketLog;
use super::snapshot::LatestSnapshot;
use super::totals::KeyedCounters;
use crate::compile::Compiled;
use crate::kernel::bpf::{AttachPoint, IfIndex, Program};
use crate::kernel::{self, FlowTable, Generation, LinkCounts};
use crate::support::private_directory;

/// What the uplinks that share flows are called. No interface can have this name.
pub(crate) const SHARED_UPLINKS: &str = "shared uplinks";

const MAPS: &str = "maps";
const PROGRAMS: [&str; 3] = ["xdp", "ingress", "egress"];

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
    pub programs: BTreeMap<&'static str, Arc<Program>>,
    pub counters: Option<Arc<KeyedCounters>>,
    _log: Option<PacketLog>,
}

impl Pinned {
    pub(crate) fn open(id: GenerationId, directory: &Path) -> Self {
        let program = |name| Some((name, Arc::new(Program::open(&directory.join(name)).ok()?)));
        let programs: BTreeMap<_, _> = PROGRAMS.into_iter().filter_map(program).collect();
        let counters = KeyedCounters::open(directory, &directory.join(MAPS));
        // Without programs it was cut short by a crash, and has counted nothing.
        if let Err(error) = &counters
            && !programs.is_empty()
        {
            tracing::warn!("the counts of generation {id} are lost: {error:#}");
        }
        Self { id, programs, counters: counters.ok().map(Arc::new), _log: None }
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
    /// The name that each interface was given, and whether it hides VLAN tags.
    assigned: BTreeMap<IfIndex, (String, bool)>,
    /// What renamed interfaces had counted under their old names.
    released: Vec<(String, LinkCounts)>,
}

impl Loaded {
    pub(crate) fn new(
        id: GenerationId,
        compiled: &Compiled,
        settings: &Settings,
        flows: Option<Arc<FlowTable>>,
        directory: &Path,
        latest: LatestSnapshot,
    ) -> Result<Self> {
        let (kernel, catalogue) = rayon::join(
            || Generation::load(compiled, &settings.into(), flows.as_deref()),
            || Arc::new(Catalogue::new(compiled)),
        );
        let mut kernel = kernel.context("the kernel refused the policy's tables")?;
        private_directory(&directory.join(MAPS))?;
        kernel.pin(&directory.join(MAPS))?;
        let counters = KeyedCounters::pin(kernel.counters(), catalogue.keys(), directory)?;
        let log =
            kernel.take_log().map(|log| PacketLog::start(log, catalogue.clone(), latest)).transpose()?;
        let needs = Needs {
            vlan: compiled.fields.contains(Field::Vlan),
            reject: kernel.rejects(),
            flows: flows.is_some(),
        };
        Ok(Self {
            pinned: Pinned { id, programs: BTreeMap::new(), counters: Some(Arc::new(counters)), _log: log },
            catalogue,
            settings: settings.clone(),
            flows,
            kernel,
            directory: directory.into(),
            needs,
            mentioned: compiled.lowered.interfaces.mentioned().to_vec(),
            assigned: BTreeMap::new(),
            released: Vec::new(),
        })
    }

    /// Forgets the interfaces that are not in `present`, and returns what they counted.
    pub(crate) fn release_all_but(
        &mut self,
        present: &BTreeMap<IfIndex, String>,
    ) -> Vec<(String, LinkCounts)> {
        for (index, (name, _)) in self.assigned.extract_if(.., |index, _| !present.contains_key(index)) {
            self.released.push((name, self.kernel.release(index.0)));
        }
        std::mem::take(&mut self.released)
    }

    pub(crate) fn anticipate(&mut self, coverage: &Coverage) -> Result<()> {
        let is_pending = coverage.interfaces.iter().any(|it| it.state == InterfaceState::Pending);
        let may_appear = is_pending || self.settings.interfaces.iter().any(|name| name.is_glob());
        self.verify(
            [AttachPoint::Egress, AttachPoint::Ingress, AttachPoint::Native]
                .into_iter()
                .filter(|_| may_appear),
        )
    }

    /// Has the kernel verify the programs for those of `hooks` that this generation can use.
    pub(crate) fn verify(&mut self, hooks: impl IntoIterator<Item = AttachPoint>) -> Result<()> {
        let may_use_xdp =
            self.settings.modes.values().chain([&self.settings.mode]).any(|mode| *mode != Mode::Tc);
        for hook in hooks {
            let is_usable = match hook {
                AttachPoint::Egress => self.needs.flows,
                AttachPoint::Ingress => true,
                AttachPoint::Native | AttachPoint::Generic => may_use_xdp,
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

    fn assign(&mut self, device: &Device, hides_tags: bool) -> Result<()> {
        let assignment = (device.name.clone(), hides_tags);
        match self.assigned.get(&device.index) {
            Some(old) if *old == assignment => return Ok(()),
            Some((old, _)) if *old != device.name => {
                self.released.push((old.clone(), self.kernel.release(device.index.0)))
            }
            _ => {}
        }
        let is_shared = self.settings.flows.shared.iter().any(|name| name.matches(&device.name));
        let info = kernel::DeviceInfo {
            ethernet: device.has_ethernet,
            hides_tags,
            flow_group: is_shared.then_some(SHARED_UPLINKS),
            ..kernel::DeviceInfo::ethernet(&device.name)
        };
        self.kernel.assign(device.index.0, &info)?;
        self.assigned.insert(device.index, assignment);
        Ok(())
    }

    fn program(&mut self, hook: AttachPoint) -> Result<Arc<Program>> {
        let [xdp, ingress, egress] = PROGRAMS;
        let (name, hook) = match hook {
            AttachPoint::Native | AttachPoint::Generic => (xdp, kernel::Hook::Xdp),
            AttachPoint::Ingress => (ingress, kernel::Hook::Ingress),
            AttachPoint::Egress => (egress, kernel::Hook::Egress),
        };
        if let Some(program) = self.pinned.programs.get(name) {
            return Ok(program.clone());
        }
        let program = Arc::new(Program::new(self.kernel.program(hook)?)?);
        // The next daemon needs it to take back a swap, and may not look a program up by its number.
        program.pin(&self.directory.join(name)).context("cannot pin a program")?;
        self.pinned.programs.insert(name, program.clone());
        Ok(program)
    }
}
