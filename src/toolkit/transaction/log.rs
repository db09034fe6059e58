//! A growing array that one thread changes through shared references, and that survives a failed
//! allocation. Items come and go by value, so nothing can point into it when it moves.

use super::exit::{NO_MEMORY, Step};
use crate::sys::keeping_errno;
use core::cell::Cell;
use core::ffi::c_void;

pub struct Log<T> {
    items: Cell<*mut T>,
    length: Cell<usize>,
    capacity: Cell<usize>,
}

/// `realloc`. Not generic, so that all logs share it.
///
/// # Safety
/// `block` is null or from `malloc`, and is not used after a success.
#[cold]
#[inline(never)]
pub unsafe fn reallocate(block: *mut c_void, size: usize) -> Step<*mut c_void> {
    // SAFETY: the caller's promise.
    let block = keeping_errno(|| unsafe { libc::realloc(block, size) });
    (!block.is_null()).then_some(block).ok_or(NO_MEMORY)
}

impl<T: Copy> Log<T> {
    const FIRST_CAPACITY: usize = 64;

    pub fn new() -> Self {
        Self {
            items: Cell::new(core::ptr::null_mut()),
            length: Cell::new(0),
            capacity: Cell::new(0),
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.length.get()
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<T> {
        // SAFETY: the items below the length have been written.
        (index < self.len()).then(|| unsafe { self.items.get().add(index).read() })
    }

    /// Does nothing if there is no such item.
    #[inline(always)]
    pub fn set(&self, index: usize, item: T) {
        if index < self.len() {
            // SAFETY: within the allocation.
            unsafe { self.items.get().add(index).write(item) };
        }
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = T> {
        (0..usize::MAX).map_while(|index| self.get(index))
    }

    /// For loops that matter.
    ///
    /// # Safety
    /// The log neither grows nor is released while the slice lives.
    #[inline(always)]
    pub unsafe fn as_slice(&self) -> &[Cell<T>] {
        match self.len() {
            0 => &[],
            // SAFETY: that many items have been written, and the caller keeps them in place.
            length => unsafe { core::slice::from_raw_parts(self.items.get().cast(), length) },
        }
    }

    #[inline(always)]
    pub fn push_if_room(&self, item: T) -> bool {
        let length = self.len();
        if length == self.capacity.get() {
            return false;
        }
        // SAFETY: within the allocation.
        unsafe { self.items.get().add(length).write(item) };
        self.length.set(length + 1);
        true
    }

    #[inline]
    pub fn push(&self, item: T) -> Step {
        self.make_room()?;
        self.push_if_room(item);
        Ok(())
    }

    /// For one more item.
    #[inline]
    pub fn make_room(&self) -> Step {
        match self.len() < self.capacity.get() {
            true => Ok(()),
            false => self.grow_to(Self::FIRST_CAPACITY.max(2 * self.len())),
        }
    }

    #[inline]
    pub fn grow_to(&self, capacity: usize) -> Step {
        if capacity > self.capacity.get() {
            let size = capacity.saturating_mul(size_of::<T>());
            // SAFETY: the items are from `malloc`, and this is the only pointer to them.
            let items = unsafe { reallocate(self.items.get().cast(), size) }?;
            self.items.set(items.cast());
            self.capacity.set(capacity);
        }
        Ok(())
    }

    /// Takes the last item, if more than `length` are left.
    #[inline(always)]
    pub fn pop_above(&self, length: usize) -> Option<T> {
        let last = self.len().checked_sub(1).filter(|&last| last >= length)?;
        let item = self.get(last);
        self.length.set(last);
        item
    }

    #[inline(always)]
    pub fn truncate(&self, length: usize) {
        self.length.set(length.min(self.len()));
    }

    #[inline(always)]
    pub fn clear(&self) {
        self.length.set(0);
    }

    /// Empties the log and gives its memory back.
    pub fn release(&self) {
        self.length.set(0);
        self.capacity.set(0);
        // SAFETY: null or from `malloc`, and now unreachable.
        unsafe { libc::free(self.items.replace(core::ptr::null_mut()).cast()) };
    }
}
