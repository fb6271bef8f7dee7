//! Writes the classifier of one field: a trie over its bytes, which may end in sorted lists.
//!
//! A level of a trie is the quickest step there is, but takes a kilobyte however few spans it parts. That is
//! affordable for ports and for the addresses of most firewalls. For scattered addresses the trie goes only as
//! deep as it is well filled, and a few halvings of a list do the rest.

use inplay_common::classes::{
    Branch, Classifier, EAGER_HALVINGS, LOW_BITS, below_root, is_searched, max_levels,
};
use rustc_hash::FxHashMap;

use super::OverLimit;
use super::partition::{ClassId, Span};
use crate::Domain;

const LEVEL_CELLS: usize = 256;
/// A trie without lists may take this many cells, and [`CELLS_A_SPAN`] more for each span.
const SMALL: usize = 1 << 17;
const CELLS_A_SPAN: usize = 8;
/// The most spans that are listed where there could be another level.
const SHORT_LIST: usize = 1 << EAGER_HALVINGS;

/// Appends the classifier for `spans` to `cells`, which start with an end for each class.
pub fn write(
    spans: &[Span],
    domain: Domain,
    width: u32,
    cells: &mut Vec<u32>,
) -> Result<Classifier, OverLimit> {
    let mut writer = Writer { cells, shape: Shape::default(), lone: FxHashMap::default(), longest: 0 };
    let (mut classifier, mut below) = (Classifier::default(), below_root(width));
    let roots = (domain.max >> below) as usize + 1;
    let high;
    let spans = if width > 64 {
        let has_low = spans.iter().any(|span| span.start.trailing_zeros() < LOW_BITS);
        high = if has_low { writer.low_lists(spans, domain)? } else { without_low(spans) };
        classifier.low_halvings = halvings(std::mem::take(&mut writer.longest));
        below -= LOW_BITS;
        &high
    } else {
        spans
    };
    writer.shape = Shape::of(spans, below, width, classifier.low_halvings > 0);
    let root = writer.level(spans, 0, roots, below, 1)?;
    Ok(Classifier {
        root: root * 4,
        levels: writer.shape.levels as u8,
        halvings: halvings(writer.longest),
        ..classifier
    })
}

/// What it takes to search a list of `length`; zero only if there is none.
fn halvings(length: usize) -> u8 {
    if length == 0 { 0 } else { length.max(2).next_power_of_two().ilog2() as u8 }
}

fn without_low(spans: &[Span]) -> Vec<Span> {
    spans.iter().map(|span| Span { start: span.start >> LOW_BITS, ..*span }).collect()
}

#[derive(Clone, Copy, Default)]
struct Shape {
    levels: u32,
    has_lists: bool,
}

impl Shape {
    /// The quickest shape that is not wasteful. `below` is the bits under the first level.
    fn of(spans: &[Span], below: u32, width: u32, needs_lists: bool) -> Self {
        let (mut cells, mut best) = (0, (usize::MAX, Self::default()));
        for levels in 1..=max_levels(width) {
            let shift = below - 8 * (levels - 1);
            let slots = spans.chunk_by(|a, b| a.start >> shift == b.start >> shift);
            let inner = slots.map(|slot| slot.len() - usize::from(slot[0].start.trailing_zeros() >= shift));
            let lengths: Vec<usize> = inner.filter(|inner| *inner > 0).map(|inner| inner + 1).collect();
            let is_affordable = !is_searched(width) || cells <= SMALL + CELLS_A_SPAN * spans.len();
            let has_lists = needs_lists || !lengths.is_empty() || !is_affordable;
            // In quarters of a level's time.
            let cost = 4 * levels as usize + if has_lists { 6 + 5 * mean_halvings(&lengths) } else { 0 };
            if cost < best.0 && (!has_lists || is_searched(width)) {
                best = (cost, Self { levels, has_lists });
            }
            cells += LEVEL_CELLS * lengths.len();
            let is_wasteful = is_searched(width) && cells > SMALL + CELLS_A_SPAN * spans.len();
            if lengths.is_empty() || (is_wasteful && lengths.iter().all(|length| *length <= SHORT_LIST)) {
                break;
            }
        }
        best.1
    }
}

/// The halvings that a value takes on average, if it is picked from lists of these lengths.
fn mean_halvings(lengths: &[usize]) -> usize {
    let eager = halvings(lengths.iter().copied().max().unwrap_or(1).min(SHORT_LIST));
    let all: usize = lengths.iter().map(|length| length * usize::from(halvings(*length).max(eager))).sum();
    all.checked_div(lengths.iter().sum()).unwrap_or(eager.into())
}

struct Writer<'a> {
    cells: &'a mut Vec<u32>,
    shape: Shape,
    /// The lists of one entry, by its value.
    lone: FxHashMap<ClassId, u32>,
    longest: usize,
}

impl Writer<'_> {
    /// Writes a level whose slots each take `1 << shift` values from `first` on, and returns its cell.
    /// The first of `spans` holds `first`.
    fn level(
        &mut self,
        mut spans: &[Span],
        first: u128,
        slots: usize,
        shift: u32,
        depth: u32,
    ) -> Result<u32, OverLimit> {
        let cell = self.next_cell()?;
        self.cells.resize(cell as usize + slots, 0);
        for slot in 0..slots {
            let start = first + ((slot as u128) << shift);
            while spans.get(1).is_some_and(|next| next.start <= start) {
                spans = &spans[1..];
            }
            let own = &spans[..spans.iter().take_while(|span| span.start < start + (1 << shift)).count()];
            let branch = match own {
                [only] if !self.shape.has_lists => Branch::to_end(only.class),
                _ if self.shape.has_lists && (depth == self.shape.levels || self.is_short(own)) => {
                    Branch::to_end(self.list(own, u64::MAX)?)
                }
                _ => Branch::to_level(self.level(own, start, LEVEL_CELLS, shift - 8, depth + 1)?),
            };
            self.cells[cell as usize + slot] = branch.0;
        }
        Ok(cell)
    }

    /// While the table is small, levels shorten the lists for every lookup.
    fn is_short(&self, spans: &[Span]) -> bool {
        spans.len() <= if self.cells.len() < SMALL { 2 } else { SHORT_LIST }
    }

    /// Writes a list whose entries have the bits of their starts that are in `mask`, and returns its cell.
    fn list(&mut self, spans: &[Span], mask: u64) -> Result<u32, OverLimit> {
        self.longest = self.longest.max(spans.len());
        let cell = self.next_cell()?;
        if let [only] = spans {
            let known = *self.lone.entry(only.class).or_insert(cell);
            if known != cell {
                return Ok(known);
            }
        }
        self.cells.extend([Branch::to_end(cell).0, spans.len() as u32, spans[0].class]);
        for span in &spans[1..] {
            self.cells.extend_from_slice(bytemuck::cast_slice(&[span.start as u64 & mask]));
            self.cells.push(span.class);
        }
        Ok(cell)
    }

    /// Writes the lists for the low bits. Returns the spans of the other bits, which have those lists' cells.
    fn low_lists(&mut self, spans: &[Span], domain: Domain) -> Result<Vec<Span>, OverLimit> {
        const LOW: u64 = (1 << LOW_BITS) - 1;
        let (mut high, mut end) = (Vec::<Span>::new(), 0);
        for group in spans.chunk_by(|a, b| a.start >> LOW_BITS == b.start >> LOW_BITS) {
            let start = group[0].start >> LOW_BITS;
            let first = end - usize::from(group[0].start as u64 & LOW != 0);
            end += group.len();
            high.pop_if(|last| last.start == start);
            high.push(Span { start, class: self.list(&spans[first..end], LOW)? });
            if end - first > 1 && start < domain.max >> LOW_BITS {
                high.push(Span { start: start + 1, class: self.list(&spans[end - 1..end], LOW)? });
            }
        }
        Ok(high)
    }

    fn next_cell(&self) -> Result<u32, OverLimit> {
        u32::try_from(self.cells.len()).ok().filter(|cell| *cell < Branch::CELLS).ok_or(OverLimit)
    }
}
