//! The rules of a generation under the names by which they are counted and logged.

use std::path::Path;
use std::sync::Arc;

use inplay_config::language::{Action, Origin};
use rayon::prelude::*;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::compile::Compiled;
use crate::lower::RuleId;

/// Stands for a rule's name in stored counts: the first eight bytes of its SHA-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct RuleKey(pub u64);

impl RuleKey {
    pub(crate) fn of(name: &str) -> Self {
        Self(Sha256::digest(name)[..8].iter().fold(0, |key, byte| key << 8 | u64::from(*byte)))
    }
}

pub(crate) struct Entry {
    pub name: Box<str>,
    pub key: RuleKey,
    pub file: Arc<Path>,
    pub line: u32,
    pub action: &'static str,
    pub is_named: bool,
}

impl Entry {
    fn new(name: String, origin: &Origin, action: &Action, is_named: bool) -> Self {
        Self {
            key: RuleKey::of(&name),
            name: name.into(),
            file: origin.file.clone(),
            line: origin.line,
            action: word(action),
            is_named,
        }
    }
}

fn word(action: &Action) -> &'static str {
    match action {
        Action::Accept => "accept",
        Action::Drop => "drop",
        Action::Reject => "reject",
        Action::Via(_) => "via",
    }
}

pub(crate) struct Catalogue {
    pub rules: Vec<Entry>,
    pub default: Entry,
    ranks: Vec<RuleId>,
}

impl Catalogue {
    pub(crate) fn new(compiled: &Compiled) -> Self {
        let policy = &compiled.policy;
        let entry = |rule: &inplay_config::language::Rule| {
            Entry::new(rule.identity().to_string(), &rule.origin, &rule.action, rule.name.is_some())
        };
        let mut rules: Vec<Entry> = policy.rules.par_iter().map(entry).collect();
        let default = Entry::new(
            format!("default {}", word(&policy.default)),
            &policy.default_origin,
            &policy.default,
            false,
        );
        number_repeats(&mut rules, default.key);
        Self { rules, default, ranks: compiled.lowered.ranks.clone() }
    }

    pub(crate) fn by_rank(&self, rank: usize) -> &Entry {
        match self.ranks.get(rank) {
            Some(RuleId::Rule(at)) => &self.rules[*at],
            _ => &self.default,
        }
    }

    /// Whose each of the kernel's counters is.
    pub(crate) fn keys(&self) -> Vec<RuleKey> {
        (0..self.ranks.len()).map(|rank| self.by_rank(rank).key).collect()
    }
}

/// Makes the names unique. Of equal rules the first keeps the name, as it gets all the packets.
fn number_repeats(rules: &mut [Entry], default: RuleKey) {
    let mut taken: FxHashSet<RuleKey> = [default].into_iter().collect();
    let mut repeats = rustc_hash::FxHashMap::default();
    for rule in rules {
        if taken.insert(rule.key) {
            continue;
        }
        let number = repeats.entry(rule.key).or_insert(1_u32);
        (rule.name, rule.key) = loop {
            *number += 1;
            let name = format!("{} #{number}", rule.name);
            let key = RuleKey::of(&name);
            if taken.insert(key) {
                break (name.into(), key);
            }
        };
    }
}
