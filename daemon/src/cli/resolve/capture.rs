//! `inplay resolve --pcap`: a verdict for each frame, printed as it is read, and then the totals.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use inplay_common::field::Field;
use inplay_common::frame::Unjudged;
use inplay_config::{Error, text};
use serde::Serialize;

use super::{Args, Shown, assumed, unasked};
use crate::cli::outcome::{Failure, Outcome, print};
use crate::compile::Compiled;
use crate::explain::{Capture, CaptureError, Circumstances, Frame};
use crate::lower::{Question, RuleId};

pub(super) fn resolve(args: &Args, path: &Path, circumstances: &Circumstances) -> Outcome {
    let refused = |cause: CaptureError| {
        Failure::refused(Error::new(format!("cannot read {}: {cause}", text::printable_path(path))))
    };
    let capture = open(path).map_err(refused)?;
    let compiled = args.compile()?;
    if compiled.fields.contains(Field::State) && !circumstances.has_state() {
        eprintln!("note: a capture does not record state, so each packet counts as `state new`");
    }
    let (questions, given) = (&compiled.lowered.questions, circumstances.answers());
    let unrecorded = questions.iter().filter(|(_, question)| **question != Question::Extension);
    let assumed = assumed(&Vec::from_iter(unrecorded.map(|(field, _)| field)), given, questions);
    if !assumed.is_empty() {
        eprintln!("note: a capture does not record answers, so each packet counts as {}", assumed.join(", "));
    }
    unasked(given, questions).for_each(|note| eprintln!("note: {note}"));

    let mut damage = None;
    let frames = capture.map_while(|frame| frame.map_err(|error| damage = Some(error)).ok());
    let mut judge =
        Judge { compiled: &compiled, circumstances, totals: Totals::default(), rules: BTreeMap::new() };
    print(|out| if args.json { judge.write_json(frames, out) } else { judge.write(frames, args.show, out) })?;
    damage.map_or(Ok(()), |cause| Err(refused(cause)))
}

fn open(path: &Path) -> Result<Capture<'static>, CaptureError> {
    let input: Box<dyn Read + Send> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    Capture::new(input)
}

struct Judge<'a> {
    compiled: &'a Compiled,
    circumstances: &'a Circumstances,
    totals: Totals,
    /// Those that have won.
    rules: BTreeMap<RuleId, Counted<'a>>,
}

#[derive(Default, Serialize)]
struct Totals {
    frames: u64,
    #[serde(flatten)]
    verdicts: BTreeMap<&'static str, u64>,
}

#[derive(Serialize)]
struct Counted<'a> {
    #[serde(flatten)]
    rule: Shown<'a>,
    packets: u64,
}

#[derive(Serialize)]
struct Judged<'a> {
    /// Counted from one, as Wireshark does.
    frame: u64,
    verdict: &'static str,
    packet: Option<String>,
    rule: Option<&'a Shown<'a>>,
    /// Why the policy did not see the frame.
    reason: Option<&'static str>,
}

impl Judge<'_> {
    fn judge(&mut self, frame: Frame) -> Judged<'_> {
        let (verdict, packet, rule, reason) = match frame {
            Ok(mut packet) => {
                self.circumstances.apply(&mut packet);
                let Compiled { policy, lowered, .. } = self.compiled;
                let (decision, ..) = self.compiled.decide(&packet);
                let id = lowered.rule(decision);
                let counted = self
                    .rules
                    .entry(id)
                    .or_insert_with(|| Counted { rule: Shown::new(policy, id), packets: 0 });
                counted.packets += 1;
                (counted.rule.action, Some(packet.to_string()), Some(&counted.rule), None)
            }
            Err(Unjudged::NotIp) => ("pass", None, None, Some("not_ip")),
            Err(Unjudged::Dropped(reason)) => ("drop", None, None, Some(reason.name())),
            Err(Unjudged::Unreadable) => ("unknown", None, None, Some("cut_by_capture")),
        };
        self.totals.frames += 1;
        *self.totals.verdicts.entry(verdict).or_default() += 1;
        Judged { frame: self.totals.frames, verdict, packet, rule, reason }
    }

    fn write(
        &mut self,
        frames: impl Iterator<Item = Frame>,
        show: usize,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        for frame in frames {
            let judged = self.judge(frame);
            write!(out, "{:>6}  ", judged.frame)?;
            match judged.rule.zip(judged.packet) {
                Some((rule, packet)) => writeln!(out, "{:7}  {}  {packet}", rule.verdict(), rule.origin)?,
                None => writeln!(out, "{:7}  ({})", judged.verdict, judged.reason.unwrap_or_default())?,
            }
        }
        write!(out, "\nframes {}", self.totals.frames)?;
        for (verdict, count) in &self.totals.verdicts {
            write!(out, ", {verdict} {count}")?;
        }
        writeln!(out)?;
        let mut busiest: Vec<_> = self.rules.values().collect();
        busiest.sort_by_key(|counted| std::cmp::Reverse(counted.packets));
        for Counted { rule, packets } in busiest.iter().take(show) {
            writeln!(out, "{packets:>6}  {}  {}", rule.origin, rule.text)?;
        }
        match busiest.len().saturating_sub(show) {
            0 => Ok(()),
            more => writeln!(out, "        and {more} more; --show N lists them"),
        }
    }

    /// One JSON object, written piece by piece so that a capture of any size takes little memory.
    fn write_json(&mut self, frames: impl Iterator<Item = Frame>, out: &mut dyn Write) -> io::Result<()> {
        write!(out, "{{\"frames\": [")?;
        for frame in frames {
            let judged = self.judge(frame);
            write!(out, "{}\n  ", if judged.frame == 1 { "" } else { "," })?;
            serde_json::to_writer(&mut *out, &judged)?;
        }
        for verdict in ["accept", "drop", "reject", "pass", "unknown"] {
            self.totals.verdicts.entry(verdict).or_default();
        }
        let rules = serde_json::to_string(&self.rules.values().collect::<Vec<_>>())?;
        writeln!(out, "\n],\n\"totals\": {},\n\"rules\": {rules}}}", serde_json::to_string(&self.totals)?)
    }
}
