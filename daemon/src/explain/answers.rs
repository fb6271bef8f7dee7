//! The answers to a policy's questions, as text: `from @banned`, `to @banned`, `over`.
//!
//! Only a yes is written. It names its question in a way that needs no policy, so one packet can be tried on two.

use std::fmt;
use std::sync::Arc;

use inplay_config::language::Rate;
use inplay_config::{Error, text};
use inplay_diagram::{FieldId, Set};

use crate::lower::{NO, Question, Questions, YES};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    From(Arc<str>),
    To(Arc<str>),
    /// The packet is beyond every rate.
    Over,
    /// It is beyond that of the rules with this rate, or of only the one that comes in this place among them.
    OverRate(Rate, Option<usize>),
}

impl Answer {
    /// The words that start one.
    pub(super) const KEYWORDS: [&str; 3] = ["from", "to", "over"];

    /// Reads the answer that `words` start with, if they do, and tells how many it takes.
    pub(super) fn parse<'a>(words: &[&'a str]) -> Result<Option<(Self, usize)>, (&'a str, Error)> {
        let set = || match words.get(1).and_then(|word| word.strip_prefix('@')) {
            Some(name) if !name.is_empty() => Ok(name.into()),
            _ => {
                let help =
                    "the addresses come first; a live set is taken not to hold them unless it is named";
                Err((
                    words[0],
                    Error::about(words[0], "takes a live set here, as in `from @banned`").with_help(help),
                ))
            }
        };
        Ok(Some(match (words[0].to_ascii_lowercase().as_str(), words.get(1)) {
            ("from", _) => (Self::From(set()?), 2),
            ("to", _) => (Self::To(set()?), 2),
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

    fn over(word: &str) -> Option<Self> {
        Some(match word.split_once('#') {
            Some((rate, place)) => Self::OverRate(Rate::parse(rate)?, Some(place.parse().ok()?)),
            None => Self::OverRate(Rate::parse(word)?, None),
        })
    }

    /// The answer that says yes to the question at `field` and to no other of this policy.
    pub(crate) fn yes_to(field: FieldId, questions: &Questions) -> Option<Self> {
        Some(match questions.get(field)? {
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
        let affirmed = questions.iter().filter(|(field, _)| values[field.0] == YES);
        affirmed.filter_map(|(field, _)| Self::yes_to(field, questions)).collect()
    }

    /// Whether it is about `question`, which is one of `questions`.
    pub(crate) fn is_to(&self, question: &Question, questions: &Questions) -> bool {
        match (self, question) {
            (Self::From(ours), Question::From(set)) | (Self::To(ours), Question::To(set)) => ours == set,
            (Self::Over, Question::Over { .. }) => true,
            (Self::OverRate(ours, wanted), Question::Over { rate, rule }) if *ours == rate.bare() => {
                wanted.is_none() || *wanted == rule.map(|rule| place(*rate, rule, questions))
            }
            _ => false,
        }
    }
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
    }
}

/// `question` as a label, for [`word`] to answer.
pub(crate) fn label(question: &Question) -> String {
    clause(question, &inplay_diagram::Interval::point(YES).into())
}

pub(crate) fn word(answer: u128) -> &'static str {
    if answer == NO { "no" } else { "yes" }
}
