//! The daemon's settings file, `inplay.toml`.
//!
//! Every key has a default and an unknown key is an error, so a misspelt one cannot pass unnoticed.

#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
pub use values::{Admission, InterfacePattern, LogLevel, Mode, Period, Size, Version};

use crate::{Error, text};

/// Where the settings are unless `--config` says otherwise.
pub const DEFAULT_FILE: &str = "/etc/inplay/inplay.toml";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub version: Version,
    pub policy: PathBuf,
    /// The interfaces to filter.
    pub interfaces: Vec<InterfacePattern>,
    pub mode: Mode,
    /// The budget for a policy's tables.
    pub max_memory: Size,
    pub admission: Admission,
    /// Exceptions to `mode`. The longest pattern that matches holds.
    pub modes: BTreeMap<InterfacePattern, Mode>,
    pub flows: Flows,
    pub reject: Reject,
    pub log: Log,
    pub metrics: Metrics,
    pub control: Control,
    pub paths: Paths,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            version: Version,
            policy: "/etc/inplay/policy.rules".into(),
            interfaces: Vec::new(),
            mode: Mode::Auto,
            max_memory: Size(256 << 20),
            admission: Admission::Build,
            modes: BTreeMap::new(),
            flows: Flows::default(),
            reject: Reject::default(),
            log: Log::default(),
            metrics: Metrics::default(),
            control: Control::default(),
            paths: Paths::default(),
        }
    }
}

/// The flow table behind `state`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Flows {
    /// Record flows even while the policy does not use `state`.
    pub always: bool,
    /// How many flows the table holds.
    pub capacity: NonZeroU32,
    /// Uplinks on which a reply may arrive whichever of them the flow left by.
    pub shared: Vec<InterfacePattern>,
    pub timeouts: Timeouts,
}

impl Default for Flows {
    fn default() -> Self {
        Self { always: false, capacity: count(262_144), shared: Vec::new(), timeouts: Timeouts::default() }
    }
}

/// How long a flow is remembered after its last packet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    pub tcp_half_open: Period,
    pub tcp_open: Period,
    pub tcp_closing: Period,
    pub udp_one_way: Period,
    pub udp: Period,
    pub sctp: Period,
    pub echo: Period,
    pub other: Period,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            tcp_half_open: Period::seconds(120),
            tcp_open: Period::seconds(5 * 24 * 3600),
            tcp_closing: Period::seconds(120),
            udp_one_way: Period::seconds(30),
            udp: Period::seconds(180),
            sctp: Period::seconds(210),
            echo: Period::seconds(30),
            other: Period::seconds(600),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Reject {
    /// Answers a second. Beyond that, `reject` drops.
    pub rate: NonZeroU32,
}

impl Default for Reject {
    fn default() -> Self {
        Self { rate: count(1000) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: LogLevel,
    /// Packets logged a second by one rule. Beyond that they are only counted.
    pub rate: NonZeroU32,
}

impl Default for Log {
    fn default() -> Self {
        Self { level: LogLevel::Info, rate: count(100) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Metrics {
    /// Where `/metrics` is served; nowhere unless set.
    pub listen: Option<SocketAddr>,
    /// How many rules get series of their own.
    pub max_rules: usize,
}

impl Default for Metrics {
    fn default() -> Self {
        Self { listen: None, max_rules: 1000 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Control {
    /// A group whose members may read the status, statistics and flows.
    pub group: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Paths {
    /// Holds the control socket.
    pub runtime: PathBuf,
    /// Holds the last good policy.
    pub state: PathBuf,
    /// Holds the kernel objects, on a BPF file system.
    pub pins: PathBuf,
}

impl Default for Paths {
    fn default() -> Self {
        Self {
            runtime: "/run/inplay".into(),
            state: "/var/lib/inplay".into(),
            pins: "/sys/fs/bpf/inplay".into(),
        }
    }
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::parse(&text::read(path)?, path)
    }

    /// Relative paths in `text` are taken from the directory of `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Self, Error> {
        let mut settings: Self = toml::from_str(text).map_err(|error| {
            let message = error.message();
            // serde quotes the unknown key first, and then the keys that it knows.
            let mut quoted = message.split('`').skip(1).step_by(2);
            let refusal = match quoted.next().filter(|_| message.starts_with("unknown field")) {
                Some(key) => {
                    let known: Vec<&str> = quoted.collect();
                    let refusal = Error::about(key, "is not a setting here");
                    refusal
                        .with_help(format!("the keys here are {}", known.join(", ")))
                        .suggesting(key, known)
                }
                None => Error::new(text::abridged(message, 300)),
            };
            match error.span().and_then(|span| text.get(span)) {
                Some(part) => refusal.at(path, text, part),
                None => refusal.in_file(path),
            }
        })?;
        settings.policy = beside(path, &settings.policy);
        settings.paths = settings.paths.beside(path);
        Ok(settings)
    }

    pub fn filters(&self, interface: &str) -> bool {
        self.interfaces.iter().any(|pattern| pattern.matches(interface))
    }

    pub fn mode_of(&self, interface: &str) -> Mode {
        let matching = self.modes.iter().filter(|(pattern, _)| pattern.matches(interface));
        let best = matching.max_by_key(|(pattern, _)| (!pattern.is_glob(), pattern.as_str().len()));
        best.map_or(self.mode, |(_, mode)| *mode)
    }
}

impl Paths {
    /// The `[paths]` of a settings file, whatever else is wrong with it: a mistake elsewhere must not
    /// hide the daemon from its commands, nor the last good policy from the daemon.
    pub fn salvage(path: &Path) -> Self {
        let mut paths = Self::default();
        let text = text::read(path).unwrap_or_default();
        let (document, _) = toml::de::DeTable::parse_recoverable(&text);
        let table = document.get_ref().get("paths").map(|table| table.get_ref());
        for (key, place) in
            [("runtime", &mut paths.runtime), ("state", &mut paths.state), ("pins", &mut paths.pins)]
        {
            if let Some(value) = table.and_then(|table| table.get(key)?.get_ref().as_str()) {
                *place = value.into();
            }
        }
        paths.beside(path)
    }

    fn beside(self, file: &Path) -> Self {
        Self {
            runtime: beside(file, &self.runtime),
            state: beside(file, &self.state),
            pins: beside(file, &self.pins),
        }
    }
}

fn beside(file: &Path, path: &Path) -> PathBuf {
    file.parent().unwrap_or(file).join(path)
}

const fn count(value: u32) -> NonZeroU32 {
    NonZeroU32::new(value).expect("defaults are not zero")
}
