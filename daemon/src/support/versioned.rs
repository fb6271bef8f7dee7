//! Stored JSON, which carries the version of its format.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// Reads JSON that has a `version`, looking at that first.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8], version: u32, path: &Path) -> Result<T> {
    #[derive(Deserialize)]
    struct Stamp {
        version: u32,
    }
    let damaged = || format!("{} is damaged", path.display());
    let found = serde_json::from_slice::<Stamp>(bytes).with_context(damaged)?.version;
    ensure!(
        found == version,
        "{} has version {found}, and this inplay reads version {version}",
        path.display()
    );
    serde_json::from_slice(bytes).with_context(damaged)
}
