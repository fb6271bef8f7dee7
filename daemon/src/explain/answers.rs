//! The answers to a policy's questions, as text: `from @banned`, `to local`, `out wan0`, `over`.
//!
//! The first answer to a question, such as no, is left out. Any other names its question in a way that needs no policy, so one packet can be tried on two.

use std::fmt;
use std::sync::Arc;

use inplay_common::host::Locality;
use inplay_config::language::{Clause, Interface, Rate, Value, item, names};
use inplay_config::{Error, text};
use inplay_diagram::{FieldId, Interval, Set};

use crate::lower::{Interfaces, NO, Question, Questions, YES};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    From(Arc<str>),
    To(Arc<str>),
    /// The packet is beyond every rate.
    Over,
    /// It is beyond that of the rules with this rate, or of only the one that comes in this place among them.
    OverRate(Rate, Option<usize>),
    /// The interface, or `None` for `out none`.
    Out(Option<Arc<str>>),
    /// One of the few answers to that question, by its number.
    Choice(Question, u128),
}

/// The questions with few answers.
const CHOICES: [Question; 4] = [Question::Local, Question::ReversePath, Question::Cast, Question::Extension];

/// The keyword of one of [`CHOICES`], and its answers by their numbers.
fn choices(question: &Question) -> Option<(&'static str, Vec<&'static str>)> {
    Some(match question {
        Question::Local => ("to", vec!["not local", "local", "broadcast"]),
        Question::ReversePath => ("reverse-path", names::all(names::REVERSE_PATHS).collect()),
        Question::Cast => ("cast", names::all(names::CASTS).collect()),
        Question::Extension => ("extension", names::all(names::EXTENSIONS).collect()),
        _ => return None,
    })
}

impl Answer {
    /// The words that start one.
    pub(super) const KEYWORDS: [&str; 7] = ["from", "to", "out", "reverse-path", "cast", "extension", "over"];

    /// Reads the answer that `words` start with, if they do, and tells how many it takes.
    pub(super) fn parse<'a>(words: &[&'a str]) -> Result<Option<(Self, usize)>, (&'a str, Error)> {
        let set = || match words.get(1).and_then(|word| word.strip_prefix('@')) {
            Some(name) if !name.is_empty() => Ok(name.into()),
            _ => {
                let help =
                    "the addresses come first; a live set is taken not to hold them unless it is named";
                Err((
                    words[0],
                    Error::about(words[0], "takes a live set here, as in `from @banned`, or is `to local`")
                        .with_help(help),
                ))
            }
        };
        if let Some(found) = Self::choice(words)? {
            return Ok(Some(found));
        }
        Ok(Some(match (words[0].to_ascii_lowercase().as_str(), words.get(1)) {
            ("from", _) => (Self::From(set()?), 2),
            ("to", _) => (Self::To(set()?), 2),
            ("out", Some(word)) if word.eq_ignore_ascii_case("none") => (Self::Out(None), 2),
            ("out", Some(word)) => {
                (Self::Out(Some(super::notation::interface(word).map_err(|it| (*word, it))?)), 2)
            }
            ("out", None) => return Err((words[0], Error::about(words[0], "has no value"))),
            ("over", Some(word)) if word.starts_with(|c: char| c.is_ascii_digit()) => {
                let help = "write `over` for every rate, `over 3/min` for one, or `over 3/min#2` for the second \
                            rule that has it";
                (
                    Self::over(word)
                        .ok_or_else(|| (*word, Error::about(word, "is not a rate").with_help(help)))?,
                    2,
                )
            }
            ("over", _) => (Self::Over, 1),
            _ => return Ok(None),
        }))
    }

    fn choice<'a>(words: &[&'a str]) -> Result<Option<(Self, usize)>, (&'a str, Error)> {
        let spells = |text: &str| {
            let own: Vec<&str> = text.split(' ').collect();
            let given = words.get(1..=own.len())?;
            own.iter().zip(given).all(|(a, b)| a.eq_ignore_ascii_case(b)).then_some(own.len() + 1)
        };
        for question in CHOICES {
            let Some((_, answers)) = choices(&question).filter(|it| words[0].eq_ignore_ascii_case(it.0))
            else {
                continue;
            };
            let own = (question == Question::Local).then_some((Locality::Own as u128, &"self"));
            let found =
                (0..).zip(&answers).chain(own).find_map(|(number, text)| Some((number, spells(text)?)));
            return match found {
                Some((number, length)) => Ok(Some((Self::Choice(question, number), length))),
                None if question == Question::Local => Ok(None),
                None => Err((
                    words[0],
                    Error::about(words[0], format_args!("takes one of {}", answers.join(", "))),
                )),
            };
        }
        Ok(None)
    }

    fn over(word: &str) -> Option<Self> {
        Some(match word.split_once('#') {
            Some((rate, place)) => Self::OverRate(Rate::parse(rate)?, Some(place.parse().ok()?)),
            None => Self::OverRate(Rate::parse(word)?, None),
        })
    }

    /// The answer that gives `value` to the question at `field`, and none to any other of this policy. Where no
    /// cannot be written, it says yes.
    pub(crate) fn giving(value: u128, field: FieldId, questions: &Questions) -> Option<Self> {
        Some(match questions.get(field)? {
            Question::Out(named) => {
                Self::Out(value.checked_sub(1).map(|number| name_numbered(number, named)))
            }
            question @ (Question::Local | Question::ReversePath | Question::Cast | Question::Extension) => {
                Self::Choice(question.clone(), value)
            }
            Question::From(set) => Self::From(set.clone()),
            Question::To(set) => Self::To(set.clone()),
            Question::Over { .. } if rates(questions).count() == 1 => Self::Over,
            Question::Over { rate, .. } if questions.over(*rate).count() == 1 => {
                Self::OverRate(rate.bare(), None)
            }
            Question::Over { rate, rule } => {
                Self::OverRate(rate.bare(), Some(place(*rate, (*rule)?, questions)))
            }
        })
    }

    /// Those that `values`, one for each field, give.
    pub(super) fn all_in(values: &[u128], questions: &Questions) -> Vec<Self> {
        let given = questions.iter().filter(|(field, _)| values[field.0] != NO);
        given.filter_map(|(field, _)| Self::giving(values[field.0], field, questions)).collect()
    }

    /// What holds for the question at `field` if no answer is given.
    pub(crate) fn assumed(field: FieldId, questions: &Questions) -> Option<String> {
        Some(match Self::giving(NO, field, questions)? {
            answer @ (Self::Out(_) | Self::Choice(..)) => answer.to_string(),
            answer => format!("not {answer}"),
        })
    }

    /// Its number as an answer to `question`, which it [is to](Self::is_to).
    pub(super) fn value(&self, question: &Question) -> u128 {
        match (self, question) {
            (Self::Out(name), Question::Out(named)) => {
                name.as_ref().map_or(NO, |it| 1 + u128::from(named.id(it).0))
            }
            (Self::Choice(_, number), _) => *number,
            _ => YES,
        }
    }

    /// Whether it is about `question`, which is one of `questions`.
    pub(crate) fn is_to(&self, question: &Question, questions: &Questions) -> bool {
        match (self, question) {
            (Self::From(ours), Question::From(set)) | (Self::To(ours), Question::To(set)) => ours == set,
            (Self::Over, Question::Over { .. }) | (Self::Out(_), Question::Out(_)) => true,
            (Self::Choice(ours, _), _) => ours == question,
            (Self::OverRate(ours, wanted), Question::Over { rate, rule }) if *ours == rate.bare() => {
                wanted.is_none() || *wanted == rule.map(|rule| place(*rate, rule, questions))
            }
            _ => false,
        }
    }
}

/// A name for the interface with this number, also if that stands for all that the policy does not name.
fn name_numbered(number: u128, named: &Interfaces) -> Arc<str> {
    let unnamed = || ('a'..='z').map(|first| format!("{first}0")).find(|name| named.id(name).0 == 0);
    let other =
        || if named.id("other0").0 == 0 { "other0".into() } else { unnamed().unwrap_or("_0".into()).into() };
    super::packet::name_numbered(number, named).unwrap_or_else(other)
}

fn rates(questions: &Questions) -> impl Iterator<Item = &Question> {
    questions
        .iter()
        .map(|(_, question)| question)
        .filter(|question| matches!(question, Question::Over { .. }))
}

/// The place, from one, of the rule at `at` among those with its `rate`.
fn place(rate: Rate, at: usize, questions: &Questions) -> usize {
    let is_up_to =
        |question: &Question| matches!(question, Question::Over { rule: Some(rule), .. } if *rule <= at);
    questions.over(rate).filter(|(_, question)| is_up_to(question)).count()
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::From(set) => write!(f, "from @{}", text::printable(set)),
            Self::To(set) => write!(f, "to @{}", text::printable(set)),
            Self::Over => f.write_str("over"),
            Self::OverRate(rate, None) => write!(f, "over {rate}"),
            Self::OverRate(rate, Some(place)) => write!(f, "over {rate}#{place}"),
            Self::Out(None) => f.write_str("out none"),
            Self::Out(Some(name)) => Clause::Out(Value::of([Interface::Named(name.clone())])).fmt(f),
            Self::Choice(question, number) => write!(f, "{} {}", label(question), word(question, *number)),
        }
    }
}

/// The clause that matches the packets whose answer to `question` is among `answers`, which are not all. The
/// language has no `not over`, but a reader needs it.
pub(crate) fn clause(question: &Question, answers: &Set) -> String {
    let not = if answers.contains(NO) { "not " } else { "" };
    match question {
        Question::From(set) => format!("from {not}@{}", text::printable(set)),
        Question::To(set) => format!("to {not}@{}", text::printable(set)),
        Question::Over { rate, .. } => format!("{not}over {rate}"),
        Question::Local => match [0, 1, 2].map(|number| answers.contains(number)) {
            [false, true, true] => "to local",
            [true, false, false] => "to not local",
            [false, true, false] => "to self",
            [true, false, true] => "to not self",
            [false, ..] => "to (local but not self)",
            [true, ..] => "to (self or not local)",
        }
        .to_owned(),
        Question::Out(named) => way_out(answers, named),
        Question::ReversePath | Question::Cast | Question::Extension => {
            let words: Vec<_> =
                (0..=2).filter(|it| answers.contains(*it)).map(|it| word(question, it)).collect();
            let list = if words.len() == 1 { words.concat() } else { format!("{{ {} }}", words.join(", ")) };
            format!("{} {list}", label(question))
        }
    }
}

fn way_out(answers: &Set, named: &Interfaces) -> String {
    let forwarded = answers.intervals().iter().filter(|it| it.high > NO);
    let numbers: Set = forwarded.map(|it| Interval::new(it.low.max(1) - 1, it.high - 1)).collect();
    let listed = match super::region::interfaces_listed(&numbers, named) {
        _ if numbers.intervals().is_empty() => return Clause::OutNone.to_string(),
        Some(value) if value.items.is_empty() => "out *".to_owned(),
        Some(value) => Clause::Out(value).to_string(),
        None => format!("out {}", super::region::interfaces_in_words(&numbers, named)),
    };
    if answers.contains(NO) { format!("({listed} or out none)") } else { listed }
}

/// `question` as a label, for [`word`] to answer.
pub(crate) fn label(question: &Question) -> String {
    match choices(question) {
        Some((keyword, _)) => keyword.to_owned(),
        None if matches!(question, Question::Out(_)) => "out".to_owned(),
        None => clause(question, &Interval::point(YES).into()),
    }
}

pub(crate) fn word(question: &Question, answer: u128) -> String {
    match (question, choices(question)) {
        (_, Some((_, words))) => words[answer as usize].to_owned(),
        (Question::Out(_), _) if answer == NO => "none".to_owned(),
        (Question::Out(named), _) => {
            let item = (answer as usize).checked_sub(2).map(|at| item::WAY_OUT.text(&named.mentioned()[at]));
            item.unwrap_or_else(|| "(any other)".to_owned())
        }
        _ => if answer == NO { "no" } else { "yes" }.to_owned(),
    }
}
