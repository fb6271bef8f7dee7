//! What differs between XDP and TC: how a frame is read and rewritten, and how a verdict is spelled.

use core::ffi::c_void;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_NET;
use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT, TC_ACT_UNSPEC, xdp_action, xdp_md};
use aya_ebpf::helpers::generated as helpers;
use inplay_common::field::Family;
use inplay_common::flow::Hash;
use inplay_common::flow::table::Candidates;
use inplay_common::frame::{Frame, Link, NOWHERE};
use inplay_common::machine::opaque;
use inplay_common::packet::Packet;
use inplay_common::plain::Window;
use inplay_common::question::Topic;
use inplay_common::reject::Answer;

use crate::host::Ends;
use crate::questions::Inquiry;
use crate::read::Outcome;
use crate::{filter, flows, host, modifiers, questions, read};

pub trait Hook: Frame + Copy {
    const DROP: i32;
    const PASS: i32;
    /// TC finds the first tag in metadata, and is what serves links without headers.
    const IS_TC: bool;

    /// The program's context, as helpers take it.
    fn context(self) -> *mut c_void;

    fn ifindex(self) -> u32;

    /// The start of the frame, as far as it lies together.
    fn window(self) -> Window<'static>;

    /// The size of the frame, or less, without a call.
    fn least_size(self, window: Window) -> u64;

    /// The control information of a VLAN tag that was taken out of the frame.
    fn tag(self) -> Option<u16>;

    /// What the frame holds, on a link without headers.
    fn bare_link(self) -> Link;

    /// Whether [`Frame::network_offset`] is zero, which is cheaper to ask.
    fn starts_at_network_header(self) -> bool;

    /// Whether this is the host's own multicast or broadcast, on its way to the host's own listeners.
    fn is_looped_back(self) -> bool;

    /// Whether the kernel has already found that the frame is addressed to this host.
    fn is_for_host(self) -> bool;

    /// Tells `packet` about the segments that were merged into it.
    fn split(self, packet: &mut Packet);

    /// Replaces the frame, which holds `packet`, and returns the verdict that sends it back.
    fn answer(self, packet: &Packet, answer: &Answer) -> Option<i32>;

    // The global functions that are generic over the hook.
    fn call_conclude(self, outcome: Outcome, decision: u32, packet: &Packet) -> i32;
    fn call_read(self, ethernet: bool, packet: &mut Packet) -> Outcome;
    fn call_error_state(self, packet: &Packet, slot: u32) -> u32;
    fn call_plain_state(self, hash: u64, candidates: u64, layout: u32, slot: u32) -> u32;
    fn call_reject(self, packet: &Packet) -> i32;
    fn call_may_answer(self, packet: &Packet) -> bool;
    fn call_inquire(self, packet: &Packet, inquiry: &mut Inquiry, decided: u32) -> u32;
    fn call_ask_host(self, topic: Topic, family: Family, ends: &Ends) -> u32;
}

/// Instantiates the generic global functions for a hook, and implements the calls.
macro_rules! global_functions {
    ($hook:ident($context:ty): $conclude:ident, $read:ident, $error_state:ident, $plain_state:ident, $reject:ident,
     $may_answer:ident, $inquire:ident, $ask_host:ident) => {
        #[inline(always)]
        fn context(self) -> *mut c_void {
            self.0.cast()
        }

        #[inline(always)]
        fn call_conclude(self, outcome: Outcome, decision: u32, packet: &Packet) -> i32 {
            #[unsafe(no_mangle)]
            #[inline(never)]
            // The compiler then keeps its registers for the paths that do not come here.
            #[cold]
            #[unsafe(link_section = ".text")]
            extern "C" fn $conclude(
                context: *mut $context,
                outcome: u32,
                decision: u32,
                packet: *const Packet,
            ) -> i32 {
                // SAFETY: the caller passes a reference.
                let packet = unsafe { packet.as_ref() };
                packet.map_or($hook::DROP, |packet| {
                    filter::conclude($hook(context), Outcome(outcome), decision, packet)
                })
            }
            $conclude(self.0, outcome.0, decision, packet)
        }

        #[inline(always)]
        fn call_read(self, ethernet: bool, packet: &mut Packet) -> Outcome {
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $read(context: *mut $context, ethernet: u32, packet: *mut Packet) -> u32 {
                // SAFETY: the caller passes a reference.
                let packet = unsafe { packet.as_mut() };
                packet.map_or(u32::MAX, |packet| read::parse($hook(context), ethernet != 0, packet).0)
            }
            Outcome($read(self.0, ethernet.into(), packet))
        }

        #[inline(always)]
        fn call_error_state(self, packet: &Packet, slot: u32) -> u32 {
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $error_state(context: *mut $context, packet: *const Packet, slot: u32) -> u32 {
                // SAFETY: the caller passes a reference.
                let packet = unsafe { packet.as_ref() };
                packet.map_or(0, |packet| flows::error_state($hook(context), packet, slot) as u32)
            }
            $error_state(self.0, packet, slot)
        }

        #[inline(always)]
        fn call_plain_state(self, hash: u64, candidates: u64, layout: u32, slot: u32) -> u32 {
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $plain_state(
                context: *mut $context,
                hash: u64,
                candidates: u64,
                layout: u32,
                slot: u32,
            ) -> u32 {
                flows::plain_state($hook(context), Hash(hash), Candidates(candidates), layout, slot) as u32
            }
            $plain_state(self.0, hash, candidates, layout, slot)
        }

        #[inline(always)]
        fn call_reject(self, packet: &Packet) -> i32 {
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $reject(context: *mut $context, packet: *const Packet) -> i32 {
                // SAFETY: the caller passes a reference.
                let packet = unsafe { packet.as_ref() };
                packet.and_then(|packet| modifiers::reject($hook(context), packet)).unwrap_or($hook::DROP)
            }
            $reject(self.0, packet)
        }

        #[inline(always)]
        fn call_may_answer(self, packet: &Packet) -> bool {
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $may_answer(context: *mut $context, packet: *const Packet) -> u32 {
                // SAFETY: the caller passes a reference.
                let packet = unsafe { packet.as_ref() };
                packet.is_some_and(|packet| modifiers::may_answer($hook(context), packet)).into()
            }
            $may_answer(self.0, packet) != 0
        }

        #[inline(always)]
        fn call_inquire(self, packet: &Packet, inquiry: &mut Inquiry, decided: u32) -> u32 {
            #[unsafe(no_mangle)]
            #[inline(never)]
            #[cold]
            #[unsafe(link_section = ".text")]
            extern "C" fn $inquire(
                context: *mut $context,
                packet: *const Packet,
                inquiry: *mut Inquiry,
                decided: u32,
            ) -> u32 {
                // SAFETY: the caller passes references.
                match unsafe { (packet.as_ref(), inquiry.as_mut()) } {
                    (Some(packet), Some(inquiry)) => {
                        questions::inquire($hook(context), packet, inquiry, decided)
                    }
                    _ => filter::UNDECIDED,
                }
            }
            $inquire(self.0, packet, inquiry, decided)
        }

        #[inline(always)]
        fn call_ask_host(self, topic: Topic, family: Family, ends: &Ends) -> u32 {
            #[unsafe(no_mangle)]
            #[inline(never)]
            #[cold]
            #[unsafe(link_section = ".text")]
            extern "C" fn $ask_host(
                context: *mut $context,
                topic: u32,
                family: u32,
                ends: *const Ends,
            ) -> u32 {
                let family = if family == Family::V4 as u32 { Family::V4 } else { Family::V6 };
                // SAFETY: the caller passes a reference.
                let ends = unsafe { ends.as_ref() };
                ends.map_or(host::UNKNOWN, |ends| host::ask($hook(context), Topic(topic), family, ends))
            }
            $ask_host(self.0, topic.0, family as u32, ends)
        }
    };
}

/// Reads a field of a program's context.
///
/// The verifier rewrites each such load, and allows only a whole field at a constant offset from the
/// context itself, which the compiler does not always keep to.
macro_rules! context {
    ($context:expr, $kind:ty, $field:ident as $value:ty) => {{
        let (context, value): (*mut $kind, $value);
        context = $context;
        // SAFETY: a load from the context that the kernel gave the program.
        unsafe {
            core::arch::asm!(
                "{value} = *(u32 *)({context} + {offset})",
                value = lateout(reg) value,
                context = in(reg) context,
                offset = const core::mem::offset_of!($kind, $field),
                options(readonly, nostack),
            );
        }
        value
    }};
}

#[derive(Clone, Copy)]
pub struct Xdp(pub *mut xdp_md);

impl Frame for Xdp {
    #[inline(always)]
    fn size(&self) -> u32 {
        // SAFETY: the context is the program's own.
        unsafe { helpers::bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    fn read(&self, offset: u32, buffer: &mut [u8]) -> bool {
        // SAFETY: the helper checks the offset, and writes only the buffer.
        unsafe {
            helpers::bpf_xdp_load_bytes(self.0, offset, buffer.as_mut_ptr().cast(), buffer.len() as u32) == 0
        }
    }
}

impl Hook for Xdp {
    const DROP: i32 = xdp_action::XDP_DROP as i32;
    const PASS: i32 = xdp_action::XDP_PASS as i32;
    const IS_TC: bool = false;

    #[inline(always)]
    fn ifindex(self) -> u32 {
        context!(self.0, xdp_md, ingress_ifindex as u64) as u32
    }

    #[inline(always)]
    fn window(self) -> Window<'static> {
        let (start, end) =
            (context!(self.0, xdp_md, data as *const u8), context!(self.0, xdp_md, data_end as *const u8));
        // SAFETY: the kernel's bounds of the frame. The verifier refuses their use once it has been resized.
        unsafe { Window::from_raw(start, end) }
    }

    #[inline(always)]
    fn least_size(self, window: Window) -> u64 {
        window.size()
    }

    #[inline(always)]
    fn tag(self) -> Option<u16> {
        None
    }

    #[inline(always)]
    fn bare_link(self) -> Link {
        Link::raw((self.window().u16(0).unwrap_or(0) >> 8) as u8)
    }

    #[inline(always)]
    fn starts_at_network_header(self) -> bool {
        true
    }

    #[inline(always)]
    fn is_looped_back(self) -> bool {
        false
    }

    #[inline(always)]
    fn is_for_host(self) -> bool {
        false
    }

    #[inline(always)]
    fn split(self, _: &mut Packet) {}

    #[inline(always)]
    fn answer(self, _: &Packet, answer: &Answer) -> Option<i32> {
        // Drivers leave room before a frame, but not always after it.
        let growth = answer.size().wrapping_sub(self.size()) as i32;
        // SAFETY: the helpers check sizes and offsets, and only read `bytes`.
        let written = unsafe {
            (growth > 0 && helpers::bpf_xdp_adjust_head(self.0, -growth) == 0
                || helpers::bpf_xdp_adjust_tail(self.0, growth) == 0)
                && answer.write(|offset, bytes| {
                    helpers::bpf_xdp_store_bytes(
                        self.0,
                        offset,
                        bytes.as_ptr().cast_mut().cast(),
                        bytes.len() as u32,
                    ) == 0
                })
        };
        written.then_some(xdp_action::XDP_TX as i32)
    }

    global_functions!(Xdp(xdp_md): xdp_conclude, xdp_read, xdp_error_state, xdp_plain_state, xdp_reject,
        xdp_may_answer, xdp_inquire, xdp_ask_host);
}

#[derive(Clone, Copy)]
pub struct Tc(pub *mut __sk_buff);

macro_rules! skb {
    ($hook:expr, $field:ident) => {
        context!($hook.0, __sk_buff, $field as u64) as u32
    };
}

impl Frame for Tc {
    #[inline(always)]
    fn size(&self) -> u32 {
        skb!(self, len)
    }

    #[inline(always)]
    fn read(&self, offset: u32, buffer: &mut [u8]) -> bool {
        // SAFETY: the helper checks the offset, and writes only the buffer.
        unsafe {
            helpers::bpf_skb_load_bytes(
                self.0.cast(),
                offset,
                buffer.as_mut_ptr().cast(),
                buffer.len() as u32,
            ) == 0
        }
    }

    #[inline(always)]
    fn is_merged(&self) -> bool {
        skb!(self, gso_size) != 0
    }

    #[inline(always)]
    fn network_offset(&self) -> u16 {
        tc_network_offset(self.0) as u16
    }
}

/// Values of `pkt_type`.
const PACKET_HOST: u32 = 0;
const PACKET_LOOPBACK: u32 = 5;

impl Tc {
    /// Whether the kernel's network header starts after the first `offset` bytes of the frame.
    ///
    /// The kernel does not tell where that header is. But it reads relative to it, and only as far as the
    /// frame lies together, so a read that would just reach that end from `offset` fails from further on.
    #[inline(always)]
    fn has_network_header_after(self, offset: u64) -> bool {
        let Some(last) = opaque(self.window().size()).checked_sub(offset + 1) else { return false };
        let mut byte = 0_u8;
        // SAFETY: the helper checks the offset, and writes only the byte.
        let result = unsafe {
            let to = (&raw mut byte).cast();
            helpers::bpf_skb_load_bytes_relative(self.0.cast(), last as u32, to, 1, BPF_HDR_START_NET)
        };
        result != 0
    }
}

/// Finds the network header by bisection. If it cannot, it gives `NOWHERE`.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn tc_network_offset(context: *mut __sk_buff) -> u32 {
    const BITS: u32 = 8;
    let hook = Tc(context);
    if hook.starts_at_network_header() {
        return 0;
    }
    let mut offset = 0;
    for bit in (0..BITS).rev() {
        offset += opaque(hook.has_network_header_after(offset + (1 << bit) - 1).into()) << bit;
    }
    // The helper takes no offset beyond 16 bits.
    let is_found = offset < (1 << BITS) - 1 && opaque(hook.window().size()) <= 1 << 16;
    if is_found { offset as u32 } else { NOWHERE.into() }
}

impl Hook for Tc {
    const DROP: i32 = TC_ACT_SHOT;
    /// Leaves the verdict to the next filter.
    const PASS: i32 = TC_ACT_UNSPEC;
    const IS_TC: bool = true;

    #[inline(always)]
    fn ifindex(self) -> u32 {
        skb!(self, ifindex)
    }

    #[inline(always)]
    fn window(self) -> Window<'static> {
        let (start, end) = (
            context!(self.0, __sk_buff, data as *const u8),
            context!(self.0, __sk_buff, data_end as *const u8),
        );
        // SAFETY: the kernel's bounds of the frame. The verifier refuses their use once it has been resized.
        unsafe { Window::from_raw(start, end) }
    }

    #[inline(always)]
    fn least_size(self, _: Window) -> u64 {
        self.size().into()
    }

    #[inline(always)]
    fn tag(self) -> Option<u16> {
        if skb!(self, vlan_present) != 0 { Some(skb!(self, vlan_tci) as u16) } else { None }
    }

    #[inline(always)]
    fn bare_link(self) -> Link {
        Link::Bare { ethertype: u16::from_be(skb!(self, protocol) as u16) }
    }

    #[inline(always)]
    fn starts_at_network_header(self) -> bool {
        !self.has_network_header_after(0)
    }

    #[inline(always)]
    fn is_looped_back(self) -> bool {
        skb!(self, pkt_type) == PACKET_LOOPBACK
    }

    #[inline(always)]
    fn is_for_host(self) -> bool {
        skb!(self, pkt_type) == PACKET_HOST
    }

    #[inline(always)]
    fn split(self, packet: &mut Packet) {
        let payload = skb!(self, gso_size);
        if payload != 0 {
            packet.split(payload, skb!(self, gso_segs));
        }
    }

    #[inline(always)]
    fn answer(self, packet: &Packet, answer: &Answer) -> Option<i32> {
        // A packet from a veth, a virtual machine or GRO may ask the next device to finish its checksum,
        // which would damage the answer. Removing bytes up to where that sum starts withdraws the request.
        // The kernel refuses that only behind a second tag.
        let removed = u32::from(packet.transport_offset) + 2;
        // SAFETY: the helpers check sizes and offsets, and only read `bytes`.
        unsafe {
            if helpers::bpf_skb_change_tail(self.0, answer.size().wrapping_add(removed), 0) == 0 {
                helpers::bpf_skb_adjust_room(self.0, removed.wrapping_neg() as i32, BPF_ADJ_ROOM_MAC, 0);
            }
            let written = helpers::bpf_skb_change_tail(self.0, answer.size(), 0) == 0
                && answer.write(|offset, bytes| {
                    helpers::bpf_skb_store_bytes(self.0, offset, bytes.as_ptr().cast(), bytes.len() as u32, 0)
                        == 0
                });
            written.then(|| helpers::bpf_redirect(self.ifindex(), 0) as i32)
        }
    }

    global_functions!(Tc(__sk_buff): tc_conclude, tc_read, tc_error_state, tc_plain_state, tc_reject,
        tc_may_answer, tc_inquire, tc_ask_host);
}
