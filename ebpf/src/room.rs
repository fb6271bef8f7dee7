//! The one large variable of a filter's stack.
//!
//! The frames of a chain of calls share 512 bytes, and the compiler does not reliably lay variables that are
//! never live together over each other. So the entry point has one [`Room`], which is whatever is needed.

use core::mem::MaybeUninit;

#[repr(C, align(8))]
pub struct Room(MaybeUninit<[u8; 128]>);

impl Room {
    #[inline(always)]
    pub const fn new() -> Self {
        Self(MaybeUninit::uninit())
    }

    /// Puts `value` in place of whatever the room held.
    #[inline(always)]
    pub fn put<T: Copy>(&mut self, value: T) -> &mut T {
        const { assert!(size_of::<T>() <= size_of::<Self>() && align_of::<T>() <= align_of::<Self>()) };
        // SAFETY: the room is large enough and aligned.
        unsafe { &mut *self.0.as_mut_ptr().cast::<MaybeUninit<T>>() }.write(value)
    }

    /// Puts `value` at the start of the room, and gives its end too, which keeps what it held.
    #[inline(always)]
    pub fn put_before<T: Copy, End>(&mut self, value: T) -> (&mut T, &mut MaybeUninit<End>) {
        const { assert!(size_of::<T>() + size_of::<End>() <= size_of::<Self>()) };
        let start = self.0.as_mut_ptr().cast::<MaybeUninit<T>>();
        const { assert!(align_of::<T>() <= align_of::<Self>() && align_of::<End>() <= align_of::<Self>()) };
        // SAFETY: the room is aligned, and large enough for both apart.
        unsafe { ((*start).write(value), &mut *start.byte_add(size_of::<Self>() - size_of::<End>()).cast()) }
    }
}
