//! eBPF instructions, as RFC 9669 has them, and what each does to the registers.

/// Registers 0 to 10.
pub(super) const REGISTERS: usize = 11;

/// The register that points to the top of the stack.
pub(super) const FRAME: u8 = 10;

/// A set of registers.
pub(super) type Registers = u16;

const CLASS: u8 = 0x07;
const OPERATION: u8 = 0xf0;
/// Set if the second operand is a register, and not the immediate.
const FROM_REGISTER: u8 = 0x08;

const LOAD: u8 = 1;
const STORE_IMMEDIATE: u8 = 2;
const STORE: u8 = 3;
const ALU32: u8 = 4;
const JUMP: u8 = 5;
const JUMP32: u8 = 6;
const ALU64: u8 = 7;

const MODE: u8 = 0xe0;
const MEMORY: u8 = 0x60;
const ATOMIC: u8 = 0xc0;
const WIDE: u8 = 0x18;
const MOVE: u8 = 0xb0;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
const NOT_EQUAL: u8 = 0x50;

/// One slot of a program. A wide instruction takes two, of which the second has only its immediate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Instruction {
    pub code: u8,
    pub destination: u8,
    pub source: u8,
    pub offset: i16,
    pub immediate: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Loads 64 bits, or what they stand for if `source` is not zero.
    Wide,
    /// The second slot of a wide instruction.
    Rest,
    Arithmetic,
    Load {
        bytes: usize,
    },
    Store,
    Atomic,
    Goto,
    Branch,
    Call,
    Exit,
}

impl Instruction {
    pub(super) const BYTES: usize = 8;

    pub(super) fn decode([code, registers, a, b, immediate @ ..]: [u8; Self::BYTES]) -> Self {
        let (offset, immediate) = (i16::from_le_bytes([a, b]), i32::from_le_bytes(immediate));
        Self { code, destination: registers & 0xf, source: registers >> 4, offset, immediate }
    }

    pub(super) fn encode(self) -> [u8; Self::BYTES] {
        let ([a, b], [c, d, e, f]) = (self.offset.to_le_bytes(), self.immediate.to_le_bytes());
        [self.code, self.source << 4 | self.destination, a, b, c, d, e, f]
    }

    /// Sets `destination` to `value`, if one slot can.
    pub(super) fn set(destination: u8, value: u64) -> Option<Self> {
        let class = match (u32::try_from(value), i32::try_from(value as i64)) {
            (_, Ok(_)) => ALU64,
            (Ok(_), _) => ALU32,
            _ => return None,
        };
        Some(Self { code: MOVE | class, destination, immediate: value as i32, ..Self::default() })
    }

    pub(super) fn goto(offset: i16) -> Self {
        Self { code: JUMP, offset, ..Self::default() }
    }

    /// Skips `offset` slots unless `register` is zero.
    pub(super) fn unless_zero(register: u8, offset: i16) -> Self {
        Self { code: NOT_EQUAL | JUMP, destination: register, offset, ..Self::default() }
    }

    /// `None` for what Linux 6.1 lacks, and so our programs do not have.
    pub(super) fn kind(self) -> Option<Kind> {
        if usize::from(self.destination.max(self.source)) >= REGISTERS {
            return None;
        }
        Some(match (self.code, self.code & CLASS) {
            (0, _) => Kind::Rest,
            (WIDE, _) => Kind::Wide,
            (CALL, _) => Kind::Call,
            (EXIT, _) => Kind::Exit,
            (JUMP, _) => Kind::Goto,
            (_, JUMP | JUMP32) if self.compare(0, 0).is_some() => Kind::Branch,
            (_, ALU32 | ALU64) if self.offset == 0 => Kind::Arithmetic,
            (code, LOAD) if code & MODE == MEMORY => {
                Kind::Load { bytes: [4, 2, 1, 8][usize::from(code >> 3 & 3)] }
            }
            (code, STORE | STORE_IMMEDIATE) if code & MODE == MEMORY => Kind::Store,
            (code, STORE) if code & MODE == ATOMIC => Kind::Atomic,
            _ => return None,
        })
    }

    /// For arithmetic and branches: the register that is the second operand, if one is.
    pub(super) fn operand(self) -> Option<u8> {
        let is_byte_swap = self.is_arithmetic() && self.code & OPERATION == 0xd0;
        (self.code & FROM_REGISTER != 0 && !is_byte_swap).then_some(self.source)
    }

    pub(super) fn is_move(self) -> bool {
        self.is_arithmetic() && self.code & OPERATION == MOVE
    }

    /// Whether it moves or adds all 64 bits, as pointers may be.
    pub(super) fn keeps_pointers(self) -> bool {
        self.code & CLASS == ALU64 && matches!(self.code & OPERATION, 0 | MOVE)
    }

    /// The same arithmetic or branch with `value` for its register operand, if the kernel takes it so.
    pub(super) fn with_operand(self, value: u64) -> Option<Self> {
        let immediate = if self.is_narrow() { value as i32 } else { i32::try_from(value as i64).ok()? };
        let is_allowed = match self.code & OPERATION {
            0x30 | 0x90 if self.is_arithmetic() => immediate != 0,
            0x60 | 0x70 | 0xc0 if self.is_arithmetic() => (0..self.bits() as i32).contains(&immediate),
            _ => true,
        };
        is_allowed.then_some(Self { code: self.code & !FROM_REGISTER, source: 0, immediate, ..self })
    }

    /// The same branch between registers, with its operands the other way round.
    pub(super) fn mirrored(self) -> Self {
        const PAIRS: [[u8; 2]; 4] = [[0x20, 0xa0], [0x30, 0xb0], [0x60, 0xc0], [0x70, 0xd0]];
        let own = self.code & OPERATION;
        let other = PAIRS.iter().find(|pair| pair.contains(&own)).map_or(own, |[a, b]| a ^ b ^ own);
        Self {
            code: self.code & !OPERATION | other,
            destination: self.source,
            source: self.destination,
            ..self
        }
    }

    /// The branch that is taken when this one is not, if there is one.
    pub(super) fn negated(self) -> Option<Self> {
        const PAIRS: [[u8; 2]; 5] =
            [[0x10, NOT_EQUAL], [0x20, 0xb0], [0x30, 0xa0], [0x60, 0xd0], [0x70, 0xc0]];
        let [a, b] = PAIRS.iter().find(|pair| pair.contains(&(self.code & OPERATION)))?;
        Some(Self { code: self.code ^ a ^ b, ..self })
    }

    /// The result of this arithmetic, unless it is of a kind that is left to run time.
    pub(super) fn calculate(self, left: u64, right: u64) -> Option<u64> {
        let (a, b) = (self.cut(left), self.cut(right));
        let shift = b as u32 % self.bits();
        Some(self.cut(match self.code & OPERATION {
            0x00 => a.wrapping_add(b),
            0x10 => a.wrapping_sub(b),
            0x20 => a.wrapping_mul(b),
            0x30 => a.checked_div(b)?,
            0x40 => a | b,
            0x50 => a & b,
            0x60 => a << shift,
            0x70 => a >> shift,
            0x90 => a.checked_rem(b)?,
            0xa0 => a ^ b,
            MOVE => b,
            0xc0 => (self.signed(a) >> shift) as u64,
            _ => return None,
        }))
    }

    /// Whether this branch is taken.
    pub(super) fn compare(self, left: u64, right: u64) -> Option<bool> {
        let (a, b) = (self.cut(left), self.cut(right));
        let (x, y) = (self.signed(a), self.signed(b));
        Some(match self.code & OPERATION {
            0x10 => a == b,
            0x20 => a > b,
            0x30 => a >= b,
            0x40 => a & b != 0,
            NOT_EQUAL => a != b,
            0x60 => x > y,
            0x70 => x >= y,
            0xa0 => a < b,
            0xb0 => a <= b,
            0xc0 => x < y,
            0xd0 => x <= y,
            _ => return None,
        })
    }

    /// The registers that it may read, and those that it may change.
    pub(super) fn effects(self, kind: Kind) -> (Registers, Registers) {
        let (destination, source) = (1 << self.destination, 1 << self.source);
        let operand = self.operand().map_or(0, |register| 1 << register);
        match kind {
            Kind::Wide => (0, destination),
            Kind::Rest | Kind::Goto => (0, 0),
            Kind::Arithmetic if self.is_move() => (operand, destination),
            Kind::Arithmetic => (destination | operand, destination),
            Kind::Load { .. } => (source, destination),
            Kind::Store if self.code & CLASS == STORE_IMMEDIATE => (destination, 0),
            Kind::Store => (destination | source, 0),
            Kind::Atomic => (destination | source | 1, source | 1),
            Kind::Branch => (destination | operand, 0),
            Kind::Call => (0b11_1110, 0b11_1111),
            Kind::Exit => (1, 0),
        }
    }

    fn is_arithmetic(self) -> bool {
        matches!(self.code & CLASS, ALU32 | ALU64)
    }

    fn is_narrow(self) -> bool {
        matches!(self.code & CLASS, ALU32 | JUMP32)
    }

    fn bits(self) -> u32 {
        if self.is_narrow() { 32 } else { 64 }
    }

    fn signed(self, value: u64) -> i64 {
        if self.is_narrow() { (value as i32).into() } else { value as i64 }
    }

    fn cut(self, value: u64) -> u64 {
        if self.is_narrow() { value & 0xffff_ffff } else { value }
    }
}
