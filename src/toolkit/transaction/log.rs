//! A growing array that one thread changes through shared references, and that survives a failed
//! allocation. Items come and go by value, so nothing can point into it when it moves.

use super::exit::{NO_MEMORY, Step};
use crate::sys::keeping_errno;
use core::cell::Cell;
use core::ffi::c_void;
use core::marker::PhantomData;

const FIRST_CAPACITY: usize = 64;

pub struct Log<T> {
    storage: Storage,
    length: Cell<usize>,
    items: PhantomData<Cell<T>>,
}

/// Not generic, so that all logs share its code.
struct Storage {
    /// Null, or from `malloc`.
    start: Cell<*mut c_void>,
    /// In items.
    capacity: Cell<usize>,
}

impl Storage {
    /// To `wanted` items at least. False changes nothing.
    #[cold]
    #[inline(never)]
    fn grow(&self, wanted: usize, item_size: usize) -> bool {
        let capacity = wanted.max(FIRST_CAPACITY).max(2 * self.capacity.get());
        let size = capacity.saturating_mul(item_size);
        // SAFETY: this is the only pointer to the block.
        let start = keeping_errno(|| unsafe { libc::realloc(self.start.get(), size) });
        if !start.is_null() {
            self.start.set(start);
            self.capacity.set(capacity);
        }
        !start.is_null()
    }
}

impl<T: Copy> Log<T> {
    pub fn new() -> Self {
        Self {
            storage: Storage {
                start: Cell::new(core::ptr::null_mut()),
                capacity: Cell::new(0),
            },
            length: Cell::new(0),
            items: PhantomData,
        }
    }

    #[inline(always)]
    fn start(&self) -> *mut T {
        self.storage.start.get().cast()
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.length.get()
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<T> {
        // SAFETY: the items below the length have been written.
        (index < self.len()).then(|| unsafe { self.start().add(index).read() })
    }

    /// Does nothing if there is no such item.
    #[inline(always)]
    pub fn set(&self, index: usize, item: T) {
        if index < self.len() {
            // SAFETY: within the allocation.
            unsafe { self.start().add(index).write(item) };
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
            length => unsafe { core::slice::from_raw_parts(self.start().cast(), length) },
        }
    }

    #[inline(always)]
    pub fn push_if_room(&self, item: T) -> bool {
        let length = self.len();
        if length == self.storage.capacity.get() {
            return false;
        }
        // SAFETY: within the allocation.
        unsafe { self.start().add(length).write(item) };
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
        self.grow_to(self.len() + 1)
    }

    #[inline]
    pub fn grow_to(&self, capacity: usize) -> Step {
        let storage = &self.storage;
        match capacity <= storage.capacity.get() || storage.grow(capacity, size_of::<T>()) {
            true => Ok(()),
            false => Err(NO_MEMORY),
        }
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
        self.storage.capacity.set(0);
        // SAFETY: null or from `malloc`, and now unreachable.
        unsafe { libc::free(self.storage.start.replace(core::ptr::null_mut())) };
    }
}
