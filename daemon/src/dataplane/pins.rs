//! The pin directory, which keeps the filter and its counts alive while no daemon runs.
//!
//! ```text
//! manifest          the format's version, and whose network namespace this is
//! links/            one entry for each attachment
//! passing/          the programs of attachments that are not in use
//! generations/N/    the programs and counters of one load, and the rule that each counter is for
//! tally             the counts of generations that are gone
//! flows             the flow table
//! live-sets/        the journal of the live sets, whose tables are with the generations that use them
//! ```

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::mount::{MntFlags, MsFlags};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use serde::{Deserialize, Serialize};

use super::GenerationId;
use crate::kernel::bpf::{self, Link};
use crate::support::{decode, lock, private_directory, remove};

const VERSION: u32 = 1;
const USUAL_MOUNT: &str = "/sys/fs/bpf";

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Manifest {
    version: u32,
    /// The namespace's cookie. Interface indices mean nothing in another.
    namespace: u64,
    /// Whether we mounted a file system on this very directory.
    mounted: bool,
}

pub(crate) struct Pins {
    root: PathBuf,
    mounted: bool,
    /// Set when the pins will vanish with this process.
    pub warning: Option<String>,
    _lock: File,
}

impl Pins {
    pub(crate) fn exist(root: &Path) -> io::Result<bool> {
        root.join("manifest").try_exists()
    }

    /// Creates what is missing, down to the file system.
    pub(crate) fn open(root: &Path) -> Result<Self> {
        let mount =
            mount(root).with_context(|| format!("cannot mount a BPF file system for {}", root.display()))?;
        private_directory(root).with_context(|| format!("cannot create {}", root.display()))?;
        let mut pins = Self {
            root: root.into(),
            mounted: mount == Some(root),
            warning: mount.filter(|_| has_private_mounts()).map(|mount| {
                format!(
                    "{} was mounted in a private mount namespace (as `ip netns exec` makes), so the filter will not \
                     outlive it, even with --keep; use `nsenter --net`, or --pin-dir on a BPF file system mounted outside",
                    mount.display()
                )
            }),
            _lock: lock(File::open(root)?, root)?,
        };
        pins.claim()?;
        for directory in [pins.links(), pins.root.join("generations")] {
            private_directory(&directory)?;
        }
        Ok(pins)
    }

    fn claim(&mut self) -> Result<()> {
        let (path, namespace) = (self.root.join("manifest"), namespace()?);
        if let Some(bytes) = read(&path)? {
            let manifest: Manifest = decode(&bytes, VERSION, &path).context(
                "the filter there is left as it is; `inplay detach` of the version that loaded it removes it",
            )?;
            self.mounted |= manifest.mounted;
            if manifest.namespace == namespace {
                return Ok(());
            }
            let is_attached = |path: &PathBuf| {
                Link::open(path).and_then(|link| link.running()).is_ok_and(|it| it.is_some())
            };
            if entries(&self.links())?.iter().any(is_attached) {
                bail!(
                    "{} holds the filter of another network namespace; run this there, or give this one its own \
                     --pin-dir, --state-dir and --runtime-dir",
                    self.root.display()
                );
            }
            self.empty()?;
        } else if self.contents().iter().any(|path| path.exists()) {
            bail!("{} holds pins that are not inplay's; choose a directory of its own", self.root.display());
        }
        replace(&path, &serde_json::to_vec(&Manifest { version: VERSION, namespace, mounted: self.mounted })?)
    }

    pub(crate) fn links(&self) -> PathBuf {
        self.root.join("links")
    }

    pub(crate) fn passing(&self) -> PathBuf {
        self.root.join("passing")
    }

    pub(crate) fn totals(&self) -> PathBuf {
        self.root.join("tally")
    }

    pub(crate) fn flows(&self) -> PathBuf {
        self.root.join("flows")
    }

    pub(crate) fn live_sets(&self) -> PathBuf {
        self.root.join("live-sets")
    }

    pub(crate) fn generation(&self, id: GenerationId) -> PathBuf {
        self.root.join("generations").join(id.to_string())
    }

    pub(crate) fn generations(&self) -> io::Result<Vec<GenerationId>> {
        let number = |path: PathBuf| path.file_name()?.to_str()?.parse().ok().map(GenerationId);
        Ok(entries(&self.root.join("generations"))?.into_iter().filter_map(number).collect())
    }

    /// All that is ours besides the manifest. The directory may hold others' pins too.
    fn contents(&self) -> [PathBuf; 8] {
        let (totals, flows) = (self.totals(), self.flows());
        [
            self.links(),
            self.passing(),
            self.live_sets(),
            self.root.join("generations"),
            staging(&totals),
            staging(&flows),
            totals,
            flows,
        ]
    }

    fn empty(&self) -> io::Result<()> {
        self.contents().iter().try_for_each(|path| remove(path))
    }

    pub(crate) fn remove_all(&self) -> Result<()> {
        let removed = self.empty().and_then(|()| remove(&self.root.join("manifest")));
        removed.with_context(|| format!("cannot empty {}", self.root.display()))?;
        // Neither matters to the filter, and both may rightly fail if others use the place.
        if self.mounted {
            let _ = nix::mount::umount2(&self.root, MntFlags::MNT_DETACH);
        }
        let _ = fs::remove_dir(&self.root);
        Ok(())
    }
}

/// Where the successor of a pin waits until it is renamed over it.
pub(super) fn staging(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push("-next");
    name.into()
}

/// Pins `bytes` in place of what is at `path`, atomically.
pub(super) fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let next = staging(path);
    let pinned =
        remove(&next).and_then(|()| bpf::pin_bytes(bytes, &next)).and_then(|()| fs::rename(&next, path));
    pinned.with_context(|| format!("cannot pin {}", path.display()))
}

pub(super) fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    match bpf::read_pinned_bytes(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// A directory that does not exist has none.
pub(super) fn entries(directory: &Path) -> io::Result<Vec<PathBuf>> {
    match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        listing => listing?.map(|entry| Ok(entry?.path())).collect(),
    }
}

/// Puts `root` on a BPF file system. Returns where it had to mount one.
fn mount(root: &Path) -> Result<Option<&Path>> {
    let is_ready = || {
        let nearest = root.ancestors().find_map(|path| statfs(path).ok());
        nearest.is_some_and(|system| system.filesystem_type() == BPF_FS_MAGIC)
    };
    if is_ready() {
        return Ok(None);
    }
    let place = if root.starts_with(USUAL_MOUNT) { Path::new(USUAL_MOUNT) } else { root };
    private_directory(place)?;
    // Two daemons that start together must not mount over each other.
    let turn = File::open(place)?;
    turn.lock()?;
    if is_ready() {
        return Ok(None);
    }
    if !entries(place)?.is_empty() {
        bail!("the directory is not empty");
    }
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    nix::mount::mount(Some("bpf"), place, Some("bpf"), flags, Some("mode=700"))?;
    Ok(Some(place))
}

fn has_private_mounts() -> bool {
    let of = |process| fs::read_link(format!("/proc/{process}/ns/mnt"));
    // Where the first process may not be looked at, our parent is the next best witness.
    let outer = of(1).or_else(|_| of(std::os::unix::process::parent_id()));
    matches!((of(std::process::id()), outer), (Ok(ours), Ok(outer)) if ours != outer)
}

fn namespace() -> io::Result<u64> {
    const SO_NETNS_COOKIE: libc::c_int = 71;
    let socket = UnixDatagram::unbound()?;
    let (mut cookie, mut length) = (0_u64, size_of::<u64>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes to `cookie`.
    match unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &raw mut length,
        )
    } {
        0 => Ok(cookie),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_manifest_is_read() {
        let manifest: Manifest =
            decode(br#"{"version":1,"namespace":7,"mounted":false}"#, VERSION, "".as_ref()).unwrap();
        assert_eq!(manifest, Manifest { version: 1, namespace: 7, mounted: false });
    }
}
