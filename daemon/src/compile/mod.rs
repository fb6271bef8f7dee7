//! From a written policy to a table that is ready to load. `check` and every load run the same code.

mod admission;
mod error;
mod summary;

use std::time::Instant;

use inplay_common::decision::Decision;
use inplay_common::field::{Class, Field, FieldSet};
use inplay_common::key::{Key, lanes};
use inplay_config::policy::Policy;
pub use inplay_config::settings::Admission;
use inplay_diagram::flat::{self, Source, Table};
use inplay_diagram::size::Gate;
use rayon::prelude::*;

use crate::explain::{Packet, Trace};
use crate::lower::{Interfaces, Lowered};
use crate::prove;
pub use admission::AdmittedBy;
pub use error::CompileError;
pub use summary::{Bound, Summary, approximately};

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The budget for the table, in bytes.
    pub max_memory: u64,
    pub admission: Admission,
}

impl Default for Options {
    fn default() -> Self {
        Self::from(&inplay_config::settings::Settings::default())
    }
}

impl From<&inplay_config::settings::Settings> for Options {
    fn from(settings: &inplay_config::settings::Settings) -> Self {
        Self { max_memory: settings.max_memory.0, admission: settings.admission }
    }
}

#[derive(Debug)]
pub struct Compiled {
    pub policy: Policy,
    pub lowered: Lowered,
    pub table: Table,
    /// The fields that some rule examines. The others need not be put in a key.
    pub fields: FieldSet,
    pub summary: Summary,
}

/// Proves the policy's expectations, projects its size and builds its table.
pub fn compile(policy: Policy, options: &Options) -> Result<Compiled, CompileError> {
    let started = Instant::now();
    let lowered = Lowered::new(&policy);
    if lowered.interfaces.mentioned().len() > Interfaces::MAX {
        return Err(CompileError::Interfaces(lowered.interfaces.mentioned().len()));
    }

    prove::expectations(&policy, &lowered)?;

    let gates: Vec<Gate> = lowered.classes.par_iter().map(Gate::new).collect();
    let orders: Vec<_> = gates.iter().map(Gate::order).collect();
    let source = |class: Class| Source {
        policy: lowered.class(class),
        lanes: Field::ALL.iter().map(|field| lanes(*field, class.family)).collect(),
        order: &orders[class.index()],
        rare: class.later_fragment,
    };
    let sources = Class::ALL.map(source);
    let projection = admission::project(&gates, &sources, options.max_memory);
    if projection.admitted_by == AdmittedBy::Build && options.admission == Admission::Bound {
        return Err(CompileError::unproved(&policy, &lowered, projection, options));
    }

    let table = flat::compile(&sources, |decision| decision.leaf(), options.max_memory)
        .map_err(|error| CompileError::unbuilt(error, &policy, &lowered, &projection, options))?;
    let examined = orders.iter().flatten().map(|field| Field::ALL[field.0]);
    let fields = examined.fold(FieldSet::default(), FieldSet::with);
    let mut summary = Summary::new(&policy, &lowered, &gates, &table, projection.admitted_by, options);
    summary.warnings = prove::warnings(&policy, &lowered);
    summary.compile_ms = started.elapsed().as_micros() as f64 / 1000.0;
    drop(gates);
    Ok(Compiled { policy, lowered, table, fields, summary })
}

impl Compiled {
    /// The decision for a packet and the steps that it took, by the kernel's own walk.
    pub fn lookup(&self, class: Class, key: &Key) -> (Decision, u32) {
        let found = self.table.lookup(class.index(), key);
        (Decision::from_leaf(found.leaf), found.steps)
    }

    /// How `packet` gets its verdict.
    pub fn trace(&self, packet: &Packet) -> Trace {
        let (decision, steps) = self.lookup(packet.class(), &packet.key(&self.lowered.interfaces));
        Trace::new(&self.lowered, packet, decision, steps)
    }

    /// The leaves of the paper's trees for the diagrams, which is what `summary.bound` bounds. Counting
    /// takes about as long as compiling; `None` if there are too many to count.
    pub fn leaves(&self) -> Option<u128> {
        let parts = Class::ALL.iter().flat_map(|class| {
            self.table.parts(class.index()).iter().map(|part| (self.lowered.class(*class), part))
        });
        let parts: Vec<_> = parts.collect();
        let counts =
            parts.par_iter().map(|(policy, part)| Gate::of_rules(policy, part.iter().copied()).leaves());
        counts.try_reduce(|| 0, u128::checked_add).map(|leaves| leaves.max(1))
    }
}
