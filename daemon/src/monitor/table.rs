//! The tables of `inplay stats`.

use std::collections::BTreeMap;
use std::io::{self, Write};

use inplay_config::text::{abridged, printable, printable_path};

use super::figures::{magnitude, memory};
use crate::api::report::{Count, RuleStatistics, SetStatistics, Statistics};

/// An unnamed rule is known by its text, which may list a great many addresses. The JSON has all of it.
const LONGEST_NAME: usize = 200;

#[derive(Clone, Copy)]
enum Align {
    Left,
    Right,
}

use Align::{Left, Right};

pub(crate) fn write_tables(out: &mut dyn Write, statistics: &Statistics) -> io::Result<()> {
    write_summary(out, statistics)?;
    write_rules(out, statistics)?;
    let interfaces = statistics.interfaces.iter().flat_map(|(name, outcomes)| {
        outcomes.iter().map(|(outcome, count)| row(*count, [printable(name).into(), outcome.clone()]))
    });
    write_table(out, &[("INTERFACE", Left), ("OUTCOME", Left)], interfaces.collect())?;
    write_table(out, &[("DROP REASON", Left)], that_happened(&statistics.drops))?;
    write_table(out, &[("EVENT", Left)], that_happened(&statistics.events))
}

fn write_summary(out: &mut dyn Write, statistics: &Statistics) -> io::Result<()> {
    let status = &statistics.status;
    if let Some(policy) = &status.policy {
        let diagram = &policy.diagram;
        let path = printable_path(&policy.path);
        writeln!(out, "policy    {path}, generation {}", policy.generation)?;
        writeln!(out, "rules     {}, of which {} never hit", policy.rules, statistics.never_hit)?;
        writeln!(out, "memory    {}, {} nodes", memory(diagram), diagram.nodes)?;
        let leaves = diagram.leaves.as_deref().map_or_else(|| "not counted".into(), magnitude);
        let bound = magnitude(&diagram.bound);
        writeln!(out, "leaves    {leaves}, bound {bound}, admitted by {}", diagram.admitted_by)?;
        writeln!(out, "lookup    at most {} steps", diagram.max_steps)?;
        writeln!(out, "compiled  in {:.1} ms", diagram.compile_ms)?;
    } else {
        writeln!(out, "policy    none in force")?;
    }
    let reloads = &status.reloads;
    let (succeeded, failed, reverted) = (reloads.succeeded, reloads.failed, reloads.reverted);
    writeln!(out, "reloads   {succeeded} loaded, {failed} refused, {reverted} reverted")?;
    if let Some(flows) = statistics.flows {
        writeln!(out, "flows     {} of {}", flows.entries, flows.capacity)?;
    }
    statistics.sets.iter().try_for_each(|set| write_set(out, set))?;
    status.problems.iter().try_for_each(|problem| writeln!(out, "problem   {}", printable(problem)))
}

fn write_set(out: &mut dyn Write, set: &SetStatistics) -> io::Result<()> {
    let SetStatistics { added, renewed, removed, expired, refused, kernel_entries, .. } = set;
    let limit = set.max.map_or_else(|| ", not in the policy".into(), |max| format!(" of {max}"));
    write!(out, "set       {}: {}{limit}; ", printable(&set.name), set.entries - kernel_entries)?;
    write!(out, "{added} added, {renewed} renewed, {removed} removed, {expired} expired, {refused} refused")?;
    if set.kernel_added + kernel_entries > 0 {
        let (added, evicted) = (set.kernel_added, set.kernel_evicted);
        write!(out, "; and {kernel_entries} by rules, {added} added, {evicted} evicted")?;
    }
    writeln!(out)
}

fn write_rules(out: &mut dyn Write, statistics: &Statistics) -> io::Result<()> {
    let main = statistics.status.policy.as_ref().map(|policy| policy.path.as_path());
    let rule_row = |rule: &RuleStatistics| {
        let place = if Some(&*rule.file) == main {
            rule.line.to_string()
        } else {
            let directory = main.and_then(|path| path.parent());
            let file = directory.and_then(|d| rule.file.strip_prefix(d).ok()).unwrap_or(&rule.file);
            format!("{}:{}", printable_path(file), rule.line)
        };
        row(rule.count(), [place, rule.action.clone(), abridged(&rule.name, LONGEST_NAME)])
    };
    let mut rows: Vec<_> = statistics.rules.iter().map(rule_row).collect();
    let total = statistics.status.policy.as_ref().map_or(0, |policy| policy.rules);
    let left_out = total.saturating_sub(statistics.rules.len() as u64);
    if left_out > 0 {
        rows.push(row(statistics.unlisted, [String::new(), String::new(), format!("({left_out} more)")]));
    }
    rows.extend(statistics.default.iter().map(rule_row));
    write_table(out, &[("LINE", Right), ("ACTION", Left), ("RULE", Left)], rows)
}

impl RuleStatistics {
    pub(super) fn count(&self) -> Count {
        Count { packets: self.packets, bytes: self.bytes }
    }
}

fn that_happened(counts: &BTreeMap<String, Count>) -> Vec<Vec<String>> {
    counts
        .iter()
        .filter(|(_, count)| count.packets > 0)
        .map(|(name, count)| row(*count, [name.clone()]))
        .collect()
}

/// Counts come first, so that a long name in the last column pushes nothing out of line.
fn row<const N: usize>(count: Count, cells: [String; N]) -> Vec<String> {
    [count.packets.to_string(), count.bytes.to_string()].into_iter().chain(cells).collect()
}

fn write_table(out: &mut dyn Write, columns: &[(&str, Align)], mut rows: Vec<Vec<String>>) -> io::Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let columns = [&[("   PACKETS", Right), ("       BYTES", Right)], columns].concat();
    rows.insert(0, columns.iter().map(|(title, _)| (*title).to_owned()).collect());
    let last = columns.len() - 1;
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..last).map(width).collect();
    writeln!(out)?;
    for row in &rows {
        for ((cell, &width), (_, align)) in row.iter().zip(&widths).zip(&columns) {
            match align {
                Left => write!(out, "{cell:<width$}  ")?,
                Right => write!(out, "{cell:>width$}  ")?,
            }
        }
        writeln!(out, "{}", row[last])?;
    }
    Ok(())
}
