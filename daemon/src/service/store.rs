//! The state directory: the ledger, and a copy of every revision that it mentions.
//!
//! A file is complete and on the disk before it takes its name, and a revision before the ledger that
//! mentions it. Any call here may hang with the disk, so the daemon makes them on a thread of their own.

use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use inplay_config::language::Snapshot;
use inplay_config::settings::Settings;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::clock::unix_time;
use super::error::LoadError;
use super::inputs::{Draft, Inputs, MarkedSettings};
use super::ledger::Ledger;
use super::revision::{Revision, marks};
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
pub(super) struct Content {
    settings: Settings,
    files: Snapshot,
}

impl Content {
    pub(super) fn read(directory: &Path, revision: &Revision) -> Result<Self> {
        let path = directory.join(file_name(revision));
        Self::unpack(&read(&path)?, revision, &path)
    }

    fn unpack(bytes: &[u8], revision: &Revision, path: &Path) -> Result<Self> {
        let content: Self = decode(bytes, VERSION, path)?;
        ensure!(
            marks(&content.files, &content.settings.policy) == revision.files,
            "{} is damaged",
            path.display()
        );
        Ok(content)
    }

    pub(super) fn parse(self, revision: &Revision) -> Result<Draft, LoadError> {
        let settings = MarkedSettings(self.settings, revision.settings.clone());
        Draft::restore(&revision.origin, settings, self.files)
    }
}

/// What a start finds.
pub(super) enum Found {
    /// An empty one, if there has been none.
    Ledger(Box<Ledger>),
    /// It has been set aside.
    Damaged(anyhow::Error),
    /// There may be a sound ledger, so none is written over it.
    Unreadable(anyhow::Error),
}

pub(super) struct Store {
    directory: PathBuf,
    /// The directory, locked. Absent while it cannot be made.
    handle: Option<File>,
    /// The revision files that the ledger on the disk mentions. Absent while that is unknown.
    needed: Option<Vec<String>>,
    staged: Option<(NamedTempFile, Vec<String>)>,
}

impl Store {
    pub(super) fn new(directory: PathBuf) -> Self {
        Self { directory, handle: None, needed: None, staged: None }
    }

    /// Fails only if another daemon has the directory. One that cannot be made holds no ledger.
    pub(super) fn open(&mut self) -> Result<Found> {
        if let Ok(handle) = self.make_directory() {
            self.handle = Some(lock(handle, &self.directory)?);
        }
        let path = self.directory.join(LEDGER);
        let found = match read_if_present(&path).map(|bytes| decode_ledger(&self.directory, bytes)) {
            Err(error) => return Ok(Found::Unreadable(error)),
            Ok(Ok(ledger)) => Found::Ledger(Box::new(ledger)),
            Ok(Err(error)) => {
                let _ = fs::rename(&path, path.with_extension("unreadable"));
                Found::Damaged(error)
            }
        };
        self.needed = Some(if let Found::Ledger(ledger) = &found { file_names(ledger) } else { Vec::new() });
        // What a crash left half written may be all that fills the disk.
        let _ = self.sweep();
        Ok(found)
    }

    pub(super) fn close(&mut self) {
        (self.staged, self.needed, self.handle) = (None, None, None);
    }

    fn make_directory(&self) -> Result<File> {
        let handle = private_directory(&self.directory).and_then(|()| File::open(&self.directory));
        handle.with_context(|| format!("cannot open {}", self.directory.display()))
    }

    /// A disk that was read-only at the start may be writable by now.
    fn prepare_to_write(&mut self) -> Result<()> {
        let is_known =
            self.needed.is_some() && (self.handle.is_some() || !self.directory.join(LEDGER).exists());
        ensure!(is_known, "{} could not be read at the start; restart the daemon", self.directory.display());
        if self.handle.is_none() {
            self.handle = Some(lock(self.make_directory()?, &self.directory)?);
        }
        Ok(())
    }

    /// Writes a ledger, which does not count until it is committed.
    pub(super) fn stage(&mut self, ledger: &Ledger) -> Result<()> {
        self.staged = None;
        self.staged = Some((self.write(ledger)?, file_names(ledger)));
        Ok(())
    }

    pub(super) fn commit(&mut self) -> Result<()> {
        let (file, needed) = self.staged.take().context("no ledger is staged")?;
        // After an error either ledger may be on the disk.
        self.needed.iter_mut().for_each(|both| both.extend(needed.clone()));
        self.publish(file, LEDGER)?;
        self.needed = Some(needed);
        Ok(())
    }

    /// Stores `inputs`, unless they are there already.
    pub(super) fn keep(&mut self, inputs: &Inputs) -> Result<()> {
        let name = file_name(&inputs.revision);
        if self.directory.join(&name).exists() {
            return Ok(());
        }
        let file = self.write(&Content { settings: inputs.settings.clone(), files: inputs.files.clone() })?;
        self.publish(file, &name)
    }

    /// A damaged copy is removed, so that the next load of the same files writes it again.
    pub(super) fn content(&self, revision: &Revision) -> Result<Content> {
        let path = self.directory.join(file_name(revision));
        Content::unpack(&read(&path)?, revision, &path).inspect_err(|_| drop(fs::remove_file(&path)))
    }

    /// Removes the revisions that the ledger on the disk does not mention, and what is half written.
    pub(super) fn sweep(&mut self) -> io::Result<()> {
        self.staged = None;
        let (Some(needed), Some(_)) = (&self.needed, &self.handle) else { return Ok(()) };
        for entry in fs::read_dir(&self.directory)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name.starts_with(UNFINISHED) || (name.starts_with(REVISION) && !needed.contains(&name)) {
                fs::remove_file(self.directory.join(name))?;
            }
        }
        Ok(())
    }

    fn write(&mut self, content: &impl Serialize) -> Result<NamedTempFile> {
        self.prepare_to_write()?;
        let written = NamedTempFile::with_prefix_in(UNFINISHED, &self.directory).and_then(|file| {
            let mut out = BufWriter::new(file.as_file());
            serde_json::to_writer_pretty(&mut out, &Versioned { version: VERSION, content })?;
            out.into_inner()?.sync_all()?;
            Ok(file)
        });
        // The error names the temporary file, which is new each time.
        let written =
            written.map_err(|error| if error.raw_os_error().is_none() { error.kind().into() } else { error });
        written.with_context(|| format!("cannot write in {}", self.directory.display()))
    }

    fn publish(&self, file: NamedTempFile, name: &str) -> Result<()> {
        let path = self.directory.join(name);
        let renamed = file.persist(&path).map_err(io::Error::from);
        let synced = renamed.and_then(|_| self.handle.iter().try_for_each(File::sync_all));
        synced.with_context(|| format!("cannot write {}", path.display()))
    }
}

/// The ledger in `directory`, for a reader that changes nothing.
pub(super) fn read_ledger(directory: &Path) -> Result<Ledger> {
    decode_ledger(directory, read_if_present(&directory.join(LEDGER))?)
}

fn decode_ledger(directory: &Path, bytes: Option<Vec<u8>>) -> Result<Ledger> {
    let Some(bytes) = bytes else { return Ok(Ledger::default()) };
    let mut ledger: Ledger = decode(&bytes, VERSION, &directory.join(LEDGER))?;
    ledger.stamp_unstamped(|revision| {
        directory.join(file_name(revision)).metadata().and_then(|file| file.modified()).map_or(0, unix_time)
    });
    Ok(ledger)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

fn read_if_present(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            Ok(None)
        }
        bytes => bytes.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

fn file_name(revision: &Revision) -> String {
    format!("{REVISION}{}.json", revision.digest().as_str())
}

fn file_names(ledger: &Ledger) -> Vec<String> {
    ledger.revisions().map(file_name).collect()
}
