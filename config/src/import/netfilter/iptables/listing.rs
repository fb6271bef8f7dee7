//! What a terminal's log of `iptables -S` leaves to be worked out: where a table starts, and which it is.

use super::super::ruleset::Hook::{self, Forward, Input, Outbound, Postrouting, Prerouting};
use super::{Line, Section, TABLES, hook};
use crate::policy::Family;

pub fn hooks(table: &str) -> &'static [Hook] {
    match table {
        "raw" => &[Prerouting, Outbound],
        "nat" => &[Prerouting, Input, Outbound, Postrouting],
        "mangle" => &[Prerouting, Input, Forward, Outbound, Postrouting],
        _ => &[Input, Forward, Outbound],
    }
}

/// The family of a command line, or of the program that a dump's first line names.
pub fn family_of_program(command: &str) -> Option<Family> {
    let program = command.split_whitespace().find(|word| *word != "sudo")?.rsplit('/').next()?;
    let names = [("iptables", Family::V4), ("ip6tables", Family::V6)];
    names.into_iter().find(|(name, _)| program.starts_with(name)).map(|(_, family)| family)
}

/// The command, if `line` is a shell's prompt with nothing after it or with one that lists rules.
pub fn after_prompt(line: &str) -> Option<&str> {
    let (prompt, command) = line.split_at(line.find(['#', '$'])?);
    let command = command[1..].trim();
    let lists = command
        .split_whitespace()
        .any(|word| word.ends_with("save") || ["-S", "--list-rules", "cat"].contains(&word));
    let is_prompt =
        !prompt.starts_with(['-', ':', '*']) && (prompt.is_empty() || prompt.contains(['@', '~', '/']));
    (is_prompt && (lists || command.is_empty())).then_some(command)
}

fn policy_of(line: &Line) -> Option<Hook> {
    let name = line.tokens.get(1).filter(|_| line.tokens[0].is("-P"))?;
    hook(&name.text).map(|(_, hook)| hook)
}

/// Splits listings that were joined. Each starts with the policies of all its table's chains, in order.
pub fn tables(whole: Section<'_>) -> Vec<Section<'_>> {
    let Section { input, heading, table, family, lines } = whole;
    let policies: Vec<Option<Hook>> = lines.iter().map(policy_of).collect();
    // Before Linux 2.6.36 the nat table had no input chain.
    let signatures = ["mangle", "nat", "filter", "raw"].map(|name| (name, hooks(name)));
    let signatures = signatures.into_iter().chain([("nat", &[Prerouting, Outbound, Postrouting][..])]);
    let mut signatures: Vec<_> = signatures.collect();
    signatures.sort_by_key(|(_, hooks)| std::cmp::Reverse(hooks.len()));
    let mut sections = vec![Section { input, heading, table, family, lines: Vec::new() }];
    let (mut until, mut has_policies) = (0, false);
    for (at, line) in lines.into_iter().enumerate() {
        let starts = |hooks: &[Hook]| {
            policies
                .get(at..at + hooks.len())
                .is_some_and(|run| hooks.iter().all(|it| run.contains(&Some(*it))))
        };
        if let Some((name, hooks)) = signatures.iter().find(|(_, hooks)| at >= until && starts(hooks)) {
            until = at + hooks.len();
            // Someone's own file may set the filter table's policies after its rules.
            if has_policies || *name != "filter" {
                let table = TABLES.into_iter().find(|(own, _)| own == name).unwrap_or(table);
                sections.push(Section { input, heading: line.text, table, family, lines: Vec::new() });
            }
            has_policies = true;
        }
        sections.last_mut().into_iter().zip([line]).for_each(|(section, line)| section.lines.push(line));
    }
    sections.retain(|section| !section.lines.is_empty());
    sections
}
