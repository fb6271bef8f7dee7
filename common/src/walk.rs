//! The lookup: follows a key through the diagrams of a table entry and keeps the lowest leaf.
//!
//! Every read is checked against the table's end, for the kernel's verifier and for damaged tables alike.

use core::mem::offset_of;

use crate::key::{Key, WORDS};
use crate::machine::opaque;
use crate::table::{
    Check, ENTRIES, Edge, Entry, Hash, Header, Index, Leaf, MAX_DIAGRAMS, NODE_REACH, Prefixes, Repertoire,
    Root, Test,
};

/// Where a table is. In the kernel these are constants, which are cheaper to repeat than to keep in registers.
///
/// # Safety
///
/// `base` must be aligned to 8 and point to `bytes` bytes, at least a [`Header`], that do not change while
/// `self` exists.
pub unsafe trait Memory: Copy {
    fn base(self) -> *const u8;
    fn bytes(self) -> u64;

    /// What the table is known to make do with.
    #[inline(always)]
    fn repertoire(self) -> Repertoire {
        Repertoire::ALL
    }
}

/// A table on the host.
#[derive(Clone, Copy)]
pub struct Borrowed<'a>(&'a [u64]);

impl<'a> Borrowed<'a> {
    /// `None` if `words` are too few for a [`Header`].
    pub fn new(words: &'a [u64]) -> Option<Self> {
        (size_of_val(words) >= size_of::<Header>()).then_some(Self(words))
    }
}

// SAFETY: `new` checks the length.
unsafe impl Memory for Borrowed<'_> {
    fn base(self) -> *const u8 {
        self.0.as_ptr().cast()
    }

    fn bytes(self) -> u64 {
        size_of_val(self.0) as u64
    }
}

/// The result of a lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    pub leaf: Leaf,
    /// How many nodes were visited.
    pub steps: u32,
}

/// Resolves `key` in the policy at `entry` of the table in `words`. `None` means a damaged table.
pub fn lookup(words: &[u64], max_steps: u32, entry: usize, key: &Key) -> Option<Found> {
    let table = Borrowed::new(words)?;
    let (mut cursor, mut steps) = (Cursor::new(table, entry), 0);
    for _ in 0..max_moves(max_steps) {
        match cursor.advance(table, key)? {
            Move::Node => steps += 1,
            Move::Root => {}
            Move::Done => return Some(Found { leaf: cursor.winner, steps }),
        }
    }
    None
}

/// How often a lookup calls [`Cursor::advance`] at most.
#[inline(always)]
pub const fn max_moves(max_steps: u32) -> u32 {
    max_steps + MAX_DIAGRAMS as u32 + 1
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

/// What [`Cursor::advance`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Node,
    /// It came to the root of another diagram.
    Root,
    Done,
}

impl Cursor {
    #[inline(always)]
    pub fn new(table: impl Memory, entry: usize) -> Self {
        let number = opaque(entry as u64) as usize % ENTRIES;
        let entry = &header(&table).entries[number];
        // The verifier follows each value that it knows by itself. Adding a zero from the table keeps it
        // from knowing which root is next.
        let next = ((number * size_of::<Entry>() + size_of::<Root>()) as u32).wrapping_add(entry.reserved);
        Self { edge: entry.roots[0].edge, winner: entry.default, next }
    }

    /// Takes the lookup one move further.
    #[inline(always)]
    pub fn advance(&mut self, table: impl Memory, key: &Key) -> Option<Move> {
        self.edge = match self.edge.leaf() {
            Some(leaf) => return self.conclude(table, leaf),
            None if self.edge.is_index() => index(table, self.edge, key)?,
            None if self.edge.is_hash() => hash(table, self.edge, key)?,
            None => test(table, self.edge, key)?,
        };
        Some(Move::Node)
    }

    /// Takes at least one move, and says whether the lookup is over. The moves come in the order in which a
    /// path usually has them, so that most diagrams take one round. It has no loop: the kernel programs repeat
    /// it in a straight line, since the verifier's work on a loop with branches grows far faster than its length.
    #[inline(always)]
    pub fn round(&mut self, table: impl Memory, key: &Key) -> Option<bool> {
        if self.edge.is_index() {
            self.edge = index(table, self.edge, key)?;
        }
        if table.repertoire().has(Repertoire::HASHES) && self.edge.is_hash() {
            self.edge = hash(table, self.edge, key)?;
        }
        if self.edge.is_index() {
            self.edge = index(table, self.edge, key)?;
        }
        if self.edge.is_test() {
            self.edge = test(table, self.edge, key)?;
        }
        Some(match self.edge.leaf() {
            Some(leaf) => self.conclude(table, leaf)? == Move::Done,
            None => false,
        })
    }

    /// Ends one diagram.
    #[inline(always)]
    fn conclude(&mut self, table: impl Memory, leaf: Leaf) -> Option<Move> {
        self.winner = self.winner.lower(leaf);
        if leaf.is_final() {
            return Some(Move::Done);
        }
        let root = root(table, self.next);
        if root.best >= self.winner {
            return Some(Move::Done);
        }
        (self.edge, self.next) = (root.edge, self.next.wrapping_add(size_of::<Root>() as u32));
        Some(Move::Root)
    }
}

#[inline(always)]
fn index(table: impl Memory, edge: Edge, key: &Key) -> Option<Edge> {
    let value = key.0[edge.word()];
    let offset = u64::from(edge.offset());
    let node: Index = read(table, offset)?;
    let slot = value.wrapping_shl(node.raise.into()).wrapping_sub(node.low).wrapping_shr(node.shift.into());
    let edges = opaque(offset + size_of::<Index>() as u64);
    read(table, edges + slot.min(node.slots.into()) * size_of::<Edge>() as u64)
}

#[inline(always)]
fn hash(table: impl Memory, edge: Edge, key: &Key) -> Option<Edge> {
    let offset = u64::from(edge.offset());
    let node: Hash = read(table, offset)?;
    let slot = node.slot([key.0[node.masks[0] as usize % WORDS], key.0[node.masks[1] as usize % WORDS]]);
    let edges = opaque(offset + size_of::<Hash>() as u64);
    read(table, edges.wrapping_add(slot.wrapping_mul(size_of::<Edge>() as u64)))
}

#[inline(always)]
fn test(table: impl Memory, edge: Edge, key: &Key) -> Option<Edge> {
    let offset = u64::from(edge.offset());
    let (node, guards): (&Test, _) = (&read(table, offset)?, &header(&table).guards);
    let outside = |check: &Check, word: usize| {
        let value = key.0[word];
        (value.wrapping_sub(check.low) | check.high.wrapping_sub(value)) & guards[word]
    };
    let [first, second] = &node.checks;
    let mut outside = if table.repertoire().has(Repertoire::ANY_WORDS) {
        outside(first, first.high as usize % WORDS) | outside(second, second.high as usize % WORDS)
    } else {
        outside(first, 0) | outside(second, 1)
    };
    if table.repertoire().has(Repertoire::LONG_TESTS) && edge.has_prefixes() {
        let prefixes: Prefixes = read(table, offset + size_of::<Test>() as u64)?;
        for (prefix, value) in prefixes.0.iter().zip(&key.0[Prefixes::FIRST_WORD..]) {
            outside |= (value ^ prefix) & (prefix ^ prefix.wrapping_neg());
        }
    }
    // Reading the edge only now spares two registers.
    let side = if opaque(outside) == 0 { offset_of!(Test, hit) } else { offset_of!(Test, miss) };
    read(table, offset + side as u64)
}

#[inline(always)]
fn header<M: Memory>(table: &M) -> &Header {
    // SAFETY: a table starts with a header, and any bytes are a valid one.
    unsafe { &*table.base().cast() }
}

/// The root at `offset` in the entries.
#[inline(always)]
fn root(table: impl Memory, offset: u32) -> Root {
    const MASK: usize = size_of::<[Entry; ENTRIES]>() - size_of::<Root>();
    const { assert!(size_of::<[Entry; ENTRIES]>().is_power_of_two()) };
    // SAFETY: the mask keeps the read aligned and inside the entries, and any bytes are a valid root.
    unsafe { *header(&table).entries.as_ptr().byte_add(offset as usize & MASK).cast() }
}

#[inline(always)]
fn read<T: Copy>(table: impl Memory, offset: u64) -> Option<T> {
    const { assert!(size_of::<T>() <= NODE_REACH) };
    read_at(table, 0, NODE_REACH, offset)
}

/// The integers at `offset` from `start`, if `reach` bytes follow there. `T` must be no longer than that.
#[inline(always)]
pub(crate) fn read_at<T: Copy>(table: impl Memory, start: usize, reach: usize, offset: u64) -> Option<T> {
    if offset > table.bytes() - (start + reach) as u64 {
        return None;
    }
    // SAFETY: `reach` bytes follow, and any bytes are a valid `T`. eBPF would read an unaligned value
    // byte by byte, but its verifier lets these reads pass as they are.
    Some(unsafe {
        let at = table.base().add(offset as usize).add(start).cast::<T>();
        if cfg!(target_arch = "bpf") { at.read() } else { at.read_unaligned() }
    })
}
