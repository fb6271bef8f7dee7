//! The state directory: the ledger, and a copy of every revision that it mentions.
//!
//! A file is complete and on the disk before it takes its name, and a revision before the ledger that
//! mentions it.

use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use inplay_config::policy::Snapshot;
use inplay_config::settings::Settings;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::inputs::{Inputs, marks};
use super::ledger::{Ledger, Revision};
use crate::support::{decode, lock, private_directory};

const VERSION: u32 = 1;
const LEDGER: &str = "ledger.json";
const REVISION: &str = "revision-";
const UNFINISHED: &str = "unfinished-";

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// The content of a revision, as it was read.
#[derive(Serialize, Deserialize)]
struct Content {
    settings: Settings,
    files: Snapshot,
}

pub(super) struct Store {
    directory: PathBuf,
    handle: File,
}

/// A ledger that is on the disk, but does not count until it is committed.
pub(super) struct Staged<'a> {
    store: &'a Store,
    file: NamedTempFile,
}

impl Staged<'_> {
    pub(super) fn commit(self) -> Result<()> {
        self.store.publish(self.file, LEDGER)
    }
}

impl Store {
    pub(super) fn open(directory: &Path) -> Result<Self> {
        let handle = private_directory(directory).and_then(|()| File::open(directory));
        let handle = handle.with_context(|| format!("cannot open {}", directory.display()))?;
        Ok(Self { directory: directory.into(), handle: lock(handle, directory)? })
    }

    /// A ledger that cannot be read is set aside, so that the next one does not overwrite it.
    pub(super) fn ledger(&self) -> Result<Ledger> {
        let path = self.directory.join(LEDGER);
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Ledger::default()),
            bytes => {
                let bytes = bytes.with_context(|| format!("cannot read {}", path.display()))?;
                decode(&bytes, VERSION, &path)
                    .inspect_err(|_| drop(fs::rename(&path, path.with_extension("unreadable"))))
            }
        }
    }

    pub(super) fn stage(&self, ledger: &Ledger) -> Result<Staged<'_>> {
        Ok(Staged { store: self, file: self.write(ledger)? })
    }

    /// Saves `inputs`, unless they are there already.
    pub(super) fn keep(&self, inputs: &Inputs) -> Result<()> {
        let name = file_name(&inputs.revision);
        if self.directory.join(&name).exists() {
            return Ok(());
        }
        let content = Content { settings: inputs.settings.clone(), files: inputs.files.clone() };
        let file = self.write(&content)?;
        self.publish(file, &name)
    }

    /// A damaged copy is removed, so that the next load of the same files writes it again.
    pub(super) fn inputs(&self, revision: &Revision) -> Result<Inputs> {
        let path = self.directory.join(file_name(revision));
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        unpack(&bytes, revision, &path).inspect_err(|_| drop(fs::remove_file(&path)))
    }

    /// Removes the revisions that `ledger` does not mention, and what a crash left half written.
    pub(super) fn sweep(&self, ledger: &Ledger) -> io::Result<()> {
        let needed: Vec<String> = ledger.revisions().map(file_name).collect();
        for entry in fs::read_dir(&self.directory)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name.starts_with(UNFINISHED) || (name.starts_with(REVISION) && !needed.contains(&name)) {
                fs::remove_file(self.directory.join(name))?;
            }
        }
        Ok(())
    }

    fn write(&self, content: &impl Serialize) -> Result<NamedTempFile> {
        let written = NamedTempFile::with_prefix_in(UNFINISHED, &self.directory).and_then(|file| {
            let mut out = BufWriter::new(file.as_file());
            serde_json::to_writer_pretty(&mut out, &Versioned { version: VERSION, content })?;
            out.into_inner()?.sync_all()?;
            Ok(file)
        });
        written.with_context(|| format!("cannot write in {}", self.directory.display()))
    }

    fn publish(&self, file: NamedTempFile, name: &str) -> Result<()> {
        let path = self.directory.join(name);
        let renamed = file.persist(&path).map_err(io::Error::from).and_then(|_| self.handle.sync_all());
        renamed.with_context(|| format!("cannot write {}", path.display()))
    }
}

fn file_name(revision: &Revision) -> String {
    format!("{REVISION}{}.json", revision.digest().as_str())
}

fn unpack(bytes: &[u8], revision: &Revision, path: &Path) -> Result<Inputs> {
    let Content { settings, files } = decode(bytes, VERSION, path)?;
    ensure!(marks(&files, &settings.policy) == revision.files, "{} is damaged", path.display());
    Ok(Inputs { revision: revision.clone(), settings, files })
}
