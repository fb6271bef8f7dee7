//! Answers requests: questions from the reporter, at once, and changes by way of the operator.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::task::spawn_blocking;

use super::guard::Reload;
use super::history::Archive;
use super::invocation::Invocation;
use super::operator::{Task, Tasks};
use super::preview::Preview;
use super::reporter::Reporter;
use super::sets::Sets;
use crate::api::report::Observe;
use crate::api::{Answering, Reply, Request};

pub(super) struct Answers {
    pub reporter: Arc<Reporter>,
    pub sets: Arc<Sets>,
    pub tasks: Tasks,
    pub invocation: Invocation,
}

impl Answers {
    fn preview(&self) -> Result<Preview> {
        let running =
            self.reporter.service().inputs.clone().context("no policy is in force to compare with")?;
        let proposed = self.invocation.settings().and_then(|settings| self.invocation.policy_again(settings));
        Ok(Preview { running, proposed: proposed.map_err(|error| anyhow!(error.in_full()))?.inputs })
    }

    fn archive(&self) -> Archive {
        Archive::of_daemon(&self.invocation.paths, &self.reporter.service())
    }
}

impl Answering for Answers {
    async fn answer(self: Arc<Self>, request: Request) -> Reply {
        let reporter = self.reporter.clone();
        let task = match request {
            Request::Status => return Reply::of(Ok(reporter.status())),
            Request::History => return Reply::of(Ok(self.archive().history())),
            Request::Show { generation } => return slowly(move || self.archive().show(generation)).await,
            Request::Stats { rules } => return slowly(move || reporter.statistics(rules)).await,
            Request::Flows { address } => return slowly(move || Ok(reporter.flows(address))).await,
            Request::FlushFlows { address } => {
                return slowly(move || Ok(reporter.flush_flows(address))).await;
            }
            Request::LearnFlows { address } => return slowly(move || reporter.learn_flows(address)).await,
            Request::ChangeSet { set, by, edits } => {
                return slowly(move || self.sets.change(&set, by.as_deref(), &edits)).await;
            }
            Request::FlushSet { set, by } => {
                return slowly(move || self.sets.flush(&set, by.as_deref())).await;
            }
            Request::ListSets { set } => return slowly(move || self.sets.list(set.as_deref())).await,
            Request::DryRun => return slowly(move || self.preview()).await,
            Request::Reload { confirm_within_ms: None } => Task::Reload(Reload::OnPurpose),
            Request::Reload { confirm_within_ms: Some(time) } => {
                Task::Reload(Reload::Guarded(Duration::from_millis(time)))
            }
            Request::ReloadUnlessReverted => Task::Reload(Reload::UnlessReverted),
            Request::ReloadLists => Task::Reload(Reload::Lists),
            Request::Confirm => Task::Confirm,
            Request::Rollback => Task::Rollback,
            Request::Detach => Task::Detach,
        };
        Reply::of(self.tasks.give(task).await)
    }
}

/// Answers on a thread that may block.
async fn slowly<T: serde::Serialize>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Reply {
    spawn_blocking(|| Reply::of(work())).await.unwrap_or_else(|error| Reply::of::<()>(Err(error.into())))
}
