//! The daemon: it keeps one whole policy on the interfaces, and answers on the control socket.

pub mod control;
pub mod report;
