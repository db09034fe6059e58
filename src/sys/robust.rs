//! The thread's robust list, which the kernel walks when the thread dies to mark the locks it held.
//!
//! A thread has only one list and glibc has registered it, so we join it in glibc's format: circular
//! and doubly linked, with every pointer aimed at a `next` field and `previous` just before that.
//! The thread can die at any instruction, so the compiler must keep these stores in order.

use super::raw;
use super::thread;
use super::{Errno, Result};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicUsize, compiler_fence};

/// How far a lock's word lies before its `next` field. The list's head states it for all entries.
pub const WORD_BEFORE_NEXT: usize = 32;

/// Set in a pointer to the entry of a priority-inheriting lock.
const INHERITING: usize = 1;

/// The part of a lock that is on the list. Only the lock's owner touches it.
#[repr(C)]
pub struct Links {
    previous: AtomicUsize,
    next: AtomicUsize,
}

impl Links {
    pub const fn new() -> Self {
        Self {
            previous: AtomicUsize::new(0),
            next: AtomicUsize::new(0),
        }
    }

    fn entry(&self) -> usize {
        self.next.as_ptr() as usize
    }

    /// # Safety
    /// `entry` is a pointer taken from the calling thread's list.
    unsafe fn at<'a>(entry: usize) -> &'a Self {
        // SAFETY: the head and every listed lock have `previous` just before `next`.
        unsafe { &*(((entry & !INHERITING) - size_of::<usize>()) as *const Self) }
    }
}

/// The kernel's `robust_list_head`, with glibc's `previous` before it.
#[repr(C)]
pub struct List {
    links: Links,
    word_offset: isize,
    pending: AtomicUsize,
}

/// From a thread's descriptor to its list: the same for every thread, and 0 until known.
static LIST_OFFSET: AtomicUsize = AtomicUsize::new(0);

impl List {
    /// The calling thread's list, or `ENOTSUP` if the kernel keeps none for it.
    #[inline(always)]
    pub fn own<'a>() -> Result<&'a Self> {
        Self::own_if_at_hand().map_or_else(Self::find, Ok)
    }

    /// The list, once any thread has found its own.
    #[cfg(not(loom))]
    #[inline(always)]
    pub fn own_if_at_hand<'a>() -> Option<&'a Self> {
        let offset = LIST_OFFSET.load(Relaxed);
        // SAFETY: `find` saw a list at this place in a descriptor.
        (offset != 0)
            .then(|| unsafe { &*(thread::descriptor().wrapping_add(offset) as *const Self) })
    }

    #[cold]
    #[inline(never)]
    fn find<'a>() -> Result<&'a Self> {
        // Looking beside the thread id first spares a system call that seccomp filters rarely allow.
        let usual = thread::descriptor() + thread::ID_OFFSET + size_of::<usize>();
        thread::id();
        let list = if thread::id_if_at_hand().is_some() && Self::is_at(usual) {
            usual
        } else {
            Self::ask_kernel().ok_or(Errno::ENOTSUP)?
        };
        let offset = list.wrapping_sub(thread::descriptor());
        LIST_OFFSET.store(offset, Relaxed);
        Self::own_if_at_hand().ok_or(Errno::ENOTSUP)
    }

    fn ask_kernel() -> Option<usize> {
        let (mut head, mut length) = (0_usize, 0_usize);
        raw::get_robust_list(&mut head, &mut length).ok()?;
        head.checked_sub(size_of::<usize>())
            .filter(|&list| Self::is_at(list))
    }

    fn is_at(address: usize) -> bool {
        // SAFETY: both callers pass an address inside the calling thread's descriptor.
        unsafe { (*(address as *const Self)).word_offset == -(WORD_BEFORE_NEXT as isize) }
    }

    /// An empty list for a model, whose threads all run on one real thread.
    #[cfg(loom)]
    pub fn own_if_at_hand<'a>() -> Option<&'a Self> {
        super::tls::per_thread!(fn modelled_robust_list() -> List);
        let list = modelled_robust_list();
        if list.links.next.load(Relaxed) == 0 {
            list.links.next.store(list.links.entry(), Relaxed);
        }
        Some(list)
    }

    /// Tells the kernel of a lock that is about to be taken or released, and so may be held while
    /// it is not on the list.
    #[inline]
    pub fn begin_change(&self, lock: &Links, inheriting: bool) {
        let entry = lock.entry() | usize::from(inheriting);
        self.pending.store(entry, Relaxed);
        compiler_fence(SeqCst);
    }

    #[inline]
    pub fn end_change(&self) {
        compiler_fence(SeqCst);
        self.pending.store(0, Relaxed);
    }

    /// Like `begin_change`, for a lock that is a bare word and never joins the list. Returns the
    /// earlier pending entry, for `restore_pending`.
    #[inline]
    pub fn make_pending(&self, word: usize) -> usize {
        let earlier = self.pending.load(Relaxed);
        self.restore_pending(word + WORD_BEFORE_NEXT);
        earlier
    }

    #[inline]
    pub fn restore_pending(&self, entry: usize) {
        compiler_fence(SeqCst);
        self.pending.store(entry, Relaxed);
        compiler_fence(SeqCst);
    }

    #[inline]
    pub fn add(&self, lock: &Links, inheriting: bool) {
        let first = self.links.next.load(Relaxed);
        lock.next.store(first, Relaxed);
        lock.previous.store(self.links.entry(), Relaxed);
        // SAFETY: `first` is from this thread's list.
        unsafe { Links::at(first) }
            .previous
            .store(lock.entry(), Relaxed);
        compiler_fence(SeqCst);
        let entry = lock.entry() | usize::from(inheriting);
        self.links.next.store(entry, Relaxed);
    }

    /// Takes out, with one store as far as the kernel can tell, the locks that were added from
    /// `oldest` to `newest`. This thread must hold them all.
    pub fn remove_run(&self, oldest: &Links, newest: &Links) {
        let previous = newest.previous.load(Relaxed);
        let next = oldest.next.load(Relaxed);
        compiler_fence(SeqCst);
        // SAFETY: as in `remove`.
        unsafe {
            Links::at(next).previous.store(previous, Relaxed);
            Links::at(previous).next.store(next, Relaxed);
        }
        compiler_fence(SeqCst);
    }

    /// `lock` must be one that this thread holds.
    #[inline]
    pub fn remove(&self, lock: &Links) {
        let (previous, next) = (lock.previous.load(Relaxed), lock.next.load(Relaxed));
        // SAFETY: a held lock is on this thread's list, and so are its neighbours.
        unsafe {
            Links::at(next).previous.store(previous, Relaxed);
            Links::at(previous).next.store(next, Relaxed);
        }
        compiler_fence(SeqCst);
        lock.previous.store(0, Relaxed);
        lock.next.store(0, Relaxed);
    }
}

/// For locks in memory that may have been damaged. The list's head is out of harm's way; any other
/// pointer is followed only after the kernel has read its target.
impl List {
    /// Whether `lock` is on the list and can be removed. Repairs what the head can tell. It was
    /// taken through the mapping in which its word has the address `word`.
    #[inline]
    pub fn mend(&self, lock: &Links, word: usize) -> bool {
        if cfg!(loom) {
            return true;
        }
        let (head, entry) = (self.links.entry(), word.wrapping_add(WORD_BEFORE_NEXT));
        let first = self.links.next.load(Relaxed) & !INHERITING;
        let last = self.links.previous.load(Relaxed);
        // SAFETY: the head's own pointers lead to entries.
        let (first_links, last_links) = unsafe { (Links::at(first), Links::at(last)) };
        let previous_is_known = if first == entry {
            lock.previous.store(head, Relaxed);
            true
        } else if first_links.next.load(Relaxed) == entry {
            lock.previous.store(first, Relaxed);
            true
        } else {
            points_to(lock.previous.load(Relaxed), entry)
        };
        if last == entry {
            lock.next.store(head, Relaxed);
            return previous_is_known;
        }
        let next = lock.next.load(Relaxed) & !INHERITING;
        previous_is_known
            && ((next == last && last_links.previous.load(Relaxed) == entry)
                || points_to(next.wrapping_sub(size_of::<usize>()), entry))
    }

    /// Whether the list leads into `memory`, which then has to stay mapped.
    pub fn leads_into(&self, memory: core::ops::Range<usize>) -> bool {
        const KERNEL_LIMIT: usize = 2048;
        let mut at = &self.links;
        for _ in 0..KERNEL_LIMIT {
            let next = at.next.load(Relaxed) & !INHERITING;
            if memory.contains(&next) {
                return true;
            }
            let back = next.wrapping_sub(size_of::<usize>());
            if next == self.links.entry() || !points_to(back, at.entry()) {
                break;
            }
            // SAFETY: it is readable, and points back to an entry.
            at = unsafe { Links::at(next) };
        }
        memory.contains(&self.links.previous.load(Relaxed))
    }
}

/// Whether `place` can be read, and its low half is that of `entry`. True if the kernel will not say.
#[cold]
fn points_to(place: usize, entry: usize) -> bool {
    #[cfg(loom)]
    return place == entry;
    #[cfg(not(loom))]
    return !matches!(
        super::futex::compare(super::futex::Address(place), entry as u32),
        Some(Err(Errno::EAGAIN | Errno::EFAULT | Errno::EINVAL))
    );
}
