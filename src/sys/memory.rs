//! Mappings, and memory straight from the kernel, for code that may run in a signal handler.

use super::errno::through_glibc;
use super::{Errno, Result, raw};
use core::ffi::c_int;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use nix::sys::mman::{MmapAdvise, madvise};
use std::os::fd::{AsFd, AsRawFd};

pub const PAGE_SIZE: usize = 4096;

const PRIVATE: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
const READ_WRITE: c_int = libc::PROT_READ | libc::PROT_WRITE;

/// Replaces whole pages by private zeros.
///
/// # Safety
/// The caller must own the range, and its users must cope with any contents.
pub unsafe fn blank(address: usize, length: usize) -> Result {
    // SAFETY: the caller's promise.
    unsafe { raw::mmap(address, length, READ_WRITE, PRIVATE | libc::MAP_FIXED, -1) }.map(drop)
}

/// Gives mapped memory its pages now, so that a full file system is `ENOSPC` here and not a
/// SIGBUS later. Does nothing before Linux 5.14.
pub fn populate(address: usize, length: usize) -> Result {
    if cfg!(loom) {
        return Ok(());
    }
    let lead = address % PAGE_SIZE;
    // SAFETY: this advice changes no contents.
    match unsafe {
        advise(
            address - lead,
            length + lead,
            MmapAdvise::MADV_POPULATE_WRITE,
        )
    } {
        Err(Errno::EFAULT | Errno::ENOMEM) => Err(Errno::ENOSPC),
        _ => Ok(()),
    }
}

/// # Safety
/// The range's users must cope with what the advice does.
#[inline(never)]
unsafe fn advise(address: usize, length: usize, advice: MmapAdvise) -> Result {
    let start = NonNull::new(address as *mut _).ok_or(Errno::EINVAL)?;
    // SAFETY: the caller's promise.
    through_glibc(|| unsafe { madvise(start, length, advice) })
}

/// A range of addresses that is unmapped on drop.
pub struct Mapping {
    address: usize,
    length: usize,
}

impl Mapping {
    fn new(length: usize, protection: c_int, flags: c_int, fd: c_int) -> Result<Self> {
        // SAFETY: the kernel picks an unused address.
        let address = unsafe { raw::mmap(0, length, protection, flags, fd) }?;
        Ok(Self { address, length })
    }

    pub fn private(length: usize) -> Result<Self> {
        Self::new(length, READ_WRITE, PRIVATE, -1)
    }

    /// A writable view of the start of a file.
    pub fn shared(file: impl AsFd, length: usize) -> Result<Self> {
        Self::new(
            length,
            READ_WRITE,
            libc::MAP_SHARED,
            file.as_fd().as_raw_fd(),
        )
    }

    /// Keeps the open file description alive, with its locks, whatever becomes of its descriptors.
    /// A child of `fork` does not get it.
    pub fn anchor(file: impl AsFd) -> Result<Self> {
        let fd = file.as_fd().as_raw_fd();
        let mapping = Self::new(PAGE_SIZE, libc::PROT_NONE, libc::MAP_PRIVATE, fd)?;
        mapping.keep_from_children().map(|()| mapping)
    }

    /// # Safety
    /// The range comes from [`Self::leak`], and nothing else uses it any more.
    pub unsafe fn adopt(address: usize, length: usize) -> Self {
        Self { address, length }
    }

    pub fn leak(self) -> *mut u8 {
        ManuallyDrop::new(self).start()
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.address
    }

    #[inline]
    pub fn start<T>(&self) -> *mut T {
        self.address as *mut T
    }

    /// A child of `fork` must then forget this value.
    pub fn keep_from_children(&self) -> Result {
        self.advise(0, MmapAdvise::MADV_DONTFORK)
    }

    /// A core dump would give every page of a sparse file memory.
    pub fn keep_from_core_dumps(&self) -> Result {
        self.advise(0, MmapAdvise::MADV_DONTDUMP)
    }

    /// Gives the file's memory from `offset` on back to the system.
    pub fn release_from(&self, offset: usize) {
        let _ = self.advise(offset, MmapAdvise::MADV_REMOVE);
    }

    fn advise(&self, offset: usize, advice: MmapAdvise) -> Result {
        // SAFETY: the range is ours, and is only ever read as plain numbers.
        unsafe { advise(self.address + offset, self.length - offset, advice) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and whoever borrowed from it borrowed from `self`.
        let _ = unsafe { raw::munmap(self.address, self.length) };
    }
}

/// Zeroed bytes off the stack, of which a thread or a signal handler may have very little.
pub struct Buffer(Mapping);

impl Buffer {
    pub fn new(length: usize) -> Result<Self> {
        Mapping::private(length).map(Self)
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the pages are ours alone.
        unsafe { core::slice::from_raw_parts_mut(self.0.start(), self.0.length) }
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
            let pages = Mapping::private(size_of::<T>())?;
            pages.advise(0, MmapAdvise::MADV_WIPEONFORK)?;
            if self
                .0
                .compare_exchange(0, pages.address, AcqRel, Acquire)
                .is_ok()
            {
                pages.leak();
            }
        }
        self.get().ok_or(Errno::ENOMEM)
    }
}

/// A vector of fixed capacity, of which only the part in use takes memory.
pub struct PagedVec<T> {
    pages: Mapping,
    length: usize,
    items: PhantomData<T>,
}

impl<T> PagedVec<T> {
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let pages = Mapping::private(capacity * size_of::<T>())?;
        Ok(Self {
            pages,
            length: 0,
            items: PhantomData,
        })
    }

    pub fn push(&mut self, item: T) -> Result {
        let capacity = self.pages.length / size_of::<T>();
        // SAFETY: the pages are ours, and aligned for any type.
        let slots: &mut [MaybeUninit<T>] =
            unsafe { core::slice::from_raw_parts_mut(self.pages.start(), capacity) };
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
        unsafe { core::slice::from_raw_parts(self.pages.start(), self.length) }
    }
}

impl<T> DerefMut for PagedVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`.
        unsafe { core::slice::from_raw_parts_mut(self.pages.start(), self.length) }
    }
}

impl<T> Drop for PagedVec<T> {
    fn drop(&mut self) {
        self.clear();
    }
}
