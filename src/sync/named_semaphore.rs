//! Named semaphores: the files `/dev/shm/sem.NAME`, each mapped once however often it is opened.

use super::{Semaphore, identity};
use crate::sys::file::{Descriptor, FileId};
use crate::sys::futex::Scope;
use crate::sys::memory::Mapping;
use crate::sys::shm::{self, Path};
use crate::sys::{Errno, Result, fork};
use crate::wait::{Awaited, Deadline, poll};
use core::cell::UnsafeCell;
use core::ffi::{CStr, c_int};
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, compiler_fence};

const PREFIX: &str = "sem.";
const SIZE: usize = size_of::<libc::sem_t>();

pub fn open(name: &CStr, flags: c_int, mode: u32, value: u32) -> Result<NonNull<Semaphore>> {
    let path = Path::new(PREFIX, name)?;
    if flags & libc::O_CREAT != 0 && flags & libc::O_EXCL != 0 {
        // As in glibc, a bad value counts before a name that is taken.
        Semaphore::new(value, Scope::Shared)?;
    }
    let file = shm::open_or_create(&path, flags, mode, |file| {
        let semaphore = Semaphore::new(value, Scope::Shared)?;
        shm::reserve(file, SIZE)?;
        let mapping = Mapping::shared(file, SIZE)?;
        // SAFETY: a page of a file that has no name yet.
        unsafe { mapping.start::<Semaphore>().write(semaphore) };
        Ok(())
    })?;
    let status = file.status()?;
    if status.st_size < SIZE as i64 {
        return Err(Errno::EINVAL);
    }
    let mut fresh = Some(Box::new(Opened {
        file: FileId::of(&status),
        mapping: Mapping::shared(&file, SIZE)?,
        count: 0,
        next: None,
    }));
    let address = OPENED.with(|list| {
        let place = find(list, |opened| opened.file == FileId::of(&status));
        if place.is_none() {
            *place = fresh.take();
        }
        place.as_mut().and_then(|opened| {
            opened.count += 1;
            NonNull::new(opened.mapping.start())
        })
    });
    address.ok_or(Errno::EINVAL)
}

/// `EINVAL` unless `semaphore` came from [`open`] and is still open.
pub fn close(semaphore: *const Semaphore) -> Result {
    let closed = OPENED.with(|list| {
        let is_it = |opened: &Opened| opened.mapping.address() == semaphore.addr();
        let place = find(list, is_it);
        let opened = place.as_mut().ok_or(Errno::EINVAL)?;
        opened.count -= 1;
        Ok((opened.count == 0).then(|| unlist(place)))
    });
    closed.map(drop)
}

pub fn unlink(name: &CStr) -> Result {
    match Path::new(PREFIX, name) {
        // POSIX has no EINVAL here, and no semaphore has such a name.
        Err(Errno::EINVAL) => Err(Errno::ENOENT),
        path => path?.unlink(),
    }
}

struct Opened {
    file: FileId,
    mapping: Mapping,
    count: usize,
    next: Link,
}

type Link = Option<Box<Opened>>;

/// The link to the first match, or the empty link at the end.
fn find(mut link: &mut Link, matches: impl Fn(&Opened) -> bool) -> &mut Link {
    while link.as_ref().is_some_and(|opened| !matches(opened)) {
        let Some(opened) = link else { unreachable!() };
        link = &mut opened.next;
    }
    link
}

/// Takes a node out with a single store to the list.
fn unlist(place: &mut Link) -> Link {
    let opened = place.as_mut()?;
    // SAFETY: the copy of `next` becomes its only owner when the original is overwritten below.
    unsafe {
        let next = core::ptr::read(&opened.next);
        let mut removed = core::mem::replace(place, next)?;
        compiler_fence(SeqCst);
        core::ptr::write(&mut removed.next, None);
        Some(removed)
    }
}

/// The open semaphores. Nothing allocates under the lock, and each change is one store, so a child
/// that was forked in the middle of one finds a whole list and only has to free the lock.
struct Registry {
    list: UnsafeCell<Link>,
    /// 0 when free, otherwise one more than the fork generation of the holder's process.
    holder: AtomicU32,
}

// SAFETY: `with` gives one thread at a time the list, whose mappings any thread may use.
unsafe impl Sync for Registry {}

static OPENED: Registry = Registry {
    list: UnsafeCell::new(None),
    holder: AtomicU32::new(0),
};

impl Registry {
    fn with<R>(&self, work: impl FnOnce(&mut Link) -> R) -> R {
        let this_process = fork::generation() + 1;
        // Acquire pairs with the release below.
        let take = || {
            self.holder.load(Relaxed) != this_process
                && self.holder.swap(this_process, Acquire) != this_process
        };
        poll(identity(self), Awaited::Lock, &Deadline::NEVER, take);
        // SAFETY: no other thread of this process holds the lock.
        let result = work(unsafe { &mut *self.list.get() });
        self.holder.store(0, Release);
        result
    }
}
