//! Typed views of an object's memory.

use crate::sys::Result;
use crate::sys::memory;
use core::ops::Deref;
use core::ptr::NonNull;

/// An array of `T`, each followed by spare bytes up to the stride.
pub struct Table<T> {
    start: NonNull<T>,
    stride: usize,
    length: usize,
}

// SAFETY: a table only hands out shared references.
unsafe impl<T: Sync> Send for Table<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Table<T> {}

impl<T> Table<T> {
    /// # Safety
    /// `length` valid `T`s lie `stride` bytes apart from `start` on, and outlive the table.
    pub(super) unsafe fn new(start: NonNull<T>, stride: usize, length: usize) -> Self {
        Self {
            start,
            stride,
            length,
        }
    }

    pub fn len(&self) -> usize {
        self.length
    }

    fn pointer(&self, index: usize) -> Option<NonNull<T>> {
        // SAFETY: the element is inside the array.
        (index < self.length).then(|| unsafe { self.start.byte_add(index * self.stride) })
    }

    /// Indices come from shared memory, so one that is out of range is no reason to panic.
    pub fn get(&self, index: usize) -> Option<&T> {
        // SAFETY: the promise made to `new`.
        self.pointer(index).map(|item| unsafe { item.as_ref() })
    }

    pub fn first(&self, count: u32) -> impl Iterator<Item = &T> + Clone {
        (0..count as usize).map_while(|index| self.get(index))
    }

    /// The spare bytes that follow an element; none if there is no such element.
    pub fn tail(&self, index: usize) -> NonNull<[u8]> {
        match self.pointer(index) {
            Some(item) => {
                // SAFETY: the stride is at least the element's size.
                let start = unsafe { item.add(1) }.cast();
                NonNull::slice_from_raw_parts(start, self.stride - size_of::<T>())
            }
            None => NonNull::slice_from_raw_parts(NonNull::dangling(), 0),
        }
    }

    /// Files are sparse, so an element needs this before its first use. `ENOSPC` if the table or
    /// the file system is full.
    pub fn reserve(&self, index: usize) -> Result<&T> {
        let item = self.get(index).ok_or(crate::sys::Errno::ENOSPC)?;
        memory::populate(core::ptr::from_ref(item) as usize, self.stride)?;
        Ok(item)
    }

    pub fn reserve_all(&self) -> Result {
        memory::populate(self.start.as_ptr() as usize, self.stride * self.length)
    }
}

/// A single `T`.
pub struct Shared<T>(pub(super) Table<T>);

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `Region::single` makes a table of one element.
        unsafe { self.0.start.as_ref() }
    }
}
