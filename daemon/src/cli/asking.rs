//! The options of a command that asks the daemon.

use serde::Serialize;

use super::outcome::{Outcome, print, print_json};
use crate::api::Locations;

#[derive(clap::Args)]
pub(super) struct Asking {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub locations: Locations,
}

impl Asking {
    pub(super) fn say(&self, json: &impl Serialize, line: &str) -> Outcome {
        if self.json { print_json(json) } else { print(|out| writeln!(out, "{line}")) }
    }
}
