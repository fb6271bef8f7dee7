//! The programs that run in the kernel: a filter for XDP, the same for TC ingress, one for the ports of a
//! filtered bridge or bond, and one that records flows at TC egress.
//!
//! Functions with an unmangled name are global to the verifier, which checks each once, whatever calls
//! it. They take integers and pointers only, and must allow for null. The frames of a chain of calls
//! share 512 bytes of stack.
//!
//! Linux 6.1 refuses a read of stack that was never written, and the compiler may spill and reload the
//! unused payload of an `Option` or a `Result`. `cargo xtask vm` finds out.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch, stmt_expr_attributes)]

mod decide;
mod egress;
mod filter;
mod flows;
mod hook;
mod host;
mod linked;
mod live;
mod modifiers;
mod port;
mod questions;
mod read;
mod room;
mod tally;
mod walk;

use aya_ebpf::bindings::TC_ACT_UNSPEC;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::hook::{Tc, Xdp};

#[xdp(frags)]
#[inline(always)]
pub fn inplay_xdp(context: XdpContext) -> u32 {
    filter::filter(Xdp(context.ctx)) as u32
}

#[classifier]
#[inline(always)]
pub fn inplay_ingress(context: TcContext) -> i32 {
    filter::filter(Tc(context.skb.skb))
}

#[classifier]
#[inline(always)]
pub fn inplay_port(context: TcContext) -> i32 {
    port::filter(Tc(context.skb.skb))
}

#[classifier]
#[inline(always)]
pub fn inplay_egress(context: TcContext) -> i32 {
    egress::record(Tc(context.skb.skb));
    TC_ACT_UNSPEC
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses an endless loop, so a program that could panic does not load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
