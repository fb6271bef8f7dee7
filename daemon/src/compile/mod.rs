//! From a written policy to a table that is ready to load. `check` and every load run the same code.

mod admission;
mod build;
mod error;
mod script;
mod summary;
mod table;

use std::time::Instant;

use inplay_common::decision::Decision;
use inplay_common::field::{Class, Field, FieldSet};
use inplay_common::key::Key;
use inplay_config::language::Policy;
pub use inplay_config::settings::Admission;
use inplay_diagram::FieldId;
use inplay_diagram::size::Gate;
use rayon::prelude::*;

use crate::explain::{Packet, Trace};
use crate::lower::{Interfaces, Lowered, NO};
use crate::prove;
pub use admission::AdmittedBy;
use build::{Builder, Refusal};
pub use error::CompileError;
pub use script::Script;
pub use summary::{Bound, Summary, approximately};
pub use table::Table;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The budget for the table, in bytes.
    pub max_memory: u64,
    pub admission: Admission,
    pub kind: Kind,
}

/// The kinds of table that may be built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Fastest,
    /// Only split diagrams, so that tests reach them with small policies.
    Split,
}

impl Default for Options {
    fn default() -> Self {
        Self::from(&inplay_config::settings::Settings::default())
    }
}

impl From<&inplay_config::settings::Settings> for Options {
    fn from(settings: &inplay_config::settings::Settings) -> Self {
        Self { max_memory: settings.max_memory.0, admission: settings.admission, kind: Kind::Fastest }
    }
}

#[derive(Debug)]
pub struct Compiled {
    pub policy: Policy,
    pub lowered: Lowered,
    /// What the table was built from, if that is not `lowered`.
    floored: Option<Lowered>,
    pub table: Table,
    pub script: Script,
    /// The fields that some rule examines. The others need not be put in a key.
    pub fields: FieldSet,
    pub summary: Summary,
}

/// Proves the policy's expectations, projects its size and builds its table.
pub fn compile(policy: Policy, options: &Options) -> Result<Compiled, CompileError> {
    let started = Instant::now();
    let interfaces = Interfaces::of([&policy]);
    if interfaces.mentioned().len() > Interfaces::MAX {
        return Err(CompileError::Interfaces(interfaces.mentioned().len()));
    }
    let lowered = Lowered::with_interfaces(&policy, interfaces);
    if let Some(named) = lowered.questions.ways_out().filter(|it| it.mentioned().len() > Interfaces::MAX) {
        return Err(CompileError::Interfaces(named.mentioned().len()));
    }
    prove::expectations(&policy, &lowered)?;

    let askers = lowered.askers();
    let (script, floored) = (Script::new(&policy, &lowered, &askers)?, lowered.floored(&askers));
    let tabled = floored.as_ref().unwrap_or(&lowered);
    let gates: Vec<Gate> = tabled.classes.par_iter().map(Gate::new).collect();
    let builder = Builder::new(tabled, &gates, options);
    let built = builder.build().map_err(|refusal| match refusal {
        Refusal::Unproved => CompileError::unproved(&policy, &lowered, &builder.ceiling(), options),
        Refusal::Unbuilt(error) => {
            CompileError::unbuilt(error, &policy, &lowered, &builder.ceiling(), options)
        }
    })?;
    let examined = gates.iter().flat_map(Gate::order).filter_map(|field| Field::ALL.get(field.0).copied());
    let fields = examined.fold(FieldSet::default(), FieldSet::with);
    let mut summary = Summary::new(&policy, tabled, &gates, &built, options);
    summary.warnings = prove::warnings(&policy, &lowered);
    summary.compile_ms = started.elapsed().as_micros() as f64 / 1000.0;
    drop(gates);
    Ok(Compiled { policy, lowered, floored, table: built.table, script, fields, summary })
}

impl Compiled {
    /// The decision for a packet and the steps that it took, by the kernel's own walk, if every answer is no.
    pub fn lookup(&self, class: Class, key: &Key) -> (Decision, u32) {
        self.lookup_asking(class, key, |_| NO)
    }

    /// The same, where `ask` gives the answer to the question at a field of `lowered`.
    pub fn lookup_asking(
        &self,
        class: Class,
        key: &Key,
        ask: impl FnMut(FieldId) -> u128,
    ) -> (Decision, u32) {
        let mut steps = 0;
        let look_up = |floor| {
            let (decision, taken) = self.table.lookup(class, key, floor);
            steps += taken;
            decision
        };
        (self.script.decide(class, look_up, ask), steps)
    }

    /// The decision for `packet` and its answers, the steps that it took, and the questions that were asked.
    pub fn decide(&self, packet: &Packet) -> (Decision, u32, Vec<FieldId>) {
        let (values, mut asked) = (packet.values(&self.lowered), Vec::new());
        let (decision, steps) =
            self.lookup_asking(packet.class(), &packet.key(&self.lowered.interfaces), |field| {
                asked.push(field);
                values[field.0]
            });
        (decision, steps, asked)
    }

    /// How `packet` gets its verdict.
    pub fn trace(&self, packet: &Packet) -> Trace {
        let (decision, steps, asked) = self.decide(packet);
        Trace::new(&self.lowered, packet, decision, steps, asked)
    }

    /// The leaves of the paper's trees for the diagrams, which is what `summary.bound` bounds. Counting
    /// takes about as long as compiling; `None` if there are too many to count.
    pub fn leaves(&self) -> Option<u128> {
        let tabled = self.floored.as_ref().unwrap_or(&self.lowered);
        let gates = Class::ALL.par_iter().flat_map(|class| self.table.gates(tabled, *class));
        let counts = gates.map(|gate| gate.leaves());
        counts.try_reduce(|| 0, u128::checked_add).map(|leaves| leaves.max(1))
    }
}
