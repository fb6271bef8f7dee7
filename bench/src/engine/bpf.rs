//! Two commands of the `bpf` system call, for programs that are known only by their descriptors.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use anyhow::{Context, Result, bail};

const MAP_UPDATE_ELEM: i32 = 2;
const PROG_TEST_RUN: i32 = 10;
const XDP_DROP: u32 = 1;
const XDP_PASS: u32 = 2;

/// # Safety
///
/// `attributes` must be the start of the `bpf_attr` for `command`, and its pointers must be valid.
unsafe fn bpf<T>(command: i32, attributes: &mut T) -> io::Result<()> {
    // SAFETY: the caller vouches for the contents, and the size is the value's own.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attributes), size_of::<T>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Runs an XDP program on a frame that is sent nowhere, and tells whether the last run passed it.
pub fn passes(program: BorrowedFd, frame: &[u8], repeat: u32) -> Result<bool> {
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
    }
    let (program, size_in, data_in) = (program.as_raw_fd(), frame.len() as u32, frame.as_ptr() as u64);
    let mut run = TestRun { program, size_in, data_in, repeat, ..TestRun::default() };
    // SAFETY: the only pointer is to `frame`, with its length.
    unsafe { bpf(PROG_TEST_RUN, &mut run) }.context("cannot run an XDP program")?;
    match run.result {
        XDP_PASS => Ok(true),
        XDP_DROP => Ok(false),
        other => bail!("an XDP program returned {other}"),
    }
}

/// Puts a program in a program array.
pub fn set_target(array: &aya::maps::Map, index: u32, program: BorrowedFd) -> Result<()> {
    use std::os::fd::AsFd;

    let aya::maps::Map::ProgramArray(array) = array else { bail!("the map is not a program array") };
    let (array, program) = (array.fd().as_fd().as_raw_fd(), program.as_raw_fd());
    let mut update = [array as u64, &raw const index as u64, &raw const program as u64, 0];
    // SAFETY: the keys and values of a program array have four bytes, as `index` and `program` do.
    unsafe { bpf(MAP_UPDATE_ELEM, &mut update) }.context("cannot make a program the driver's target")
}
