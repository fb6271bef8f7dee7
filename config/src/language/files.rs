//! Where a policy's files come from: the disk, or a record of an earlier load.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::list::{self, Edition};
use crate::text::{self, Unreadable};

/// The decoded text of every file that a load read, by the path that it asked for. A binary list has a
/// [text that stands for it](list::decode).
///
/// Whoever stores one gives the stored form a version.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Snapshot(BTreeMap<PathBuf, Arc<String>>);

impl Snapshot {
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.0.keys().map(PathBuf::as_path)
    }

    pub fn files(&self) -> impl Iterator<Item = (&Path, &str)> {
        self.0.iter().map(|(path, text)| (path.as_path(), text.as_str()))
    }

    pub fn text(&self, path: &Path) -> Option<&Arc<String>> {
        self.0.get(path)
    }

    pub fn insert(&mut self, path: PathBuf, text: Arc<String>) {
        self.0.insert(path, text);
    }
}

impl<P: Into<PathBuf>, T: Into<String>> FromIterator<(P, T)> for Snapshot {
    fn from_iter<I: IntoIterator<Item = (P, T)>>(files: I) -> Self {
        Self(files.into_iter().map(|(path, text)| (path.into(), Arc::new(text.into()))).collect())
    }
}

/// The source of files for one load. A file that is asked for twice is read once.
#[derive(Debug)]
pub struct Files {
    read: Snapshot,
    from_disk: bool,
    /// How long the disk may take over one file.
    patience: Option<Duration>,
    edition: Edition,
}

/// What a policy names a file for.
#[derive(Clone, Copy)]
pub(super) enum Role {
    Statements,
    List,
}

impl Files {
    /// Reads from the disk, and records what it has read.
    pub fn disk() -> Self {
        Self { read: Snapshot::default(), from_disk: true, patience: None, edition: Edition::Current }
    }

    /// As [`Files::disk`], but gives up a file that takes longer than `patience`; see [`text::read_within`].
    pub fn disk_within(patience: Duration) -> Self {
        Self { patience: Some(patience), ..Self::disk() }
    }

    /// Reads from `snapshot` alone. Load the same path as when it was taken.
    pub fn replay(snapshot: Snapshot) -> Self {
        Self { read: snapshot, from_disk: false, ..Self::disk() }
    }

    /// As [`Files::replay`], for a snapshot that the first release took: its lists mean what they did then,
    /// also where a line is now refused or read further.
    pub fn replay_as_first_release(snapshot: Snapshot) -> Self {
        Self { edition: Edition::FirstRelease, ..Self::replay(snapshot) }
    }

    pub(super) fn edition(&self) -> Edition {
        self.edition
    }

    pub fn into_snapshot(self) -> Snapshot {
        self.read
    }

    pub(super) fn read(&mut self, path: &Path) -> Result<Arc<String>, Unreadable> {
        self.read_for(path, Role::Statements)
    }

    fn read_for(&mut self, path: &Path, role: Role) -> Result<Arc<String>, Unreadable> {
        if let Some(text) = self.read.0.get(path) {
            return Ok(text.clone());
        }
        if !self.from_disk {
            return Err(io::Error::other("it is not among the saved files").into());
        }
        let text = Arc::new(match role {
            Role::Statements => text::read_plainly_within(path, self.patience)?,
            Role::List => list::read_plainly_within(path, self.patience)?,
        });
        self.read.0.insert(path.to_owned(), text.clone());
        Ok(text)
    }

    /// Reads a file that a policy names. A pipe or a device there could stall a reload for ever.
    pub(super) fn read_regular(&mut self, path: &Path, role: Role) -> Result<Arc<String>, Unreadable> {
        if self.from_disk && !text::is_regular(path, self.patience)? {
            return Err(io::Error::other("it is not a regular file").into());
        }
        self.read_for(path, role)
    }
}
