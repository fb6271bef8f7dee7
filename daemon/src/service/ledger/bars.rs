//! What only a person may load again.
//!
//! When a load is reverted, the blame goes to what it changed. If that includes the rules or a setting,
//! its lists were only carried along and stay free, for jobs change them all the time. Otherwise the lists
//! that it changed are barred. If packets could feel none of its changes, the changed files are barred to
//! the byte. A bar never expires: it is lifted when a person loads or confirms what it bars.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Record;
use crate::service::gist::{Part, PartKind};
use crate::service::inputs::Inputs;
use crate::service::revision::{Digest, Mark};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Bars {
    #[serde(rename = "barred")]
    files: Vec<Mark>,
    #[serde(rename = "barred_parts", default)]
    parts: BTreeSet<Digest>,
}

/// What a load is to blame for, should it be reverted.
#[derive(Default)]
pub(super) struct Blame {
    files: Vec<Mark>,
    parts: Vec<Part>,
}

impl Blame {
    /// For `inputs` in the place of `before`.
    pub(super) fn for_change(inputs: &Inputs, before: &Inputs) -> Self {
        let mut parts = new_parts(inputs, before);
        if parts.iter().any(|part| !part.kind.is_list()) {
            parts.retain(|part| !part.kind.is_list());
        }
        let is_changed = |mark: &&Mark| !before.revision.has(mark) && !inputs.has_list(&mark.path);
        let files =
            inputs.revision.marks().filter(is_changed).filter(|_| parts.is_empty()).cloned().collect();
        Self { files, parts }
    }

    /// For `inputs` in the place of no filter: the rules, and the settings that `last_good` did not have.
    pub(super) fn for_first(inputs: &Inputs, last_good: Option<&Record>) -> Self {
        let known = last_good.map(|good| &good.details.parts).filter(|parts| !parts.is_empty());
        let is_blamed = |part: &Part| match part.kind {
            PartKind::Rules | PartKind::RulesAndSettings => true,
            PartKind::Setting => known.is_some_and(|parts| !parts.contains(&part.digest)),
            PartKind::List | PartKind::ListInUse => false,
        };
        Self { files: Vec::new(), parts: inputs.parts().into_iter().filter(is_blamed).collect() }
    }

    pub(super) fn without_combinations(mut self) -> Self {
        self.parts.retain(|part| !part.kind.is_combination());
        self
    }
}

fn new_parts(inputs: &Inputs, before: &Inputs) -> Vec<Part> {
    let old: BTreeSet<Digest> = before.parts().into_iter().map(|part| part.digest).collect();
    inputs.parts().into_iter().filter(|part| !old.contains(&part.digest)).collect()
}

impl Bars {
    pub(super) fn add(&mut self, blame: Blame) {
        self.files.retain(|mark| !blame.files.contains(mark));
        self.files.extend(blame.files);
        self.parts.extend(blame.parts.into_iter().map(|part| part.digest));
    }

    pub(super) fn lift(&mut self, asked_for: &Record) {
        self.files.retain(|mark| !asked_for.revision.has(mark));
        self.parts.retain(|part| !asked_for.details.parts.contains(part));
    }

    /// A barred file of `inputs`. What `last_good` has too is refused only in a barred combination: a failed
    /// try elsewhere with the same rules must not leave the next boot without a filter.
    pub(super) fn find(&self, inputs: &Inputs, last_good: Option<&Record>) -> Option<PathBuf> {
        let is_good = last_good.is_some_and(|good| good.revision == inputs.revision);
        let is_proven =
            |part: &Part| is_good || last_good.is_some_and(|it| it.details.parts.contains(&part.digest));
        let mut marks =
            inputs.revision.marks().filter(|mark| last_good.is_none_or(|it| !it.revision.has(mark)));
        let file = marks.find(|mark| self.files.contains(mark)).map(|mark| mark.path.clone());
        let parts = inputs.parts().into_iter().filter(|part| part.kind.is_combination() || !is_proven(part));
        file.or_else(|| self.first_of(parts))
    }

    /// Whether `inputs` have something barred that `before` have not.
    pub(super) fn forbid_change(&self, inputs: &Inputs, before: &Inputs) -> bool {
        inputs.revision.marks().any(|mark| !before.revision.has(mark) && self.files.contains(mark))
            || self.first_of(new_parts(inputs, before)).is_some()
    }

    fn first_of(&self, parts: impl IntoIterator<Item = Part>) -> Option<PathBuf> {
        parts.into_iter().find(|part| self.parts.contains(&part.digest)).map(|part| part.file)
    }

    /// Makes the bars on files of `inputs` outlast an edit to their comments. The first release stored no others.
    pub(super) fn widen(&mut self, inputs: &Inputs, good: &Inputs) {
        let is_barred =
            |file: &PathBuf| inputs.revision.marks().any(|it| it.path == *file && self.files.contains(it));
        let mut parts = new_parts(inputs, good);
        parts.retain(|part| !part.kind.is_combination() && is_barred(&part.file));
        self.add(Blame { parts, ..Blame::default() });
    }
}
