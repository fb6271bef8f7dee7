//! The few operations that are spelled differently for eBPF and for the host.

#[cfg(target_arch = "bpf")]
use core::arch::asm;
use core::sync::atomic::AtomicU64;
#[cfg(not(target_arch = "bpf"))]
use core::sync::atomic::Ordering;

/// Returns `value`, while hiding from the eBPF compiler what it knows about it.
///
/// That keeps it from turning arithmetic into branches, and from dropping a bound that it can prove
/// but the verifier cannot.
#[inline(always)]
pub fn opaque(value: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    let value = {
        let mut value = value;
        // SAFETY: there is no instruction.
        unsafe { asm!("/* {0} */", inout(reg) value, options(nomem, nostack)) };
        value
    };
    value
}

/// Like [`opaque`], and the compiler also carries no value from memory across it, in either direction.
///
/// Loading a word again is cheaper than the spill that keeping it would cause.
#[inline(always)]
pub fn in_turn(value: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    let value = {
        let mut value = value;
        // SAFETY: there is no instruction.
        unsafe { asm!("/* {0} */", inout(reg) value, options(nostack)) };
        value
    };
    value
}

/// `value * constant`, in that order: Linux 6.1 knows the bounds of a product only if its second factor is known.
#[inline(always)]
pub fn times(value: u64, constant: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    {
        let mut value = value;
        // SAFETY: arithmetic on a register.
        unsafe { asm!("{} *= {}", inout(reg) value, in(reg) constant, options(pure, nomem, nostack)) };
        value
    }
    #[cfg(not(target_arch = "bpf"))]
    value.wrapping_mul(constant)
}

/// `len` if it is from one to `max`, checked in a way that the verifier can follow.
#[inline(always)]
pub fn bounded(len: u32, max: usize) -> Option<usize> {
    let len = (1..=max).contains(&(len as usize)).then_some(len as usize)?;
    // The compiler may spill a value before it compares it, and Linux 6.1 does not carry the bound over
    // to the copy. So the check is repeated where nothing can come between.
    #[cfg(target_arch = "bpf")]
    let len = {
        let mut len = len - 1;
        // SAFETY: arithmetic on a register, with a jump inside the block.
        unsafe {
            asm!("if {0} < {1} goto +1", "{0} = 0", "{0} += 1", inout(reg) len, in(reg) max, options(nomem, nostack));
        }
        len
    };
    Some(len)
}

/// Has the eBPF compiler store `value` now, instead of keeping its parts in registers that it lacks.
#[inline(always)]
pub fn settle<T>(value: &mut T) {
    #[cfg(target_arch = "bpf")]
    // SAFETY: there is no instruction.
    unsafe {
        asm!("/* {0} */", in(reg) core::ptr::from_mut(value), options(nostack));
    }
    let _ = value;
}

/// A word that several CPUs, and the daemon, read and write at once.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    #[inline(always)]
    pub const fn new(value: u64) -> Self {
        Self(AtomicU64::new(value))
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        #[cfg(target_arch = "bpf")]
        // SAFETY: the word is borrowed. Plain loads are atomic in eBPF, which has no other kind on Linux 6.1.
        return unsafe { self.0.as_ptr().read_volatile() };
        #[cfg(not(target_arch = "bpf"))]
        self.0.load(Ordering::Relaxed)
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        #[cfg(target_arch = "bpf")]
        // SAFETY: as for `get`.
        unsafe {
            self.0.as_ptr().write_volatile(value)
        };
        #[cfg(not(target_arch = "bpf"))]
        self.0.store(value, Ordering::Relaxed);
    }

    /// Stores one byte, counted from the lowest, and leaves the others to their own writers.
    #[inline(always)]
    pub fn set_byte(&self, index: u64, value: u8) {
        #[cfg(target_arch = "bpf")]
        // SAFETY: a byte of the word that is borrowed. The programs are little-endian.
        unsafe {
            self.0.as_ptr().cast::<u8>().add((opaque(index) % 8) as usize).write_volatile(value)
        };
        #[cfg(not(target_arch = "bpf"))]
        self.0.update(Ordering::SeqCst, Ordering::Relaxed, |word| {
            let shift = index % 8 * 8;
            word & !(0xff << shift) | u64::from(value) << shift
        });
    }

    /// Stores `new` if the word holds `old`, and says whether it did. Success is a full barrier.
    #[inline(always)]
    pub fn replace(&self, old: u64, new: u64) -> bool {
        #[cfg(target_arch = "bpf")]
        {
            let mut found = old;
            // SAFETY: an atomic instruction on an aligned word that is borrowed.
            unsafe {
                asm!("r0 = cmpxchg_64({} + 0, r0, {})", in(reg) self.0.as_ptr(), in(reg) new, inout("r0") found);
            }
            found == old
        }
        #[cfg(not(target_arch = "bpf"))]
        self.0.compare_exchange(old, new, Ordering::SeqCst, Ordering::Relaxed).is_ok()
    }

    #[inline(always)]
    pub fn add(&self, amount: u64) {
        #[cfg(target_arch = "bpf")]
        // SAFETY: an atomic instruction on an aligned word that is borrowed.
        unsafe {
            asm!("lock *(u64 *)({} + 0) += {}", in(reg) self.0.as_ptr(), in(reg) amount);
        }
        #[cfg(not(target_arch = "bpf"))]
        self.0.fetch_add(amount, Ordering::Relaxed);
    }
}
