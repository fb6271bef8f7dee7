//! What a load reads, and why one can fail.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use inplay_config::policy::{Action, Files, Policy, Snapshot};
use inplay_config::settings::{InterfacePattern, Mode, Paths, Settings, Size};
use inplay_config::text::{self, printable_path};
use miette::{GraphicalReportHandler, GraphicalTheme, Report};
use serde::{Deserialize, Serialize};

use super::ledger::{Digest, Mark, Refusal, Revision};
use crate::api::Locations;
use crate::compile::{self, Compiled};

#[derive(Debug)]
pub(crate) enum LoadError {
    /// The files are refused.
    Input(Report),
    /// An `expect` does not hold.
    Finding(Report),
    /// The files were reverted or left unconfirmed.
    Barred(PathBuf),
    /// The machine could not do it.
    Failed(anyhow::Error),
}

impl From<anyhow::Error> for LoadError {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Refusal> for LoadError {
    fn from(refusal: Refusal) -> Self {
        Self::Failed(refusal.into())
    }
}

impl From<inplay_config::Error> for LoadError {
    fn from(error: inplay_config::Error) -> Self {
        Self::Input(Report::new(error))
    }
}

impl LoadError {
    /// For the status and the log.
    pub(crate) fn brief(&self) -> String {
        match self {
            Self::Input(report) | Self::Finding(report) => {
                report.to_string().lines().map(str::trim).collect::<Vec<_>>().join("; ")
            }
            Self::Barred(path) => format!(
                "{} was reverted or left unconfirmed, so a start does not load it; change it, or load it on \
                 purpose with `inplay reload` or --confirm-within",
                printable_path(path)
            ),
            Self::Failed(error) => format!("{error:#}"),
        }
    }

    /// With the offending line and the remedy, where there are any.
    pub(crate) fn in_full(&self) -> String {
        let (Self::Input(report) | Self::Finding(report)) = self else { return self.brief() };
        let handler =
            GraphicalReportHandler::new_themed(GraphicalTheme::unicode_nocolor()).with_wrap_lines(false);
        let mut text = String::new();
        match handler.render_report(&mut text, &**report) {
            Ok(()) => text.trim_start().trim_start_matches("× ").trim_end().into(),
            Err(_) => self.brief(),
        }
    }
}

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
    pub paths: Paths,
}

/// Settings, and the mark by which the ledger knows them.
#[derive(Clone, Debug)]
pub(crate) struct MarkedSettings(pub Settings, pub Mark);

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

    pub(crate) fn origin(&self) -> &Path {
        &self.origin
    }

    /// Whether it runs from a settings file, as at boot, rather than from what somebody just typed.
    pub(crate) fn is_service(&self) -> bool {
        self.has_settings_file
    }

    pub(crate) fn settings(&self) -> Result<MarkedSettings, LoadError> {
        let text = if self.has_settings_file { text::read(&self.origin)? } else { String::new() };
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

    pub(crate) fn policy(
        &self,
        MarkedSettings(settings, mark): MarkedSettings,
    ) -> Result<(Inputs, Policy), LoadError> {
        let mut files = Files::disk();
        let policy = Policy::load_from(&settings.policy, &mut files)?;
        let files = files.into_snapshot();
        let revision =
            Revision { origin: self.origin.clone(), settings: mark, files: marks(&files, &settings.policy) };
        Ok((Inputs { revision, settings, files }, policy))
    }

    /// Reads everything anew.
    pub(crate) fn reread(&self) -> Result<(Inputs, Policy), LoadError> {
        let settings = self.settings()?;
        // A pipe was good for the first load; a second read of it could wait for ever.
        if settings.0.policy.metadata().is_ok_and(|file| !file.is_file()) {
            let error = inplay_config::Error::new("only a regular file can be read again");
            return Err(error.in_file(&settings.0.policy).into());
        }
        self.policy(settings)
    }
}

/// The marks of `files`, that of `policy` first.
pub(super) fn marks(files: &Snapshot, policy: &Path) -> Vec<Mark> {
    let mark = |(path, text): (&Path, &str)| Mark { path: path.into(), digest: Digest::of(text.as_bytes()) };
    let mut marks: Vec<Mark> = files.files().map(mark).collect();
    marks.sort_by_key(|mark| mark.path != policy);
    marks
}

/// A revision with its content.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Inputs {
    pub revision: Revision,
    pub settings: Settings,
    pub files: Snapshot,
}

impl Inputs {
    pub(crate) fn policy(&self) -> Result<Policy, LoadError> {
        Ok(Policy::load_from(&self.settings.policy, &mut Files::replay(self.files.clone()))?)
    }

    /// The same policy under other settings.
    pub(crate) fn under(&self, MarkedSettings(settings, mark): MarkedSettings) -> Self {
        Self {
            revision: Revision { settings: mark, ..self.revision.clone() },
            settings: Settings { policy: self.settings.policy.clone(), ..settings },
            files: self.files.clone(),
        }
    }

    /// Compiles as `check` does, but only what can be loaded.
    pub(crate) fn compile(&self, policy: Policy) -> Result<Compiled, LoadError> {
        let statements = policy.rules.iter().map(|rule| (&rule.action, &rule.origin));
        let default = std::iter::once((&policy.default, &policy.default_origin));
        let route = statements.chain(default).find(|(action, _)| matches!(action, Action::Via(_)));
        if let Some((_, origin)) = route {
            let place = format!("{}:{}", printable_path(&origin.file), origin.line);
            let error = inplay_config::Error::new(format!(
                "{place}: this is a routing table, and inplay filters but does not route"
            ));
            return Err(error.with_help("`check`, `resolve`, `diff` and `minimize` work on it").into());
        }
        compile::compile(policy, &(&self.settings).into()).map_err(|error| match error.is_finding() {
            true => LoadError::Finding(Report::new(error)),
            false => LoadError::Input(Report::new(error)),
        })
    }
}
