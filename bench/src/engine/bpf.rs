//! A few commands of the `bpf` system call, for programs that are known only by their descriptors.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result, bail};

const MAP_UPDATE_ELEM: i32 = 2;
const OBJ_GET: i32 = 7;
const PROG_TEST_RUN: i32 = 10;
const XDP_DROP: u32 = 1;
const XDP_PASS: u32 = 2;
const TC_ACT_SHOT: u32 = 2;
const TC_ACT_UNSPEC: u32 = u32::MAX;

/// What a program is made for. A tail call must be between two of a kind.
#[derive(Clone, Copy, PartialEq)]
pub enum Hook {
    Xdp,
    /// XDP that takes frames in several buffers.
    XdpFrags,
    Tc,
}

/// An interface of the calling thread's network namespace.
#[derive(Clone, Copy)]
pub struct IfIndex(pub u32);

/// # Safety
///
/// `attributes` must be the start of the `bpf_attr` for `command`, and its pointers must be valid.
unsafe fn bpf<T>(command: i32, attributes: &mut T) -> io::Result<i32> {
    // SAFETY: the caller vouches for the contents, and the size is the value's own.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attributes), size_of::<T>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

impl Hook {
    /// Runs a program on a frame that is sent nowhere, and gives what the last run returned.
    pub fn run(self, program: BorrowedFd, frame: &[u8], on: IfIndex, repeat: u32) -> Result<u32> {
        #[repr(C)]
        #[derive(Default)]
        struct TestRun {
            program: i32,
            result: u32,
            size_in: u32,
            size_out: u32,
            data_in: u64,
            data_out: u64,
            repeat: u32,
            duration: u32,
            context_size_in: u32,
            context_size_out: u32,
            context_in: u64,
        }
        let context: &[u32] = match self {
            // The start of an `xdp_md`, as far as `ingress_ifindex`.
            Self::Xdp | Self::XdpFrags => &[0, frame.len() as u32, 0, on.0],
            // The start of a `__sk_buff`, as far as `ifindex`.
            Self::Tc => &[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, on.0],
        };
        let mut run = TestRun {
            program: program.as_raw_fd(),
            size_in: frame.len() as u32,
            data_in: frame.as_ptr() as u64,
            repeat,
            context_size_in: size_of_val(context) as u32,
            context_in: context.as_ptr() as u64,
            ..TestRun::default()
        };
        // SAFETY: the only pointers are to `frame` and `context`, with their lengths.
        unsafe { bpf(PROG_TEST_RUN, &mut run) }.context("cannot run a program")?;
        Ok(run.result)
    }

    pub fn passes(self, program: BorrowedFd, frame: &[u8], on: IfIndex) -> Result<bool> {
        match (self, self.run(program, frame, on, 1)?) {
            (Self::Xdp | Self::XdpFrags, XDP_PASS) | (Self::Tc, TC_ACT_UNSPEC) => Ok(true),
            (Self::Xdp | Self::XdpFrags, XDP_DROP) | (Self::Tc, TC_ACT_SHOT) => Ok(false),
            (_, other) => bail!("a program returned {other}"),
        }
    }
}

/// Puts a program in a program array.
pub fn set_target(array: &aya::maps::Map, index: u32, program: BorrowedFd) -> Result<()> {
    let aya::maps::Map::ProgramArray(array) = array else { bail!("the map is not a program array") };
    let (array, program) = (array.fd().as_fd().as_raw_fd(), program.as_raw_fd());
    let mut update = [array as u64, &raw const index as u64, &raw const program as u64, 0];
    // SAFETY: the keys and values of a program array have four bytes, as `index` and `program` do.
    unsafe { bpf(MAP_UPDATE_ELEM, &mut update) }.context("cannot make a program the driver's target")?;
    Ok(())
}

pub fn open_pinned(path: &str) -> Result<OwnedFd> {
    let name = CString::new(path)?;
    // SAFETY: the only pointer is to `name`, which ends in a zero.
    let fd = unsafe { bpf(OBJ_GET, &mut [name.as_ptr() as u64, 0]) };
    let fd = fd.with_context(|| format!("cannot open {path}"))?;
    // SAFETY: the descriptor is new, and nothing else holds it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}
