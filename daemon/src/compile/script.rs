//! Writes the [script](inplay_common::question) that tells a lookup what each rule asks, and runs it on the host.

use inplay_common::decision::Decision;
use inplay_common::field::Class;
use inplay_common::host::Locality;
use inplay_common::question::{self, Answers, MAX_FLOOR, Outcome, Term, Topic};
use inplay_common::table::Header;
use inplay_common::walk::Borrowed;
use inplay_config::language::Policy;
use inplay_diagram::FieldId;
use rustc_hash::FxHashMap;

use super::CompileError;
use crate::lower::{Asker, Lowered, Question, RuleId};

/// The most terms of one rule. The verifier checks the code for each.
const MOST_TERMS: usize = 64;
const TERM_CELLS: usize = size_of::<Term>() / 4;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Script {
    words: Vec<u64>,
    /// For each question, a term with all but what depends on the rule.
    asked: FxHashMap<FieldId, Term>,
    /// The most rules whose terms are checked for one packet. Zero if no rule asks.
    pub rounds: u32,
    /// The most terms of one rule.
    pub terms: u32,
    /// The rules with `over`, as positions in [`Policy::rules`], by the operand that stands for them.
    pub rates: Vec<usize>,
}

impl Script {
    /// `askers` are by class.
    pub(super) fn new(
        policy: &Policy,
        lowered: &Lowered,
        askers: &[Vec<Asker>],
    ) -> Result<Self, CompileError> {
        let all = || askers.iter().flatten();
        let too_deep = all().filter(|asker| asker.level >= MAX_FLOOR as usize).map(|asker| asker.rank).min();
        if let Some(RuleId::Rule(at)) = too_deep.map(|rank| lowered.ranks[rank.0 as usize]) {
            return Err(CompileError::Rounds(policy.rules[at].origin.clone()));
        }
        let too_long = all().find(|asker| terms(asker).count() > MOST_TERMS);
        if let Some(RuleId::Rule(at)) = too_long.map(|asker| lowered.ranks[asker.rank.0 as usize]) {
            return Err(CompileError::WaysOut(policy.rules[at].origin.clone()));
        }
        let mut script = Self {
            rounds: all().map(|asker| asker.level as u32 + 1).max().unwrap_or(0),
            terms: all().map(|asker| terms(asker).count() as u32).max().unwrap_or(0),
            ..Self::default()
        };
        script.number(policy, lowered)?;
        let mut cells = vec![0; all().map(|asker| asker.rank.0 as usize + 1).max().unwrap_or(0)];
        for (class, askers) in askers.iter().enumerate() {
            askers.iter().for_each(|asker| script.write(asker, class, &mut cells));
        }
        cells.resize((cells.len() + size_of::<Header>() / 4).next_multiple_of(2), 0);
        script.words = vec![0; cells.len() / 2];
        bytemuck::cast_slice_mut(&mut script.words).copy_from_slice(&cells);
        Ok(script)
    }

    /// Gives each question its operand, and its place among the answers.
    fn number(&mut self, policy: &Policy, lowered: &Lowered) -> Result<(), CompileError> {
        let set = |name: &str| policy.live_set_number(name);
        let mut free = 0_u32;
        for (field, question) in lowered.questions.iter() {
            let (topic, operand) = match question {
                Question::From(name) => (Topic::FROM, set(name)),
                Question::To(name) => (Topic::TO, set(name)),
                Question::Over { rule, .. } => {
                    self.rates.extend(rule);
                    (Topic::OVER, self.rates.len().checked_sub(1))
                }
                Question::Local => (Topic::LOCAL, Some(0)),
                Question::Out(_) => (Topic::OUT, Some(0)),
                Question::ReversePath => (Topic::REVERSE_PATH, Some(0)),
                Question::Cast => (Topic::CAST, Some(0)),
                Question::Extension => (Topic::EXTENSION, Some(0)),
            };
            let bits = (question.domain().max + 1).ilog2() + 1;
            let place = if free % 64 + bits > 64 { free.next_multiple_of(64) } else { free };
            free = place + bits;
            let operand = operand.filter(|_| free <= Answers::BITS).ok_or(CompileError::Questions)? as u32;
            let mask = (1 << bits) - 1;
            let term = Term { topic, operand, place, mask, lowest: 0, highest: 0, next: 0, floor: 0 };
            self.asked.insert(field, term);
        }
        Ok(())
    }

    fn write(&self, asker: &Asker, class: usize, cells: &mut Vec<u32>) {
        let reserve = |cells: &mut Vec<u32>, terms: usize| {
            let start = size_of_val(&cells[..]) as u32;
            cells.resize(cells.len() + terms * TERM_CELLS, 0);
            start
        };
        let rank = asker.rank.0 as usize;
        if cells[rank] == 0 {
            cells[rank] = reserve(cells, Class::ALL.len());
        }
        let mut at = cells[rank] as usize / 4 + class * TERM_CELLS;
        let here = (Locality::Own as u32, Locality::Group as u32);
        if let [(field, lowest, highest)] = Vec::from_iter(terms(asker))[..]
            && (self.asked[&field].topic, (lowest, highest)) == (Topic::LOCAL, here)
            && !Class::ALL[class].later_fragment
        {
            cells[rank] |= question::only_local(Class::ALL[class].family);
        }
        let mut terms = terms(asker).peekable();
        while let Some((field, lowest, highest)) = terms.next() {
            let next = if terms.peek().is_some() { reserve(cells, 1) } else { 0 };
            let term = Term { lowest, highest, next, floor: asker.level as u32 + 1, ..self.asked[&field] };
            cells[at..][..TERM_CELLS].copy_from_slice(&term.cells());
            at = next as usize / 4;
        }
    }

    /// The [bit](Topic::bit) of each topic that is asked about.
    pub fn topics(&self) -> u64 {
        self.asked.values().fold(0, |all, term| all | term.topic.bit())
    }

    /// The script as the kernel takes it.
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    /// Decides a packet by the kernel's own code. `look_up` gives the table's decision for a floor, and `ask` the
    /// answer to the question at a field.
    pub(super) fn decide(
        &self,
        class: Class,
        mut look_up: impl FnMut(u32) -> Decision,
        mut ask: impl FnMut(FieldId) -> u128,
    ) -> Decision {
        let mut ask = |topic, operand| {
            let (field, _) =
                self.asked.iter().find(|(_, term)| (term.topic, term.operand) == (topic, operand))?;
            Some(ask(*field) as u32)
        };
        let (mut decision, mut answers) = (look_up(0), Answers::default());
        while decision.asks() {
            let rule = (decision, class.index() as u32);
            let outcome = Borrowed::new(&self.words).and_then(|script| {
                question::inquire(script, self.terms.into(), rule, &mut answers, &mut ask)
            });
            decision = match outcome.expect("a rule that asks has its terms") {
                Outcome::Wins(decision) => decision,
                Outcome::GivesWay(floor) => look_up(floor),
            };
        }
        decision
    }
}

/// The question and the range of each term: one for the span of the wanted answers, and one for each gap in it.
fn terms(asker: &Asker) -> impl Iterator<Item = (FieldId, u32, u32)> {
    asker.wanted.iter().flat_map(|(field, answers)| {
        let all = answers.intervals();
        let gaps = all.windows(2).map(|pair| (pair[1].low, pair[0].high));
        [(all[0].low, all[all.len() - 1].high)]
            .into_iter()
            .chain(gaps)
            .map(|(low, high)| (*field, low as u32, high as u32))
    })
}
