//! The daemon's answers, for people.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use inplay_config::text::{printable, printable_path};

use crate::api::report::{Change, Flow, History, InterfaceState, PolicyStatus, Status, Unconfirmed};
use crate::explain::protocol_name;

pub(super) fn status(out: &mut dyn Write, status: &Status) -> io::Result<()> {
    writeln!(
        out,
        "daemon     inplay {}, pid {}, since {}",
        status.version,
        status.pid,
        time(status.started_at)
    )?;
    match &status.policy {
        None => writeln!(out, "policy     none")?,
        Some(policy) => {
            let copy = if policy.last_good { "the last good copy of " } else { "" };
            writeln!(out, "policy     {copy}{}", summary(policy))?;
            writeln!(out, "loaded     {}", time(policy.loaded_at))?;
        }
    }
    if let Some(unconfirmed) = &status.unconfirmed {
        writeln!(out, "guard      {}", countdown(unconfirmed))?;
    }
    let reloads = &status.reloads;
    writeln!(
        out,
        "reloads    {} loaded, {} refused, {} reverted",
        reloads.succeeded, reloads.failed, reloads.reverted
    )?;
    if let Some(error) = &reloads.last_error {
        writeln!(out, "refused    {}", printable(error))?;
    }
    let width = status.interfaces.iter().map(|interface| interface.name.len()).max().unwrap_or(0);
    for interface in &status.interfaces {
        let mode = match (interface.mode, interface.state) {
            (Some(mode), _) => mode.to_string(),
            (None, InterfaceState::Pending) => "pending".into(),
            (None, _) => "failed".into(),
        };
        let flows = if interface.records_flows { "; records flows" } else { "" };
        let (name, reason) = (printable(&interface.name), printable(&interface.reason));
        writeln!(out, "interface  {name:width$}  {mode:7}  {reason}{flows}")?;
    }
    status.warnings.iter().try_for_each(|warning| writeln!(out, "warning    {}", printable(warning)))?;
    status.problems.iter().try_for_each(|problem| writeln!(out, "PROBLEM    {}", printable(problem)))
}

pub(super) fn change(out: &mut dyn Write, done: &str, change: &Change) -> io::Result<()> {
    writeln!(out, "{done} {}", change.policy.as_ref().map_or_else(|| "no policy".into(), summary))?;
    change.unconfirmed.iter().try_for_each(|unconfirmed| writeln!(out, "{}", countdown(unconfirmed)))
}

pub(super) fn history(out: &mut dyn Write, history: &History) -> io::Result<()> {
    writeln!(out, "GENERATION  LOADED                STATE        POLICY")?;
    history.policies.iter().try_for_each(|policy| {
        let state = match (policy.confirmed, policy.in_force) {
            (false, _) => "unconfirmed",
            (true, true) => "in force",
            (true, false) => "stored",
        };
        let (loaded, path) = (time(policy.loaded_at), printable_path(&policy.path));
        writeln!(out, "{:10}  {loaded}  {state:11}  {path}", policy.generation)
    })
}

/// As it was written, but for what a terminal would act on.
pub(super) fn policy_text(out: &mut dyn Write, text: &str) -> io::Result<()> {
    const BLANKS: [char; 4] = ['\n', '\t', '\x0b', '\x0c'];
    text.split_inclusive(BLANKS).try_for_each(|piece| {
        let (words, blank) = piece.split_at(piece.trim_end_matches(BLANKS).len());
        write!(out, "{}{}", printable(words), blank.replace(['\x0b', '\x0c'], " "))
    })
}

fn summary(policy: &PolicyStatus) -> String {
    let (path, size) = (printable_path(&policy.path), ByteSize(policy.diagram.bytes));
    let rules = if policy.rules == 1 { "rule" } else { "rules" };
    format!("{path}: {} {rules} in {size}, generation {}", policy.rules, policy.generation)
}

fn countdown(unconfirmed: &Unconfirmed) -> String {
    let left = humantime::format_duration(Duration::from_secs(unconfirmed.reverts_in_ms.div_ceil(1000)));
    format!("unconfirmed: reverts in {left} unless `inplay confirm` comes, best from a new connection")
}

fn time(seconds: u64) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds))
}

pub(super) fn flows(out: &mut dyn Write, flows: &[Flow]) -> io::Result<()> {
    let end = |end: SocketAddr| if end.port() == 0 { end.ip().to_string() } else { end.to_string() };
    let row = |flow: &Flow| {
        [
            printable(flow.interface.as_deref().unwrap_or("-")).into_owned(),
            flow.vlan.to_string(),
            protocol_name(flow.proto),
            end(flow.local),
            end(flow.remote),
            flow.phase.clone(),
            format!("{}s", flow.expires_in_s),
        ]
    };
    let heading = ["INTERFACE", "VLAN", "PROTO", "LOCAL", "REMOTE", "PHASE", "EXPIRES"].map(String::from);
    let rows: Vec<_> = [heading].into_iter().chain(flows.iter().map(row)).collect();
    let widths: [usize; 6] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    for [padded @ .., last] in &rows {
        padded.iter().zip(widths).try_for_each(|(cell, width)| write!(out, "{cell:width$}  "))?;
        writeln!(out, "{last}")?;
    }
    Ok(())
}
