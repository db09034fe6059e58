//! Memory straight from the kernel, for code that may run in a signal handler.

use super::file::Fd;
use super::pages::PAGE_SIZE;
use super::syscall::syscall;
use super::{Errno, Result};
use core::ffi::c_int;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

const PRIVATE: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

/// # Safety
/// With `MAP_FIXED`, the caller must own the range and be ready for its contents to change.
unsafe fn map(address: usize, length: usize, flags: c_int, fd: Fd) -> Result<usize> {
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    // SAFETY: the caller's promise.
    unsafe {
        syscall(
            libc::SYS_mmap,
            [address, length, protection, flags as usize, fd.0 as usize],
        )
    }
}

/// Replaces whole pages by private zeros.
///
/// # Safety
/// The caller must own the range, and its users must cope with any contents.
pub unsafe fn blank(address: usize, length: usize) -> Result {
    // SAFETY: the caller's promise.
    unsafe { map(address, length, PRIVATE | libc::MAP_FIXED, Fd(-1)) }.map(drop)
}

/// A mapping, removed on drop.
pub struct Pages {
    start: usize,
    length: usize,
}

impl Pages {
    pub fn private(length: usize) -> Result<Self> {
        // SAFETY: the kernel picks an unused address.
        unsafe { map(0, length, PRIVATE, Fd(-1)) }.map(|start| Self { start, length })
    }

    /// A view of a file that neither a child of `fork` nor a core dump gets.
    pub fn of_file(fd: Fd, length: usize) -> Result<Self> {
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { map(0, length, libc::MAP_SHARED, fd) }?;
        let pages = Self { start, length };
        pages.advise(0, libc::MADV_DONTFORK)?;
        pages.advise(0, libc::MADV_DONTDUMP)?;
        Ok(pages)
    }

    /// Keeps the open file description alive, with its locks, whatever becomes of its descriptors.
    /// A child of `fork` does not get it.
    pub fn anchor(fd: Fd) -> Result<Self> {
        let arguments = [
            0,
            PAGE_SIZE,
            libc::PROT_NONE as usize,
            libc::MAP_PRIVATE as usize,
            fd.0 as usize,
        ];
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { syscall(libc::SYS_mmap, arguments) }?;
        let pages = Self {
            start,
            length: PAGE_SIZE,
        };
        pages.advise(0, libc::MADV_DONTFORK).map(|()| pages)
    }

    #[inline]
    pub fn start(&self) -> usize {
        self.start
    }

    /// Gives the file's memory from `offset` on back to the system.
    pub fn release_from(&self, offset: usize) {
        let _ = self.advise(offset, libc::MADV_REMOVE);
    }

    fn advise(&self, offset: usize, advice: c_int) -> Result {
        let arguments = [self.start + offset, self.length - offset, advice as usize];
        // SAFETY: the range is ours, and is only ever read as plain numbers.
        unsafe { syscall(libc::SYS_madvise, arguments) }.map(drop)
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and whoever borrowed from it borrowed from `self`.
        let _ = unsafe { syscall(libc::SYS_munmap, [self.start, self.length]) };
    }
}

/// Zeroed bytes off the stack, of which a thread or a signal handler may have very little.
pub struct Buffer(Pages);

impl Buffer {
    pub fn new(length: usize) -> Result<Self> {
        Pages::private(length).map(Self)
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the pages are ours alone.
        unsafe { core::slice::from_raw_parts_mut(self.0.start as *mut u8, self.0.length) }
    }

    pub fn leak(self) -> &'static mut [u8] {
        // SAFETY: the pages are never unmapped.
        unsafe { &mut *core::ptr::from_mut(ManuallyDrop::new(self).bytes()) }
    }
}

/// A value that is mapped on first use, starts as zero bytes, and is zero bytes again in the child
/// of any kind of `fork`.
pub struct ProcessLocal<T>(AtomicUsize, PhantomData<T>);

impl<T: Sync> ProcessLocal<T> {
    /// # Safety
    /// Zero bytes must be a valid `T`.
    pub const unsafe fn new() -> Self {
        Self(AtomicUsize::new(0), PhantomData)
    }

    #[inline]
    pub fn get(&self) -> Option<&T> {
        // SAFETY: null, or the mapping made below, which is never removed. Acquire pairs with the
        // exchange there.
        unsafe { (self.0.load(Acquire) as *const T).as_ref() }
    }

    pub fn get_or_map(&self) -> Result<&T> {
        if self.get().is_none() {
            let pages = Pages::private(size_of::<T>())?;
            pages.advise(0, libc::MADV_WIPEONFORK)?;
            if self
                .0
                .compare_exchange(0, pages.start, AcqRel, Acquire)
                .is_ok()
            {
                core::mem::forget(pages);
            }
        }
        self.get().ok_or(Errno::ENOMEM)
    }
}

/// A vector of fixed capacity, of which only the part in use takes memory.
pub struct PagedVec<T> {
    pages: Pages,
    length: usize,
    items: PhantomData<T>,
}

impl<T> PagedVec<T> {
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let pages = Pages::private(capacity * size_of::<T>())?;
        Ok(Self {
            pages,
            length: 0,
            items: PhantomData,
        })
    }

    pub fn push(&mut self, item: T) -> Result {
        let capacity = self.pages.length / size_of::<T>();
        // SAFETY: the pages are ours, and aligned for any type.
        let slots = unsafe {
            core::slice::from_raw_parts_mut(self.pages.start as *mut MaybeUninit<T>, capacity)
        };
        slots.get_mut(self.length).ok_or(Errno::ENOMEM)?.write(item);
        self.length += 1;
        Ok(())
    }

    pub fn clear(&mut self) {
        let items = &raw mut **self;
        self.length = 0;
        // SAFETY: the items are valid, and never used again.
        unsafe { core::ptr::drop_in_place::<[T]>(items) };
    }
}

impl<T> Deref for PagedVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `push` has written this many items.
        unsafe { core::slice::from_raw_parts(self.pages.start as *const T, self.length) }
    }
}

impl<T> DerefMut for PagedVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`.
        unsafe { core::slice::from_raw_parts_mut(self.pages.start as *mut T, self.length) }
    }
}

impl<T> Drop for PagedVec<T> {
    fn drop(&mut self) {
        self.clear();
    }
}
