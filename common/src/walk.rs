//! The lookup: follows a key through each diagram of a table entry and keeps the lowest leaf.

use crate::key::{Key, WORDS};
use crate::machine::opaque;
use crate::table::{ENTRIES, Edge, Entry, Header, Index, Leaf, MAX_DIAGRAMS, NODE_REACH, Root, Test};

/// A table in memory.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    base: *const u8,
    /// The highest offset at which a node may start.
    last: u64,
    max_steps: u32,
    memory: core::marker::PhantomData<&'a [u64]>,
}

/// The result of a lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    pub leaf: Leaf,
    /// How many nodes were visited.
    pub steps: u32,
}

/// A lookup under way.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Cursor {
    edge: Edge,
    /// The lowest leaf so far.
    pub winner: Leaf,
    /// The offset of the next root in the entries.
    next: u32,
}

/// What [`Table::advance`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Node,
    /// It came to a diagram that is only a leaf.
    Root,
    Done,
}

impl<'a> Table<'a> {
    /// A view of `words`, in which lookups give up after `max_steps` nodes.
    pub fn new(words: &'a [u64], max_steps: u32) -> Option<Self> {
        let bytes = size_of_val(words);
        // SAFETY: the slice is aligned, long enough and borrowed for 'a.
        (bytes >= size_of::<Header>())
            .then(|| unsafe { Self::from_raw(words.as_ptr().cast(), bytes as u32, max_steps) })
    }

    /// # Safety
    ///
    /// `base` must be aligned to 8 and point to `bytes` bytes, at least a [`Header`], that do not
    /// change during `'a`.
    #[inline(always)]
    pub unsafe fn from_raw(base: *const u8, bytes: u32, max_steps: u32) -> Self {
        Self {
            base,
            last: u64::from(bytes) - NODE_REACH as u64,
            max_steps,
            memory: core::marker::PhantomData,
        }
    }

    /// Resolves `key` in the policy at `entry`. `None` means a damaged table; the caller drops the packet.
    pub fn walk(&self, entry: usize, key: &Key) -> Option<Found> {
        let (mut cursor, mut steps) = (self.start(entry), 0);
        for _ in 0..self.max_moves() {
            match self.advance(&mut cursor, key)? {
                Move::Node => steps += 1,
                Move::Root => {}
                Move::Done => return Some(Found { leaf: cursor.winner, steps }),
            }
        }
        None
    }

    /// How often a lookup calls [`Self::advance`] at most.
    #[inline(always)]
    pub fn max_moves(&self) -> u32 {
        self.max_steps + MAX_DIAGRAMS as u32 + 1
    }

    #[inline(always)]
    pub fn start(&self, entry: usize) -> Cursor {
        let number = opaque(entry as u64) as usize % ENTRIES;
        let entry = &self.header().entries[number];
        // The verifier follows each value that it knows by itself. Adding a zero from the table keeps it
        // from knowing which root is next.
        let next = ((number * size_of::<Entry>()) as u32).wrapping_add(entry.reserved);
        Cursor { edge: Edge::to_leaf(Leaf::NONE), winner: entry.default, next }
    }

    /// Takes a lookup one node further. It has no loop: the kernel programs repeat it in a straight line,
    /// since the verifier's work on a loop with branches grows far faster than the loop's length.
    #[inline(always)]
    pub fn advance(&self, cursor: &mut Cursor, key: &Key) -> Option<Move> {
        if let Some(leaf) = cursor.edge.leaf() {
            cursor.winner = cursor.winner.min(leaf);
            let root = self.root(cursor.next);
            if leaf.is_final() || root.best >= cursor.winner {
                return Some(Move::Done);
            }
            (cursor.edge, cursor.next) = (root.edge, cursor.next.wrapping_add(size_of::<Root>() as u32));
            if cursor.edge.leaf().is_some() {
                return Some(Move::Root);
            }
        }
        let edge = cursor.edge;
        cursor.edge =
            if edge.is_test() { self.test(self.header(), edge, key)? } else { self.index(edge, key)? };
        Some(Move::Node)
    }

    #[inline(always)]
    fn header(&self) -> &Header {
        // SAFETY: a table starts with a header, and any bytes are a valid one.
        unsafe { &*self.base.cast() }
    }

    /// The root at `offset` in the entries.
    #[inline(always)]
    fn root(&self, offset: u32) -> Root {
        const MASK: usize = size_of::<[Entry; ENTRIES]>() - size_of::<Root>();
        const { assert!(size_of::<[Entry; ENTRIES]>().is_power_of_two()) };
        // SAFETY: the mask keeps the read aligned and inside the entries, and any bytes are a valid root.
        unsafe { *self.header().entries.as_ptr().byte_add(offset as usize & MASK).cast() }
    }

    #[inline(always)]
    fn index(&self, edge: Edge, key: &Key) -> Option<Edge> {
        let offset = u64::from(edge.offset());
        let node: Index = self.read(offset)?;
        let value = key.0[node.word as usize % WORDS].wrapping_shl(node.raise.into());
        let slot = value.wrapping_sub(node.low).wrapping_shr(node.shift.into()).min(node.slots.into());
        self.read(offset + size_of::<Index>() as u64 + slot * size_of::<Edge>() as u64)
    }

    #[inline(always)]
    fn test(&self, header: &Header, edge: Edge, key: &Key) -> Option<Edge> {
        let node: Test = self.read(edge.offset().into())?;
        let mut outside = 0;
        for check in &node.checks {
            let word = check.high as usize % WORDS;
            let value = key.0[word];
            outside |= (value.wrapping_sub(check.low) | check.high.wrapping_sub(value)) & header.guards[word];
        }
        Some(if outside == 0 { node.hit } else { node.miss })
    }

    #[inline(always)]
    fn read<T: Copy>(&self, offset: u64) -> Option<T> {
        const { assert!(size_of::<T>() <= NODE_REACH) };
        if offset > self.last {
            return None;
        }
        // SAFETY: `NODE_REACH` bytes follow `last`, and any bytes are a valid node or edge. eBPF would
        // read an unaligned value byte by byte, but its verifier lets these reads pass as they are.
        Some(unsafe {
            let at = self.base.add(offset as usize).cast::<T>();
            if cfg!(target_arch = "bpf") { at.read() } else { at.read_unaligned() }
        })
    }
}
