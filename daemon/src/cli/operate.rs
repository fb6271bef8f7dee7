//! The commands that start and operate the daemon.

mod show;

use std::io::Write;
use std::net::IpAddr;

use inplay_config::settings::Period;
use inplay_config::text::printable;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::asking::Asking;
use super::outcome::{Failure, Outcome, print, print_json};
use crate::api::report::{Change, Flow, Learned};
use crate::api::{Locations, Request};
use crate::service::{self, Archive, Invocation, LoadError, Overrides, Preview};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Filter interfaces with a policy, in the foreground
    Run {
        #[command(flatten)]
        overrides: Overrides,
        /// Leave the filter on after a clean exit; after a crash it always stays on
        #[arg(long)]
        keep: bool,
        /// Take the policy off again unless `inplay confirm` comes within this time, such as 30s
        #[arg(long, value_name = "TIME")]
        confirm_within: Option<Period>,
        #[command(flatten)]
        locations: Locations,
    },
    /// Show the policy in force and each interface's mode; exit 1 if anything is amiss
    Status(Asking),
    /// Load the policy, its lists and the settings again, all or nothing
    Reload {
        /// Revert unless `inplay confirm` comes within this time, such as 30s
        #[arg(long, value_name = "TIME")]
        confirm_within: Option<Period>,
        /// Load nothing, and show which packets would fare differently; exit 1 if any would
        #[arg(long, conflicts_with = "confirm_within")]
        dry_run: bool,
        /// Read only the lists again, under the rules that are in force; for scheduled jobs
        #[arg(long, conflicts_with_all = ["confirm_within", "dry_run"])]
        lists: bool,
        /// Refuse files that were reverted or left unconfirmed, as a start and SIGHUP do
        #[arg(long, conflicts_with_all = ["confirm_within", "dry_run", "lists"])]
        unless_reverted: bool,
        #[command(flatten)]
        asking: Asking,
    },
    /// Keep the policy that was loaded with --confirm-within
    Confirm(Asking),
    /// Return to the policy, lists and settings that were in force before
    Rollback(Asking),
    /// List the stored policies with their dates
    History(Asking),
    /// Print the text of a stored policy
    Show {
        /// Its number in `inplay history` [default: the policy in force]
        generation: Option<u64>,
        #[command(flatten)]
        asking: Asking,
    },
    /// Take the filter off every interface, and end the daemon if it runs
    Detach(Asking),
    /// List, forget or learn the flows that `state` knows
    Flows {
        /// Only flows with this address at either end
        #[arg(long, value_name = "ADDR")]
        address: Option<IpAddr>,
        /// Forget them, so that their packets count as new until another goes out
        #[arg(long)]
        flush: bool,
        /// Record the connections that conntrack and the local sockets know
        #[arg(long, conflicts_with = "flush")]
        learn: bool,
        #[command(flatten)]
        asking: Asking,
    },
}

impl From<LoadError> for Failure {
    fn from(error: LoadError) -> Self {
        match error {
            LoadError::Input(report) => Self::Refused(report),
            LoadError::Finding(report) => Self::Failed(report),
            LoadError::Barred(_) | LoadError::Failed(_) | LoadError::Interrupted => {
                anyhow::anyhow!(error.brief()).into()
            }
        }
    }
}

impl Command {
    pub(super) fn run(self) -> Outcome {
        match self {
            Self::Run { overrides, keep, confirm_within, locations } => {
                let options = service::Options { keep, confirm_within: confirm_within.map(Period::get) };
                Ok(service::run(Invocation::new(overrides, locations)?, options)?)
            }
            Self::Status(asking) => asking.status(),
            Self::Reload { dry_run: true, asking, .. } => asking.dry_run(),
            Self::Reload { lists: true, asking, .. } => {
                asking.change(Request::ReloadLists, "loaded the lists of")
            }
            Self::Reload { unless_reverted: true, asking, .. } => {
                asking.change(Request::ReloadUnlessReverted, "loaded")
            }
            Self::Reload { confirm_within, asking, .. } => {
                let confirm_within_ms = confirm_within.map(|time| time.get().as_millis() as u64);
                asking.change(Request::Reload { confirm_within_ms }, "loaded")
            }
            Self::Confirm(asking) => asking.change(Request::Confirm, "confirmed"),
            Self::Rollback(asking) => asking.change(Request::Rollback, "rolled back to"),
            Self::History(asking) => asking.history(),
            Self::Show { generation, asking } => asking.show(generation),
            Self::Detach(asking) => asking.detach(),
            Self::Flows { address, learn: true, asking, .. } => asking.learn_flows(address),
            Self::Flows { address, flush: false, asking, .. } => {
                let flows: Vec<Flow> = asking.locations.client()?.ask(Request::Flows { address })?;
                if asking.json {
                    print_json(&json!({ "flows": flows }))
                } else {
                    print(|out| show::flows(out, &flows))
                }
            }
            Self::Flows { address, flush: true, asking, .. } => {
                let flushed: u64 = asking.locations.client()?.ask(Request::FlushFlows { address })?;
                asking.say(&json!({ "flushed": flushed }), &format!("flows forgotten: {flushed}"))
            }
        }
    }
}

impl Asking {
    fn status(&self) -> Outcome {
        let status = self.locations.client()?.status().map_err(|error| {
            match service::is_left_on(&self.locations.paths()) {
                true => anyhow::anyhow!("{error:#}; a filter is pinned, and stays on until `inplay detach`"),
                false => error,
            }
        })?;
        if self.json { print_json(&status) } else { print(|out| show::status(out, &status)) }?;
        if status.healthy { Ok(()) } else { Err(Failure::Finding) }
    }

    fn change(&self, request: Request, done: &str) -> Outcome {
        let change: Change = self.locations.client()?.ask(request).map_err(refusal)?;
        if self.json {
            return print_json(&change);
        }
        warn(&change.warnings);
        print(|out| show::change(out, done, &change))
    }

    fn dry_run(&self) -> Outcome {
        let preview: Preview = self.locations.client()?.ask(Request::DryRun).map_err(refusal)?;
        // Whatever the reason, a reload that is refused exits 1.
        let comparison = preview.compile().map_err(|error| match error.into() {
            Failure::Refused(report) => Failure::Failed(report),
            failure => failure,
        })?;
        warn(&comparison.warnings);
        super::analyse::print_diff(&comparison.running, &comparison.proposed, self.json)
    }

    fn learn_flows(&self, address: Option<IpAddr>) -> Outcome {
        let answer: Learned = self.locations.client()?.ask(Request::LearnFlows { address })?;
        self.say(&json!(answer), &format!("flows learned: {}", answer.learned))?;
        warn(&answer.problems);
        if answer.problems.is_empty() { Ok(()) } else { Err(Failure::Finding) }
    }

    fn history(&self) -> Outcome {
        let history = self.ask_or_read(Request::History, |archive| Ok(archive.history()))?;
        if self.json { print_json(&history) } else { print(|out| show::history(out, &history)) }
    }

    fn show(&self, generation: Option<u64>) -> Outcome {
        let policy = self.ask_or_read(Request::Show { generation }, |archive| archive.show(generation))?;
        if self.json { print_json(&policy) } else { print(|out| show::policy_text(out, &policy.text)) }
    }

    /// Asks the daemon, or without one reads the state directory.
    fn ask_or_read<T: DeserializeOwned>(
        &self,
        request: Request,
        read: impl FnOnce(Archive) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let client = self.locations.client()?;
        if client.is_running()? {
            client.ask(request)
        } else {
            read(Archive::on_disk(&self.locations.paths())?)
        }
    }

    fn detach(&self) -> Outcome {
        let client = self.locations.client()?;
        let detached = match client.is_running()? {
            true => client.ask::<Change>(Request::Detach).map(|_| true)?,
            false => service::detach_alone(&self.locations.paths())?,
        };
        self.say(&json!({ "detached": detached }), if detached { "detached" } else { "nothing was attached" })
    }
}

/// The daemon has laid the reason out already, with the offending line where there is one.
fn refusal(error: anyhow::Error) -> Failure {
    let _ = writeln!(std::io::stderr(), "  × {error:#}");
    Failure::Finding
}

fn warn(warnings: &[String]) {
    for warning in warnings {
        // The change is made, and a closed stderr must not make it look refused.
        let _ = writeln!(std::io::stderr(), "warning: {}", printable(warning));
    }
}
