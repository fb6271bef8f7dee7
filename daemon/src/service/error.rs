//! Why a load can fail.

use std::path::PathBuf;

use inplay_config::text::printable_path;
use miette::{GraphicalReportHandler, GraphicalTheme, Report};

/// What cannot be done as things stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("the running policy is not confirmed yet; `inplay confirm` or `inplay rollback` comes first")]
    Unconfirmed,
    #[error("nothing waits for confirmation; if a policy did, it has been reverted")]
    NothingToConfirm,
    #[error("there is no earlier policy to return to")]
    NoEarlier,
    #[error("no policy is in force whose lists could be read")]
    NoPolicy,
    #[error(
        "the attached filter's policy is not stored, so a guard could not revert to it; `inplay detach` first"
    )]
    UnknownFilter,
}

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
    /// A revert, or something else that cannot wait, came first.
    Interrupted,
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
                "{} was reverted or left unconfirmed, so it does not load by itself; change it, or load it on \
                 purpose with `inplay reload` or --confirm-within",
                printable_path(path)
            ),
            Self::Failed(error) => format!("{error:#}"),
            Self::Interrupted => "it was interrupted".into(),
        }
    }

    /// Says what follows from it.
    pub(super) fn context(self, consequence: &'static str) -> Self {
        match self {
            Self::Interrupted => self,
            _ => Self::Failed(anyhow::anyhow!("{consequence}: {}", self.brief())),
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
