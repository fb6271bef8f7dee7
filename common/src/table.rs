//! The layout of a flattened table: a header, then index, hash and test nodes, in native byte order.
//!
//! A node refers only to nodes at lower offsets, so every walk ends.

use crate::key::WORDS;
use crate::machine::opaque;

/// The version of this layout.
pub const VERSION: u32 = 2;

/// How many independent policies a table holds, one for each class of packets.
pub const ENTRIES: usize = 4;

/// How many diagrams one policy is split into at most.
pub const MAX_DIAGRAMS: usize = 6;

/// The ceiling on the nodes that one lookup visits, over all its diagrams.
pub const MAX_STEPS: u32 = 1024;

/// The largest table: the kernel's verifier allows no larger offset into a map value.
pub const MAX_BYTES: usize = (1 << 29) - 4096;

/// A 30-bit decision, above a bit that is clear if it is final. Where several diagrams answer, the lowest wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Leaf(u32);

impl Leaf {
    /// No rule of this diagram matches. It loses to every other leaf.
    pub const NONE: Self = Self(u32::MAX);
    const TAG: u32 = 1 << 31;

    pub const fn new(value: u32) -> Self {
        Self(Self::TAG | value << 1 | 1)
    }

    #[inline(always)]
    pub const fn value(self) -> u32 {
        self.0 << 1 >> 2
    }

    /// `min` without a branch.
    #[inline(always)]
    pub(crate) fn lower(self, other: Self) -> Self {
        let excess = u64::from(other.0).wrapping_sub(self.0.into());
        Self(self.0.wrapping_add((excess & opaque(excess >> 32)) as u32))
    }

    /// The same decision, where no later diagram can have a lower one.
    #[must_use]
    pub const fn made_final(self) -> Self {
        Self(self.0 & !1)
    }

    #[inline(always)]
    pub const fn is_final(self) -> bool {
        self.0 & 1 == 0
    }
}

/// Where an edge leads: a leaf or a node.
///
/// An edge to an index node carries the number of the key word that the node examines, so that the word
/// and the node are fetched at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Edge(pub u32);

impl Edge {
    const TEST: u32 = 1 << 30;
    const HASH: u32 = 1;
    const PREFIXES: u32 = 2;
    const OFFSET: u32 = (1 << 29) - 8;

    pub const fn to_leaf(leaf: Leaf) -> Self {
        Self(leaf.0)
    }

    /// Offsets are in bytes, and multiples of 8.
    pub const fn to_index(offset: u32, word: u8) -> Self {
        Self(offset << 1 | word as u32)
    }

    pub const fn to_test(offset: u32) -> Self {
        Self(offset << 1 | Self::TEST)
    }

    /// To a test node that [`Prefixes`] follow.
    pub const fn to_long_test(offset: u32) -> Self {
        Self(Self::to_test(offset).0 | Self::PREFIXES)
    }

    pub const fn to_hash(offset: u32) -> Self {
        Self(Self::to_test(offset).0 | Self::HASH)
    }

    /// The edge to the same node, once that is `bytes` further on.
    #[must_use]
    pub const fn moved(self, bytes: u32) -> Self {
        Self(self.0 + (bytes << 1))
    }

    #[inline(always)]
    pub const fn leaf(self) -> Option<Leaf> {
        if self.0 & Leaf::TAG != 0 { Some(Leaf(self.0)) } else { None }
    }

    #[inline(always)]
    pub const fn is_index(self) -> bool {
        self.0 < Self::TEST
    }

    #[inline(always)]
    pub const fn is_hash(self) -> bool {
        self.0 & (Leaf::TAG | Self::TEST | Self::HASH) == Self::TEST | Self::HASH
    }

    #[inline(always)]
    pub const fn is_test(self) -> bool {
        self.0 & (Leaf::TAG | Self::TEST | Self::HASH) == Self::TEST
    }

    /// Whether the test node that it leads to is a long one.
    #[inline(always)]
    pub const fn has_prefixes(self) -> bool {
        self.0 & Self::PREFIXES != 0
    }

    #[inline(always)]
    pub const fn offset(self) -> u32 {
        self.0 >> 1 & Self::OFFSET
    }

    #[inline(always)]
    pub const fn word(self) -> usize {
        self.0 as usize % WORDS
    }
}

/// The start of a table.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Header {
    /// The guard bits of each key word.
    pub guards: [u64; WORDS],
    pub entries: [Entry; ENTRIES],
}

/// The diagrams of one policy.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Entry {
    /// In ascending order of `best`. Unused ones have [`Leaf::NONE`] there.
    pub roots: [Root; MAX_DIAGRAMS + 1],
    pub default: Leaf,
    pub reserved: u32,
}

/// The start of one diagram.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Root {
    pub edge: Edge,
    /// The lowest leaf of this diagram and the later ones. A lookup that already has one as low is over.
    pub best: Leaf,
}

/// A node that picks an edge by direct indexing. `slots + 1` edges follow it: one for each slot, and
/// the last for values outside all of them.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Index {
    /// Where the first slot starts, in the key word shifted left by `raise`.
    pub low: u64,
    pub slots: u32,
    /// Shifts out the lanes above the one that is examined.
    pub raise: u8,
    /// A slot is `1 << shift` wide.
    pub shift: u8,
    pub reserved: u16,
}

/// A node that picks an edge by a hash of some bits in two key words. An edge for each slot follows it.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Hash {
    /// With their words' numbers in the spare bits.
    pub masks: [u64; 2],
    /// The low six bits of the second are also the shift that leaves the number of a slot.
    pub multipliers: [u64; 2],
}

impl Hash {
    /// A node with `1 << bits` slots, at least two, for these words and their masks.
    pub fn new(masks: [(u8, u64); 2], [first, second]: [u64; 2], bits: u32) -> Self {
        Self {
            masks: masks.map(|(word, mask)| mask | u64::from(word)),
            multipliers: [first | 1, second & !63 | u64::from(u64::BITS - bits)],
        }
    }

    pub const fn slots(&self) -> usize {
        1 << (u64::BITS - self.multipliers[1] as u32 % u64::BITS)
    }

    /// The slot for the two `words` of a key.
    #[inline(always)]
    pub const fn slot(&self, words: [u64; 2]) -> u64 {
        let first = (words[0] & self.masks[0]).wrapping_mul(self.multipliers[0]);
        let second = (words[1] & self.masks[1]).wrapping_mul(self.multipliers[1]);
        first.wrapping_add(second).wrapping_shr(self.multipliers[1] as u32)
    }
}

/// A node that compares every lane of up to two key words with an interval.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Test {
    pub hit: Edge,
    pub miss: Edge,
    pub checks: [Check; 2],
}

/// The bounds of every lane of one key word.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Check {
    pub low: u64,
    /// The upper bounds, with the word's number in the spare bits.
    pub high: u64,
}

/// What a long test node compares besides: the leading bits of the words that only IPv6 addresses fill. Each
/// is followed by a one, and then zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Prefixes(pub [u64; 4]);

impl Prefixes {
    pub const FIRST_WORD: usize = 5;
    pub const ANY: Self = Self([1 << 63; 4]);
}

/// What the nodes of a table need of a lookup. The kernel programs leave out the code for the rest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Repertoire(pub u64);

impl Repertoire {
    pub const HASHES: Self = Self(1);
    pub const LONG_TESTS: Self = Self(2);
    /// Some test node compares other words than the first and the second, which hold the five-tuple.
    pub const ANY_WORDS: Self = Self(4);
    pub const ALL: Self = Self(7);

    #[inline(always)]
    pub const fn has(self, part: Self) -> bool {
        self.0 & part.0 != 0
    }

    #[must_use]
    pub const fn with(self, part: Self) -> Self {
        Self(self.0 | part.0)
    }
}

/// The bytes that may be read at any node's offset. A table ends with this much padding.
pub const NODE_REACH: usize = size_of::<Test>();
