//! Packets in words: one packet, a region of them, the rules in play for one, and captures of many.
//!
//! Whatever shows a packet or a region to a person takes its text from here. A packet reads back through
//! `resolve`, and a region is written as the clauses of a rule.

pub(crate) mod answers;
mod capture;
mod notation;
mod packet;
mod region;
mod trace;
mod value;

pub use answers::Answer;
pub use capture::{Capture, CaptureError, Frame};
pub use notation::Circumstances;
pub use packet::Packet;
pub(crate) use region::{Quotable, Words, Writer};
pub use trace::{Stage, Trace};
pub use value::protocol_name;
pub(crate) use value::{items, keyword};
