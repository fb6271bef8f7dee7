//! Attaching to every kind of link, and following links as they come and go.

mod answers;
mod bypasses;
mod coming_and_going;
mod flows;
mod host;
mod kinds;
mod names;
mod neighbours;
mod programs;
mod site;
mod wire;

use inplay_tests::{CommandExt, Daemon, Netns, Packet, patience, veth, wait_for};
use site::*;
use wire::{LINK_LOCAL, Wire, allowing};
