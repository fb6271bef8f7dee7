//! The flow table's life across generations and daemons.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use inplay_common::field::Field;
use inplay_config::settings::Settings;

use super::pins;
use crate::compile::Compiled;
use crate::kernel::{FlowTable, KeptFlows};
use crate::support;

pub(super) fn open(path: &Path) -> Option<KeptFlows> {
    let table = path.exists().then(|| KeptFlows::open(path))?;
    table.inspect_err(|error| tracing::warn!("the recorded flows are lost: {error}")).ok()
}

/// The table that a generation needs, if any: `existing` while its size and format are right, else a staged copy.
pub(super) fn table_for(
    compiled: &Compiled,
    settings: &Settings,
    existing: Option<KeptFlows>,
    path: &Path,
) -> Result<Option<Arc<FlowTable>>> {
    if !settings.flows.always && !compiled.fields.contains(Field::State) {
        return Ok(None);
    }
    let slots = settings.flows.capacity.get();
    if let Some(KeptFlows::Current(table)) = &existing
        && table.slots() == FlowTable::slots_for(slots)
    {
        return Ok(Some(table.clone()));
    }
    let table = FlowTable::create(slots).context("cannot create the flow table")?;
    if let Some(existing) = existing {
        table.absorb(&existing.copy(), &settings.into());
    }
    support::remove(&pins::staging(path))?;
    table.pin(&pins::staging(path))?;
    Ok(Some(Arc::new(table)))
}

/// Makes `next`, which is in use by now, the table that is kept.
pub(super) fn succeed(kept: &mut Option<KeptFlows>, next: Arc<FlowTable>, settings: &Settings, path: &Path) {
    if matches!(kept, Some(KeptFlows::Current(kept)) if Arc::ptr_eq(kept, &next)) {
        return;
    }
    // Flows went on being recorded in the old table after it was first copied.
    if let Some(old) = kept.replace(KeptFlows::Current(next.clone())) {
        next.absorb(&old.copy(), &settings.into());
    }
    if let Err(error) = std::fs::rename(pins::staging(path), path) {
        tracing::warn!("flows will not outlast a restart: cannot pin {}: {error}", path.display());
    }
}
