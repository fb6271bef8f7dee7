//! Fixtures for black-box tests: sealed hosts, the links between them, frames, and the real binary.
//!
//! Whatever cannot be set up panics with the reason, so a test that cannot run fails.

mod daemon;
mod dump;
mod frame;
mod link;
mod netns;
mod process;
pub mod router;

pub use daemon::{Daemon, binary, inplay};
pub use dump::repaired_dump;
pub use frame::{Packet, ethernet, tagged, tcp_flags};
pub use link::{PacketSocket, Tun, veth};
pub use netns::Netns;
pub use process::{CommandExt, Finished, Process, at_most, patience, wait_for};
