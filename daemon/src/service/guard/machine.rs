//! All that the guard needs of the world. The operator supplies the real one, and the model test another.

use std::path::Path;
use std::sync::Arc;

use crate::dataplane::{GenerationId, Trigger};
use crate::service::clock::Moment;
use crate::service::error::LoadError;
use crate::service::inputs::{Draft, Inputs, List, MarkedSettings};
use crate::service::ledger::Ledger;
use crate::service::revision::Revision;

pub(in crate::service) type Result<T = ()> = std::result::Result<T, LoadError>;

/// Inputs with their table.
pub(in crate::service) struct Ready<M: Machine> {
    pub inputs: Arc<Inputs>,
    pub table: Arc<M::Table>,
}

impl<M: Machine> Clone for Ready<M> {
    fn clone(&self) -> Self {
        Self { inputs: self.inputs.clone(), table: self.table.clone() }
    }
}

/// Reading, compiling and writing can take any time, and may end in [`LoadError::Interrupted`]. The calls on
/// the kernel do not, and they are all that the revert of a trial makes.
pub(in crate::service) trait Machine: Sized {
    type Table;
    /// A policy in the kernel that no packet meets yet.
    type Generation;

    /// The settings file, or without one the policy file.
    fn origin(&self) -> &Path;
    /// Whether the daemon runs from a settings file, as at boot, rather than from what somebody just typed.
    fn is_service(&self) -> bool;

    fn now(&self) -> Moment;
    /// Seconds since 1970.
    fn date(&self) -> u64;
    /// Slow calls are interrupted from this moment on.
    fn set_deadline(&mut self, deadline: Option<Moment>);

    fn read_settings(&mut self) -> Result<MarkedSettings>;
    fn read_policy(&mut self, settings: MarkedSettings) -> Result<Draft>;
    fn read_list(&mut self, path: &Path) -> Result<List>;
    fn read_stored(&mut self, revision: &Revision) -> Result<Draft>;
    fn compile(&mut self, draft: Draft) -> Result<Ready<Self>>;

    /// Stores `inputs` and writes `ledger`, which does not count until it is committed.
    fn stage(&mut self, ledger: &Ledger, inputs: Vec<Arc<Inputs>>) -> Result;
    /// After an error the staged ledger may still come to count.
    fn commit(&mut self) -> Result;

    fn is_attached(&self) -> bool;
    /// The generations that some interface runs.
    fn in_force(&self) -> Vec<GenerationId>;
    fn latest_generation(&self) -> GenerationId;
    fn build(&mut self, id: GenerationId, ready: &Ready<Self>, trigger: Trigger) -> Result<Self::Generation>;
    /// On failure what was in force still is.
    fn switch(&mut self, generation: Self::Generation) -> Result;
    fn discard(&mut self, generation: Self::Generation);
    /// Takes the filter off every interface.
    fn withdraw(&mut self) -> Result;
}
