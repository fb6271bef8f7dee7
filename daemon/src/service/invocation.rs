//! How the daemon was started, and the reading of the files that this names.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::anyhow;
use inplay_config::language::Files;
use inplay_config::settings::{InterfacePattern, Mode, Paths, Settings, Size};
use inplay_config::{list, text};
use serde::Serialize;

use super::error::LoadError;
use super::inputs::{Draft, List, MarkedSettings};
use super::revision::{Digest, Mark};
use crate::api::Locations;

/// How long a file system may take over one file before the load is refused.
const PATIENCE: Duration = Duration::from_secs(10);

// The flags of `run` that take the place of settings, at every reload too.
#[derive(Clone, Debug, Default, Serialize, clap::Args)]
pub(crate) struct Overrides {
    /// The policy file; without one, the settings file says what to filter
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<PathBuf>,
    /// The interfaces to filter, by name or by a glob such as 'ppp*'
    #[arg(long = "iface", value_name = "IF", num_args = 1.., value_delimiter = ',')]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub interfaces: Vec<InterfacePattern>,
    /// Where to filter: auto, native, generic or tc [default: auto]
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// Serve Prometheus metrics at this address, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDR")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metrics: Option<SocketAddr>,
    /// The budget for the policy's tables [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_memory: Option<Size>,
}

/// How the daemon was started, which says where each load reads from.
#[derive(Clone, Debug)]
pub(crate) struct Invocation {
    /// The settings file, or without one the policy file.
    origin: PathBuf,
    has_settings_file: bool,
    overrides: Overrides,
    locations: Locations,
    pub(super) paths: Paths,
}

impl Invocation {
    pub(crate) fn new(mut overrides: Overrides, locations: Locations) -> Result<Self, LoadError> {
        let absolute = |path: &Path| {
            std::path::absolute(path).map_err(|error| inplay_config::Error::new(format!("{path:?}: {error}")))
        };
        overrides.policy = overrides.policy.as_deref().map(absolute).transpose()?;
        let (origin, has_settings_file) = match (&overrides.policy, &locations.config) {
            (Some(_), None) if overrides.interfaces.is_empty() => {
                let error = inplay_config::Error::new("there is no interface to filter");
                return Err(error.with_help("name one with --iface").into());
            }
            // A policy that follows --iface is taken for one more interface.
            (None, None) if !overrides.interfaces.is_empty() => {
                let error = inplay_config::Error::new("there is no policy for these interfaces");
                return Err(error.with_help("the policy comes first: inplay run POLICY --iface IF").into());
            }
            (Some(policy), None) => (policy.clone(), false),
            _ => (absolute(locations.settings_file())?, true),
        };
        Ok(Self { origin, has_settings_file, overrides, paths: locations.paths(), locations })
    }

    pub(super) fn origin(&self) -> &Path {
        &self.origin
    }

    /// Whether it runs from a settings file, as at boot, rather than from what somebody just typed.
    pub(super) fn is_service(&self) -> bool {
        self.has_settings_file
    }

    pub(super) fn settings(&self) -> Result<MarkedSettings, LoadError> {
        let text = if self.has_settings_file { read(&self.origin)? } else { String::new() };
        let mut settings = Settings::parse(&text, &self.origin)?;
        if self.has_settings_file && self.locations.paths() != self.paths {
            let error = inplay_config::Error::new("`paths` cannot change under a running daemon")
                .in_file(&self.origin);
            return Err(error.with_help("run `inplay detach` with the old paths, then start again").into());
        }
        let Overrides { policy, interfaces, mode, metrics, max_memory } = self.overrides.clone();
        settings.policy = policy.unwrap_or(settings.policy);
        settings.metrics.listen = metrics.or(settings.metrics.listen);
        settings.max_memory = max_memory.unwrap_or(settings.max_memory);
        if !interfaces.is_empty() {
            settings.interfaces = interfaces;
        }
        if let Some(mode) = mode {
            settings.mode = mode;
            settings.modes.clear();
        }
        // What was written rather than what it means, so that new defaults in an upgrade lift no bar.
        let written = serde_json::to_vec(&(&text, &self.overrides)).map_err(|error| anyhow!(error))?;
        let path = if self.has_settings_file { self.origin.clone() } else { "the command line".into() };
        Ok(MarkedSettings(settings, Mark { path, digest: Digest::of(&written) }))
    }

    pub(super) fn policy(&self, settings: MarkedSettings) -> Result<Draft, LoadError> {
        Draft::read(&self.origin, settings, Files::disk_within(PATIENCE)).map_err(hint_at_unit)
    }

    /// A pipe was good for the first load; a second read of it could wait for ever.
    pub(super) fn policy_again(&self, settings: MarkedSettings) -> Result<Draft, LoadError> {
        refuse_irregular(&settings.0.policy)?;
        self.policy(settings)
    }
}

pub(super) fn read_list(path: PathBuf) -> Result<List, LoadError> {
    refuse_irregular(&path)?;
    let text = list::read_within(&path, PATIENCE).map_err(|error| hint_at_unit(error.into()))?;
    Ok(List::new(path, text))
}

fn read(path: &Path) -> Result<String, LoadError> {
    text::read_within(path, PATIENCE).map_err(|error| hint_at_unit(error.into()))
}

fn refuse_irregular(path: &Path) -> Result<(), LoadError> {
    match text::is_regular_within(path, PATIENCE) {
        Ok(true) => Ok(()),
        Ok(false) => {
            Err(inplay_config::Error::new("only a regular file can be read again").in_file(path).into())
        }
        Err(error) => Err(hint_at_unit(error.into())),
    }
}

/// Root is refused a file only where something confines it, and then `sudo inplay check` sees no fault.
fn hint_at_unit(error: LoadError) -> LoadError {
    let reason = error.brief();
    if !nix::unistd::Uid::effective().is_root() || !reason.ends_with(&format!("(os error {})", libc::EACCES))
    {
        return error;
    }
    let hint = "the daemon is confined: its unit needs CAP_DAC_READ_SEARCH, and no ProtectHome= or the like over this file";
    inplay_config::Error::new(format!("{reason}; {hint}")).into()
}
