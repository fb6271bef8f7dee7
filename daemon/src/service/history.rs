//! `history` and `show`: the stored policies, as the daemon knows them or as the state directory has them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use inplay_config::settings::Paths;

use super::inputs::Inputs;
use super::ledger::{Ledger, Record, Trial};
use super::reporter::ServiceNotice;
use super::run::is_left_on;
use super::store::{self, Content};
use crate::api::report::{FileText, History, PolicyText, StoredPolicy};

pub(crate) struct Archive {
    directory: PathBuf,
    ledger: Ledger,
    /// Whether the newest stored policy is in force.
    is_filtering: bool,
    /// What a daemon has in force, and the generation that `status` gives for it.
    running: Option<(Arc<Inputs>, u64)>,
}

impl Archive {
    pub(super) fn of_daemon(paths: &Paths, notice: &ServiceNotice) -> Self {
        let running = notice.inputs.clone().zip(notice.policy.as_ref().map(|policy| policy.generation));
        Self {
            directory: paths.state.clone(),
            ledger: notice.ledger.clone(),
            is_filtering: running.is_some(),
            running,
        }
    }

    /// For when no daemon runs.
    pub(crate) fn on_disk(paths: &Paths) -> Result<Self> {
        let ledger = store::read_ledger(&paths.state)?;
        Ok(Self { directory: paths.state.clone(), ledger, is_filtering: is_left_on(paths), running: None })
    }

    pub(crate) fn history(&self) -> History {
        History { policies: self.policies().map(|(_, policy)| policy).collect() }
    }

    /// By default the policy in force.
    pub(crate) fn show(&self, generation: Option<u64>) -> Result<PolicyText> {
        let generation = generation.filter(|wanted| self.running.as_ref().is_none_or(|(_, it)| it != wanted));
        let is_wanted =
            |policy: &StoredPolicy| generation.map_or(policy.in_force, |it| it == policy.generation);
        let (record, policy) =
            self.policies().find(|(_, it)| is_wanted(it)).with_context(|| match generation {
                Some(generation) => {
                    format!("generation {generation} is not stored; `inplay history` lists those that are")
                }
                None => "no policy is in force; `inplay history` lists the stored ones".into(),
            })?;
        let inputs = match &self.running {
            Some((inputs, _)) if policy.in_force => Ok(inputs.clone()),
            _ => {
                Content::read(&self.directory, &record.revision)?.parse(&record.revision).map(|it| it.inputs)
            }
        };
        inputs.and_then(|inputs| text(policy, &inputs)).map_err(|error| anyhow!(error.brief()))
    }

    /// Newest first.
    fn policies(&self) -> impl Iterator<Item = (Record, StoredPolicy)> {
        let trial = self.ledger.trial().map(Trial::record);
        let unconfirmed = usize::from(trial.is_some());
        let records = trial.into_iter().chain(self.ledger.history().iter().rev().cloned());
        records.enumerate().map(move |(at, record)| {
            let policy = StoredPolicy {
                generation: record.details.loaded.generation.0,
                loaded_at: record.details.loaded.date,
                path: record.revision.files.first().map(|mark| mark.path.clone()).unwrap_or_default(),
                in_force: at == 0 && self.is_filtering,
                confirmed: at >= unconfirmed,
            };
            (record, policy)
        })
    }
}

fn text(policy: StoredPolicy, inputs: &Inputs) -> Result<PolicyText, super::LoadError> {
    let document = inputs.document()?;
    let file = |path: &Path| FileText {
        path: path.into(),
        text: inputs.files.text(path).map(|text| text.to_string()).unwrap_or_default(),
    };
    let files: Vec<FileText> = document.texts().into_iter().map(file).collect();
    let text = if let [only] = &files[..] { only.text.clone() } else { document.with_rules(|_| true) };
    Ok(PolicyText { policy, text, files, lists: inputs.list_paths().map(Path::to_owned).collect() })
}
