//! Changes to attachments that can be taken back.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::attachment::{Attachment, Site};
use super::device::Device;
use crate::kernel::bpf::{AttachPoint, Program};

enum Undo<'a> {
    Remove(Site),
    Swap(Site, Arc<Program>),
    Create(&'a Device, AttachPoint, Arc<Program>),
}

/// Dropping it keeps the changes.
pub(super) struct Transaction<'a> {
    directory: &'a Path,
    attachments: &'a mut BTreeMap<Site, Attachment>,
    undo: Vec<Undo<'a>>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(directory: &'a Path, attachments: &'a mut BTreeMap<Site, Attachment>) -> Self {
        Self { directory, attachments, undo: Vec::new() }
    }

    pub(super) fn has(&self, device: &Device, hook: AttachPoint) -> bool {
        self.attachments.contains_key(&Site { interface: device.index, hook })
    }

    /// Attaches `program` unless something of ours is on `hook` already.
    pub(super) fn create(&mut self, device: &Device, hook: AttachPoint, program: Arc<Program>) -> Result<()> {
        if !self.has(device, hook) {
            let site = Site { interface: device.index, hook };
            self.attachments.insert(site, Attachment::create(self.directory, device, hook, program)?);
            self.undo.push(Undo::Remove(site));
        }
        Ok(())
    }

    pub(super) fn swap(&mut self, site: Site, program: Arc<Program>) -> Result<()> {
        let attachment = self.attachments.get_mut(&site).context("nothing is attached")?;
        let old = attachment.program.clone();
        if old.as_ref().is_none_or(|old| old.id() != program.id()) {
            attachment.swap(program).context("the kernel refused to swap the program")?;
            self.undo.extend(old.map(|old| Undo::Swap(site, old)));
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, device: &'a Device, hook: AttachPoint) -> Result<()> {
        let site = Site { interface: device.index, hook };
        if let Some(attachment) = self.attachments.get(&site) {
            attachment.remove().context("cannot detach")?;
            self.undo.extend(attachment.program.clone().map(|old| Undo::Create(device, hook, old)));
            self.attachments.remove(&site);
        }
        Ok(())
    }

    pub(super) fn roll_back(mut self) {
        for step in std::mem::take(&mut self.undo).into_iter().rev() {
            let (result, carry_on) = match step {
                Undo::Remove(site) => (
                    self.attachments.remove(&site).map_or(Ok(()), |it| it.remove().map_err(Into::into)),
                    true,
                ),
                Undo::Swap(site, program) => (self.swap(site, program), true),
                // The next step would take away the TC filter that stands in for this one.
                Undo::Create(device, hook, program) => (self.create(device, hook, program), false),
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
