//! What a load read: the settings, the policy and its lists.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use inplay_config::language::{Action, Document, Files, Policy, Snapshot};
use inplay_config::settings::Settings;
use inplay_config::text::printable_path;
use miette::Report;
use serde::{Deserialize, Serialize};

use super::error::LoadError;
use super::gist::{self, Gist, Part};
use super::revision::{Digest, Mark, Revision, marks};
use crate::compile::{self, Compiled};

/// Settings, and the mark by which the ledger knows them.
#[derive(Clone, Debug)]
pub(super) struct MarkedSettings(pub Settings, pub Mark);

/// A revision with its content.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Inputs {
    pub revision: Revision,
    pub settings: Settings,
    pub files: Snapshot,
    #[serde(skip)]
    gist: Gist,
    /// Whether these very files were in force once. They must load again, even if that was under the first
    /// release and it read their lists otherwise.
    #[serde(default)]
    was_in_force: bool,
}

/// Inputs that are yet to be compiled, with their policy if it has been parsed on the way.
pub(super) struct Draft {
    pub inputs: Arc<Inputs>,
    policy: Option<Policy>,
}

/// One list file.
#[derive(Clone)]
pub(super) struct List {
    mark: Mark,
    entries: Digest,
    text: Arc<String>,
}

impl List {
    pub(super) fn new(path: PathBuf, text: String) -> Self {
        Self {
            mark: Mark { path, digest: Digest::of(&text) },
            entries: gist::entries(&text),
            text: text.into(),
        }
    }

    pub(super) fn path(&self) -> &Path {
        &self.mark.path
    }
}

impl Inputs {
    pub(super) fn document(&self) -> Result<Document, LoadError> {
        Document::load_from(&self.settings.policy, &mut Files::replay(self.files.clone()))
            .or_else(|error| self.document_as_first_release().ok_or(error.into()))
    }

    fn document_as_first_release(&self) -> Option<Document> {
        let mut files = self.was_in_force.then(|| Files::replay_as_first_release(self.files.clone()))?;
        Document::load_from(&self.settings.policy, &mut files).ok()
    }

    pub(super) fn parts(&self) -> Vec<Part> {
        self.gist.parts(&self.settings, &self.revision.settings.path)
    }

    pub(super) fn list_paths(&self) -> impl Iterator<Item = &Path> {
        self.gist.lists.keys().map(PathBuf::as_path)
    }

    pub(super) fn has_list(&self, path: &Path) -> bool {
        self.gist.lists.contains_key(path)
    }

    pub(super) fn has_entries_of(&self, list: &List) -> bool {
        self.gist.lists.get(list.path()) == Some(&list.entries)
    }

    pub(super) fn list(&self, path: &Path) -> Option<List> {
        Some(List {
            mark: self.revision.files.iter().find(|mark| mark.path == path)?.clone(),
            entries: self.gist.lists.get(path)?.clone(),
            text: self.files.text(path)?.clone(),
        })
    }

    /// The same policy with `list`, if it has a list of that name and other content.
    pub(super) fn with_list(&self, list: &List) -> Option<Self> {
        if !self.has_list(list.path()) || self.revision.has(&list.mark) {
            return None;
        }
        let mut next = Self { was_in_force: false, ..self.clone() };
        *next.revision.files.iter_mut().find(|mark| mark.path == list.path())? = list.mark.clone();
        next.gist.lists.insert(list.path().into(), list.entries.clone());
        next.files.insert(list.path().into(), list.text.clone());
        Some(next)
    }

    /// The same policy under other settings.
    pub(super) fn under(&self, MarkedSettings(settings, mark): MarkedSettings) -> Self {
        Self {
            revision: Revision { settings: mark, ..self.revision.clone() },
            settings: Settings { policy: self.settings.policy.clone(), ..settings },
            ..self.clone()
        }
    }
}

impl From<Arc<Inputs>> for Draft {
    fn from(inputs: Arc<Inputs>) -> Self {
        Self { inputs, policy: None }
    }
}

impl Draft {
    /// Reads the policy that the settings name from `files`.
    pub(super) fn read(origin: &Path, settings: MarkedSettings, mut files: Files) -> Result<Self, LoadError> {
        let MarkedSettings(settings, mark) = settings;
        let document = Document::load_from(&settings.policy, &mut files)?;
        let files = files.into_snapshot();
        let gist = Gist::of(&document, |list| files.text(list).map_or("", |text| text));
        let revision =
            Revision { origin: origin.into(), settings: mark, files: marks(&files, &settings.policy) };
        Ok(Self {
            inputs: Arc::new(Inputs { revision, settings, files, gist, was_in_force: false }),
            policy: Some(document.policy),
        })
    }

    /// Reads a stored revision.
    pub(super) fn restore(
        origin: &Path,
        settings: MarkedSettings,
        files: Snapshot,
    ) -> Result<Self, LoadError> {
        let mut draft =
            Self::read(origin, settings.clone(), Files::replay(files.clone())).or_else(|error| {
                let draft = Self::read(origin, settings, Files::replay_as_first_release(files));
                draft.inspect(|_| warn_of_old_reading(&error)).or(Err(error))
            })?;
        Arc::make_mut(&mut draft.inputs).was_in_force = true;
        Ok(draft)
    }

    /// Compiles as `check` does, but only what can be loaded.
    pub(super) fn compile(self) -> Result<Compiled, LoadError> {
        let policy = match self.policy {
            Some(policy) => policy,
            None => self.inputs.document()?.policy,
        };
        refuse_routes(&policy)?;
        match compile_under(policy, &self.inputs.settings) {
            // An entry that is now read further can break an expectation that held.
            Err(error @ LoadError::Finding(_)) if let Some(old) = self.inputs.document_as_first_release() => {
                let compiled = compile_under(old.policy, &self.inputs.settings);
                compiled.inspect(|_| warn_of_old_reading(&error)).or(Err(error))
            }
            compiled => compiled,
        }
    }
}

fn compile_under(policy: Policy, settings: &Settings) -> Result<Compiled, LoadError> {
    compile::compile(policy, &settings.into()).map_err(|error| match error.is_finding() {
        true => LoadError::Finding(Report::new(error)),
        false => LoadError::Input(Report::new(error)),
    })
}

fn warn_of_old_reading(error: &LoadError) {
    tracing::warn!(
        "a stored policy's lists are read as an earlier version did, since now: {}",
        error.brief()
    );
}

fn refuse_routes(policy: &Policy) -> Result<(), LoadError> {
    let statements = policy.rules.iter().map(|rule| (&rule.action, &rule.origin));
    let default = std::iter::once((&policy.default, &policy.default_origin));
    let Some((_, origin)) = statements.chain(default).find(|(action, _)| matches!(action, Action::Via(_)))
    else {
        return Ok(());
    };
    let place = format!("{}:{}", printable_path(&origin.file), origin.line);
    let error = inplay_config::Error::new(format!(
        "{place}: this is a routing table, and inplay filters but does not route"
    ));
    Err(error.with_help("`check`, `resolve`, `diff` and `minimize` work on it").into())
}
