//! The control protocol and its reports. A connection carries one request and one answer, each a line of JSON.

mod client;
pub mod report;
mod server;

use std::net::IpAddr;
use std::path::{Path, PathBuf};

pub use client::{Client, Locations, Refusal};
use report::RuleSelection;
use serde::{Deserialize, Serialize};
pub(crate) use server::{Answering, Reply, Socket, serve};

/// Rises when a request or an answer changes its meaning.
const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
struct Envelope {
    version: u32,
    #[serde(flatten)]
    request: Request,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    Stats { rules: RuleSelection },
    Flows { address: Option<IpAddr> },
    FlushFlows { address: Option<IpAddr> },
    LearnFlows { address: Option<IpAddr> },
    Reload { confirm_within_ms: Option<u64> },
    // Commands of their own: a daemon that does not know a field ignores it, and would do a plain reload.
    ReloadUnlessReverted,
    ReloadLists,
    History,
    Show { generation: Option<u64> },
    DryRun,
    Confirm,
    Rollback,
    Detach,
    ChangeSet { set: String, by: Option<String>, edits: Vec<SetEdit> },
    FlushSet { set: String, by: Option<String> },
    ListSets { set: Option<String> },
}

/// The addresses are one text with spaces between them, since they may be millions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SetEdit {
    Add { addresses: String, for_ms: Option<u64> },
    Del { addresses: String },
}

impl Request {
    fn only_reads(&self) -> bool {
        matches!(
            self,
            Self::Status | Self::Stats { .. } | Self::Flows { .. } | Self::History | Self::ListSets { .. }
        )
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Answer<T> {
    Ok(T),
    Error(String),
}

fn socket_path(runtime: &Path) -> PathBuf {
    runtime.join("control.sock")
}
