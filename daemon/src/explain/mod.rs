//! Why a packet gets its verdict: packets as text, the rules in play for one, and captures of many.

mod capture;
mod notation;
mod packet;
mod trace;

pub use capture::{Capture, CaptureError, Frame};
pub use notation::{Circumstances, protocol_name};
pub use packet::Packet;
pub use trace::{Stage, Trace};
