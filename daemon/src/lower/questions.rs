//! Numbers for questions, so that each is an integer field like the others.
//!
//! A question is whatever a rule asks that the frame does not tell. `state` is the first, and is among
//! [`Field::ALL`] because every arrival is looked up anyway, to renew its flow. The others follow it, as many as
//! a policy asks. Whatever holds for all values of the fields then holds for every possible answer.

use std::sync::Arc;

use inplay_common::field::Field;
use inplay_config::language::{Clause, Policy, Rate, Rule};
use inplay_diagram::{Domain, FieldId, Interval, Set};

use super::Interfaces;

/// The answers to a question that has two.
pub const NO: u128 = 0;
pub const YES: u128 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    /// Does this live set cover the source?
    From(Arc<str>),
    To(Arc<str>),
    /// Is the packet beyond the rate of one rule? Asking uses up the rule's allowance.
    Over {
        rate: Rate,
        /// A position in [`Policy::rules`]. `None` if only the policy that this one is compared with asks.
        rule: Option<usize>,
    },
    /// Which [`Locality`](inplay_common::host::Locality) has the destination?
    Local,
    /// By which of these interfaces is the packet forwarded? The answer is one more than its number, or [`NO`].
    Out(Interfaces),
    ReversePath,
    Cast,
    Extension,
}

impl Question {
    /// Its answers.
    pub fn domain(&self) -> Domain {
        match self {
            Self::From(_) | Self::To(_) | Self::Over { .. } => Domain { max: YES },
            Self::Local | Self::ReversePath | Self::Cast | Self::Extension => Domain { max: 2 },
            Self::Out(interfaces) => Domain { max: interfaces.mentioned().len() as u128 + 1 },
        }
    }
}

/// The questions of a policy. Those with an effect come last, and a rule asks in this order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Questions(Vec<Question>);

impl Questions {
    pub fn of(policy: &Policy) -> Self {
        let rates = with_rates(policy).map(|(at, _, rate)| Question::Over { rate, rule: Some(at) });
        Self(about_packets(&[policy]).into_iter().chain(rates).collect())
    }

    /// For each of two policies, the questions of both in one order, which makes their packet spaces comparable.
    ///
    /// A rule with `over` asks the same as one of the other policy with its rate: one with its clauses too, if
    /// there is one. Any pairing is sound, as policies that agree on every answer send both rules the same packets.
    pub fn of_both(policies: [&Policy; 2]) -> [Self; 2] {
        let clauses = |rule: &Rule| Rule::new(rule.action.clone(), rule.clauses.clone(), rule.origin.clone());
        let [old, mut new] = policies.map(|policy| {
            Vec::from_iter(with_rates(policy).map(|(at, rule, rate)| (at, clauses(rule).identity(), rate)))
        });
        let mut pairs: Vec<_> = old.iter().map(|(at, _, rate)| (*rate, [Some(*at), None])).collect();
        for by_rate_alone in [false, true] {
            for ((_, text, _), (rate, rules)) in
                old.iter().zip(&mut pairs).filter(|(_, it)| it.1[1].is_none())
            {
                let found =
                    new.iter().position(|other| other.2 == *rate && (by_rate_alone || other.1 == *text));
                rules[1] = found.map(|found| new.remove(found).0);
            }
        }
        pairs.extend(new.into_iter().map(|(at, _, rate)| (rate, [None, Some(at)])));
        let shared = about_packets(&policies);
        [0, 1].map(|side| {
            let rates = pairs.iter().map(|(rate, rules)| Question::Over { rate: *rate, rule: rules[side] });
            Self(shared.iter().cloned().chain(rates).collect())
        })
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each with its field.
    pub fn iter(&self) -> impl Iterator<Item = (FieldId, &Question)> + Clone {
        (Field::ALL.len()..).map(FieldId).zip(&self.0)
    }

    /// `None` for the fields of [`Field::ALL`].
    pub fn get(&self, field: FieldId) -> Option<&Question> {
        self.0.get(field.0.checked_sub(Field::ALL.len())?)
    }

    /// The field of the `over` clause of the rule at this position.
    pub fn over_of(&self, at: usize) -> Option<FieldId> {
        let mut own =
            self.iter().filter(|(_, it)| matches!(it, Question::Over { rule, .. } if *rule == Some(at)));
        own.next().map(|(field, _)| field)
    }

    /// The fields of the rules whose rate has this amount and period.
    pub fn over(&self, wanted: Rate) -> impl Iterator<Item = (FieldId, &Question)> + Clone {
        self.iter()
            .filter(move |(_, it)| matches!(it, Question::Over { rate, .. } if rate.bare() == wanted.bare()))
    }

    pub fn find(&self, question: &Question) -> Option<FieldId> {
        self.iter().find(|(_, known)| *known == question).map(|(field, _)| field)
    }

    /// The field of `out` with what it names, if that is asked.
    pub fn out(&self) -> Option<(FieldId, &Interfaces)> {
        self.iter()
            .find_map(|(field, it)| if let Question::Out(named) = it { Some((field, named)) } else { None })
    }

    pub fn ways_out(&self) -> Option<&Interfaces> {
        self.out().map(|(_, named)| named)
    }

    /// The field of a question that is among them.
    pub(super) fn field(&self, question: &Question) -> FieldId {
        self.find(question).expect("every question is numbered")
    }
}

pub(super) fn answer(value: u128) -> Set {
    Interval::point(value).into()
}

fn with_rates(policy: &Policy) -> impl Iterator<Item = (usize, &Rule, Rate)> {
    policy.rules.iter().enumerate().filter_map(|(at, rule)| Some((at, rule, rule.over()?)))
}

/// The questions that have no effect, and so one answer for all rules.
fn about_packets(policies: &[&Policy]) -> Vec<Question> {
    let in_rules = policies.iter().flat_map(|policy| &policy.rules).flat_map(|rule| &rule.clauses);
    let expectations = policies.iter().flat_map(|policy| &policy.expectations);
    let mut all = Vec::new();
    for clause in in_rules.chain(expectations.flat_map(|expectation| &expectation.clauses)) {
        let asked = match clause {
            Clause::FromLive(live) => live.sets.iter().cloned().map(Question::From).collect(),
            Clause::ToLive(live) => live.sets.iter().cloned().map(Question::To).collect(),
            Clause::ToHost { .. } => vec![Question::Local],
            Clause::Out(_) | Clause::OutNone if all.iter().any(|it| matches!(it, Question::Out(_))) => {
                continue;
            }
            Clause::Out(_) | Clause::OutNone => {
                vec![Question::Out(Interfaces::ways_out(policies.iter().copied()))]
            }
            Clause::ReversePath(_) => vec![Question::ReversePath],
            Clause::Cast(_) => vec![Question::Cast],
            Clause::Extension(_) => vec![Question::Extension],
            _ => continue,
        };
        for question in asked {
            if !all.contains(&question) {
                all.push(question);
            }
        }
    }
    // Those that take a route lookup come after those that do not.
    all.sort_by_key(|question| matches!(question, Question::Out(_) | Question::ReversePath));
    all
}
