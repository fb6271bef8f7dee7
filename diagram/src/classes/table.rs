//! The finished table, in one block that the kernel reads as it is.

use inplay_common::classes::{self, Classifier, Contents, EAGER_HALVINGS, Header, Lookup, PADDING, Widths};
use inplay_common::field::Family;
use inplay_common::key::Key;
use inplay_common::walk::{Borrowed, Found};

#[derive(Debug, PartialEq, Eq)]
pub struct Table {
    words: Vec<u64>,
    widths: Widths,
    nodes: usize,
    steps: u32,
    reads: u32,
}

impl Table {
    /// The size of a table without cells.
    pub const OVERHEAD: u64 = (size_of::<Header>() + PADDING) as u64;

    /// The largest table, whatever the budget.
    pub const MAX_BYTES: u64 = inplay_common::table::MAX_BYTES as u64;

    pub(super) fn new(header: &Header, cells: &[u32], widths: Widths, nodes: usize) -> Self {
        let mut words = vec![0_u64; (Self::OVERHEAD as usize + size_of_val(cells)).div_ceil(8)];
        let (start, rest) =
            bytemuck::cast_slice_mut::<_, u32>(&mut words).split_at_mut(size_of::<Header>() / 4);
        let classifiers = header.fields.iter().flat_map(
            |&Classifier { stride, root, step, levels, halvings, low_halvings }| {
                [stride, root, u32::from_ne_bytes([step, levels, halvings, low_halvings])]
            },
        );
        let fields = [header.contents, header.steps].into_iter().chain(header.roots).chain(classifiers);
        start.iter_mut().zip(fields).for_each(|(cell, value)| *cell = value);
        rest[..cells.len()].copy_from_slice(cells);
        let search = |halvings: u8| if halvings == 0 { 0 } else { 2 + EAGER_HALVINGS.min(halvings.into()) };
        let reads = |it: &Classifier| u32::from(it.levels) + search(it.halvings) + search(it.low_halvings);
        let reads = header.fields.iter().map(reads).sum::<u32>() + header.steps;
        Self { words, widths, nodes, steps: header.steps, reads }
    }

    /// A table that holds nothing.
    pub fn empty() -> Self {
        Self::new(&Header::default(), &[], Widths::default(), 0)
    }

    /// The table as the kernel takes it.
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(self.words()) as u64
    }

    pub fn nodes(&self) -> usize {
        self.nodes
    }

    /// The nodes that every lookup visits: at most one for each field that is examined.
    pub fn steps(&self) -> u32 {
        self.steps
    }

    /// The cells that every lookup reads, those that classify included. A long list takes a few more.
    pub fn reads(&self) -> u32 {
        self.reads
    }

    /// Runs the kernel's lookup on the host, for the policy at `root` and a packet with these values.
    pub fn lookup(&self, root: usize, value: impl Fn(usize) -> u128) -> Found {
        let mut lookup = Lookup::default();
        let classified = lookup.classify(self.memory(), self.widths, |field| Some(value(field)));
        let leaf = classified.and_then(|()| lookup.finish(self.memory(), root));
        Found { leaf: leaf.expect("every edge lies within its table"), steps: self.steps }
    }

    /// Whether it decides packets, or else only has [shared lists](super::SharedLists).
    pub fn decides(&self) -> bool {
        classes::holds(self.memory(), Contents::Diagram)
    }

    /// Runs the kernel's search of the shared lists on the host.
    pub fn mark_lists(&self, family: Family, key: &mut Key) {
        classes::mark_lists(self.memory(), family, key).expect("every edge lies within its table");
    }

    fn memory(&self) -> Borrowed<'_> {
        Borrowed::new(&self.words).expect("a table is padded to that size")
    }
}
