//! Fills the undefined symbols of the embedded object with a generation's constants and maps, has its
//! functions [specialised](super::specialise) for them, and hands the result to aya.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::{LazyLock, Mutex, PoisonError};

use aya::{Ebpf, EbpfLoader};
use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget, SectionKind, SymbolKind};

use super::Error;
use super::specialise::{Fixed, specialise};

static OBJECT: &[u8] = include_bytes!("../../../ebpf/dist/inplay.o");

/// What a symbol stands for.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Constant(u64),
    /// A map for helpers, if the policy needs it.
    Map(Option<BorrowedFd<'a>>),
    /// The address of an array's only value.
    Contents(BorrowedFd<'a>),
    /// The same for a frozen array, with the first bytes of its value, which are put in the instructions.
    Fixed(BorrowedFd<'a>, &'a [u8]),
}

impl Value<'_> {
    /// Rewrites the double instruction that loads a 64-bit immediate. Its source register says what kind.
    fn write(self, instruction: &mut [u8]) {
        let (kind, immediate) = match self {
            Self::Constant(value) => (0, value),
            Self::Map(None) => (0, 0),
            Self::Map(Some(fd)) => (1, fd.as_raw_fd() as u64),
            Self::Contents(fd) | Self::Fixed(fd, _) => (Fixed::SOURCE, fd.as_raw_fd() as u64),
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
    let fixed = symbols.iter().filter_map(|(_, value)| match value {
        Value::Fixed(fd, start) => Some(Fixed { fd: fd.as_raw_fd(), start }),
        _ => None,
    });
    let fixed: Vec<Fixed> = fixed.collect();
    for function in functions(linked).map_err(|error| Error::Object(error.to_string()))? {
        function.link(linked, symbols, &fixed)?;
    }
    LOADER
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .load(linked)
        .map_err(|error| Error::Object(format!("{:#}", anyhow::Error::new(error))))
}

struct Function {
    /// In the file.
    code: Range<usize>,
    /// In its section.
    address: usize,
    relocations: Vec<Relocation>,
}

/// An instruction that refers to a symbol.
struct Relocation {
    /// In the function.
    offset: usize,
    /// Where in the file its record is, which starts with the instruction's address.
    record: usize,
    /// The symbol, if the object does not define it.
    undefined: Option<String>,
}

impl Function {
    fn link(&self, file: &mut [u8], symbols: &[(&str, Value)], fixed: &[Fixed]) -> Result<(), Error> {
        let code = &mut file[self.code.clone()];
        let mut left_to_aya = Vec::new();
        for Relocation { offset, undefined, .. } in &self.relocations {
            let Some(name) = undefined else {
                left_to_aya.push(*offset);
                continue;
            };
            let symbol = symbols.iter().find(|(symbol, _)| symbol == name);
            let (_, value) = symbol.ok_or_else(|| Error::Object(format!("{name} is undefined")))?;
            value.write(&mut code[*offset..][..16]);
        }
        let moved = specialise(code, |offset| left_to_aya.contains(&offset), fixed);
        let moved = moved.map_err(|error| Error::Object(error.to_string()))?;
        for relocation in &self.relocations {
            // One that is done with is put where no function is.
            let offset = moved(relocation.offset).filter(|_| relocation.undefined.is_none());
            let address = offset.map_or(file.len(), |offset| self.address + offset) as u64;
            file[relocation.record..][..8].copy_from_slice(&address.to_le_bytes());
        }
        Ok(())
    }
}

fn functions(bytes: &[u8]) -> object::Result<Vec<Function>> {
    const RECORD: usize = 16;
    let file = object::File::parse(bytes)?;
    let start = |section: &object::Section| section.file_range().unwrap_or_default().0 as usize;
    let mut functions = Vec::new();
    for section in file.sections().filter(|section| section.kind() == SectionKind::Text) {
        let symbols = file
            .symbols()
            .filter(|it| it.kind() == SymbolKind::Text && it.section_index() == Some(section.index()));
        let first = functions.len();
        functions.extend(symbols.map(|symbol| {
            let (address, size) = (symbol.address() as usize, symbol.size() as usize);
            Function {
                code: start(&section) + address..start(&section) + address + size,
                address,
                relocations: Vec::new(),
            }
        }));
        let records = file.section_by_name(&format!(".rel{}", section.name()?)).map_or(0, |it| start(&it));
        for (record, (address, relocation)) in (records..).step_by(RECORD).zip(section.relocations()) {
            let RelocationTarget::Symbol(index) = relocation.target() else { continue };
            let (symbol, place) = (file.symbol_by_index(index)?, start(&section) + address as usize);
            let undefined = symbol.is_undefined().then(|| symbol.name().map(String::from)).transpose()?;
            if let Some(function) = functions[first..].iter_mut().find(|it| it.code.contains(&place)) {
                function.relocations.push(Relocation {
                    offset: place - function.code.start,
                    record,
                    undefined,
                });
            }
        }
    }
    Ok(functions)
}
