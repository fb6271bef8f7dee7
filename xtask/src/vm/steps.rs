//! What a guest is to do: scripts in its `/payload`, which it runs in order.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::host::{self, Run};

pub struct Steps {
    payload: PathBuf,
    names: Vec<String>,
}

impl Steps {
    /// Makes the directory that becomes `/payload`, with the guests' scripts in it.
    pub fn new(payload: PathBuf) -> Result<Self> {
        fs::create_dir_all(payload.join("steps"))?;
        Command::new("cp").arg("-r").arg(host::workspace().join("xtask/guest")).arg(&payload).run()?;
        Ok(Self { payload, names: Vec::new() })
    }

    pub fn payload(&self) -> &Path {
        &self.payload
    }

    pub fn add(&mut self, name: &str, script: &str) -> Result<()> {
        fs::write(self.payload.join(format!("steps/{:02}-{name}", self.names.len())), script)?;
        self.names.push(name.into());
        Ok(())
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }
}

/// `word` as the shell reads it back.
pub fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
