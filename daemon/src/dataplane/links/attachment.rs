//! One program at one attach point of one interface, recorded in the pin directory so that it outlives us.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use anyhow::{Context, Result, anyhow};
use nix::sys::resource::{Resource, getrlimit};

use super::device::Device;
use super::{clsact, plan};
use crate::dataplane::pins;
use crate::kernel::bpf::{self, AttachPoint, IfIndex, Link, Program, ProgramId};
use crate::support;

/// Marks, after an interface's index, that we added its clsact qdisc.
pub(super) const QDISC: &str = "qdisc";
const POINTS: [(AttachPoint, &str); 6] = [
    (AttachPoint::Egress, "egress"),
    (AttachPoint::LastEgress, "last"),
    (AttachPoint::StandbyEgress, "standby"),
    (AttachPoint::Ingress, "ingress"),
    (AttachPoint::Native, "native"),
    (AttachPoint::Generic, "generic"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Site {
    pub interface: IfIndex,
    pub point: AttachPoint,
}

impl Device {
    pub(super) fn at(&self, point: AttachPoint) -> Site {
        Site { interface: self.index, point }
    }
}

impl Site {
    fn path(self, directory: &Path) -> PathBuf {
        let point = POINTS.iter().find(|(point, _)| *point == self.point).map_or("", |(_, name)| name);
        directory.join(format!("{}-{point}", self.interface.0))
    }

    pub(super) fn named(file_name: &str) -> Option<Self> {
        let (interface, point) = file_name.split_once('-')?;
        let (point, _) = *POINTS.iter().find(|(_, name)| *name == point)?;
        Some(Self { interface: IfIndex(interface.parse().ok()?), point })
    }
}

/// What keeps the program on the interface.
#[derive(Debug)]
enum Anchor {
    /// A pinned link. While descriptors are plentiful it is held open too, which keeps the filter on even if
    /// someone clears the BPF file system.
    Link(Option<Link>),
    /// A clsact filter, which lasts by itself.
    Filter,
}

impl Anchor {
    fn link(link: Link) -> Self {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
        Self::Link((u64::from(link.descriptor()) < limit / 2).then_some(link))
    }
}

#[derive(Debug)]
pub(super) struct Attachment {
    site: Site,
    /// The link's pin; for a clsact filter, an empty directory.
    record: PathBuf,
    anchor: Anchor,
    /// What it runs. Unknown if someone else has put a program there.
    pub program: Option<Arc<Program>>,
}

impl Attachment {
    pub(super) fn create(
        directory: &Path,
        device: &Device,
        point: AttachPoint,
        program: Arc<Program>,
    ) -> Result<Self> {
        let site = device.at(point);
        let record = site.path(directory);
        // Filters run after every link, so only a filter can follow them.
        let follows_filters =
            point == AttachPoint::LastEgress && !clsact::egress_programs(device.index)?.is_empty();
        let anchor = match (!follows_filters).then(|| Link::create(&program, device.index, point)) {
            Some(Ok(link)) => {
                link.pin(&record).with_context(|| format!("cannot pin {}", record.display()))?;
                Anchor::link(link)
            }
            Some(Err(error)) if point.is_xdp() => return Err(anyhow!(plan::xdp_failure(device, &error))),
            Some(Err(error)) if error.raw_os_error() != Some(libc::EINVAL) => {
                return Err(error).context("cannot attach at TC");
            }
            // Or the kernel knows no TCX.
            None | Some(Err(_)) => {
                if clsact::prepare(device.index, &device.name, point)? {
                    fs::create_dir_all(directory.join(format!("{}-{QDISC}", device.index.0)))?;
                }
                // Recorded first: a crash must not leave a filter that `detach` cannot find.
                fs::create_dir_all(&record)?;
                if let Err(error) = clsact::set(device.index, point, &program) {
                    fs::remove_dir(&record)?;
                    return Err(error).context("cannot add a TC filter");
                }
                Anchor::Filter
            }
        };
        Ok(Self { site, record, anchor, program: Some(program) })
    }

    /// `programs` are those that it may be running.
    pub(super) fn open(directory: &Path, site: Site, programs: &[Arc<Program>]) -> Result<Self> {
        let record = site.path(directory);
        // A crash may have cut `move_to_front` short.
        let anchor = if record.is_dir() {
            clsact::finish_moving(site.interface, site.point, programs).map(|()| Anchor::Filter)
        } else {
            support::remove(&pins::staging(&record)).and_then(|()| Link::open(&record)).map(Anchor::link)
        };
        let anchor = anchor.with_context(|| format!("cannot open {}", record.display()))?;
        Ok(Self { site, record, anchor, program: None })
    }

    pub(super) fn is_link(&self) -> bool {
        matches!(self.anchor, Anchor::Link(_))
    }

    fn with_link<T>(&self, work: impl FnOnce(&Link) -> io::Result<T>) -> io::Result<T> {
        match &self.anchor {
            Anchor::Link(Some(link)) => work(link),
            _ => work(&Link::open(&self.record)?),
        }
    }

    /// What the kernel says that it runs; nothing once it is off its interface.
    pub(super) fn running(&self) -> io::Result<Option<ProgramId>> {
        match self.anchor {
            Anchor::Link(_) => unless_missing(self.with_link(Link::running)),
            Anchor::Filter => clsact::running(self.site.interface, self.site.point),
        }
    }

    pub(super) fn runs(&self, program: &Program) -> bool {
        self.program.as_ref().is_some_and(|running| running.id() == program.id())
    }

    pub(super) fn swap(&mut self, program: Arc<Program>) -> io::Result<()> {
        match self.anchor {
            Anchor::Link(_) => self.with_link(|link| link.swap(&program))?,
            Anchor::Filter => clsact::set(self.site.interface, self.site.point, &program)?,
        }
        self.program = Some(program);
        Ok(())
    }

    /// The program that runs first at its TC attach point, if that is another.
    pub(super) fn overtaker(&self) -> io::Result<Option<ProgramId>> {
        let Site { interface, point } = self.site;
        let programs = match self.anchor {
            Anchor::Link(_) => bpf::tcx_programs(interface, point)?,
            Anchor::Filter => clsact::first_programs(interface, point)?,
        };
        Ok(programs
            .first()
            .copied()
            .filter(|first| self.program.as_ref().is_some_and(|it| it.id() != *first)))
    }

    /// Puts its program before all others at its TC attach point, with no moment in which it does not run.
    ///
    /// TCX can neither move a link nor hold one program twice, so a new link starts out with a `twin`.
    pub(super) fn move_to_front(&mut self, twin: impl FnOnce() -> Result<Arc<Program>>) -> Result<()> {
        let Site { interface, point } = self.site;
        let program = self.program.clone().context("its program is unknown")?;
        if !self.is_link() {
            return Ok(clsact::move_to_front(interface, point, &program)?);
        }
        let front = Link::create(&*twin()?, interface, point)?;
        let staged = pins::staging(&self.record);
        self.with_link(|old| {
            front.pin(&staged)?;
            fs::rename(&staged, &self.record)?;
            old.detach()
        })?;
        let swapped = front.swap(&program);
        self.anchor = Anchor::link(front);
        Ok(swapped?)
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        match self.anchor {
            Anchor::Link(_) => unless_missing(self.with_link(Link::detach))?,
            Anchor::Filter => clsact::remove(self.site.interface, self.site.point)?,
        }
        self.forget()
    }

    /// Removes only the record.
    pub(super) fn forget(&self) -> io::Result<()> {
        support::remove(&self.record)
    }
}

/// A link that was not held open is gone with its pin.
fn unless_missing<T: Default>(result: io::Result<T>) -> io::Result<T> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(T::default()),
        result => result,
    }
}
