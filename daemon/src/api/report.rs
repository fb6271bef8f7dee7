//! What the daemon reports. These types are the JSON of `status`, `stats` and `reload`, so a field
//! may be added but never renamed or removed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub(crate) use crate::dataplane::Learned;
pub use crate::dataplane::{Count, InterfaceState, InterfaceStatus, SetChange, SetEntry, SetStatistics};

/// Reports on a running daemon from inside it.
pub trait Observe: Send + Sync + 'static {
    /// Returns at once, also while a policy compiles.
    fn status(&self) -> Status;

    /// Never waits for a reload, but takes time in proportion to the rules: call it on a thread that
    /// may block.
    fn statistics(&self, rules: RuleSelection) -> anyhow::Result<Statistics>;
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// Whether `problems` is empty. `status` exits 1 otherwise.
    pub healthy: bool,
    pub version: String,
    pub pid: u32,
    /// Seconds since 1970, as are all times here.
    pub started_at: u64,
    /// Absent while no policy is in force.
    pub policy: Option<PolicyStatus>,
    /// Present while the policy waits for `confirm`.
    pub unconfirmed: Option<Unconfirmed>,
    pub interfaces: Vec<InterfaceStatus>,
    pub reloads: Reloads,
    /// Ways in which the filter is not what the files ask for.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PolicyStatus {
    pub path: PathBuf,
    /// Rises with each load.
    pub generation: u64,
    /// Of the policy, its lists and the settings.
    pub digest: String,
    pub loaded_at: u64,
    /// Whether this is the last good policy, standing in for files that a start could not use.
    pub last_good: bool,
    pub rules: u64,
    pub diagram: Diagram,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Diagram {
    pub diagrams: u64,
    pub nodes: u64,
    pub bytes: u64,
    pub budget_bytes: u64,
    /// The leaves of the expanded trees, in decimal. They are counted after the load, and absent until then.
    pub leaves: Option<String>,
    /// The bound g on `leaves`, in decimal.
    pub bound: String,
    pub admitted_by: String,
    /// The most steps that a lookup takes.
    pub max_steps: u64,
    pub compile_ms: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Unconfirmed {
    pub reverts_in_ms: u64,
}

/// Since the daemon started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reloads {
    pub succeeded: u64,
    pub failed: u64,
    /// By `rollback`, or for want of `confirm`.
    pub reverted: u64,
    /// Why the latest reload was refused, if it was.
    pub last_error: Option<String>,
}

/// The rules that [`Statistics`] lists, always in policy order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RuleSelection {
    All,
    NeverHit,
    /// At most this many, those with the most packets.
    Busiest(usize),
    /// At most this many, chosen without regard to traffic: named rules, then the first of the rest.
    Stable(usize),
}

/// Counts run from the first load, across reloads and restarts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Statistics {
    pub rules: Vec<RuleStatistics>,
    /// The sum of the rules that the selection left out.
    pub unlisted: Count,
    /// The `default` statement. Absent while no policy is in force.
    pub default: Option<RuleStatistics>,
    /// How many rules of the whole policy have matched no packet.
    pub never_hit: u64,
    /// By interface, then by what became of the frame, such as `accepted` or `dropped`.
    pub interfaces: BTreeMap<String, BTreeMap<String, Count>>,
    /// Frames dropped other than by a rule's action, by reason.
    pub drops: BTreeMap<String, Count>,
    /// All else that is counted, such as frames that are not IP and log events that were lost.
    pub events: BTreeMap<String, Count>,
    /// Absent while flows are not recorded.
    pub flows: Option<FlowTable>,
    /// The policy's live sets, and others that still have entries.
    #[serde(default)]
    pub sets: Vec<SetStatistics>,
    pub status: Status,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RuleStatistics {
    /// Its name, or else its normalised text. Unique: a repetition ends in ` #2`, ` #3` and so on.
    pub name: String,
    pub file: PathBuf,
    pub line: u32,
    pub action: String,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowTable {
    pub entries: u64,
    pub capacity: u64,
}

/// What a load, a confirmation or a rollback left in force.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Change {
    /// Absent if a first load was rolled back, so that nothing is filtered.
    pub policy: Option<PolicyStatus>,
    pub unconfirmed: Option<Unconfirmed>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct History {
    /// Newest first.
    pub policies: Vec<StoredPolicy>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredPolicy {
    /// The load that first brought it, and when that was.
    pub generation: u64,
    pub loaded_at: u64,
    pub path: PathBuf,
    pub in_force: bool,
    pub confirmed: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PolicyText {
    #[serde(flatten)]
    pub policy: StoredPolicy,
    /// The whole policy, with what it includes written in place.
    pub text: String,
    /// The policy file as it was read, then those that it includes.
    pub files: Vec<FileText>,
    pub lists: Vec<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FileText {
    pub path: PathBuf,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flow {
    /// The interface that it left by, or `shared uplinks`; absent if that is gone.
    pub interface: Option<String>,
    pub vlan: u16,
    pub proto: u8,
    /// The end on our side, as it appears on the wire.
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub phase: String,
    pub expires_in_s: u64,
}
