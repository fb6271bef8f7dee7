//! The class table: the paper's diagram with every node a plain array, and its lookup.
//!
//! Values of a field that every rule treats alike form a *value class*, and real firewalls have few. A
//! lookup first turns each field into its class. Those conversions do not depend on each other, so the
//! processor runs them side by side. It then takes at most one step for each field, `node = table[node +
//! class]`; neighbouring fields with few classes share a step.
//!
//! eBPF has no conditional move, and a mispredicted branch costs as much as several steps. So nothing here
//! branches on the packet, but for a search in a long list: a path that is decided early goes on through
//! cells that ignore what is added to them. The branches that remain test the [`Header`], which the loader
//! knows, and so removes them.

use crate::field::{Family, Field};
use crate::key::{Key, LIST_LANES};
use crate::machine::opaque;
use crate::question::{FLOOR, FLOOR_LANE};
use crate::table::Leaf;
use crate::walk::Memory;

/// How many fields a table has, examined or not: those of a packet, and the [floor](crate::question).
pub const FIELDS: usize = FLOOR + 1;

/// How many policies share a table's classes.
pub const ROOTS: usize = 2;

/// The halvings of a search that every lookup takes. Only a longer list costs a branch.
pub const EAGER_HALVINGS: u32 = 4;

/// The most halvings of one search.
pub const MAX_HALVINGS: u32 = 23;

/// A table ends with this much padding, so that one bound serves every read and every table is as large as
/// [`Memory`] asks.
pub const PADDING: usize = size_of::<crate::table::Header>() - size_of::<Header>();

/// The start of a table. Cells of four bytes follow, and offsets count from the first of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Header {
    /// A [`Contents`].
    pub contents: u32,
    pub steps: u32,
    /// A [`Node`] for each policy; without steps, its decision.
    pub roots: [u32; ROOTS],
    pub fields: [Classifier; FIELDS],
}

/// What a table is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Contents {
    Nothing,
    /// It decides packets.
    Diagram,
    /// Split diagrams decide, and it only [classifies](mark_lists) addresses for them.
    Lists,
}

/// Turns a field's value into its class.
///
/// A trie takes a byte at each level. Where it would be sparse it ends early, in a sorted list of [`Entry`]s
/// that is searched by halving. A value of more than 64 bits is found in two parts, the second by a search alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Classifier {
    /// The bytes between the edges of neighbouring classes in a node. Zero if the field is not examined.
    pub stride: u32,
    /// The offset of the trie's first level.
    pub root: u32,
    /// Which step the class is used in.
    pub step: u8,
    pub levels: u8,
    /// Zero if the trie ends in classes.
    pub halvings: u8,
    /// Zero if no class depends on the low [`LOW_BITS`]; otherwise the first search gives the list of the second.
    pub low_halvings: u8,
}

/// The bits that a second search compares. One fewer than a word, so that the sign of a difference tells.
pub const LOW_BITS: u32 = 63;

/// An edge of a trie: the number of a cell, above a mask for the next byte of the value.
///
/// With the mask zero the trie has ended, and the cell holds this same edge. It is then the first of a
/// list, or its number is the class: a table starts with one such cell for each class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Branch(pub u32);

impl Branch {
    /// How many cells a branch can name.
    pub const CELLS: u32 = 1 << 24;

    pub const fn to_level(cell: u32) -> Self {
        Self(cell << 8 | 0xff)
    }

    pub const fn to_end(cell: u32) -> Self {
        Self(cell << 8)
    }

    #[inline(always)]
    pub const fn cell(self) -> u32 {
        self.0 >> 8
    }
}

/// In a list, the values from `start` up to the next entry's. The first entry needs no start, and has in its
/// place the list's own [`Branch`] and its length.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
pub struct Entry {
    pub start: u64,
    /// A class, or the cell of the list for the low bits.
    pub value: u32,
}

/// An edge of the diagram: the offset of a node. The last step gives the value of a [`Leaf`] instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Node(pub u32);

impl Node {
    const VARIES: u32 = 1 << 31;

    /// A node with an edge for each class.
    pub const fn varying(offset: u32) -> Self {
        Self(offset | Self::VARIES)
    }

    /// A node whose edges would all be the same, and which has only one.
    pub const fn constant(offset: u32) -> Self {
        Self(offset)
    }
}

/// How wide each field is, in bits.
pub type Widths = [u32; FIELDS];

#[inline(always)]
pub const fn widths(family: Family) -> Widths {
    let (mut widths, mut at) = ([FLOOR_LANE.bits as u32; FIELDS], 0);
    while at < FLOOR {
        widths[at] = u128::BITS - Field::ALL[at].max(family).leading_zeros();
        at += 1;
    }
    widths
}

/// How many bits of a value lie below the first level of its trie, which takes up to twelve.
#[inline(always)]
pub const fn below_root(width: u32) -> u32 {
    width.saturating_sub(5) / 8 * 8
}

/// The most levels that the trie of a field has.
#[inline(always)]
pub const fn max_levels(width: u32) -> u32 {
    if width > 64 { 8 } else { below_root(width) / 8 + 1 }
}

/// Whether the trie of a field may end in lists.
#[inline(always)]
pub const fn is_searched(width: u32) -> bool {
    width > 20
}

#[inline(always)]
pub fn holds(table: impl Memory, contents: Contents) -> bool {
    constant(table, |header| &header.contents) == contents as u32
}

/// Puts in `key` the classes of its addresses by the shared lists in `table`.
#[inline(always)]
pub fn mark_lists(table: impl Memory, family: Family, key: &mut Key) -> Option<()> {
    macro_rules! mark {
        ($($at:literal)+) => {$(
            let (field, lane) = LIST_LANES[$at];
            if is_examined(table, field as usize) {
                let class = classify(table, field as usize, widths(family)[field as usize], key.get(field, family))?;
                key.set_lanes(&[lane], class.into());
            }
        )+};
    }
    mark!(0 1);
    Some(())
}

/// Repeats `$body` for each of the numbers below [`FIELDS`], so that each is a constant to the compiler.
macro_rules! unrolled {
    ($at:ident in [$($number:literal)+] $body:block) => {
        const { assert!([$($number),+].len() == FIELDS) };
        $({ let $at: usize = $number; $body })+
    };
}

/// A lookup under way: for each step, where in a node the packet's edge is.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(8))]
pub struct Lookup([u32; FIELDS]);

impl Lookup {
    /// Classifies the fields that are examined and that `value` gives. `None` means a damaged table.
    #[inline(always)]
    pub fn classify(
        &mut self,
        table: impl Memory,
        widths: Widths,
        value: impl Fn(usize) -> Option<u128>,
    ) -> Option<()> {
        // The fields with the deepest tries go first, since the others finish meanwhile.
        unrolled!(field in [4 5 2 6 7 13 0 1 3 8 9 10 11 12 14 15 16] {
            if is_examined(table, field) && let Some(value) = value(field) {
                self.add(table, field, widths[field], value)?;
            }
        });
        Some(())
    }

    /// The decision of the policy at `root`.
    #[inline(always)]
    pub fn finish(&self, table: impl Memory, root: usize) -> Option<Leaf> {
        let mut edge = constant(table, |header| &header.roots[root % ROOTS]);
        unrolled!(step in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16] {
            if step as u32 >= constant(table, |header| &header.steps) {
                return Some(Leaf::new(edge));
            }
            let varies = opaque(u64::from(edge >> 31).wrapping_neg());
            edge = read(table, u64::from(edge & !Node::VARIES) + (u64::from(self.0[step]) & varies))?;
        });
        Some(Leaf::new(edge))
    }

    /// Changes the floor that was classified, so that the lookup can be finished again.
    #[inline(always)]
    pub fn move_floor(&mut self, table: impl Memory, from: u32, to: u32) -> Option<()> {
        let class = |floor: u32| classify(table, FLOOR, FLOOR_LANE.bits.into(), floor.into());
        self.add_class(table, FLOOR, class(to)?.wrapping_sub(class(from)?));
        Some(())
    }

    #[inline(always)]
    fn add(&mut self, table: impl Memory, field: usize, width: u32, value: u128) -> Option<()> {
        self.add_class(table, field, classify(table, field, width, value)?);
        Some(())
    }

    #[inline(always)]
    fn add_class(&mut self, table: impl Memory, field: usize, class: u32) {
        let offset = class.wrapping_mul(constant(table, |header| &header.fields[field].stride));
        let step =
            &mut self.0[usize::from(constant(table, |header| &header.fields[field].step)).min(FIELDS - 1)];
        *step = step.wrapping_add(offset);
    }
}

#[inline(always)]
fn is_examined(table: impl Memory, field: usize) -> bool {
    constant(table, |header| &header.fields[field].stride) != 0
}

/// The class of `value` in a field that is examined.
#[inline(always)]
fn classify(table: impl Memory, field: usize, width: u32, value: u128) -> Option<u32> {
    let (top, below) = if width > 64 {
        ((value >> 64) as u64, below_root(width) - 64)
    } else {
        (value as u64, below_root(width))
    };
    let root = u64::from(constant(table, |header| &header.fields[field].root));
    let mut branch = Branch(read(table, root + (top >> below) * 4)?);
    'trie: {
        macro_rules! levels {
            ($($level:literal)+) => {$(
                if $level >= max_levels(width) || $level >= constant(table, |header| &header.fields[field].levels) {
                    break 'trie;
                }
                let byte = (top >> below.wrapping_sub($level as u32 * 8) % 64) as u32 & 0xff;
                branch = Branch(read(table, u64::from(branch.cell() + (byte & branch.0)) * 4)?);
            )+};
        }
        levels!(1 2 3 4 5 6 7);
    }
    if !is_searched(width) || constant(table, |header| &header.fields[field].halvings) == 0 {
        return Some(branch.cell());
    }
    // The topmost bit of a wide value is lost here, but the trie has told it.
    let high = if width > 64 { top << 1 | value as u64 >> LOW_BITS } else { top };
    let found = search(table, branch.cell(), high, |header| &header.fields[field].halvings)?;
    if width <= 64 || constant(table, |header| &header.fields[field].low_halvings) == 0 {
        return Some(found);
    }
    search(table, found, value as u64 & (u64::MAX >> 1), |header| &header.fields[field].low_halvings)
}

/// The value of the entry that holds `key`, in the list at `cell`.
#[inline(always)]
fn search(table: impl Memory, cell: u32, key: u64, halvings: impl Fn(&Header) -> &u8 + Copy) -> Option<u32> {
    let mut at = u64::from(cell) * 4;
    let mut length = u64::from(read::<u32>(table, at + 4)?);
    macro_rules! halve {
        () => {
            let half = length / 2;
            let skipped = half * size_of::<Entry>() as u64;
            let start: u64 = read(table, at + skipped)?;
            let is_reached = opaque((start.wrapping_sub(key).wrapping_sub(1) as i64 >> 63) as u64);
            (at, length) = (at + (skipped & is_reached), length - half);
        };
    }
    for _ in EAGER_HALVINGS..u32::from(constant(table, halvings)).min(MAX_HALVINGS) {
        if length <= 1 << EAGER_HALVINGS {
            break;
        }
        halve!();
    }
    'eager: {
        macro_rules! eagerly {
            ($($taken:literal)+) => {
                const { assert!([$($taken),+].len() == EAGER_HALVINGS as usize - 1) };
                halve!();
                $(if $taken >= constant(table, halvings) { break 'eager; } halve!();)+
            };
        }
        eagerly!(1 2 3);
    }
    let _ = length;
    read(table, at + core::mem::offset_of!(Entry, value) as u64)
}

#[inline(always)]
fn header<M: Memory>(table: &M) -> &Header {
    // SAFETY: a table starts with a header. Any bytes are a valid one.
    unsafe { &*table.base().cast() }
}

/// Reads from the header where the value is needed, which is cheaper than keeping it in a register.
#[inline(always)]
fn constant<T: Copy>(table: impl Memory, part: impl Fn(&Header) -> &T) -> T {
    // SAFETY: a read through a reference.
    unsafe { core::ptr::read_volatile(part(header(&table))) }
}

#[inline(always)]
fn read<T: Copy>(table: impl Memory, offset: u64) -> Option<T> {
    const { assert!(size_of::<T>() <= PADDING) };
    crate::walk::read_at(table, size_of::<Header>(), PADDING, offset)
}
