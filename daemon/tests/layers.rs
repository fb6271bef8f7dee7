//! Each module of the daemon uses only those below it.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top down.
const LAYERS: [&str; 11] = [
    "cli",
    "service",
    "monitor",
    "api",
    "dataplane",
    "kernel",
    "compile",
    "prove",
    "explain",
    "lower",
    "support",
];

fn files_below(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_below(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

#[test]
fn no_module_reaches_up() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for file in files_below(root.clone()).iter().filter(|file| file.parent() != Some(&root)) {
        let own = LAYERS.iter().position(|layer| file.starts_with(root.join(layer)));
        let own = own.unwrap_or_else(|| panic!("{} is in no layer", file.display()));
        let text = String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned();
        for higher in &LAYERS[..own] {
            assert!(!text.contains(&format!("crate::{higher}")), "{} uses {higher}", file.display());
        }
    }
}
