//! All that we have attached, and the trick that keeps slow attaching and detaching out of a load's way.
//!
//! An attachment is *vacant* while it runs a program that passes everything. Packets cannot tell it from
//! none, so it can be made long before a load and removed long after, and the load itself is only swaps.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;
use std::{fs, io};

use anyhow::{Context, Result};

use super::attachment::{Attachment, QDISC, Site};
use super::clsact;
use super::device::{Device, Topology};
use super::slice::Slice;
use crate::dataplane::pins;
use crate::kernel::bpf::{AttachPoint, IfIndex, Program, ProgramId};
use crate::support;

/// The pins of the programs that pass everything, for TC and for XDP.
const PASSING: [&str; 2] = ["tc", "xdp"];

pub(super) struct Attachments {
    directory: PathBuf,
    by_site: BTreeMap<Site, Attachment>,
    /// They are pinned, so that the next daemon knows a vacant attachment for one.
    passing_directory: PathBuf,
    passing: [Option<Arc<Program>>; 2],
}

impl Attachments {
    /// Takes over what is recorded in `directory`. `programs` are those that it may be running.
    pub(super) fn adopt(
        directory: PathBuf,
        passing_directory: PathBuf,
        programs: &[Arc<Program>],
    ) -> Result<Self> {
        let passing = PASSING.map(|name| Program::open(&passing_directory.join(name)).ok().map(Arc::new));
        let mut by_site = BTreeMap::new();
        for entry in
            fs::read_dir(&directory).with_context(|| format!("cannot list {}", directory.display()))?
        {
            let Some(site) = Site::named(&entry?.file_name().to_string_lossy()) else { continue };
            let mut attachment = Attachment::open(&directory, site, programs)?;
            match attachment.running()? {
                None => attachment.forget()?,
                Some(id) => {
                    attachment.program =
                        programs.iter().chain(passing.iter().flatten()).find(|it| it.id() == id).cloned();
                    by_site.insert(site, attachment);
                }
            }
        }
        Ok(Self { directory, by_site, passing_directory, passing })
    }

    pub(super) fn has(&self, site: Site) -> bool {
        self.by_site.contains_key(&site)
    }

    pub(super) fn get_mut(&mut self, site: Site) -> Result<&mut Attachment> {
        self.by_site.get_mut(&site).context("nothing is attached")
    }

    /// What runs at `site`, if it is ours.
    pub(super) fn program(&self, site: Site) -> Option<ProgramId> {
        Some(self.by_site.get(&site)?.program.as_ref()?.id())
    }

    fn is_vacant(&self, attachment: &Attachment) -> bool {
        self.passing.iter().flatten().any(|program| attachment.runs(program))
    }

    /// Those that are not vacant.
    pub(super) fn occupied(&self) -> impl DoubleEndedIterator<Item = Site> {
        self.by_site.iter().filter(|(_, attachment)| !self.is_vacant(attachment)).map(|(site, _)| *site)
    }

    pub(super) fn runs(&self, program: ProgramId) -> bool {
        self.by_site.values().any(|it| it.program.as_ref().is_some_and(|ours| ours.id() == program))
    }

    pub(super) fn create(
        &mut self,
        device: &Device,
        point: AttachPoint,
        program: Arc<Program>,
    ) -> Result<()> {
        self.by_site.insert(device.at(point), Attachment::create(&self.directory, device, point, program)?);
        Ok(())
    }

    pub(super) fn create_vacant(&mut self, device: &Device, point: AttachPoint) -> Result<()> {
        let passing = self.passing(point)?;
        self.create(device, point, passing)
    }

    /// Returns what it ran, if that is known.
    pub(super) fn remove(&mut self, site: Site) -> io::Result<Option<Arc<Program>>> {
        self.by_site.get(&site).map_or(Ok(()), Attachment::remove)?;
        Ok(self.by_site.remove(&site).and_then(|attachment| attachment.program))
    }

    fn passing(&mut self, point: AttachPoint) -> Result<Arc<Program>> {
        let at = usize::from(point.is_xdp());
        if let Some(program) = &self.passing[at] {
            return Ok(program.clone());
        }
        let program = Program::passing(point).context("cannot load a program that passes everything")?;
        support::private_directory(&self.passing_directory)?;
        program.pin(&self.passing_directory.join(PASSING[at])).context("cannot pin a program")?;
        Ok(self.passing[at].insert(Arc::new(program)).clone())
    }

    /// Takes the programs out of all attachments that are not `kept`.
    pub(super) fn vacate_all_but(&mut self, kept: impl Fn(Site) -> bool) -> io::Result<()> {
        // In reverse, so that flows are recorded for as long as anything asks for them.
        let unwanted: Vec<Site> = self.occupied().rev().filter(|site| !kept(*site)).collect();
        for site in unwanted {
            let vacated =
                self.passing(site.point).and_then(|passing| Ok(self.get_mut(site)?.swap(passing)?));
            if vacated.is_err() {
                self.remove(site)?;
            }
        }
        Ok(())
    }

    /// Removes the vacant attachments that are not `reserved`, and the qdiscs that we added and nothing uses,
    /// unless they are on `spared` interfaces.
    pub(super) fn sweep(
        &mut self,
        reserved: &BTreeSet<Site>,
        spared: &BTreeSet<IfIndex>,
        slice: &mut Slice,
    ) -> io::Result<()> {
        let vacant = self.by_site.iter().filter(|(site, it)| self.is_vacant(it) && !reserved.contains(site));
        for site in vacant.map(|(site, _)| *site).collect::<Vec<_>>() {
            if !slice.admits() {
                return Ok(());
            }
            let started = Instant::now();
            self.remove(site)?;
            slice.charge(started);
        }
        for (interface, record) in self.unused_qdiscs()?.into_iter().filter(|(it, _)| !spared.contains(it)) {
            if !slice.admits() {
                return Ok(());
            }
            let started = Instant::now();
            if clsact::remove_qdisc(interface)? {
                fs::remove_dir(record)?;
                slice.charge(started);
            }
        }
        Ok(())
    }

    fn unused_qdiscs(&self) -> io::Result<Vec<(IfIndex, PathBuf)>> {
        let filters = self.by_site.iter().filter(|(_, attachment)| !attachment.is_link());
        let used: BTreeSet<IfIndex> = filters.map(|(site, _)| site.interface).collect();
        let mut unused = Vec::new();
        for record in pins::entries(&self.directory)? {
            if let Some((interface, QDISC)) =
                record.file_name().unwrap_or_default().to_string_lossy().split_once('-')
                && let Ok(interface) = interface.parse().map(IfIndex)
                && !used.contains(&interface)
            {
                unused.push((interface, record.clone()));
            }
        }
        Ok(unused)
    }

    /// Drops the attachments whose interface is gone, or that someone has taken off.
    pub(super) fn forget_lost(&mut self, topology: &Topology) -> io::Result<()> {
        let mut lost = Vec::new();
        for (site, attachment) in &mut self.by_site {
            match attachment.running()?.filter(|_| topology.has(site.interface)) {
                None => lost.push(*site),
                Some(id) => drop(attachment.program.take_if(|program| program.id() != id)),
            }
        }
        // A link follows its interface into another namespace, so it needs detaching.
        lost.into_iter().try_for_each(|site| self.remove(site).map(drop))
    }
}
