//! The lookup: follows a key through each diagram of a table entry and keeps the lowest leaf.

use crate::key::{Key, WORDS};
use crate::table::{ENTRIES, Edge, Header, Index, Leaf, MAX_DIAGRAMS, NODE_REACH, Test};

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
    #[inline(always)]
    pub fn walk(&self, entry: usize, key: &Key) -> Option<Found> {
        // SAFETY: a table starts with a header, and any bytes are a valid one.
        let header = unsafe { &*self.base.cast::<Header>() };
        let entry = &header.entries[entry % ENTRIES];
        let mut winner = entry.default;
        let mut steps = 0;
        for root in &entry.roots[..MAX_DIAGRAMS] {
            if root.best >= winner {
                break;
            }
            let mut edge = root.edge;
            let leaf = loop {
                if let Some(leaf) = edge.leaf() {
                    break leaf;
                }
                if steps >= self.max_steps {
                    return None;
                }
                steps += 1;
                edge = if edge.is_test() { self.test(header, edge, key)? } else { self.index(edge, key)? };
            };
            winner = winner.min(leaf);
            if leaf.is_final() {
                break;
            }
        }
        Some(Found { leaf: winner, steps })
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
