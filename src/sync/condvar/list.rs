//! A doubly linked list of waiters. Whoever uses one has it to itself.

#[cfg(not(loom))]
use core::cell::Cell;
#[cfg(loom)]
use loom::cell::Cell;

pub(super) trait Linked: Sized {
    fn links(&self) -> &Links<Self>;
}

#[repr(transparent)]
struct Link<T>(Cell<*const T>);

impl<T> Link<T> {
    fn new() -> Self {
        Self(Cell::new(core::ptr::null()))
    }

    fn get(&self) -> Option<&T> {
        // SAFETY: a waiter stays in place while it is linked, as `List::insert_after` requires.
        unsafe { self.0.get().as_ref() }
    }

    fn set(&self, waiter: Option<&T>) {
        self.0
            .set(waiter.map_or(core::ptr::null(), core::ptr::from_ref));
    }

    fn is(&self, waiter: &T) -> bool {
        core::ptr::eq(self.0.get(), waiter)
    }
}

#[repr(C)]
pub(super) struct Links<T> {
    previous: Link<T>,
    next: Link<T>,
}

impl<T> Links<T> {
    pub fn new() -> Self {
        let (previous, next) = (Link::new(), Link::new());
        Self { previous, next }
    }

    pub fn are_empty(&self) -> bool {
        self.previous().is_none() && self.next().is_none()
    }

    #[cfg(loom)]
    pub fn overwrite(&self) {
        self.previous.set(None);
        self.next.set(None);
    }

    pub fn previous(&self) -> Option<&T> {
        self.previous.get()
    }

    pub fn next(&self) -> Option<&T> {
        self.next.get()
    }
}

#[repr(C)]
pub(super) struct List<T> {
    first: Link<T>,
    last: Link<T>,
}

impl<T> Default for List<T> {
    fn default() -> Self {
        let (first, last) = (Link::new(), Link::new());
        Self { first, last }
    }
}

impl<T: Linked> List<T> {
    pub fn is_empty(&self) -> bool {
        self.first().is_none()
    }

    pub fn first(&self) -> Option<&T> {
        self.first.get()
    }

    pub fn last(&self) -> Option<&T> {
        self.last.get()
    }

    /// Forgets the waiters without touching them.
    pub fn clear(&self) {
        self.first.set(None);
        self.last.set(None);
    }

    /// Puts `waiter` behind `previous`, or first.
    ///
    /// # Safety
    /// `waiter` stays in place until it has been removed, or the list is used no more.
    pub unsafe fn insert_after(&self, previous: Option<&T>, waiter: &T) {
        let forward = previous.map_or(&self.first, |previous| &previous.links().next);
        let next = forward.get();
        waiter.links().previous.set(previous);
        waiter.links().next.set(next);
        next.map_or(&self.last, |next| &next.links().previous)
            .set(Some(waiter));
        forward.set(Some(waiter));
    }

    /// Leaves the list alone if it has forgotten `waiter`, as when a program initialises a variable
    /// that is in use.
    pub fn remove(&self, waiter: &T) {
        let (previous, next) = (waiter.links().previous(), waiter.links().next());
        let forward = previous.map_or(&self.first, |previous| &previous.links().next);
        if previous.is_some() || forward.is(waiter) {
            forward.set(next);
        }
        let backward = next.map_or(&self.last, |next| &next.links().previous);
        if next.is_some() || backward.is(waiter) {
            backward.set(previous);
        }
    }
}
