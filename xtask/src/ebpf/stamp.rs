//! Ties the committed object to the sources that it was built from.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use super::OBJECT;

const STAMP: &str = "ebpf/dist/digests";
const SOURCES: [&str; 5] = ["common/src", "ebpf/.cargo", "ebpf/Cargo.lock", "ebpf/Cargo.toml", "ebpf/src"];

pub fn write(root: &Path) -> Result<()> {
    fs::write(root.join(STAMP), stamp(root)?).with_context(|| format!("cannot write {STAMP}"))
}

fn stamp(root: &Path) -> Result<String> {
    Ok(format!("sources {}\nobject {}\n", digest(root, &SOURCES)?, digest(root, &[OBJECT])?))
}

/// The SHA-256 of the names and contents of the files at or below `paths`.
fn digest(root: &Path, paths: &[&str]) -> Result<String> {
    let mut pending: Vec<PathBuf> = paths.iter().map(PathBuf::from).collect();
    let mut files = Vec::new();
    while let Some(path) = pending.pop() {
        match fs::read_dir(root.join(&path)) {
            Ok(entries) => {
                for entry in entries {
                    let found = path.join(entry?.file_name());
                    // Editors leave other files about.
                    if root.join(&found).is_dir()
                        || found.extension().is_some_and(|end| end == "rs" || end == "toml")
                    {
                        pending.push(found);
                    }
                }
            }
            Err(_) => files.push(path),
        }
    }
    files.sort();
    let mut hash = Sha256::new();
    for file in files {
        let contents =
            fs::read(root.join(&file)).with_context(|| format!("cannot read {}", file.display()))?;
        hash.update(format!("{} {}\n", file.display(), contents.len()));
        hash.update(contents);
    }
    Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::workspace;

    #[test]
    fn the_committed_object_is_built_from_these_sources() {
        let committed = fs::read_to_string(workspace().join(STAMP)).unwrap();
        assert_eq!(committed, stamp(workspace()).unwrap(), "{OBJECT} is stale: run `cargo xtask build-ebpf`");
    }

    #[test]
    fn the_committed_object_names_no_path_of_a_build_machine() {
        let object = fs::read(workspace().join(OBJECT)).unwrap();
        let strings = object.split(|byte| *byte == 0).map(String::from_utf8_lossy);
        let files: Vec<_> = strings.filter(|string| string.ends_with(".rs")).collect();
        assert!(!files.is_empty(), "the object names no source at all");
        // The standard library comes with paths of its own.
        let is_neutral = |file: &str| !file.starts_with('/') || file.contains("/library/");
        assert!(files.iter().all(|file| is_neutral(file)), "{files:?}");
    }
}
