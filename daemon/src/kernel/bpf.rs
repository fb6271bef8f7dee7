//! The `bpf(2)` commands that aya does not serve. This is the only raw call of it.
//!
//! aya's own attach calls fall back silently to an attachment that cannot be pinned, and drop a link
//! whose update fails; either would leave an interface unfiltered. Nothing here needs `CAP_SYS_ADMIN`.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::Hook;

#[derive(Clone, Copy)]
enum Command {
    MapCreate = 0,
    MapLookup = 1,
    MapUpdate = 2,
    MapDelete = 3,
    ProgramLoad = 5,
    Pin = 6,
    OpenPin = 7,
    TestRun = 10,
    Info = 15,
    ProgramQuery = 16,
    MapFreeze = 22,
    LinkCreate = 28,
    LinkUpdate = 29,
    LinkDetach = 34,
}

/// # Safety
///
/// `attributes` must be laid out as the start of `bpf_attr` is for `command`, and each address in it
/// must be valid for what the command reads or writes there.
unsafe fn call<T>(command: Command, mut attributes: T) -> io::Result<RawFd> {
    // SAFETY: the caller's promise.
    unsafe { call_in_place(command, &mut attributes) }
}

/// # Safety
///
/// As for [`call`].
unsafe fn call_in_place<T>(command: Command, attributes: &mut T) -> io::Result<RawFd> {
    // SAFETY: the kernel touches `size_of::<T>()` bytes of `attributes`; the caller vouches for the rest.
    match unsafe {
        libc::syscall(libc::SYS_bpf, command as libc::c_int, &raw mut *attributes, size_of::<T>())
    } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result as RawFd),
    }
}

/// # Safety
///
/// As for [`call`], and `command` must return a descriptor.
unsafe fn open<T>(command: Command, attributes: T) -> io::Result<OwnedFd> {
    // SAFETY: by the caller's word the result is a new descriptor, which nothing else owns.
    unsafe { call(command, attributes).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

fn number(fd: &impl AsFd) -> u32 {
    fd.as_fd().as_raw_fd() as u32
}

#[repr(C)]
struct PinAttributes {
    path: u64,
    fd: u32,
    flags: u32,
}

fn pin(object: &OwnedFd, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: `path` is a C string that outlives the call.
    unsafe {
        call(Command::Pin, PinAttributes { path: path.as_ptr() as u64, fd: number(object), flags: 0 })
    }?;
    Ok(())
}

fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: `path` is a C string that outlives the call, which returns a descriptor.
    unsafe { open(Command::OpenPin, PinAttributes { path: path.as_ptr() as u64, fd: 0, flags: 0 }) }
}

/// The first words of an object's `bpf_*_info`. No kind of object has an address among them.
fn info(object: &OwnedFd) -> io::Result<[u32; 5]> {
    #[repr(C)]
    struct Attributes {
        fd: u32,
        length: u32,
        info: u64,
    }
    let mut words = [0; 5];
    let length = size_of_val(&words) as u32;
    // SAFETY: the kernel writes at most `length` bytes to `words`.
    unsafe {
        call(Command::Info, Attributes { fd: number(object), length, info: words.as_mut_ptr() as u64 })
    }?;
    Ok(words)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ProgramId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct IfIndex(pub u32);

/// A verified program, which keeps its maps alive.
#[derive(Debug)]
pub(crate) struct Program {
    fd: OwnedFd,
    id: ProgramId,
}

impl Program {
    pub(crate) fn new(fd: BorrowedFd) -> io::Result<Self> {
        Self::owning(fd.try_clone_to_owned()?)
    }

    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Self::owning(open_pin(path)?)
    }

    /// A program for `point` that leaves every packet alone.
    pub(crate) fn passing(point: AttachPoint) -> io::Result<Self> {
        #[derive(Default)]
        #[repr(C)]
        struct Attributes {
            kind: u32,
            instruction_count: u32,
            instructions: u64,
            licence: u64,
            log: [u64; 2],
            kernel_version: u32,
            flags: u32,
            name: [u8; 16],
            interface: u32,
            attach_type: u32,
        }
        const CLASSIFIER: u32 = 3;
        const XDP: u32 = 6;
        const XDP_PASS: i32 = 2;
        const TC_NEXT: i32 = -1;
        const HAS_FRAGMENTS: u32 = 1 << 5;
        let (kind, verdict, flags, attach_type) = match point.is_xdp() {
            true => (XDP, XDP_PASS, HAS_FRAGMENTS, point.attach_type()),
            false => (CLASSIFIER, TC_NEXT, 0, 0),
        };
        // r0 = verdict; exit
        let instructions = [[0xb7, 0, 0, 0], verdict.to_ne_bytes(), [0x95, 0, 0, 0], [0; 4]];
        let attributes = Attributes {
            kind,
            instruction_count: 2,
            instructions: instructions.as_ptr() as u64,
            licence: c"Dual MIT/GPL".as_ptr() as u64,
            flags,
            name: *b"inplay_vacant\0\0\0",
            attach_type,
            ..Attributes::default()
        };
        // SAFETY: the addresses are of two instructions and of a C string; the command returns a descriptor.
        Self::owning(unsafe { open(Command::ProgramLoad, attributes) }?)
    }

    fn owning(fd: OwnedFd) -> io::Result<Self> {
        Ok(Self { id: ProgramId(info(&fd)?[1]), fd })
    }

    pub(crate) fn id(&self) -> ProgramId {
        self.id
    }

    pub(crate) fn descriptor(&self) -> u32 {
        number(&self.fd)
    }

    pub(crate) fn pin(&self, path: &Path) -> io::Result<()> {
        pin(&self.fd, path)
    }
}

/// A place on an interface where a program can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum AttachPoint {
    /// First, so that flows are recorded before a policy asks for them.
    Egress,
    /// TC egress once more, after all that others have there.
    LastEgress,
    /// TC egress for the next generation, while a load hands the flows over.
    StandbyEgress,
    Ingress,
    Native,
    Generic,
}

impl AttachPoint {
    pub(crate) fn is_xdp(self) -> bool {
        self.rival().is_some()
    }

    pub(crate) fn is_egress(self) -> bool {
        matches!(self, Self::Egress | Self::LastEgress | Self::StandbyEgress)
    }

    /// The other mode of XDP.
    pub(crate) fn rival(self) -> Option<Self> {
        match self {
            Self::Native => Some(Self::Generic),
            Self::Generic => Some(Self::Native),
            Self::Ingress | Self::Egress | Self::LastEgress | Self::StandbyEgress => None,
        }
    }

    /// The program that a filtered interface runs here.
    pub(crate) fn hook(self) -> Hook {
        match self {
            Self::Native | Self::Generic => Hook::Xdp,
            Self::Ingress => Hook::Ingress,
            Self::Egress | Self::StandbyEgress => Hook::Egress,
            Self::LastEgress => Hook::LastEgress,
        }
    }

    fn attach_type(self) -> u32 {
        const XDP: u32 = 37;
        const TCX_INGRESS: u32 = 46;
        const TCX_EGRESS: u32 = 47;
        match self {
            Self::Native | Self::Generic => XDP,
            Self::Ingress => TCX_INGRESS,
            Self::Egress | Self::LastEgress | Self::StandbyEgress => TCX_EGRESS,
        }
    }
}

/// The TCX programs at `point`, in the order in which they run.
pub(crate) fn tcx_programs(interface: IfIndex, point: AttachPoint) -> io::Result<Vec<ProgramId>> {
    #[repr(C)]
    struct Attributes {
        interface: u32,
        attach_type: u32,
        flags: [u32; 2],
        ids: u64,
        count: u32,
        /// The kernel writes a revision number at the end of these.
        rest: [u32; 9],
    }
    // No chain is longer.
    let mut ids = [0_u32; 64];
    let attributes = Attributes {
        interface: interface.0,
        attach_type: point.attach_type(),
        flags: [0; 2],
        ids: ids.as_mut_ptr() as u64,
        count: ids.len() as u32,
        rest: [0; 9],
    };
    // SAFETY: the kernel writes at most `count` numbers to `ids`, and the other addresses are null.
    unsafe { call(Command::ProgramQuery, attributes) }?;
    Ok(ids.into_iter().take_while(|id| *id != 0).map(ProgramId).collect())
}

#[derive(Debug)]
pub(crate) struct Link(OwnedFd);

impl Link {
    /// Never displaces a program. At TC it goes in front of the others, any of which could end the chain,
    /// unless it is meant to be last.
    pub(crate) fn create(program: &Program, interface: IfIndex, point: AttachPoint) -> io::Result<Self> {
        const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
        const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;
        const BEFORE: u32 = 1 << 3;
        const AFTER: u32 = 1 << 4;
        let flags = match point {
            AttachPoint::Native => XDP_FLAGS_DRV_MODE,
            AttachPoint::Generic => XDP_FLAGS_SKB_MODE,
            AttachPoint::Ingress | AttachPoint::Egress | AttachPoint::StandbyEgress => BEFORE,
            AttachPoint::LastEgress => AFTER,
        };
        let kind = point.attach_type();
        // SAFETY: four words with no address; the command returns a descriptor.
        unsafe { open(Command::LinkCreate, [program.descriptor(), interface.0, kind, flags]) }.map(Self)
    }

    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        open_pin(path).map(Self)
    }

    pub(crate) fn pin(&self, path: &Path) -> io::Result<()> {
        pin(&self.0, path)
    }

    pub(crate) fn descriptor(&self) -> u32 {
        number(&self.0)
    }

    /// Atomic; on failure the old program stays.
    pub(crate) fn swap(&self, program: &Program) -> io::Result<()> {
        // SAFETY: two descriptors and no address.
        unsafe { call(Command::LinkUpdate, [number(&self.0), program.descriptor()]) }.map(drop)
    }

    pub(crate) fn detach(&self) -> io::Result<()> {
        // SAFETY: one descriptor and no address.
        unsafe { call(Command::LinkDetach, number(&self.0)) }.map(drop)
    }

    /// What it runs, unless it was detached or its interface is gone.
    pub(crate) fn running(&self) -> io::Result<Option<ProgramId>> {
        let [_, _, program, _, interface] = info(&self.0)?;
        Ok((interface != 0).then_some(ProgramId(program)))
    }
}

/// A program that tells the time by the kernel's coarse monotonic clock.
pub(crate) struct ClockProgram(OwnedFd);

impl ClockProgram {
    /// Its unit is 2^`shift` nanoseconds.
    pub(crate) fn load(shift: u32) -> io::Result<Self> {
        const CLASSIFIER: u64 = 3;
        const KTIME_GET_COARSE_NS: u64 = 160;
        // A call, a right shift of its result, and the exit.
        let code: [u64; 3] = [KTIME_GET_COARSE_NS << 32 | 0x85, u64::from(shift) << 32 | 0x77, 0x95];
        let attributes =
            [(code.len() as u64) << 32 | CLASSIFIER, code.as_ptr() as u64, c"Dual MIT/GPL".as_ptr() as u64];
        // SAFETY: the type and length, then addresses that outlive the call, which returns a descriptor.
        unsafe { open(Command::ProgramLoad, attributes) }.map(Self)
    }

    pub(crate) fn read(&self) -> io::Result<u32> {
        #[repr(C)]
        struct Attributes {
            program: u32,
            result: u32,
            size_in: u32,
            size_out: u32,
            frame_in: u64,
            /// The frame's way out, the repeats, and the duration that the kernel writes.
            rest: [u64; 2],
        }
        let frame = [0_u8; 64];
        let mut attributes = Attributes {
            program: number(&self.0),
            result: 0,
            size_in: frame.len() as u32,
            size_out: 0,
            frame_in: frame.as_ptr() as u64,
            rest: [0; 2],
        };
        // SAFETY: the kernel reads `frame`, and writes only to the attributes.
        unsafe { call_in_place(Command::TestRun, &mut attributes) }?;
        Ok(attributes.result)
    }
}

/// What a map holds, as `bpf_attr` has it.
#[repr(C)]
pub(crate) struct MapShape {
    pub kind: u32,
    pub key_size: u32,
    pub value_size: u32,
    pub entries: u32,
    pub flags: u32,
}

/// Creates a map that tools such as bpftool list as `inplay_NAME`.
pub(crate) fn create_map(name: &str, shape: MapShape) -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Attributes {
        shape: MapShape,
        inner_map: u32,
        numa_node: u32,
        name: [u8; 16],
    }
    let mut attributes = Attributes { shape, inner_map: 0, numa_node: 0, name: [0; 16] };
    attributes.name[..15]
        .iter_mut()
        .zip("inplay_".bytes().chain(name.bytes()))
        .for_each(|(to, byte)| *to = byte);
    // SAFETY: the attributes hold no address; the command returns a descriptor.
    unsafe { open(Command::MapCreate, attributes) }
}

/// Has the kernel refuse any later write to `map` from a process.
pub(crate) fn freeze_map(map: BorrowedFd) -> io::Result<()> {
    // SAFETY: one descriptor and no address.
    unsafe { call(Command::MapFreeze, number(&map)) }.map(drop)
}

#[repr(C)]
struct ElementAttributes {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
    flags: u64,
}

/// # Safety
///
/// `K` and `V` must have the sizes of the map's keys and values.
pub(crate) unsafe fn update_element<K, V>(map: BorrowedFd, key: &K, value: &V) -> io::Result<()> {
    let (key, value) = (key as *const K as u64, value as *const V as u64);
    let attributes = ElementAttributes { map: number(&map), padding: 0, key, value, flags: 0 };
    // SAFETY: the caller's promise.
    unsafe { call(Command::MapUpdate, attributes) }.map(drop)
}

/// # Safety
///
/// `K` must have the size of the map's keys.
pub(crate) unsafe fn delete_element<K>(map: BorrowedFd, key: &K) -> io::Result<()> {
    let attributes =
        ElementAttributes { map: number(&map), padding: 0, key: key as *const K as u64, value: 0, flags: 0 };
    // SAFETY: the caller's promise.
    unsafe { call(Command::MapDelete, attributes) }.map(drop)
}

/// Pins `bytes`, as the one value of an array. They then last exactly as long as the filter does, and
/// need no disk.
pub(crate) fn pin_bytes(bytes: &[u8], path: &Path) -> io::Result<()> {
    pin(&create_value("bytes", bytes, 0)?, path)
}

/// Creates an array whose one value is `bytes`.
pub(crate) fn create_value(name: &str, bytes: &[u8], flags: u32) -> io::Result<OwnedFd> {
    const ARRAY: u32 = 2;
    let length = u32::try_from(bytes.len()).map_err(io::Error::other)?;
    let map = create_map(name, MapShape { kind: ARRAY, key_size: 4, value_size: length, entries: 1, flags })?;
    let (key, value) = (&0_u32 as *const u32 as u64, bytes.as_ptr() as u64);
    // SAFETY: the key has four bytes and the value `length`, as the map was just told.
    unsafe {
        call(Command::MapUpdate, ElementAttributes { map: number(&map), padding: 0, key, value, flags: 0 })
    }?;
    Ok(map)
}

pub(crate) fn read_pinned_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let map = open_pin(path)?;
    let [2, _, 4, length, 1] = info(&map)? else {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "not an array of one value"));
    };
    let mut bytes = vec![0_u8; length as usize];
    let (key, value) = (&0_u32 as *const u32 as u64, bytes.as_mut_ptr() as u64);
    // SAFETY: the map is a plain array with keys of four bytes and values of `length`.
    unsafe {
        call(Command::MapLookup, ElementAttributes { map: number(&map), padding: 0, key, value, flags: 0 })
    }?;
    Ok(bytes)
}

/// Returns once no packet is still inside a program that was swapped out before the call.
pub(crate) fn wait_for_packets_in_flight() {
    // Programs run under RCU, and this command waits for a grace period. Tickless kernels refuse it.
    // SAFETY: the call takes no address.
    if unsafe { libc::syscall(libc::SYS_membarrier, libc::MEMBARRIER_CMD_GLOBAL, 0, 0) } != 0 {
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
}
