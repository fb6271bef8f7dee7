//! Which interfaces are filtered, how, and what is amiss.

use std::collections::BTreeMap;

use inplay_config::settings::Mode;
use inplay_config::text::printable;
use serde::{Deserialize, Serialize};

use crate::kernel::bpf::IfIndex;

/// Part of the JSON of `status`, so a field may be added but never renamed or removed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InterfaceStatus {
    /// For a pending interface, the name or glob that matches none.
    pub name: String,
    pub state: InterfaceState,
    /// Never `auto`; absent unless attached.
    pub mode: Option<Mode>,
    /// Why it has this mode or state.
    pub reason: String,
    pub records_flows: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum InterfaceState {
    Attached,
    Pending,
    Failed,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Coverage {
    pub interfaces: Vec<InterfaceStatus>,
    pub names: BTreeMap<IfIndex, String>,
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

impl Coverage {
    pub(crate) fn log_changes_since(&self, before: &Self) {
        for now in self.interfaces.iter().filter(|now| !before.interfaces.contains(now)) {
            let (interface, reason) = (printable(&now.name), &now.reason);
            match now.mode {
                Some(mode) => tracing::info!("filtering {interface} in mode {mode}: {reason}"),
                None => tracing::warn!("not filtering {interface}: {reason}"),
            }
        }
        for problem in self.problems.iter().filter(|problem| !before.problems.contains(problem)) {
            tracing::error!("{}", printable(problem));
        }
        for warning in self.warnings.iter().filter(|warning| !before.warnings.contains(warning)) {
            tracing::warn!("{}", printable(warning));
        }
    }
}
