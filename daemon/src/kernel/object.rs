//! Fills the undefined symbols of the embedded object with a generation's constants and maps, and hands
//! the result to aya.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::{LazyLock, Mutex, PoisonError};

use aya::{Ebpf, EbpfLoader};
use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget};

use super::Error;

static OBJECT: &[u8] = include_bytes!("../../../ebpf/dist/inplay.o");

/// What a symbol stands for.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Constant(u64),
    /// A map for helpers, if the policy needs it.
    Map(Option<BorrowedFd<'a>>),
    /// The address of an array's only value.
    Contents(BorrowedFd<'a>),
}

impl Value<'_> {
    /// Rewrites the double instruction that loads a 64-bit immediate. Its source register says what kind.
    fn write(self, instruction: &mut [u8]) {
        let (kind, immediate) = match self {
            Self::Constant(value) => (0, value),
            Self::Map(None) => (0, 0),
            Self::Map(Some(fd)) => (1, fd.as_raw_fd() as u64),
            Self::Contents(fd) => (2, fd.as_raw_fd() as u64),
        };
        instruction[1] = instruction[1] & 0xf | kind << 4;
        instruction[4..8].copy_from_slice(&(immediate as u32).to_le_bytes());
        instruction[12..16].copy_from_slice(&((immediate >> 32) as u32).to_le_bytes());
    }
}

/// The programs, not yet verified. The descriptors in `symbols` must stay open until they are.
pub(super) fn link(symbols: &[(&str, Value)]) -> Result<Ebpf, Error> {
    // Making a loader parses all of the kernel's type information, which these programs do not need.
    static LOADER: LazyLock<Mutex<EbpfLoader<'static>>> = LazyLock::new(|| {
        let mut loader = EbpfLoader::new();
        loader.btf(None);
        Mutex::new(loader)
    });
    let mut words = vec![0_u64; OBJECT.len().div_ceil(8)];
    // SAFETY: the same memory as bytes. An ELF file is parsed in place, so it has to be aligned.
    let linked = unsafe { std::slice::from_raw_parts_mut(words.as_mut_ptr().cast::<u8>(), OBJECT.len()) };
    linked.copy_from_slice(OBJECT);
    for (offset, name) in references(linked).map_err(|error| Error::Object(error.to_string()))? {
        let (_, value) = symbols
            .iter()
            .find(|(symbol, _)| *symbol == name)
            .ok_or_else(|| Error::Object(format!("{name} is undefined")))?;
        value.write(&mut linked[offset..offset + 16]);
    }
    LOADER
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .load(linked)
        .map_err(|error| Error::Object(format!("{:#}", anyhow::Error::new(error))))
}

/// Where in the file instructions refer to undefined symbols.
fn references(bytes: &[u8]) -> object::Result<Vec<(usize, String)>> {
    let file = object::File::parse(bytes)?;
    let mut references = Vec::new();
    for section in file.sections().filter(|section| section.kind() == object::SectionKind::Text) {
        let (start, _) = section.file_range().unwrap_or_default();
        for (offset, relocation) in section.relocations() {
            let RelocationTarget::Symbol(index) = relocation.target() else { continue };
            let symbol = file.symbol_by_index(index)?;
            if symbol.is_undefined() {
                references.push(((start + offset) as usize, symbol.name()?.to_owned()));
            }
        }
    }
    Ok(references)
}
