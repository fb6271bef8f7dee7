//! One program on one hook of one interface, recorded in the pin directory so that it outlives us.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use anyhow::{Context, Result, anyhow};

use super::device::Device;
use super::{clsact, plan};
use crate::kernel::bpf::{AttachPoint, IfIndex, Link, Program, ProgramId};

/// Lets tests take the path of older kernels on a newer one.
const WITHOUT_TCX: &str = "INPLAY_TEST_WITHOUT_TCX";
/// Marks, after an interface's index, that we added its clsact qdisc.
const QDISC: &str = "qdisc";
const HOOKS: [(AttachPoint, &str); 4] = [
    (AttachPoint::Egress, "egress"),
    (AttachPoint::Ingress, "ingress"),
    (AttachPoint::Native, "native"),
    (AttachPoint::Generic, "generic"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Site {
    pub interface: IfIndex,
    pub hook: AttachPoint,
}

impl Site {
    fn path(self, directory: &Path) -> PathBuf {
        let hook = HOOKS.iter().find(|(hook, _)| *hook == self.hook).map_or("", |(_, name)| name);
        directory.join(format!("{}-{hook}", self.interface.0))
    }

    pub(super) fn named(file_name: &str) -> Option<Self> {
        let (interface, hook) = file_name.split_once('-')?;
        let (hook, _) = *HOOKS.iter().find(|(_, name)| *name == hook)?;
        Some(Self { interface: IfIndex(interface.parse().ok()?), hook })
    }
}

#[derive(Debug)]
pub(super) struct Attachment {
    site: Site,
    /// The pinned link; for a clsact filter, which lasts by itself, an empty directory.
    record: PathBuf,
    link: Option<Link>,
    /// What it runs. Unknown if someone else has put a program there.
    pub program: Option<Arc<Program>>,
}

impl Attachment {
    pub(super) fn create(
        directory: &Path,
        device: &Device,
        hook: AttachPoint,
        program: Arc<Program>,
    ) -> Result<Self> {
        let site = Site { interface: device.index, hook };
        let record = site.path(directory);
        let is_tc = matches!(hook, AttachPoint::Ingress | AttachPoint::Egress);
        let link = match is_tc && std::env::var_os(WITHOUT_TCX).is_some() {
            true => Err(io::Error::from_raw_os_error(libc::EINVAL)),
            false => Link::create(&program, device.index, hook),
        };
        let link = match link {
            Ok(link) => {
                link.pin(&record).with_context(|| format!("cannot pin {}", record.display()))?;
                Some(link)
            }
            Err(error) if !is_tc => return Err(anyhow!(plan::xdp_failure(device, &error))),
            Err(error) if error.raw_os_error() != Some(libc::EINVAL) => {
                return Err(error).context("cannot attach at TC");
            }
            // The kernel knows no TCX.
            Err(_) => {
                if clsact::prepare(device.index, &device.name, hook)? {
                    fs::create_dir_all(directory.join(format!("{}-{QDISC}", device.index.0)))?;
                }
                // Recorded first: a crash must not leave a filter that `detach` cannot find.
                fs::create_dir_all(&record)?;
                if let Err(error) = clsact::set(device.index, hook, &program) {
                    fs::remove_dir(&record)?;
                    return Err(error).context("cannot add a TC filter");
                }
                None
            }
        };
        Ok(Self { site, record, link, program: Some(program) })
    }

    pub(super) fn open(directory: &Path, site: Site) -> Result<Self> {
        let record = site.path(directory);
        let link = (!record.is_dir()).then(|| Link::open(&record)).transpose();
        let link = link.with_context(|| format!("cannot open {}", record.display()))?;
        Ok(Self { site, record, link, program: None })
    }

    pub(super) fn is_link(&self) -> bool {
        self.link.is_some()
    }

    /// What the kernel says that it runs; nothing once it is off its interface.
    pub(super) fn running(&self) -> io::Result<Option<ProgramId>> {
        match &self.link {
            Some(link) => link.running(),
            None => clsact::running(self.site.interface, self.site.hook),
        }
    }

    pub(super) fn swap(&mut self, program: Arc<Program>) -> io::Result<()> {
        match &self.link {
            Some(link) => link.swap(&program)?,
            None => clsact::set(self.site.interface, self.site.hook, &program)?,
        }
        self.program = Some(program);
        Ok(())
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        match &self.link {
            Some(link) => link.detach()?,
            None => clsact::remove(self.site.interface, self.site.hook)?,
        }
        self.forget()
    }

    /// Removes only the record.
    pub(super) fn forget(&self) -> io::Result<()> {
        match if self.is_link() { fs::remove_file(&self.record) } else { fs::remove_dir(&self.record) } {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}

/// Removes the qdiscs that we added, where `is_used` says no and nobody else has filters on them.
pub(super) fn remove_idle_qdiscs(directory: &Path, is_used: impl Fn(IfIndex) -> bool) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if let Some((interface, QDISC)) = entry.file_name().to_string_lossy().split_once('-')
            && let Ok(interface) = interface.parse().map(IfIndex)
            && !is_used(interface)
            && clsact::remove_qdisc(interface)?
        {
            fs::remove_dir(entry.path())?;
        }
    }
    Ok(())
}
