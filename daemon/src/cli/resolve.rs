//! `inplay resolve`: what a policy does with a packet, or with each frame of a capture, and why.

mod capture;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use inplay_common::decision::Decision;
use inplay_common::field::Field;
use inplay_config::language::{Action, Origin, Policy};
use inplay_config::text;
use inplay_diagram::FieldId;
use serde::Serialize;

use super::outcome::{Failure, Outcome, print, print_json};
use crate::compile::{Compiled, Options, compile};
use crate::explain::{Answer, Packet, Stage, answers};
use crate::lower::{NO, Questions, RuleId};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show the verdict for a packet, the rule that wins, and how the rules in play narrow
    #[command(after_help = "Examples:
  inplay resolve policy.rules 'tcp 192.0.2.1:4000 > 192.0.2.9:22 in wan0 state new'
  inplay resolve policy.rules 'icmpv6 2001:db8::1 > 2001:db8::9 icmp-type echo-request'
  inplay resolve policy.rules 'tcp 192.0.2.1:4000 > 192.0.2.9:22 from @banned over'
  inplay resolve policy.rules 'udp 10.0.0.5:4000 > 192.0.2.9:53 in lan0 out wan0'
  inplay resolve policy.rules --pcap traffic.pcap 'in wan0'")]
    Resolve(Args),
}

#[derive(clap::Args)]
pub(super) struct Args {
    policy: PathBuf,
    /// PROTOCOL SOURCE > DESTINATION, single-valued clauses and answers, in quotes; with --pcap, `in`, `state` and answers
    #[arg(required_unless_present = "pcap")]
    packet: Vec<String>,
    /// Judge each frame of a pcap or pcapng file (- for standard input)
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// How many rules to show in each list
    #[arg(long, value_name = "N", default_value_t = 10)]
    show: usize,
    /// The budget for the compiled table, as for check
    #[arg(long, value_name = "SIZE")]
    max_memory: Option<ByteSize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(super) fn run(self) -> Outcome {
        let Self::Resolve(args) = self;
        let words = args.packet.join(" ");
        if let Some(path) = &args.pcap {
            let circumstances = words.parse().map_err(Failure::refused)?;
            return capture::resolve(&args, path, &circumstances);
        }
        let packet: Packet = words.parse().map_err(Failure::refused)?;
        let compiled = args.compile()?;
        let report = Report::new(&compiled, &packet, args.show);
        if args.json { print_json(&report) } else { print(|out| report.write(&args.policy, out)) }
    }
}

impl Args {
    fn compile(&self) -> Result<Compiled, Failure> {
        let mut policy = Policy::load(&self.policy).map_err(Failure::refused)?;
        // This is the command with which to look into the counter-example of one that fails.
        policy.expectations.clear();
        let mut options = Options::default();
        options.max_memory = self.max_memory.map_or(options.max_memory, |size| size.0);
        Ok(compile(policy, &options)?)
    }
}

/// A rule, or the default.
#[derive(Serialize)]
struct Shown<'a> {
    name: Option<&'a str>,
    file: String,
    line: u32,
    action: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_hop: Option<&'a str>,
    default: bool,
    text: String,
    #[serde(skip)]
    origin: &'a Origin,
}

impl<'a> Shown<'a> {
    fn new(policy: &'a Policy, id: RuleId) -> Self {
        const LONGEST: usize = 300;
        let (name, origin, action, text) = match id {
            RuleId::Rule(at) => {
                let rule = &policy.rules[at];
                (rule.name.as_deref(), &rule.origin, &rule.action, rule.to_string())
            }
            RuleId::Default => (None, &policy.default_origin, &policy.default, policy.default_statement()),
        };
        let (action, next_hop) = match action {
            Action::Accept => ("accept", None),
            Action::Drop => ("drop", None),
            Action::Reject => ("reject", None),
            Action::Via(next_hop) => ("via", Some(&**next_hop)),
        };
        let (file, line) = (origin.file.to_string_lossy().into_owned(), origin.line);
        let text = text::abridged(&text, LONGEST);
        Self { name, file, line, action, next_hop, default: id == RuleId::Default, text, origin }
    }

    fn verdict(&self) -> String {
        match self.next_hop {
            Some(next_hop) => Action::Via(next_hop.into()).to_string(),
            None => self.action.to_owned(),
        }
    }

    /// Its line, with the file if that is an included one.
    fn place(&self, policy: &Path) -> String {
        if *self.origin.file == *policy { self.line.to_string() } else { self.origin.to_string() }
    }
}

#[derive(Serialize)]
struct Report<'a> {
    packet: String,
    verdict: &'static str,
    rule: Shown<'a>,
    /// The answers that the verdict rests on, and that the packet did not give.
    assumed: Vec<String>,
    notes: Vec<String>,
    steps: u32,
    in_play: Vec<ShownStage<'a>>,
    overrides: Vec<Shown<'a>>,
    overrides_count: usize,
}

#[derive(Serialize)]
struct ShownStage<'a> {
    field: String,
    value: String,
    count: usize,
    rules: Vec<Shown<'a>>,
}

impl<'a> Report<'a> {
    fn new(compiled: &'a Compiled, packet: &Packet, show: usize) -> Self {
        let trace = compiled.trace(packet);
        let first =
            |rules: &[RuleId]| rules.iter().take(show).map(|id| Shown::new(&compiled.policy, *id)).collect();
        let (questions, values) = (&compiled.lowered.questions, packet.values(&compiled.lowered));
        let stage = |stage: &Stage| {
            let (field, value) = match stage.field.map(|field| (field.0, questions.get(field))) {
                Some((at, Some(question))) => (answers::label(question), answers::word(question, values[at])),
                Some((at, None)) => {
                    let (keyword, value) = packet.describe(Field::ALL[at]);
                    (keyword.to_owned(), if packet.has(Field::ALL[at]) { value } else { "(none)".to_owned() })
                }
                None => ("family".to_owned(), class_name(packet)),
            };
            ShownStage { field, value, count: stage.in_play.len(), rules: first(&stage.in_play) }
        };
        let rule = Shown::new(&compiled.policy, trace.winner);
        // A multicast address is local, whatever is said.
        let open: Vec<FieldId> = trace.asked.iter().copied().filter(|field| values[field.0] == NO).collect();
        Self {
            packet: packet.to_string(),
            verdict: rule.action,
            rule,
            assumed: assumed(&open, packet.answers(), questions),
            notes: notes(trace.decision).chain(unasked(packet.answers(), questions)).collect(),
            steps: trace.steps,
            in_play: trace.stages.iter().map(stage).collect(),
            overrides: first(&trace.overridden),
            overrides_count: trace.overridden.len(),
        }
    }

    fn write(&self, policy: &Path, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "packet   {}", self.packet)?;
        writeln!(out, "verdict  {}", self.rule.verdict())?;
        writeln!(out, "rule     {}  {}", self.rule.origin, self.rule.text)?;
        if !self.assumed.is_empty() {
            writeln!(out, "assumed  {}", self.assumed.join(", "))?;
        }
        for note in &self.notes {
            writeln!(out, "note     {note}")?;
        }

        writeln!(out, "\nrules in play after each field")?;
        let labels: Vec<_> =
            self.in_play.iter().map(|stage| format!("{} {}", stage.field, stage.value)).collect();
        let width = labels.iter().map(|label| label.chars().count()).max().unwrap_or(0);
        let digits = self.in_play[0].count.to_string().len();
        for (stage, label) in self.in_play.iter().zip(labels) {
            let places: Vec<_> = stage.rules.iter().map(|rule| rule.place(policy)).collect();
            let lines = match (places.len(), stage.count) {
                (0, _) => String::new(),
                (1, 1) => format!("  line {}", places[0]),
                (shown, all) => {
                    format!("  lines {}{}", places.join(", "), if shown < all { ", …" } else { "" })
                }
            };
            writeln!(out, "  {label:width$}  {:>digits$}{lines}", stage.count)?;
        }

        if self.overrides_count > 0 {
            writeln!(out, "\noverrides")?;
        }
        for rule in &self.overrides {
            writeln!(out, "  {}  {}", rule.origin, rule.text)?;
        }
        match self.overrides_count - self.overrides.len() {
            0 => Ok(()),
            more => writeln!(out, "  and {more} more; --show N lists them"),
        }
    }
}

fn class_name(packet: &Packet) -> String {
    let family = if packet.class().family == inplay_common::field::Family::V4 { "ipv4" } else { "ipv6" };
    format!("{family}{}", if packet.class().later_fragment { ", later fragment" } else { "" })
}

/// The answer that each of the `asked` questions got for want of one among `given`.
fn assumed(asked: &[FieldId], given: &[Answer], questions: &Questions) -> Vec<String> {
    let denial = |field: &FieldId| {
        let question = questions.get(*field)?;
        let is_given = given.iter().any(|answer| answer.is_to(question, questions));
        Answer::assumed(*field, questions).filter(|_| !is_given)
    };
    asked.iter().filter_map(denial).collect()
}

/// A note for each answer that is to no question. That is no error: `diff` gives one packet for two policies.
fn unasked(given: &[Answer], questions: &Questions) -> impl Iterator<Item = String> {
    let is_asked = |answer: &Answer| questions.iter().any(|(_, question)| answer.is_to(question, questions));
    let unasked = given.iter().filter(move |answer| !is_asked(answer));
    unasked.map(|answer| format!("no rule asks `{answer}`, so that answer changes nothing"))
}

fn notes(decision: Decision) -> impl Iterator<Item = String> {
    let lenient = "a later fragment matches an accept rule without the clauses that it has no header for";
    let limited = "what exceeds the rule's limit is dropped";
    let all = [(decision.is_lenient(), lenient), (decision.is_limited(), limited)];
    all.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned())
}
