//! The packet path: what the kernel programs do with each kind of frame.
//!
//! Most tests run the programs on frames that are sent nowhere. `wires` uses the real daemon and links.

mod agreement;
mod filter;
mod flows;
mod frames;
mod live;
mod modifiers;
mod random;
mod reject;
mod scan;
mod wires;
