//! Maps whose sizes depend on the policy, and arrays that are shared with the kernel through memory.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use aya::maps::{MapData, MapType};
use memmap2::{MmapOptions, MmapRaw};

use super::bpf::{self, MapShape};
use super::{Error, root_cause};

const NO_PREALLOC: u32 = 1;
const MMAPABLE: u32 = 1 << 10;

/// aya can make a map only of a value size that is known when the daemon is compiled.
pub(super) fn create(
    name: &'static str,
    kind: MapType,
    key_size: usize,
    value_size: usize,
    entries: u32,
) -> Result<MapData, Error> {
    let failed = failure(name, value_size.max(1) as u64 * u64::from(entries));
    let shape = MapShape {
        kind: kind as u32,
        key_size: key_size as u32,
        value_size: value_size.try_into().unwrap_or(u32::MAX),
        entries,
        flags: match kind {
            MapType::Array => MMAPABLE,
            MapType::Hash | MapType::LpmTrie => NO_PREALLOC,
            _ => 0,
        },
    };
    MapData::from_fd(bpf::create_map(name, shape).map_err(&failed)?)
        .map_err(|error| failed(root_cause(&error)))
}

fn failure(name: &'static str, bytes: u64) -> impl Fn(io::Error) -> Error {
    move |cause| match cause.kind() {
        io::ErrorKind::PermissionDenied => Error::NotPermitted,
        _ => Error::Map { name, bytes, cause },
    }
}

/// An array whose one value is `bytes`, starts on a page and never changes.
pub(super) fn frozen(name: &'static str, bytes: &[u8]) -> Result<OwnedFd, Error> {
    let map = bpf::create_value(name, bytes, MMAPABLE);
    map.and_then(|map| bpf::freeze_map(map.as_fd()).map(|()| map)).map_err(failure(name, bytes.len() as u64))
}

/// An array map and its memory. It starts on a page, and is zero at first.
#[derive(Debug)]
pub(super) struct Array {
    map: MapData,
    memory: MmapRaw,
    value_size: usize,
}

impl Array {
    /// `value_size` is a multiple of eight, or the kernel would pad the values.
    pub(super) fn create(name: &'static str, value_size: usize, entries: u32) -> Result<Self, Error> {
        let map = create(name, MapType::Array, size_of::<u32>(), value_size, entries)?;
        let bytes = value_size as u64 * u64::from(entries);
        Self::mapped(map, value_size, entries).map_err(|cause| Error::Map { name, bytes, cause })
    }

    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let failed = |cause| Error::Pin { verb: "open", path: path.into(), cause };
        let map = MapData::from_pin(path).map_err(|error| failed(root_cause(&error)))?;
        let info = map.info().map_err(|error| failed(root_cause(&error)))?;
        if info.map_type().ok() != Some(MapType::Array) || info.map_flags() & MMAPABLE == 0 {
            return Err(Error::Format(path.into()));
        }
        Self::mapped(map, info.value_size() as usize, info.max_entries()).map_err(failed)
    }

    fn mapped(map: MapData, value_size: usize, entries: u32) -> io::Result<Self> {
        let memory =
            MmapOptions::new().len(value_size * entries as usize).map_raw(map.fd().as_fd().as_raw_fd())?;
        Ok(Self { map, memory, value_size })
    }

    pub(super) fn pin(&self, path: &Path) -> Result<(), Error> {
        self.map.pin(path).map_err(|error| Error::Pin {
            verb: "pin",
            path: path.into(),
            cause: root_cause(&error),
        })
    }

    /// Where the memory starts.
    pub(super) fn address(&self) -> *const u8 {
        self.memory.as_ptr()
    }

    pub(super) fn value_size(&self) -> usize {
        self.value_size
    }

    /// # Safety
    ///
    /// Any bytes must be a valid `T`, and whatever the kernel changes in it must be atomic.
    pub(super) unsafe fn view<T>(&self) -> &[T] {
        // SAFETY: the memory is aligned to a page and lives as long as `self`; the rest is promised.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.memory.len() / size_of::<T>()) }
    }

    /// # Safety
    ///
    /// Any bytes must be a valid `T`, and no program may have the map yet.
    pub(super) unsafe fn view_mut<T>(&mut self) -> &mut [T] {
        // SAFETY: as for `view`, and nothing else reaches the memory.
        unsafe {
            std::slice::from_raw_parts_mut(
                self.memory.as_mut_ptr().cast(),
                self.memory.len() / size_of::<T>(),
            )
        }
    }

    /// Gives up the memory, and has the kernel refuse any later write from a process.
    pub(super) fn freeze(self) -> Result<MapData, Error> {
        drop(self.memory);
        match bpf::freeze_map(self.map.fd().as_fd()) {
            // A child that another thread has just forked holds the memory until it executes.
            Err(cause) if cause.raw_os_error() != Some(libc::EBUSY) => {
                Err(Error::System { verb: "freeze a map", cause })
            }
            _ => Ok(self.map),
        }
    }
}

impl AsFd for Array {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.fd().as_fd()
    }
}
