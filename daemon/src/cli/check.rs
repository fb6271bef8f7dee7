//! `inplay check`: compiles a policy as a load would, and reports on it.

use std::borrow::Cow;
use std::io::{self, Write};
use std::path::PathBuf;

use bytesize::ByteSize;
use inplay_config::language::{Document, ListSummary};
use inplay_config::settings::{Settings, Size};
use inplay_config::text::{printable, printable_path};
use serde::Serialize;

use super::outcome::{Failure, Outcome, print, print_json};
use crate::compile::{Options, Summary, approximately, compile};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Compile a policy as a load would: prove its expectations and report its size
    Check {
        /// The policy file
        policy: PathBuf,
        /// The budget for the table [default: 256MiB]
        #[arg(long, value_name = "SIZE")]
        max_memory: Option<Size>,
        /// Take max_memory and admission from this settings file
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    /// In decimal, like the bounds; null if there are too many to count.
    leaves: Option<String>,
    lists: Vec<ListReport<'a>>,
}

#[derive(Serialize)]
struct ListReport<'a> {
    set: &'a str,
    path: Cow<'a, str>,
    entries: Option<usize>,
    used: bool,
}

impl<'a> From<&'a ListSummary> for ListReport<'a> {
    fn from(list: &'a ListSummary) -> Self {
        Self { set: &list.set, path: list.path.to_string_lossy(), entries: list.entries, used: list.is_used }
    }
}

impl Command {
    pub(super) fn run(self) -> Outcome {
        let Self::Check { policy: path, max_memory, config, json } = self;
        let mut settings = match config {
            Some(file) => Settings::load(&file).map_err(Failure::refused)?,
            None => Settings::default(),
        };
        settings.max_memory = max_memory.unwrap_or(settings.max_memory);
        let (policy, lists) = {
            let document = Document::load(&path).map_err(Failure::refused)?;
            let lists = document.list_summaries();
            (document.policy, lists)
        };
        let mut compiled = compile(policy, &Options::from(&settings))?;
        compiled.summary.warnings.extend(lists.iter().filter_map(list_warning));
        let (summary, leaves) = (&compiled.summary, compiled.leaves());
        if json {
            let lists = lists.iter().map(ListReport::from).collect();
            return print_json(&Report { summary, leaves: leaves.map(|leaves| leaves.to_string()), lists });
        }
        print(|out| {
            writeln!(out, "{}: ok", printable_path(&path))?;
            describe(out, summary, leaves)?;
            lists.iter().try_for_each(|list| describe_list(out, list))?;
            summary.warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))
        })
    }
}

fn describe(out: &mut dyn Write, summary: &Summary, leaves: Option<u128>) -> io::Result<()> {
    let Summary { rules, fields, allprob, oneprob, fieldwidth, diagrams, nodes, admitted_by, .. } = summary;
    let [old, f, g] = [&summary.bound.old, &summary.bound.f, &summary.bound.g].map(approximately);
    let leaves = leaves.map_or_else(|| "too many to count".into(), |leaves| approximately(&leaves.into()));
    let (bytes, budget) = (ByteSize(summary.bytes), ByteSize(summary.budget_bytes));
    writeln!(out, "  rules      {rules}")?;
    writeln!(
        out,
        "  fields     {fields} (allprob {allprob:.0}%, oneprob {oneprob:.0}%, fieldwidth {fieldwidth})"
    )?;
    writeln!(out, "  leaves     {leaves} (g = {g}, f = {f}, (2n-1)^d = {old})")?;
    match summary.projected_bytes {
        Summary::MOST_PROJECTED => writeln!(out, "  projected  no useful bound"),
        projected => writeln!(out, "  projected  at most {}", ByteSize(projected)),
    }?;
    writeln!(out, "  table      {bytes} of {budget}, admitted by {admitted_by}")?;
    writeln!(out, "  diagrams   {diagrams} (nodes: {nodes})")?;
    writeln!(out, "  max steps  {}", summary.max_steps)?;
    writeln!(out, "  compiled   in {:.1} ms", summary.compile_ms)
}

fn describe_list(out: &mut dyn Write, list: &ListSummary) -> io::Result<()> {
    let entries = match list.entries {
        Some(1) => "1 entry".into(),
        Some(entries) => format!("{entries} entries"),
        None => "nothing".into(),
    };
    let (set, path) = (printable(&list.set), printable_path(&list.path));
    writeln!(
        out,
        "  list       @{set}: {entries} from {path}{}",
        if list.is_used { "" } else { " (not used)" }
    )
}

fn list_warning(list: &ListSummary) -> Option<String> {
    Some(format!("{}: {}", printable_path(&list.path), list.warning.as_ref()?))
}
