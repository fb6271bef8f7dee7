//! Keeps our programs first at TC ingress.
//!
//! Any program there can end the chain, and the kernel lets a later one take the front. Ours is then moved
//! back. A tool that insists would answer in kind for ever, so after a few rounds it is reported instead.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Context, Result, bail};

use super::Target;
use super::attachment::Attachment;
use super::device::Device;
use super::slice::Slice;
use crate::kernel::Hook;
use crate::kernel::bpf::IfIndex;

/// How often the front of one interface is taken back between two loads.
pub(super) const ROUNDS: u32 = 3;

#[derive(Default)]
pub(super) struct Order {
    pub rounds: BTreeMap<IfIndex, u32>,
}

impl Order {
    /// `attachment` is that of `device` at TC ingress, and runs the program for `hook`.
    pub(super) fn keep_first(
        &mut self,
        device: &Device,
        attachment: &mut Attachment,
        hook: Hook,
        target: &mut impl Target,
        slice: &mut Slice,
    ) -> Result<()> {
        let Some(other) = attachment.overtaker().context("cannot list its TC programs")? else {
            return Ok(());
        };
        let overtaken =
            format!("another TC program (see `bpftool prog show id {}`) runs before the filter", other.0);
        let rounds = self.rounds.entry(device.index).or_default();
        if *rounds >= ROUNDS {
            bail!("{overtaken}, and keeps taking that place; have its tool attach it last, and reload");
        }
        if !slice.admits() {
            bail!(overtaken);
        }
        *rounds += 1;
        let started = Instant::now();
        attachment.move_to_front(|| target.twin(hook)).with_context(|| overtaken.clone())?;
        slice.charge(started);
        tracing::warn!(
            "{}: {overtaken}; the filter has moved back in front",
            inplay_config::text::printable(&device.name)
        );
        Ok(())
    }
}
