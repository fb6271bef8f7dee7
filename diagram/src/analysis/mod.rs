//! Exact answers about policies, over every packet, without building their diagrams.
//!
//! Each question comes down to one: does some packet of a region escape a list of rules? [`sweep`] answers
//! it by walking the paths of that region's diagram, with only the rules in play there, and stops at the
//! first packet that does. A policy is given as one [`View`] for each disjoint class of packets.
//!
//! `lint`, `compare` and `minimize` ask that question about each rule, so it must not cost as much as the
//! whole policy. `search` fetches only the rules that stand in a packet's way, `index` finds them, and `sets`
//! does each piece of work on a long list once.

mod compare;
mod effort;
mod formula;
mod index;
mod lint;
mod min_one;
mod minimize;
mod search;
mod sets;
mod sweep;
mod tree;
mod view;

pub use compare::{Change, Comparison, Side};
pub use effort::{Effort, Exhausted};
pub use lint::{Conflict, Standing, conflicts, standing, use_of};
pub use minimize::{Minimum, Progress, minimize};
pub use view::{Label, Meaning, Owner, Packet, View, Witness};
