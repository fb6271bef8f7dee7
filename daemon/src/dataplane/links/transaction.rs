//! Changes to attachments that can be taken back.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::attachment::Site;
use super::attachments::Attachments;
use super::device::Device;
use crate::kernel::bpf::{AttachPoint, Program};

enum Undo<'a> {
    Remove(Site),
    Swap(Site, Arc<Program>),
    Create(&'a Device, AttachPoint, Arc<Program>),
}

/// Dropping it keeps the changes.
pub(super) struct Transaction<'a> {
    attachments: &'a mut Attachments,
    undo: Vec<Undo<'a>>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(attachments: &'a mut Attachments) -> Self {
        Self { attachments, undo: Vec::new() }
    }

    pub(super) fn has(&self, site: Site) -> bool {
        self.attachments.has(site)
    }

    /// Attaches `program` unless something of ours is at `point` already.
    pub(super) fn create(
        &mut self,
        device: &Device,
        point: AttachPoint,
        program: Arc<Program>,
    ) -> Result<()> {
        if !self.has(device.at(point)) {
            self.attachments.create(device, point, program)?;
            self.undo.push(Undo::Remove(device.at(point)));
        }
        Ok(())
    }

    pub(super) fn swap(&mut self, site: Site, program: Arc<Program>) -> Result<()> {
        let attachment = self.attachments.get_mut(site)?;
        if !attachment.runs(&program) {
            let old = attachment.program.clone();
            attachment.swap(program).context("the kernel refused to swap the program")?;
            self.undo.extend(old.map(|old| Undo::Swap(site, old)));
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, device: &'a Device, point: AttachPoint) -> Result<()> {
        let old = self.attachments.remove(device.at(point)).context("cannot detach")?;
        self.undo.extend(old.map(|old| Undo::Create(device, point, old)));
        Ok(())
    }

    pub(super) fn roll_back(mut self) {
        for step in std::mem::take(&mut self.undo).into_iter().rev() {
            let (result, carry_on) = match step {
                Undo::Remove(site) => (self.attachments.remove(site).map(drop).map_err(Into::into), true),
                Undo::Swap(site, program) => (self.swap(site, program), true),
                // The next step would take away the TC filter that stands in for this one.
                Undo::Create(device, point, program) => (self.create(device, point, program), false),
            };
            if let Err(error) = result {
                tracing::error!("cannot take back a change to an interface: {error:#}");
                if !carry_on {
                    return;
                }
            }
        }
    }
}
