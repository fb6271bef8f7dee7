//! What a leaf says: which rule won and what to do, so that the usual packet needs no other lookup.

use crate::field::State;
use crate::table::Leaf;

/// What happens to a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Action {
    Drop,
    Accept,
    Reject,
}

/// A place in the order of matching, and the index of its counter. The default has the last.
///
/// It is the rule's position in the policy, except under best match, where each item of a list ranks
/// by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Rank(pub u32);

impl Rank {
    pub const MAX: Self = Self((1 << 22) - 2);
}

/// What the modifiers of one rank need, and its [`Decision`] has no room for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Operands {
    /// The number of its `limit`.
    pub limiter: u32,
    /// The number of the live set that it adds to, and for how long.
    pub set: u32,
    pub seconds: u32,
    pub reserved: u32,
}

/// A rank with its action and modifiers. A lower rank is a lower number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Decision(u32);

impl Decision {
    const ACTION: u32 = 0b11;
    const LOG: u32 = 1 << 2;
    const LIMIT: u32 = 1 << 3;
    const LENIENT: u32 = 1 << 4;
    /// No table has these, so the next two use their bits. One decision must not have both kinds.
    const STATES: u32 = 0b111 << 5;
    const ASKS: u32 = 1 << 5;
    const ADDS: u32 = 1 << 6;

    pub const fn new(rank: Rank, action: Action) -> Self {
        Self(rank.0 << 8 | action as u32)
    }

    #[inline(always)]
    pub const fn from_leaf(leaf: Leaf) -> Self {
        Self(leaf.value())
    }

    pub const fn leaf(self) -> Leaf {
        Leaf::new(self.0)
    }

    #[inline(always)]
    pub const fn rank(self) -> Rank {
        Rank(self.0 >> 8)
    }

    #[inline(always)]
    pub const fn action(self) -> Action {
        match self.0 & Self::ACTION {
            1 => Action::Accept,
            2 => Action::Reject,
            _ => Action::Drop,
        }
    }

    /// Whether there is nothing to do but to count the packet and accept or drop it.
    #[inline(always)]
    pub const fn is_plain(self) -> bool {
        self.0 & 0xfe == 0
    }

    #[inline(always)]
    pub const fn logs(self) -> bool {
        self.0 & Self::LOG != 0
    }

    #[inline(always)]
    pub const fn is_limited(self) -> bool {
        self.0 & Self::LIMIT != 0
    }

    /// Whether an `accept` rule matched a later fragment by ignoring a clause. Such a packet goes on
    /// the counter for these fragments instead of the rule's.
    #[inline(always)]
    pub const fn is_lenient(self) -> bool {
        self.0 & Self::LENIENT != 0
    }

    /// Whether it was given [states](Decision::with_state), for a caller that walks with [`State::Unknown`]
    /// first. The daemon gives none: its programs know the state before they walk.
    #[inline(always)]
    pub const fn needs_state(self) -> bool {
        self.0 & Self::STATES != 0
    }

    /// Whether the rule wins only if its [questions](crate::question) have the answers that it wants.
    #[inline(always)]
    pub const fn asks(self) -> bool {
        self.0 & Self::ASKS != 0
    }

    /// Whether the rule puts the source in a live set.
    #[inline(always)]
    pub const fn adds(self) -> bool {
        self.0 & Self::ADDS != 0
    }

    /// Whether the rule's `state` clause names `state`.
    #[inline(always)]
    pub const fn holds_in(self, state: State) -> bool {
        self.0 & Self::state_bit(state) != 0
    }

    #[must_use]
    pub const fn with_log(self) -> Self {
        Self(self.0 | Self::LOG)
    }

    #[must_use]
    pub const fn with_limit(self) -> Self {
        Self(self.0 | Self::LIMIT)
    }

    #[must_use]
    pub const fn with_leniency(self) -> Self {
        Self(self.0 | Self::LENIENT)
    }

    #[must_use]
    pub const fn with_addition(self) -> Self {
        Self(self.0 | Self::ADDS)
    }

    #[must_use]
    pub const fn with_questions(self) -> Self {
        Self(self.0 | Self::ASKS)
    }

    /// The same decision once the answers are known to fit it.
    #[must_use]
    #[inline(always)]
    pub const fn answered(self) -> Self {
        Self(self.0 & !Self::ASKS)
    }

    #[must_use]
    pub const fn with_state(self, state: State) -> Self {
        Self(self.0 | Self::state_bit(state))
    }

    /// The same decision once the state is known to fit it.
    #[must_use]
    #[inline(always)]
    pub const fn settled(self) -> Self {
        Self(self.0 & !Self::STATES)
    }

    #[inline(always)]
    const fn state_bit(state: State) -> u32 {
        match state {
            State::Unknown => 0,
            State::New => 1 << 5,
            State::Established => 1 << 6,
            State::Related => 1 << 7,
        }
    }
}
