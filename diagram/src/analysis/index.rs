//! Finds the rules that may meet a region, in their order, without looking at them all.
//!
//! Each rule is filed under the field in which it is most selective, in an interval [`Tree`]. That answers
//! at once when few rules meet the region. But a ban on one source meets every service that follows it, and
//! a search wants only the first of them. So when a look-up finds many, it gives up, and asks sixteen
//! indexes of consecutive rules in turn, each of which does the same. They are built when first needed.
//!
//! ```text
//! 10,000 bans, 10,000 services    which rules after ban 7 meet its source?
//! 0..20,000                       many
//!   0..1,250 ... 8,750..10,000    none, in each
//!   10,000..11,250                many
//!     10,000..10,079              few: here they are, and the caller may stop
//! ```

use std::ops::{ControlFlow, Range};
use std::sync::OnceLock;

use smallvec::SmallVec;

use super::sets::hull;
use super::tree::{Item, Tree};
use super::view::{Entry, Sieve};
use super::{Effort, Exhausted};
use crate::{Domain, FieldId, Interval};

/// More rules than this are many. So many consecutive ones are simply looked at.
const FEW: usize = 128;
/// How many parts an index has.
const PARTS: usize = 16;

/// The rules that are looked for.
pub struct Query<'a> {
    pub entries: &'a [Entry<'a>],
    pub fields: &'a [Domain],
    /// By field: what a rule's values must reach into.
    pub windows: SmallVec<[Interval; 16]>,
    pub positions: Range<usize>,
    pub sieve: Sieve,
}

impl Query<'_> {
    fn admits(&self, at: usize) -> bool {
        let entry = &self.entries[at];
        let mut conditions = entry.predicate.conditions().iter();
        Sieve::of(entry.meaning).meets(self.sieve)
            && conditions.all(|(field, set)| hull(set).intersection(self.windows[field.0]).is_some())
    }
}

/// Of some consecutive rules.
pub struct Index {
    positions: Range<usize>,
    files: OnceLock<Vec<File>>,
    parts: OnceLock<Vec<Self>>,
}

/// The rules that are most selective in one field.
struct File {
    field: FieldId,
    positions: Vec<u32>,
    /// By field. A window that is wide in the file's own field may be narrow in another.
    trees: Vec<OnceLock<Tree>>,
    /// The fields that some of them examine.
    examined: Vec<FieldId>,
}

impl Index {
    pub fn new(positions: Range<usize>) -> Self {
        Self { positions, files: OnceLock::new(), parts: OnceLock::new() }
    }

    fn parts(&self) -> &[Self] {
        self.parts.get_or_init(|| {
            let size = self.positions.len().div_ceil(PARTS).max(FEW);
            let starts = self.positions.clone().step_by(size);
            starts.map(|start| Self::new(start..self.positions.end.min(start + size))).collect()
        })
    }

    /// Every rule that the query admits and some that it does not, in no order, unless those are many.
    fn few(&self, query: &Query) -> Option<Vec<usize>> {
        let mut found = Vec::new();
        for file in self.files.get_or_init(|| files(query, self.positions.clone())) {
            let field = file.narrowest(query);
            let mut note = |at| {
                found.push(at);
                if found.len() > FEW { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            let (window, end) = (query.windows[field.0], query.positions.end);
            file.tree(field, query).visit(window, end, query.sieve, &mut note).continue_value()?;
        }
        Some(found)
    }
}

fn files(query: &Query, positions: Range<usize>) -> Vec<File> {
    let conditions = |at: usize| query.entries[at].predicate.conditions();
    // Searches start at the corners of rules, so a hull is selective if few corners fall in it.
    let mut corners = vec![Vec::new(); query.fields.len()];
    for (field, set) in positions.clone().flat_map(conditions) {
        corners[field.0].push(hull(set).low);
    }
    corners.iter_mut().for_each(|corners| corners.sort_unstable());
    let hits = |field: FieldId, hull: Interval| {
        let corners = &corners[field.0];
        let open = if hull.low == 0 { positions.len() - corners.len() } else { 0 };
        open + corners.partition_point(|low| *low <= hull.high)
            - corners.partition_point(|low| *low < hull.low)
    };

    let empty = |field| {
        let trees = query.fields.iter().map(|_| OnceLock::new()).collect();
        File { field: FieldId(field), positions: Vec::new(), trees, examined: Vec::new() }
    };
    let mut files: Vec<_> = (0..query.fields.len()).map(empty).collect();
    for at in positions.clone() {
        let best = conditions(at).iter().min_by_key(|(field, set)| hits(*field, hull(set)));
        let file = &mut files[best.map_or(0, |(field, _)| field.0)];
        file.positions.push(at as u32);
        for (field, _) in conditions(at) {
            if !file.examined.contains(field) {
                file.examined.push(*field);
            }
        }
    }
    files.retain(|file| !file.positions.is_empty());
    files
}

impl File {
    fn tree(&self, field: FieldId, query: &Query) -> &Tree {
        let item = |position: &u32| {
            let Entry { predicate, meaning, .. } = query.entries[*position as usize];
            let hull = predicate.get(field).map_or(query.fields[field.0].all(), hull);
            Item { hull, position: *position as usize, sieve: Sieve::of(meaning) }
        };
        self.trees[field.0].get_or_init(|| Tree::new(self.positions.iter().map(item)))
    }

    /// The field in which the fewest of its rules meet the query, or its own if that is good enough.
    fn narrowest(&self, query: &Query) -> FieldId {
        let count = |field: &FieldId| self.tree(*field, query).count(query.windows[field.0]);
        if self.positions.len() <= FEW / 4 || count(&self.field) <= FEW / 4 {
            return self.field;
        }
        let is_narrow = |field: &FieldId| query.windows[field.0] != query.fields[field.0].all();
        self.examined.iter().copied().filter(is_narrow).min_by_key(count).unwrap_or(self.field)
    }
}

/// The positions of the rules that a query admits, in order. Work is done only for those that are taken.
pub struct Candidates<'a> {
    query: Query<'a>,
    effort: &'a Effort,
    /// What is still to come: these, last first; then these, one by one; then those of the indexes, last first.
    ready: Vec<usize>,
    unread: Range<usize>,
    indexes: SmallVec<[&'a Index; 1]>,
}

impl<'a> Candidates<'a> {
    /// Without an index, each rule is looked at.
    pub fn new(query: Query<'a>, index: Option<&'a Index>, effort: &'a Effort) -> Self {
        let unread = if index.is_some() { 0..0 } else { query.positions.clone() };
        Self { query, effort, ready: Vec::new(), unread, indexes: index.into_iter().collect() }
    }

    fn advance(&mut self) -> Result<Option<usize>, Exhausted> {
        while self.ready.is_empty() {
            if !self.unread.is_empty() {
                let start = self.unread.start;
                let found = self.unread.find(|at| self.query.admits(*at));
                self.ready.extend(found);
                self.effort.spend(self.unread.start - start)?;
            } else if let Some(index) = self.indexes.pop() {
                self.open(index)?;
            } else {
                break;
            }
        }
        Ok(self.ready.pop())
    }

    fn open(&mut self, index: &'a Index) -> Result<(), Exhausted> {
        let wanted = &self.query.positions;
        let positions = wanted.start.max(index.positions.start)..wanted.end.min(index.positions.end);
        if positions.len() <= FEW / 4 || index.positions.len() <= FEW || self.query.fields.is_empty() {
            self.unread = positions;
        } else if let Some(found) = index.few(&self.query) {
            self.effort.spend(found.len() + 16)?;
            self.ready = found;
            self.ready.retain(|at| positions.contains(at) && self.query.admits(*at));
            self.ready.sort_unstable_by(|a, b| b.cmp(a));
        } else {
            self.effort.spend(FEW)?;
            self.indexes.extend(index.parts().iter().rev());
        }
        Ok(())
    }
}

impl Iterator for Candidates<'_> {
    type Item = Result<usize, Exhausted>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::Predicate;
    use crate::analysis::{Meaning, Owner};

    const FIELDS: [Domain; 3] = [Domain { max: 9999 }; 3];

    fn interval(random: &mut Rng) -> Interval {
        let (low, width) = (random.u128(..=9999), [0, 0, 30, 3000, 20_000][random.usize(..5)]);
        Interval::new(low.saturating_sub(width), (low + width).min(9999))
    }

    #[test]
    fn an_index_gives_what_a_scan_gives_in_the_same_order() {
        let random = &mut Rng::with_seed(1);
        let mut predicate = || {
            let fields: Vec<_> = (0..3).filter(|_| random.u8(..4) > 0).map(FieldId).collect();
            fields
                .into_iter()
                .try_fold(Predicate::default(), |all, field| all.and(field, interval(random).into()))
        };
        let predicates: Vec<_> = (0..5000).filter_map(|_| predicate()).collect();
        let entry =
            |(at, predicate)| Entry { predicate, owner: Owner(at), meaning: Meaning(random.u32(..70)) };
        let entries: Vec<_> = predicates.iter().enumerate().map(entry).collect();
        let (index, effort, mut sizes) = (Index::new(0..entries.len()), Effort::unlimited(), [0; 2]);
        for _ in 0..300 {
            let (start, windows) = (random.usize(..3000), FIELDS.iter().map(|_| interval(random)).collect());
            let (positions, least) = (start..random.usize(start..=entries.len()), random.u32(..70));
            let sieve = Sieve::ALL.filter(|meaning| meaning.0 >= least);
            let query = Query { entries: &entries, fields: &FIELDS, windows, positions, sieve };
            let scanned: Vec<_> = query.positions.clone().filter(|at| query.admits(*at)).collect();
            assert_eq!(Candidates::new(query, Some(&index), &effort).flatten().collect::<Vec<_>>(), scanned);
            sizes[usize::from(scanned.len() > FEW)] += 1;
        }
        assert!(sizes.iter().all(|count| *count > 30), "{sizes:?}");
    }
}
