//! Names for what a load read, to the byte.

use std::path::{Path, PathBuf};

use inplay_config::language::Snapshot;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

/// SHA-256, in hexadecimal.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Digest(String);

impl Digest {
    pub(super) fn of(bytes: impl AsRef<[u8]>) -> Self {
        let digest = Sha256::digest(bytes);
        let half = |at: usize| digest[at..].first_chunk().map_or(0, |half| u128::from_be_bytes(*half));
        Self(format!("{:032x}{:032x}", half(0), half(16)))
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }
}

/// A file with a certain content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub path: PathBuf,
    pub digest: Digest,
}

/// The marks of `files`, that of `policy` first.
pub(super) fn marks(files: &Snapshot, policy: &Path) -> Vec<Mark> {
    let mark = |(path, text): (&Path, &str)| Mark { path: path.into(), digest: Digest::of(text) };
    let mut marks: Vec<Mark> = files.files().map(mark).collect();
    marks.sort_by_key(|mark| mark.path != policy);
    marks
}

/// Everything that one load read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Revision {
    /// The settings file, or without one the policy file. A revision stands in only for its own origin.
    pub origin: PathBuf,
    pub settings: Mark,
    /// The policy first, then its lists and what it includes.
    pub files: Vec<Mark>,
}

impl Revision {
    pub(super) fn digest(&self) -> Digest {
        let marks = self.marks().map(|mark| format!("{} {}\0", mark.digest.0, mark.path.display()));
        Digest::of(marks.collect::<String>())
    }

    pub(super) fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.files.iter().chain([&self.settings])
    }

    pub(super) fn has(&self, mark: &Mark) -> bool {
        self.marks().any(|own| own == mark)
    }
}
